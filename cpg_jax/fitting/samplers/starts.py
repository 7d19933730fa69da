"""The first, rough climbs towards a posterior's peak, from draws from the prior."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from scipy.stats import qmc

from ...kernels.compiling import quick_jit
from ...model.density import Data, exact_near
from ...model.posterior import Posterior, once_per_model
from ..streams import Stream
from .optimize import ValueAndGradient, minimize, minimize_together, negated, objective
from .parallel import batch_size, in_parallel

EDGE = 0.01  # of each prior, left out at either end, where z is far out and flat
_DRAWS_PER_START, _LEAST_DRAWS = 6, 40  # from the prior, of which the highest are climbed from
_MILD = 0.1  # the middle part of their priors, in which the coefficients of a field start
_ROUGH = 1e-3  # in ln(posterior): the tolerance of the climbs, and of the value at their best end


def rough_peaks(posterior: Posterior, seed: int, starts: int) -> tuple[np.ndarray, bool]:
    """Peaks in z, highest first, reached from the best of some draws from the prior; and whether
    the likelihood tells those draws apart at all.

    The climbs go by estimates alone, unless those prove no good even at the best peak.
    """
    peaks, informative = _climbs(posterior, seed, starts)
    has_estimates = any(
        arrays.likelihood.route.has_contours for arrays in posterior.approximate_data
    )
    if has_estimates and not _error_bound_at(posterior, peaks[0]) < _ROUGH:
        return _climbs(posterior.exact(), seed, starts)
    return peaks, informative


def _error_bound_at(posterior: Posterior, z: np.ndarray) -> float:
    data = exact_near(np.inf, 0.0, posterior.approximate_data)
    x = np.asarray(posterior.space.expansion(z, 1.0).x)
    return float(posterior.density.likelihood_gradient(x, data)[0][1])


def _climbs(posterior: Posterior, seed: int, starts: int) -> tuple[np.ndarray, bool]:
    function = objective(posterior, in_z=True, reference=np.inf)
    basis, width = np.diag(posterior.space.prior_widths), batch_size(posterior, starts)

    def at_rows(rows: np.ndarray) -> list[ValueAndGradient]:
        if width > 1:
            return _in_batches(posterior, rows, width)
        return [function(rows[0]), *in_parallel(posterior, function, rows[1:])]  # one compiles

    sampler = qmc.LatinHypercube(posterior.size, seed=Stream.STARTS.generator(seed))
    for attempt in (1, 10):  # ten times as many, if none is possible
        cube = sampler.random(attempt * max(starts * _DRAWS_PER_START, _LEAST_DRAWS))
        cube = np.where(posterior.density.nuisance, 0.5 + _MILD * (cube - 0.5), cube)
        draws = posterior.space.z_at(EDGE + (1 - 2 * EDGE) * cube)
        potentials = np.array([value for value, _ in at_rows(draws)])
        if np.isfinite(potentials).any():
            break
    else:
        raise ValueError(
            "the likelihood is zero at every draw from the priors: check that the breaks' priors "
            "are in order from bright to faint, and that every bin with counts has some emission"
        )
    chosen = [draws[i] for i in np.argsort(potentials)[:starts] if np.isfinite(potentials[i])]
    if width > 1:
        peaks = minimize_together(at_rows, chosen, basis, _ROUGH)
    else:
        peaks = in_parallel(posterior, lambda z: minimize(function, z, basis, _ROUGH), chosen)
    log_likelihoods = -potentials - np.sum(posterior.space.compiled_log_priors(draws), axis=0)
    informative = len(chosen) < starts or np.ptp(log_likelihoods[np.isfinite(potentials)]) > 1
    return np.array([z for z, _ in sorted(peaks, key=lambda peak: peak[1])]), bool(informative)


@once_per_model
def _batched(posterior: Posterior) -> Callable[[np.ndarray, Data], tuple[Array, Array]]:
    def log_posterior(z: Array, data: Data) -> Array:
        log_likelihood, _ = posterior.density.estimate(posterior.space.vector(z), data)
        return log_likelihood + posterior.log_prior(z)

    return quick_jit(jax.vmap(jax.value_and_grad(log_posterior), (0, None)))


def _in_batches(posterior: Posterior, rows: np.ndarray, width: int) -> list[ValueAndGradient]:
    """The rough objective. Batches are padded to one ``width``, so it is compiled once."""
    function, data = _batched(posterior), exact_near(np.inf, 0.0, posterior.approximate_data)
    batches = np.resize(rows, (-(-len(rows) // width), width, posterior.size))
    found = jax.device_get([function(batch, data) for batch in batches])
    values, gradients = (np.concatenate(parts)[: len(rows)] for parts in zip(*found, strict=True))
    return list(map(negated, values, gradients))
