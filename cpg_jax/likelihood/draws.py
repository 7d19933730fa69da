"""Random counts with each bin's exact distribution, independent between bins."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from ..sources.base import SourceCounts
from .response import Response

_CHUNK = 2048
_NORMAL_FROM = 1e4  # the mean above which single precision would distort JAX's own draws
_LARGEST_MEAN = 1e15  # so that a count is still an exact whole number


def _poisson(key: Array, mean: Array) -> Array:
    """JAX draws in single precision, so large means use a normal with a Poisson's skewness."""
    small, large = random.split(key)
    z = random.normal(large, mean.shape)
    capped = jnp.minimum(mean, _LARGEST_MEAN)
    rounded = jnp.round(capped + jnp.sqrt(capped) * z + (z**2 - 1) / 6).astype(int)
    return jnp.where(
        mean < _NORMAL_FROM, random.poisson(small, jnp.minimum(mean, _NORMAL_FROM)), rounded
    )


@partial(jax.jit, static_argnames="summed")
def counts_by_node(
    key: Array, population: SourceCounts, response: Response, summed: bool = False
) -> Array:
    """The photons from each node in each bin, or their sum over the nodes.

    Only sources that may be seen are drawn, so the cost follows the counts and not N.
    Sources expecting over one count are drawn by number. Fainter ones are drawn by flux, which
    gives one candidate per photon, and kept if that photon is their first. Candidates are the
    points of a unit-rate process along the summed intensities of all (bin, kind, node) cells.
    """
    eps, threshold = response.eps, 1 / jnp.where(response.eps > 0, response.eps, 1.0)
    per_node = jnp.stack(
        [population.n_above(threshold), eps * population.integral(1, 0, threshold)]
    )
    intensity = response.mu[:, None] * per_node * (eps > 0)
    edges = jnp.cumsum(intensity)
    total = jnp.where(jnp.isfinite(edges[-1]), edges[-1], 0.0)  # invalid, so it must not hang

    def add_chunk(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, position, counts = state
        key, *keys = random.split(key, 4)
        points = position + jnp.cumsum(random.exponential(keys[0], (_CHUNK,)))
        b, faint, i = jnp.unravel_index(jnp.searchsorted(edges, points), intensity.shape)
        u, time, trial = random.uniform(keys[1], (3, _CHUNK), minval=1e-300)
        x = eps[i] * jnp.where(
            faint,
            population.quantile(u, 1, 0.0, threshold[i]),
            population.quantile(u, 0, threshold[i], jnp.inf),
        )
        kept = (points < total) & ((faint == 0) | (trial < jnp.exp(-x * time)))
        photons = faint + _poisson(keys[2], jnp.where(kept, x * (1 - faint * time), 0.0))
        return key, points[-1], counts.at[b if summed else (b, i)].add(kept * photons)

    start = key, jnp.zeros(()), jnp.zeros(response.n_bins if summed else response.mu.shape, int)
    return lax.while_loop(lambda state: state[1] < total, add_chunk, start)[2]


@jax.jit
def draw_counts(
    key: Array, populations: Sequence[SourceCounts], responses: Sequence[Response], rate: Array
) -> Array:
    """One image of counts, shaped like ``rate``, which has one entry per bin."""
    first, *keys = random.split(key, len(populations) + 1)
    counts = _poisson(first, rate)
    for subkey, population, response in zip(keys, populations, responses, strict=True):
        counts += counts_by_node(subkey, population, response, summed=True)
    return counts


@jax.jit
def draw_in_bands(
    key: Array, populations: Sequence[tuple[SourceCounts, Array, Array]], rate: Array
) -> Array:
    """The same, of shape (bins, bands). Each population has ε, of shape (bands, nodes), and μ."""
    first, *keys = random.split(key, len(populations) + 1)
    counts = _poisson(first, rate)
    for subkey, (population, eps, mu) in zip(keys, populations, strict=True):
        own, *by_band = random.split(subkey, len(eps) + 1)
        left = counts_by_node(own, population, Response(eps.sum(axis=0), mu)) * 1.0
        for e, band_key in enumerate(by_band):  # each takes its share of what the others left
            share = jnp.clip(eps[e] / jnp.maximum(eps[e:].sum(axis=0), 1e-300), 0.0, 1.0)
            taken = random.binomial(band_key, left, share)
            counts, left = counts.at[:, e].add(taken.sum(axis=1).astype(int)), left - taken
    return counts
