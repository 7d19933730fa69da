"""Incomplete gamma integrals of any real order, between any two limits."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .ties import computed_once

FAR = 1e20  # stands for infinity in ln u, and keeps derivatives finite
_TERMS = np.arange(20.0)
_SERIES = np.array([(-1.0) ** m / math.factorial(m) for m in range(_TERMS.size)])
_SEAM = -0.03  # the exponent above which an exponential is integrated by its series
_DROP = 38.0  # e-folds below its peak at which an integrand is cut
LARGEST_LOG = 300.0  # that is exponentiated, so that even the square of the result is finite
_NODES = 40  # of the Gauss-Legendre rule over an integrand's one peak


def legendre(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of the n-point Gauss-Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(n)
    return (nodes + 1) / 2, weights / 2


def log_factorials(n: int) -> np.ndarray:
    """ln j! for j = 0..n."""
    return np.array([math.lgamma(j + 1) for j in range(n + 1)])


def _decay_integral(slope: Array, length: Array) -> Array:
    """∫ exp(slope s) ds over [0, length], for a slope of at most zero.

    Near zero it is a Taylor series, so that derivatives do not cancel. Each form is kept finite
    only well past the seam between them, so that rounding may choose either.
    """
    z = slope * length
    near = jnp.where(z > 2 * _SEAM, z, 0.0)
    series = 1 + near / 8
    for order in range(7, 1, -1):
        series = 1 + series * near / order
    closed = (jnp.exp(z) - 1) / jnp.where(z > _SEAM / 2, 1.0, slope)
    return jnp.where(z > _SEAM, length * series, closed)


def power_integral(offset: ArrayLike, slope: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
    """∫ exp(offset + slope s) ds over [low, high], or zero where that range is empty.

    The exponential is taken at the larger end, so nothing overflows.
    """
    slope = jnp.asarray(slope)
    filled, rising = computed_once((jnp.greater(high, low), slope > 0))
    length = jnp.where(filled, jnp.subtract(high, low), 0.0)
    peak = jnp.where(filled, offset + slope * jnp.where(rising, high, low), 0.0)
    return jnp.exp(peak) * _decay_integral(jnp.where(rising, -slope, slope), length)


def peak_window(slope: Array, curvature: Array, drop: float = _DROP) -> tuple[Array, Array]:
    """How far left and right of a point a s - e^s stays within ``drop`` of its value there.

    ``curvature`` is e^s at the point and ``slope`` is a - e^s. Both results are upper bounds,
    from e^-d - 1 + d ≥ d² / (2 + d) and e^d - 1 - d ≥ max(d² / 2, (e^d - 1) / 2 for d > 1.26).
    """
    rise, fall = jnp.maximum(slope, 0.0), jnp.maximum(-slope, 0.0)
    linear = 2 * rise - drop
    left = (jnp.sqrt(linear**2 + 8 * drop * (rise + curvature)) - linear) / (2 * (rise + curvature))
    right = 2 * drop / (fall + jnp.sqrt(fall**2 + 2 * curvature * drop))
    return left, jnp.minimum(right, jnp.maximum(1.26, jnp.log1p(2 * drop / curvature)))


def gamma_integral(
    offset: ArrayLike, order: ArrayLike, low: ArrayLike, high: ArrayLike, subtract: ArrayLike
) -> Array:
    """e^offset ∫ u^(order - 1) (e^-u - subtract) du, for ln u in [low, high].

    ``subtract`` is boolean, and ∓FAR stand for the limits 0 and ∞. Below u = 1 the exponential's
    series is integrated term by term: it has no pole at integer orders, and dropping its first
    term does the subtraction without cancelling. Above, a Gauss-Legendre rule in ln u spans
    the window in which the log-concave integrand matters.
    """
    low, high = computed_once((low, high))  # both parts must agree on which holds a limit
    offset, order, low, high, subtract = jnp.broadcast_arrays(offset, order, low, high, subtract)
    start = jnp.where(low >= 0, low, 0.0)  # at u = 1 exactly, the limit belongs to the filled part

    # One extra term, the last, is the integral of what is subtracted above u = 1.
    is_last = np.arange(_TERMS.size + 1) == _TERMS.size
    is_first = np.arange(_TERMS.size + 1) == 0
    dropped = jnp.where(subtract[..., None], is_first, is_last)
    lows = jnp.where(is_last, start[..., None], low[..., None])
    highs = jnp.where(is_last | (high[..., None] <= 0), high[..., None], 0.0)
    slopes = order[..., None] + np.append(_TERMS, 0.0)
    terms = power_integral(offset[..., None], slopes, lows, jnp.where(dropped, lows, highs))

    filled = high > start
    end = jnp.where(filled, high, start)
    peak = jnp.minimum(jnp.clip(jnp.log(jnp.maximum(order, 1.0)), start, end), LARGEST_LOG)
    left, right = peak_window(order - jnp.exp(peak), jnp.exp(peak))
    left, right = lax.stop_gradient((peak - left, peak + right))
    left, right = jnp.where(left > start, left, start), jnp.where(right < end, right, end)
    nodes, weights = legendre(_NODES)
    s = left[..., None] + (right - left)[..., None] * nodes
    exponent = offset[..., None] + order[..., None] * s - jnp.exp(jnp.minimum(s, LARGEST_LOG))
    values = jnp.exp(jnp.where(filled[..., None], exponent, 0.0))
    return terms @ np.append(_SERIES, -1.0) + (right - left) * (values @ weights)


@partial(jax.jit, static_argnums=2)
def exponential_integral(order: ArrayLike, x: ArrayLike, subtract: bool) -> Array:
    """∫₁^∞ t^-order (e^(-xt) - subtract) dt."""
    order, x = jnp.asarray(order, float), jnp.asarray(x, float)
    log_x = jnp.log(jnp.where(x == 0, 1.0, x))
    value = gamma_integral((order - 1) * log_x, 1 - order, log_x, FAR, subtract)
    value = jnp.where(x < 0, jnp.nan, value)
    if subtract:
        return jnp.where(order > 1, jnp.where(x == 0, 0.0, value), -jnp.inf)
    at_zero = jnp.where(order > 1, 1 / jnp.where(order > 1, order - 1, 1.0), jnp.inf)
    return jnp.where(x == 0, at_zero, value)
