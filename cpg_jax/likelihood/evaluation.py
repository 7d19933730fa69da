"""One evaluation of a likelihood: by a quick route where it is trusted, and else by series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array, lax

from ..kernels.ties import computed_once
from ..types import Floats
from . import layout as layouts
from .contours import Summed
from .doubt import NEGLIGIBLE, TOLERANCE, is_in_doubt
from .fallback import total_if, values_if
from .groups import Emission, Group
from .route import Route


@dataclass(frozen=True)
class Evaluation:
    """Bins are in order of their counts. Every value is -inf unless the parameters are valid."""

    emission: Emission
    valid: Array
    groups: Sequence[Group]
    route: Route
    floor: Floats  # see Likelihood.exact_above
    summed: Summed | None

    def total(self) -> Array:
        if self.summed is None:
            return sum((part.sum() for part in self._by_series()), start=jnp.zeros(()))
        return self._total_of(self.summed.log_prob, ~self.summed.trusted)

    def mended_estimate(self) -> Array:
        """The estimates' total, with the worst of them redone if it is in doubt."""
        if self.summed is None:
            return self.total()
        estimate, doubt = lax.stop_gradient((self.summed.estimate, self.summed.doubt))
        matters = is_in_doubt(doubt.sum(), estimate.sum(), self.floor + NEGLIGIBLE)
        return self._total_of(self.summed.estimate, (doubt > TOLERANCE / doubt.size) & matters)

    def _total_of(self, quick: Array, poor: Array) -> Array:
        needed = computed_once(self.valid & poor)
        rest = total_if(needed, lambda: self._redone(needed).sum())
        return self._if_valid(jnp.where(needed, 0.0, quick).sum() + rest)

    def by_bin(self) -> Array:
        if self.summed is None:
            return jnp.concatenate([jnp.zeros(0), *self._by_series()])
        needed = computed_once(self.valid & ~self.summed.trusted)
        rest = values_if(needed, lambda: self._redone(needed))
        return self._if_valid(jnp.where(needed, rest, self.summed.log_prob))

    def estimates(self) -> tuple[Array, Array] | None:
        """For each bin from the contour sums alone, if there are any, and their total doubt."""
        if self.summed is None:
            return None
        doubt = jnp.where(self.valid, self.summed.doubt.sum(), 0.0)
        return self._if_valid(self.summed.estimate), doubt

    def _if_valid(self, values: Array) -> Array:
        return jnp.where(self.valid, values, -jnp.inf)

    def _redone(self, needed: Array) -> Array:
        layout = layouts.merged(self.route.layout)
        emission = self.emission
        if not self.route.bands:  # the series are short, and a second solver is slow to compile
            emission = replace(emission, method="logsumexp")
        return emission.only(needed, Group.joined(self.groups), layout)

    def _by_series(self) -> list[Array]:
        if not self.groups:
            return []
        layout, n = self.route.layout, len(self.groups) - self.route.outlying
        values = self.emission.in_full(self.groups[:n], layout[:n])
        if self.route.outlying:
            floor = jnp.where(self.valid, self.floor - sum(part.sum() for part in values), jnp.inf)
            values.append(self.emission.outlying(self.groups[n:], layout[n:], floor))
        return [self._if_valid(part) for part in values]
