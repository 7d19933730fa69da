"""From a solver's solution to the log-likelihood, with series wherever that is not trusted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array, lax

from ...kernels.ties import computed_once
from ...types import Real
from . import layout as layouts
from .fallback import total_if, values_if
from .route import Route
from .series import Group, SolverInputs
from .solution import NEGLIGIBLE, TOLERANCE, Solution, is_too_rough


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
