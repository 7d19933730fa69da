"""The table g[j, i] = ∫ dF dN/dF Poisson(j; eps[i] F) of any smooth dN/dF, by quadrature."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .gamma import LARGEST_LOG, legendre, log_factorials

Pair = tuple[Array, Array]

_BLOCK = 16  # rows that share nodes; the first block's rows are wider and each has its own
_DROP = 36.0
_ZOOMS = 3
_TABLES = 2  # the terms that an accelerator takes at once, as a multiple of the table's entries


def log_kernel(j: Array, log_x: Array) -> Array:
    """ln(j! Poisson(j; x)), except ln(1 - e^-x) for j = 0."""
    x = jnp.exp(jnp.clip(log_x, -2 * LARGEST_LOG, LARGEST_LOG))
    return jnp.where(j == 0, jnp.log(-jnp.expm1(-x)), j * log_x - x)


def scaled_rows(log_terms: Array, j: Array) -> tuple[Array, Array]:
    """exp(log_terms[row, ...]) as signed values and a scale per row, as tables are kept."""
    axes = tuple(range(1, log_terms.ndim))
    scale = jnp.where(j < 2, 0.0, jnp.clip(lax.stop_gradient(log_terms).max(axes), -1e9, 0.0))
    sign = jnp.where(j == 0, -1.0, 1.0)
    return jnp.expand_dims(sign, axes) * jnp.exp(log_terms - jnp.expand_dims(scale, axes)), scale


def _in_passes(function: Callable[[Pair], Pair], width: int, arguments: Pair) -> Pair:
    """``lax.map`` in batches, of which the last is padded so that only one size is compiled."""
    n = len(arguments[0])
    width = min(width, n)
    padded = [a[np.arange(-(-n // width) * width) % n] for a in arguments]
    values, scale = lax.map(function, tuple(padded), batch_size=width)
    return values[:n], scale[:n]


def quadrature_table(
    log_density: Callable[[Array], Array],
    low: Array,
    high: Array,
    log_eps: Array,
    max_count: int,
    nodes: int,
) -> tuple[Array, Array]:
    """The table as ``values[j, i] * exp(scale[j])``, for ln(F dN/dF) = ``log_density(ln F)``.

    The Poisson kernel narrows as 1 / √j, so no one grid serves every row. For each block of
    rows and each column, a coarse grid zooms in from [low, high] on where the integrand
    matters, and a Gauss-Legendre rule covers that. All terms are positive.
    """

    def block(j: Array, log_factorial: Array, n_nodes: int) -> tuple[Array, Array]:
        grid = np.linspace(0.0, 1.0, n_nodes)

        def zoom(_: int, window: tuple[Array, Array]) -> tuple[Array, Array]:
            start, end = window
            s = start + (end - start) * grid
            height = log_density(s) + log_kernel(j[np.array([0, -1]), None, None], s + log_eps)
            matters = jnp.any(height >= height.max(axis=-1, keepdims=True) - _DROP, axis=0)
            step = (end - start) * grid[1]
            left = jnp.min(jnp.where(matters, s, end), axis=-1, keepdims=True) - step
            right = jnp.max(jnp.where(matters, s, start), axis=-1, keepdims=True) + step
            return lax.stop_gradient((jnp.maximum(left, start), jnp.minimum(right, end)))

        whole = lax.stop_gradient((low + 0 * log_eps, high + 0 * log_eps))
        start, end = lax.fori_loop(0, _ZOOMS, zoom, whole)
        points, weights = legendre(n_nodes)
        s = start + (end - start) * points
        log_terms = log_density(s) + log_kernel(j[:, None, None], s + log_eps)
        terms, scale = scaled_rows(log_terms - log_factorial[:, None, None], j)
        return (terms @ weights) * (end - start)[:, 0], scale

    def blocks(j: np.ndarray, n_nodes: int) -> tuple[Array, Array]:
        """One for each row of ``j``. A CPU takes them in turn, and so stays within its cache. An
        accelerator takes as many at once as have a few times the whole table's entries."""
        each = jax.checkpoint(lambda pair: block(pair[0], pair[1], n_nodes))
        values, scale = lax.platform_dependent(
            (j * 1.0, log_factorials(j.max())[j]),
            cpu=partial(lax.map, each),
            default=partial(_in_passes, each, math.ceil(_TABLES * len(rows) / n_nodes)),
        )
        return values.reshape(j.size, -1), scale.ravel()

    log_eps = log_eps[:, None]
    rows = np.arange((max_count // _BLOCK + 1) * _BLOCK).reshape(-1, _BLOCK)
    values, scale = blocks(rows[:1].T, 4 * nodes)
    if len(rows) > 1:
        tail, tail_scale = blocks(rows[1:], nodes)
        values, scale = jnp.vstack([values, tail]), jnp.append(scale, tail_scale)
    return values[: max_count + 1], scale[: max_count + 1]
