"""Running a slow route only when it is needed, and at no cost when it is not."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..kernels.tracing import any_in_batch, as_one_step

Total = Callable[[list[Array]], Array]  # of all the arrays that it depends on


def values_if(needed: Array, function: Callable[[], Array]) -> Array:
    """``function()``, shaped like ``needed``, if any of that is true; or else zeros.

    Its gradient runs it again, or the idle branch would fill its residuals with zeros.
    """
    return lax.cond(any_in_batch(needed), jax.checkpoint(function), lambda: jnp.zeros(needed.shape))


def total_if(needed: Array, function: Callable[[], Array]) -> Array:
    """As ``values_if`` for one number, whose gradient is found with it, in the same branch."""
    arrays, code = eqx.partition(eqx.filter_closure_convert(function), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def total(leaves: list[Array]) -> Array:
        return eqx.combine(jax.tree.unflatten(structure, leaves), code)()

    return _total_if(total, any_in_batch(needed), leaves)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _total_if(total: Total, needed: Array, leaves: list[Array]) -> Array:
    return lax.cond(needed, total, lambda _: jnp.zeros(()), leaves)


@partial(_total_if.defjvp, symbolic_zeros=True)
def _total_if_jvp(
    total: Total, primals: tuple[Array, list[Array]], tangents: tuple[Array, list[Array]]
) -> tuple[Array, Array]:
    (needed, leaves), steps = primals, tangents[1]
    moving = [i for i, step in enumerate(steps) if not isinstance(step, SymbolicZero)]

    def busy(leaves: list[Array]) -> tuple[Array, dict[int, Array]]:
        def of_moving(moved: dict[int, Array]) -> Array:
            return total([moved.get(i, leaf) for i, leaf in enumerate(leaves)])

        return jax.value_and_grad(of_moving)({i: leaves[i] for i in moving})

    def idle(leaves: list[Array]) -> tuple[Array, dict[int, Array]]:
        return jnp.zeros(()), {i: jnp.zeros_like(leaves[i]) for i in moving}

    @as_one_step
    def either(needed: Array, leaves: list[Array]) -> tuple[Array, dict[int, Array]]:
        return lax.cond(needed, busy, idle, leaves)

    value, gradient = either(needed, leaves)
    return value, sum(((gradient[i] * steps[i]).sum() for i in moving), start=jnp.zeros(()))
