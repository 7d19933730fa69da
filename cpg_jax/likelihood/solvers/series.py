"""ln P in each bin by power series, which are exact."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ... import guards
from ...frozen import Frozen
from ...kernels import thinning
from ...kernels.panels import Cuts, OnPanels
from ...kernels.probability import log_probability, poisson, up_to_one
from ...kernels.ties import computed_once
from ...sources.base import Tabulated
from ...types import Floats, Record
from .coefficients import Nodes, coefficients, for_each, in_basis, tables
from .fallback import values_if
from .layout import CLOSED, SHORTEST, Layout, slices

AXIS = "bins"
Table = tuple[Array, Array]  # as ``tables`` gives it


def split_by_bin(array: Floats) -> PartitionSpec:
    """How devices share an array whose last axis is that of the bins."""
    return PartitionSpec(*[None] * (array.ndim - 1), AXIS)


class Group(Frozen):
    """Bins that share a series length. Padding has bin -1, no counts and no weights.

    Whole numbers are kept as floats so that ``jax.grad`` accepts a ``Likelihood``.
    """

    bins: Array
    counts: Array
    weights: Array  # shape (columns of the table, bins), which XLA multiplies the fastest

    @staticmethod
    def joined(groups: Sequence["Group"]) -> "Group":
        return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *groups)

    def rates(self, rate: Array) -> Array:
        rate = rate[self.bins.astype(int)] if rate.ndim else rate
        return jnp.where(self.bins >= 0, rate, 0.0)


@dataclass(frozen=True)
class SolverInputs:
    """The populations, their responses' nodes and the Poisson rate, at one point of a model."""

    populations: Sequence[Tabulated]
    nodes: Sequence[Nodes]
    rate: Array
    valid: Array  # whether the parameters are in their domain
    method: str  # "auto", or "logsumexp"
    mesh: Mesh | None  # of the devices that share the bins

    @property
    def may_use_panels(self) -> bool:
        """Whether a series' table may come from panels, in place of the populations' own."""
        return self.method == "auto" and self.mesh is None

    def on_panels(self, cuts: Cuts) -> OnPanels | None:
        """The populations side by side; None if one of them cannot be put on panels."""

        def of_one(population: Tabulated, nodes: Nodes) -> OnPanels | None:
            found = population.on_panels(jnp.asarray(nodes[0]), cuts)
            return found and found._replace(rows=in_basis(found.rows, nodes))

        found = for_each(of_one, self.populations, self.nodes)
        if len(parts := [part for part in found if part is not None]) < len(found):
            return None
        resolved = jnp.array([part.resolved for part in parts]).all()
        return OnPanels(jnp.hstack([part.rows for part in parts]), resolved)

    def by_series(
        self, groups: Sequence[Group], layout: Layout, table: Table | None = None
    ) -> Array:
        """From series as long as the counts, which all share the populations' ``table``."""
        sizes, (rows, scale) = [size for _, size in layout], table or self.table(layout)
        # What can be done for all the groups at once is compiled once.
        joined, parts = Group.joined(groups), slices([(group.bins.size,) for group in groups])
        rate, counts = joined.rates(self.rate), joined.counts
        bad = guards.not_finite_or_negative(rate) | (counts < 0) | (counts != jnp.floor(counts))
        beyond = counts >= sizes[-1]  # only traced counts can be, and they are all in one group
        rate, counts = (
            jnp.where(bad, 0.0, rate),
            jnp.where(bad | beyond, 0, counts).astype(np.int32),
        )
        values, by_column = [], rows.T  # cut this way, its gradient need not transpose μ
        for group, part, size in zip(groups, parts, sizes, strict=True):
            if self._is_poisson:
                values.append(poisson(rate[part], counts[part]))
                continue
            nu = coefficients(by_column[:, :size].T, group.weights, rate[part])
            if size == CLOSED and self.method == "auto":
                values.append(up_to_one(nu, counts[part]))
            else:
                values.append(log_probability(self.method, nu, scale[:size], counts[part]))
        return jnp.where(bad, -jnp.inf, jnp.where(beyond, jnp.nan, jnp.concatenate(values)))

    def table(self, layout: Layout) -> Table:
        return tables(self.populations, self.nodes, max(layout[-1][1], SHORTEST))

    def on_devices(self, groups: Sequence[Group], layout: Layout) -> list[Array]:
        """``by_series`` on each device's own bins. There is a part for each group."""

        def on_device(table: Table, shared: Record, own: list[Group]) -> list[Array]:
            values = replace(self, **shared).by_series(own, layout, table)
            return [values[part] for part in slices([(group.bins.size,) for group in own])]

        whole, split = PartitionSpec(), PartitionSpec(AXIS)
        specs = whole, whole, jax.tree.map(split_by_bin, list(groups))
        shared_out = jax.shard_map(
            on_device, mesh=self.mesh, in_specs=specs, out_specs=split, check_vma=False
        )
        return shared_out(self.table(layout), self._whole, list(groups))

    @property
    def _is_poisson(self) -> bool:
        """Whether the closed form takes the place of every series."""
        return self.method == "auto" and not self.populations

    @property
    def _whole(self) -> Record:
        """The fields of which every device needs all."""
        return {"rate": self.rate}

    def only(self, wanted: Array, joined: Group, layout: Layout) -> Array:
        """``by_series`` for the ``wanted`` bins of a whole layout, and zero for the rest.

        Those are given no counts, which spares the solvers.
        """
        joined = joined.replaced(counts=joined.counts * wanted)
        groups = [jax.tree.map(itemgetter((..., part)), joined) for part in slices(layout)]
        return jnp.where(wanted, self.by_series(groups, layout), 0.0)

    def outlying(self, groups: Sequence[Group], layout: Layout, cutoff: Array) -> Array:
        """ln P of the brightest bins: by thinning, and in full where that is not accurate.

        If the values' sum is surely below ``cutoff``, they are left approximate.
        """
        joined = Group.joined(groups)
        counts, rate = lax.stop_gradient(joined.counts), joined.rates(self.rate)
        bad = guards.not_finite_or_negative(rate)

        def series(share: Array, weights: Array, rate: Array) -> Array:
            nodes = [(log_eps + jnp.log(share), basis) for log_eps, basis in self.nodes]
            table, scale = tables(self.populations, nodes, thinning.ROWS)
            return coefficients(table, weights[:, None], share * rate[None])[:, 0] * jnp.exp(scale)

        shares, rate = thinning.kept_share(counts), jnp.where(bad, 0.0, rate)
        nu = jax.vmap(series, (0, 1, 0), 1)(shares, joined.weights, rate)
        value, rough, trusted = thinning.solve(nu, counts)
        exact = ~(thinning.upper_bound(rough, counts).sum() < cutoff)
        exact, redo = computed_once((exact, exact & ~trusted & ~bad))

        in_full = values_if(redo, lambda: self.only(redo, joined, layout))
        value = jnp.where(redo, in_full, jnp.where(exact, value, rough))
        return jnp.where(bad, -jnp.inf, value)
