"""The Bell recursion in logarithms: slow, and right for any input."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

NOTHING = -1e300  # stands for ln 0, so that differences are never NaN
MAX_LOG_RATIO = 600.0  # larger ratios multiply coefficients that are zero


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


def solve(nu: Array, scale: Array, counts: Array, every_row: bool = False) -> tuple[Array, Array]:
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
