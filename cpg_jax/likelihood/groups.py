"""ln P in each bin of the groups that a layout makes."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from .. import guards
from ..frozen import Frozen
from ..kernels import thinning
from ..kernels.fallback import values_if
from ..kernels.probability import log_probability
from ..sources.base import Tabulated
from .layout import Layout, slices
from .series import Nodes, coefficients, tables

AXIS = "bins"


class Group(Frozen):
    """Bins that share a series length. Padding has bin -1, no counts and no weights.

    Whole numbers are kept as floats so that ``jax.grad`` accepts a ``Likelihood``.
    """

    bins: Array
    counts: Array
    weights: Array  # shape (bins, columns of the table)

    @staticmethod
    def joined(groups: Sequence["Group"]) -> "Group":
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *groups)

    def rates(self, rate: Array) -> Array:
        rate = rate[self.bins.astype(int)] if rate.ndim else rate
        return jnp.where(self.bins >= 0, rate, 0.0)


@dataclass(frozen=True)
class Emission:
    """What shines into the bins: the populations, their responses' nodes, and the Poisson rate."""

    populations: Sequence[Tabulated]
    nodes: Sequence[Nodes]
    rate: Array
    method: str  # of the solver
    mesh: Mesh | None  # of the devices that share the bins

    def in_full(self, groups: Sequence[Group], layout: Layout) -> list[Array]:
        """From series as long as the counts, which all share one table."""
        table, scale = tables(self.populations, self.nodes, layout[-1][1])

        def evaluate(table: Array, scale: Array, rate: Array, group: Group) -> Array:
            rate, counts = group.rates(rate), group.counts
            bad = guards.not_finite_or_negative(rate) | (counts < 0) | (counts != jnp.floor(counts))
            beyond = counts >= len(table)
            nu = coefficients(table, group.weights, jnp.where(bad, 0.0, rate))
            counts = jnp.where(bad | beyond, 0, counts).astype(np.int32)
            value = log_probability(self.method, nu, scale, counts)
            return jnp.where(bad, -jnp.inf, jnp.where(beyond, jnp.nan, value))

        if self.mesh is not None:
            whole, split = PartitionSpec(), PartitionSpec(AXIS)
            evaluate = jax.shard_map(
                evaluate,
                mesh=self.mesh,
                in_specs=(whole, whole, whole, split),
                out_specs=split,
                check_vma=False,
            )
        return [
            evaluate(table[:size], scale[:size], self.rate, group)
            for group, (_, size) in zip(groups, layout, strict=True)
        ]

    def only(self, wanted: Array, joined: Group, layout: Layout) -> Array:
        """``in_full`` for the ``wanted`` bins of a whole layout, and zero for the rest.

        Those are given no counts, which spares the solvers.
        """
        joined = joined.replaced(counts=joined.counts * wanted)
        groups = [jax.tree.map(itemgetter(part), joined) for part in slices(layout)]
        return jnp.where(wanted, jnp.concatenate(self.in_full(groups, layout)), 0.0)

    def outlying(self, groups: Sequence[Group], layout: Layout, floor: Array) -> Array:
        """By thinning, and in full where that is not accurate.

        If the values' sum is surely below ``floor``, they are left approximate.
        """
        joined = Group.joined(groups)
        counts, rate = lax.stop_gradient(joined.counts), joined.rates(self.rate)
        bad = guards.not_finite_or_negative(rate)

        def series(share: Array, weights: Array, rate: Array) -> Array:
            nodes = [(log_eps + jnp.log(share), basis) for log_eps, basis in self.nodes]
            table, scale = tables(self.populations, nodes, thinning.ROWS)
            return coefficients(table, weights[None], share * rate[None])[:, 0] * jnp.exp(scale)

        shares, rate = thinning.kept_share(counts), jnp.where(bad, 0.0, rate)
        nu = jax.vmap(series, out_axes=1)(shares, joined.weights, rate)
        value, rough, trusted = thinning.solve(nu, counts)
        exact = ~(thinning.upper_bound(rough, counts).sum() < floor)
        redo = exact & ~trusted & ~bad

        in_full = values_if(redo, lambda: self.only(redo, joined, layout))
        value = jnp.where(redo, in_full, jnp.where(exact, value, rough))
        return jnp.where(bad, -jnp.inf, value)
