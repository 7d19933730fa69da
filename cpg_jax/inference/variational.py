"""Stochastic variational inference with a full-rank Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from tqdm.auto import trange

from ..types import Floats
from .optimize import Gaussian, objective_in
from .parallel import in_parallel
from .peak import Peak
from .streams import Stream
from .target import Target

Params = tuple[Array, Array]  # the centre and a triangular factor, relative to the Laplace Gaussian

_PAIRS = 2  # of opposite draws at each step
_AT_REST = 0.5  # standard deviations of the fitted Gaussian
_FIRST_RATE = 0.05  # standard deviations in a step, as the start is already near
_LONGEST_PULL = 10.0  # for each parameter, so that one draw on a cliff does not throw the fit


def fit_gaussian(
    target: Target, peak: Peak, seed: int, progress: bool, steps: int
) -> tuple[Gaussian, bool]:
    """Maximise the ELBO by Adam in measured coordinates, from the Laplace approximation.

    It has come to rest if the last quarter's gradients no longer pull its centre anywhere.
    """
    start, size = peak.laplace, peak.laplace.center.size
    nuisance, fitted = target.nuisance, np.tri(size, k=-1)
    if nuisance.any():  # a few draws cannot learn their correlations, so those stay as they start
        start = Gaussian(start.center, np.hstack(start.divided(nuisance)))
        fitted[:, np.sum(~nuisance) :] = 0.0
    function, rng = objective_in(target, peak.coordinates.expansion), Stream.SVI.generator(seed)
    optimizer = optax.chain(
        optax.clip_by_global_norm(_LONGEST_PULL * size),
        optax.adam(optax.cosine_decay_schedule(_FIRST_RATE, steps)),
    )

    def gaussian(params: Params) -> tuple[Floats, Floats]:
        mean, raw = params
        triangle = raw * fitted + jnp.diag(jnp.exp(jnp.diag(raw)))
        return start.center + start.factor @ mean, start.factor @ triangle

    @jax.jit
    def points(params: Params, noise: Floats) -> Floats:
        center, factor = gaussian(params)
        return center + noise @ factor.T

    @jax.jit
    def update(
        params: Params, state: optax.OptState, noise: Floats, gradients: Floats
    ) -> tuple[Params, optax.OptState]:
        def linearised_loss(params: Params) -> Floats:
            return jnp.vdot(gradients, points(params, noise)) / len(noise) - jnp.trace(params[1])

        changes, state = optimizer.update(jax.grad(linearised_loss)(params), state)
        return optax.apply_updates(params, changes), state

    params = jnp.zeros(size), jnp.zeros((size, size))
    state, pulls = optimizer.init(params), []
    for _ in trange(steps, desc="SVI", disable=not progress):
        noise = rng.standard_normal((_PAIRS, size))
        noise = np.vstack([noise, -noise])
        results = in_parallel(target, function, np.asarray(points(params, noise)))
        gradients = np.array([gradient for _, gradient in results])
        params, state = update(params, state, noise, gradients)
        pulls.append(gradients.mean(axis=0))
    center, factor = map(np.asarray, gaussian(params))
    pull = np.mean(pulls[3 * steps // 4 :], axis=0) @ factor
    return Gaussian(center, factor), bool(abs(pull).max() < _AT_REST)
