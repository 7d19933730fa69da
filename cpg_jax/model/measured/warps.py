"""Smooth bijections of the real line. Each returns its value and the log of its slope.

Where a log-uniform prior meets an upper limit from the data, the log-likelihood falls as the
exponential of the coordinate, and a leapfrog step that lands there diverges. These turn such a
cliff into a parabola, and leave the plateau before it as it is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.nn import log_sigmoid, softplus

from ...types import Floats, Real

_LINEAR = -30.0  # below this, softplus(t) is exp(t) to rounding
_LARGEST = 600.0  # exp of more than this could overflow


def to_log(t: Real) -> tuple[Array, Array]:
    """ln softplus(t), which is t far below zero and ln t far above."""
    small = t < _LINEAR
    value = jnp.where(small, t, jnp.log(softplus(jnp.where(small, 0.0, t))))
    return value, log_sigmoid(t) - value


def from_log(log_value: Real) -> tuple[Array, Floats]:
    """The inverse of ``to_log``."""
    small = log_value < _LINEAR
    value = jnp.exp(jnp.where(small, 0.0, jnp.minimum(log_value, _LARGEST)))
    t = jnp.where(small, log_value, value + jnp.log(-jnp.expm1(-value)))
    return t, log_value - log_sigmoid(t)


class Step(NamedTuple):
    """t becomes u, where softplus(sign × u) = factor × softplus(scale × (sign × t + shift)).

    That is a shift far to one side of zero, and a scaling far to the other. If t is the log-odds
    of a share, a small factor multiplies the share until it nears one. With no factor, the step is
    just its shift and scale.
    """

    shift: Real = 0.0
    log_factor: Real | None = None
    scale: Real = 1.0
    sign: int = 1


def _stretch(t: Real, log_factor: Real | None) -> tuple[Real, Real]:
    if log_factor is None:
        return t, 0.0
    log_value, first_slope = to_log(t)
    u, second_slope = from_log(log_value + log_factor)
    return u, first_slope + second_slope


def forward(steps: Sequence[Step], t: Real) -> tuple[Real, Real]:
    log_slope: Real = 0.0
    for shift, log_factor, scale, sign in steps:
        u, own_slope = _stretch(scale * (sign * t + shift), log_factor)
        t, log_slope = sign * u, log_slope + own_slope + jnp.log(scale)
    return t, log_slope


def backward(steps: Sequence[Step], u: Real) -> Real:
    """The inverse of ``forward``, without its slope."""
    for shift, log_factor, scale, sign in reversed(steps):
        t = _stretch(sign * u, None if log_factor is None else -log_factor)[0]
        u = sign * (t / scale - shift)
    return u
