"""From a solver's solution to the log-likelihood, with series wherever that is not trusted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ...kernels.conditional import run_if
from ...kernels.ties import computed_once
from ...types import Real
from . import layout as layouts
from .route import Route
from .series import Group, SolverInputs
from .solution import NEGLIGIBLE, TOLERANCE, Solution, is_too_rough

Total = Callable[..., Array]  # of all the arrays that it depends on
Arrays = TypeVar("Arrays")  # any pytree of them


@dataclass(frozen=True)
class Evaluation:
    """Bins are in order of their counts. Every value is -inf unless the parameters are valid."""

    solution: Solution
    inputs: SolverInputs
    groups: Sequence[Group]
    route: Route

    def total(self) -> Array:
        """The exact log-likelihood."""
        parts, accuracy = self.solution
        if accuracy is None:
            return sum((self._if_valid(part).sum() for part in parts), start=jnp.zeros(()))
        return self._total_of(self.solution.log_prob, ~accuracy.trusted)

    def by_bin(self) -> Array:
        """The exact ln P of each bin."""
        if (accuracy := self.solution.accuracy) is None:
            return self._if_valid(self.solution.log_prob)
        needed = computed_once(self.inputs.valid & ~accuracy.trusted)
        rest = values_if(needed, lambda: self._redone(needed))
        return self._if_valid(jnp.where(needed, rest, self.solution.log_prob))

    def estimates(self) -> tuple[Array, Array]:
        """ln P of each bin with nothing redone, and a bound on the error of their sum."""
        if (accuracy := self.solution.accuracy) is None:
            return self.by_bin(), jnp.zeros(())
        error_bound = jnp.where(self.inputs.valid, accuracy.error_bound.sum(), 0.0)
        return self._if_valid(accuracy.estimate), error_bound

    def total_above(self, cutoff: Real) -> Array:
        """The estimates' total, with the worst of them redone unless it is far below a cutoff."""
        if (accuracy := self.solution.accuracy) is None:
            return self.total()
        estimate, errors = lax.stop_gradient((accuracy.estimate, accuracy.error_bound))
        matters = is_too_rough(errors.sum(), estimate.sum(), cutoff + NEGLIGIBLE)
        return self._total_of(accuracy.estimate, (errors > TOLERANCE / errors.size) & matters)

    def _total_of(self, quick: Array, poor: Array) -> Array:
        needed = computed_once(self.inputs.valid & poor)
        rest = total_if(needed, lambda: self._redone(needed).sum())
        return self._if_valid(jnp.where(needed, 0.0, quick).sum() + rest)

    def _if_valid(self, values: Array) -> Array:
        return jnp.where(self.inputs.valid, values, -jnp.inf)

    def _redone(self, needed: Array) -> Array:
        inputs, layout = self.inputs, layouts.merged(self.route.layout)
        if not self.route.has_contours:  # the series are short, and a second kernel compiles slowly
            inputs = replace(inputs, method="logsumexp")
        return inputs.only(needed, Group.joined(self.groups), layout)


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
