"""ln P(k) for a huge count far out in a smooth tail, at a cost that does not grow with k.

A count is Poisson with a random mean X. As a function of X, Poisson(k; X) is a gamma density of
mean k + 1 and relative variance t = 1 / (k + 1). Keep each photon with the chance q = a / (k + 1),
and q Poisson(a - 1; q X) is the gamma density of the same mean with t = 1 / a. Where the density
of X is smooth, ln P is a smooth function of t, and a few short series extrapolate to it.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from .probability import log_probability

LEVELS = np.array([512, 384, 256, 192, 128, 96])  # the values of a
ROWS = 1024  # of the first level's series: enough to thin it to the last
_TOLERANCES = np.array([3e-7, 3e-9])  # on the extrapolation's last two corrections to ln P
_LOWEST = -500.0  # below this ln P, coefficients that underflowed could matter


def kept_share(counts: Array) -> Array:
    """q for the first level."""
    return LEVELS[0] / (counts + 1)


def upper_bound(rough: Array, counts: Array) -> Array:
    """On ln P, from the first level's value: of two gamma densities with one mean, the narrower
    exceeds the wider by at most the ratio of their widths, and Stirling's correction to that."""
    return jnp.maximum(rough, _LOWEST) - jnp.log(kept_share(counts)) / 2 + 1 / (12 * LEVELS[0])


@cache
def _binomials(a: int) -> np.ndarray:
    """The chance that level a keeps j of the first level's l photons, by Pascal's rule."""
    share, chances = a / LEVELS[0], np.eye(ROWS, a)
    for photons in range(1, ROWS):
        chances[photons] = np.convolve(chances[photons - 1], [1 - share, share])[:a]
    return chances.T


def solve(nu: Array, counts: Array) -> tuple[Array, Array, Array]:
    """ln P(counts), the first level's rough value of it, and whether the former is accurate.

    ``nu``, shape (ROWS, bins), is each bin's series after thinning by ``kept_share``.
    """
    size = int(LEVELS[0])
    later = [jnp.pad(_binomials(a) @ nu, ((0, size - a), (0, 0))) for a in LEVELS[1:].tolist()]
    thinned_counts = jnp.repeat(jnp.array(LEVELS - 1, np.int32), counts.size)
    values = log_probability(
        "auto", jnp.hstack([nu[:size], *later]), jnp.zeros(size), thinned_counts
    )
    values = values.reshape(LEVELS.size, -1) + jnp.log(LEVELS[:, None] / (counts + 1))

    # Newton's divided differences, from the finest level to the coarsest.
    t, differences, product, corrections = 1 / LEVELS, values, jnp.ones(()), []
    for order in range(1, LEVELS.size):
        differences = jnp.diff(differences, axis=0) / (t[order:] - t[:-order])[:, None]
        product = product * (1 / (counts + 1) - t[order - 1])
        corrections.append(differences[0] * product)
    settled = abs(jnp.stack(corrections[-2:])) < _TOLERANCES[:, None]
    return values[0] + sum(corrections), values[0], settled.all(axis=0) & (values[0] > _LOWEST)
