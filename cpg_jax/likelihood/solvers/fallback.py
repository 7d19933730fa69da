"""Running a slow route only when it is needed, and at no cost when it is not."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ...kernels.conditional import run_if

Total = Callable[..., Array]  # of all the arrays that it depends on
Arrays = TypeVar("Arrays")  # any pytree of them


def _with_explicit_arrays(
    function: Callable[[], Arrays],
) -> tuple[Callable[..., Arrays], list[Array]]:
    """``function`` with all the arrays that it depends on as its arguments; and those arrays."""
    dynamic, static = eqx.partition(eqx.filter_closure_convert(function), eqx.is_array)
    arrays, structure = jax.tree.flatten(dynamic)
    return lambda *given: eqx.combine(jax.tree.unflatten(structure, given), static)(), arrays


def values_if(needed: Array, function: Callable[[], Array]) -> Array:
    """``function()`` if any of ``needed`` is true, or else zeros."""
    explicit, arrays = _with_explicit_arrays(lambda: [function()])
    return run_if(needed.any(), explicit, *arrays)[0]


def total_if(needed: Array, function: Callable[[], Array]) -> Array:
    """As ``values_if`` for one number, whose gradient is found with it, in the same branch."""
    total, arrays = _with_explicit_arrays(function)
    return _total_if(total, needed.any(), arrays)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _total_if(total: Total, needed: Array, arrays: list[Array]) -> Array:
    return run_if(needed, lambda *given: [total(*given)], *arrays)[0]


@partial(_total_if.defjvp, symbolic_zeros=True)
def _total_if_jvp(
    total: Total, primals: tuple[Array, list[Array]], tangents: tuple[Array, list[Array]]
) -> tuple[Array, Array]:
    needed, arrays = primals
    steps = {i: step for i, step in enumerate(tangents[1]) if not isinstance(step, SymbolicZero)}

    def with_gradient(*given: Array) -> list[Array]:
        value, gradient = jax.value_and_grad(total, tuple(steps))(*given)
        return [value, *gradient]

    value, *gradient = run_if(needed, with_gradient, *arrays)
    changes = ((slope * step).sum() for slope, step in zip(gradient, steps.values(), strict=True))
    return value, sum(changes, start=jnp.zeros(()))
