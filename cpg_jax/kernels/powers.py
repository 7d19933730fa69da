"""Evaluating a user's formula with quicker powers.

On a CPU, ``x**y`` and its gradient take two calls of the C library's ``pow``, which is most of the
cost of a typical dN/dF. One logarithm and one exponential give the same numbers far sooner.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from ..types import Floats

_ROOT_HALF = np.sqrt(0.5).view(np.int64)  # its bits


@jax.custom_jvp
def _log(x: Array) -> Array:
    """For x > 0, by a polynomial, which XLA vectorises and its own logarithm is not."""
    bits = lax.bitcast_convert_type(x, np.int64)
    octave = (bits - _ROOT_HALF) >> 52
    rest = lax.bitcast_convert_type(bits - (octave << 52), np.float64)  # between √½ and √2
    t = (rest - 1) / (rest + 1)
    square, series = t * t, lax.full_like(t, 0)
    for m in range(9, -1, -1):  # of 2 artanh(t) / t, which is then exact to rounding
        series = lax.add(lax.mul(series, square), 2 / (2 * m + 1))
    return jnp.where(x < np.inf, t * series + octave.astype(np.int32) * np.log(2), x)


_log.defjvps(lambda step, _, x: step / x)


@jax.custom_jvp
def _power(x: Array, y: Array) -> Array:
    # The C library is asked for just two numbers.
    factor = jnp.where(x == 0, 0.0**y, jnp.where(x < 0, (-1.0) ** y, 1.0))
    return factor * jnp.exp(y * _log(_size(x)))


def _size(x: Array) -> Array:
    return jnp.where(x == 0, 1.0, abs(x))


_power.defjvps(
    lambda step, value, x, y: (
        step * jnp.where(x == 0, y == 1, y * value / jnp.where(x == 0, 1.0, x))
    ),
    lambda step, value, x, y: step * (value * _log(_size(x))),
)


def power(x: Array, y: Array) -> Array:
    """``x**y`` for a finite x and one y, to about |y ln x| units in the last place."""
    return _power(jnp.asarray(x, float), jnp.asarray(y, float))


class _Power(core.Primitive):
    """Takes the place of JAX's own power in a traced formula."""

    def bind(self, *args: Array, **params: object) -> Array:
        return power(*args)


def with_quick_powers(formula: Callable[[Array], Array], x: Floats) -> Array:
    """``formula(x)``. Powers inside its own compiled functions are left as they are."""
    traced = jax.make_jaxpr(formula)(x)
    steps = [
        step.replace(primitive=_Power("power")) if _is_one_real_power(step) else step
        for step in traced.jaxpr.eqns
    ]
    return core.jaxpr_as_fun(traced.replace(jaxpr=traced.jaxpr.replace(eqns=steps)))(x)[0]


def _is_one_real_power(step: core.JaxprEqn) -> bool:
    if step.primitive is not lax.pow_p:
        return False
    exponent, result = step.invars[1].aval, step.outvars[0].aval
    return getattr(exponent, "shape", None) == () and getattr(result, "dtype", None) == jnp.float64
