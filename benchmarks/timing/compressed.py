"""The gradient that a sampler follows: of the compressed posterior, in measured coordinates."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from cpg_jax.inference.compression import Compressor, draws_needed, sample_at, wide_gaussian_draws
from cpg_jax.inference.optimize import objective_in
from cpg_jax.inference.peak import find_peak
from cpg_jax.kernels.compiling import quick_jit

from .harness import Workload

TARGETS = {"xray_single": 100, "uniform": 100, "fermi_gc": 30, "xray_mosaic": 1500}


def gradient(workload: Workload) -> Callable[[], object]:
    """With the first compression that a fit would make."""
    target = workload.model().posterior
    peak, compressor = find_peak(target, 0, 8), Compressor(target)
    coordinates, center = peak.coordinates, peak.laplace.center
    highest = -objective_in(target, coordinates.expansion)(center)[0]
    y = wide_gaussian_draws(peak.laplace, draws_needed(target), np.random.default_rng(0))
    sample = partial(sample_at, target, coordinates, target.approximate_data, highest)
    compressor.update(sample, y, is_needed=True)
    if compressor.chosen is None:
        raise RuntimeError(f"{workload.name} could not be compressed")

    def log_posterior(y: jax.Array, scales: object, data: object) -> jax.Array:
        x, log_prior = coordinates.reparam.values_and_prior(y, scales)
        return target.estimate(x, data, -np.inf).total + log_prior

    function = quick_jit(jax.value_and_grad(log_posterior))
    arguments = jax.device_put((center, coordinates.scales, compressor.data))
    if not np.isfinite(function(*arguments)[1]).all():
        raise RuntimeError(f"{workload.name} has no finite compressed gradient")
    return lambda: jax.block_until_ready(function(*arguments))
