"""The Bell recursion: scaled, which is quick, and in logarithms, which is right for any input."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..types import Floats

NOTHING = -1e300  # stands for ln 0, so that differences are never NaN
MAX_LOG_RATIO = 600.0  # larger ratios multiply coefficients that are zero
BLOCK = 8  # steps taken in one pass over memory; the number of rows is a multiple of it
_LOG_PEAK = 400  # the most that mean^k / k! may reach untilted; a double ends at e^709
_LEAST, _MOST = 1e-110, 1e290  # outside these, terms that matter may have left a double's range


def log_series(nu: Array, scale: Array, last: Array | int) -> Array:
    """ln(P(m) / P(0)) for m = 0..``last``, from m P(m) = Σ_j j ν_j P(m - j).

    ``nu[b, j] * exp(scale[j])`` is ν_j in bin b. Columns past ``last`` hold ``NOTHING``.
    """
    size = nu.shape[1]
    j = np.arange(size)
    log_terms = jnp.log(jnp.maximum(nu * j, 0.0)) + scale
    reverse = jnp.pad(
        jnp.maximum(log_terms, NOTHING)[:, ::-1], ((0, 0), (0, size)), constant_values=NOTHING
    )

    def step(m: Array, series: Array) -> Array:
        terms = series + lax.dynamic_slice_in_dim(reverse, size - 1 - m, size, axis=1)
        top = terms.max(axis=1, keepdims=True)
        total = top + jnp.log(jnp.exp(terms - top).sum(axis=1, keepdims=True) / m)
        return lax.dynamic_update_slice_in_dim(series, jnp.maximum(total, NOTHING), m, axis=1)

    return lax.fori_loop(1, last + 1, step, jnp.where(j == 0, jnp.zeros_like(nu), NOTHING))


def solve_in_logs(
    nu: Array, scale: Array, counts: Array, every_row: bool = False
) -> tuple[Array, Array]:
    """ln(P(k) / P(0)) and the scaled ratios exp(scale[j]) P(k - j) / P(k) in each bin.

    ``nu`` and the ratios have shape (size, bins), and ``scale`` (size,) or (bins, size). It stops
    at the largest count, unless it is to take ``every_row``: an accelerator waits for the host at
    each step of a loop whose length is not known beforehand.
    """
    series = log_series(nu.T, scale, len(nu) - 1 if every_row else counts.max())
    back = counts[:, None] - np.arange(len(nu))
    earlier = jnp.take_along_axis(series, jnp.maximum(back, 0), axis=1, mode="promise_in_bounds")
    possible = earlier[:, :1] > NOTHING / 2
    ratios = jnp.exp(jnp.minimum(earlier - earlier[:, :1] + scale, MAX_LOG_RATIO))
    return (
        jnp.where(possible, earlier[:, :1], -jnp.inf)[:, 0],
        jnp.where(possible & (back >= 0), ratios, 0.0).T,
    )


def solve(nu: Array, scale: Array, counts: Array) -> tuple[Array, Array, Array]:
    """As ``solve_in_logs``, and whether each bin stayed within floating-point range.

    Every term is positive, so nothing cancels. If a mean is large enough to overflow the series,
    ν_j is tilted by r^j. A bin starts as many steps late as its count is short of the last row,
    so all bins end together and P(k - j) is read off without a gather.
    """
    size, n_bins = nu.shape
    j = np.arange(float(size))
    largest_mean = math.exp((_LOG_PEAK + math.lgamma(size)) / size)
    log_r = -lax.log(lax.max(nu[1].max() / largest_mean, 1.0))
    tilt = lax.exp(j * log_r + scale)
    terms = lax.pad(nu * (tilt * j)[:, None], 0.0, ((0, BLOCK, 0), (0, 0, 0)))
    delay = size - 1.0 - counts

    def advance(state: tuple[Array, Array], first: Floats) -> tuple[tuple[Array, Array], Array]:
        """Add the last block's contribution to all later steps, then solve the next block.

        The block is carried between passes so that XLA stores it and does not recompute it.
        """
        pending, block = state
        pending = lax.pad(pending, 0.0, ((-BLOCK, BLOCK, 0), (0, 0, 0)))
        for v in range(BLOCK if size > BLOCK else 0):
            later = lax.slice_in_dim(terms, BLOCK - v, BLOCK - v + len(pending))
            pending = lax.add(pending, lax.mul(later, lax.slice_in_dim(block, v, v + 1)))
        near = [lax.index_in_dim(terms, u, keepdims=False) for u in range(BLOCK)]
        step = first - delay
        rows: list[Array] = []
        for u in range(BLOCK):
            total, m = lax.index_in_dim(pending, u, keepdims=False), lax.add(step, float(u))
            for v in range(u):
                total = lax.add(total, lax.mul(near[u - v], rows[v]))
            # Nothing is pending before a bin starts, and its first term is P(0) / P(0) = 1.
            total = lax.add(total, lax.convert_element_type(lax.eq(m, 0.0), float))
            rows.append(lax.div(total, lax.max(m, 1.0)))
        block = jnp.stack(rows)
        return (pending, block), block

    start = jnp.zeros((max(size - BLOCK, BLOCK), n_bins)), jnp.zeros((BLOCK, n_bins))
    series = lax.rev(lax.scan(advance, start, j[::BLOCK])[1].reshape(size, n_bins), (0,))
    at_count = series[0]
    ratios = lax.min(series * tilt[:, None] * (1 / at_count), math.exp(MAX_LOG_RATIO))
    # Terms that underflowed were below 1e-308 times the largest of the series, about e^400.
    trusted = (at_count > _LEAST) & (at_count < _MOST)
    return lax.log(at_count) - counts * log_r, ratios, trusted
