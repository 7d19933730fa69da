"""Evaluating a user's formula with quicker powers.

On a CPU, ``x**y`` and its gradient take two calls of the C library's ``pow``, which is most of the
cost of a typical dN/dF. One logarithm and one exponential give the same numbers four times sooner.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from ..types import Floats


def power(x: Array, y: Array) -> Array:
    """``x**y`` for a finite x and one y, to about |y ln x| units in the last place."""
    x, y = jnp.asarray(x, float), jnp.asarray(y, float)
    size = jnp.exp(y * jnp.log(jnp.where(x == 0, 1.0, abs(x))))
    fixed = lax.stop_gradient(y)  # the C library is asked for just two numbers
    at_zero = jnp.where(fixed == 1, x, 0.0**fixed)
    return jnp.where(x == 0, at_zero, jnp.where(x < 0, (-1.0) ** fixed, 1.0) * size)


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
