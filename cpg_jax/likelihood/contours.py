"""ln P in each bin by contour sums."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import guards
from ..frozen import Frozen
from ..kernels import contour as kernel
from ..kernels import panels
from ..sources.power_law import BrokenPowerLaw
from ..types import Floats
from .contour_plan import Plan, products
from .series import Nodes


class Contours(Frozen):
    """An image's bins in order of their counts, in groups that each share a contour."""

    bins: Array
    counts: Array
    constants: kernel.Constants
    weights: list[Array]  # for each group, shape (columns of μ, bins)
    matrices: list[Array]  # and its contour's
    plan: Plan = eqx.field(static=True)

    @classmethod
    def of(cls, plan: Plan, bins: np.ndarray, counts: np.ndarray, weights: Floats) -> Self:
        groups = _groups(plan)
        constants = np.hstack([contour.constants(counts[part]) for part, contour in groups])
        unplaced = cls.unchecked(
            bins=bins.astype(float),
            counts=counts,
            constants=kernel.Constants(*constants),
            weights=[weights[part].T for part, _ in groups],
            matrices=[contour.matrix() for _, contour in groups],
            plan=plan,
        )
        return jax.tree.map(jnp.asarray, unplaced)

    def log_prob(
        self, populations: Sequence[BrokenPowerLaw], nodes: Sequence[Nodes], rate: Array
    ) -> tuple[Array, Array]:
        """Each bin's value, and whether its error is known to be small."""
        n_panels = max(contour.n_panels for _, contour in self.plan)
        parts, resolved = [], jnp.ones((), bool)
        for population, (log_eps, basis) in zip(populations, nodes, strict=True):
            own = population.on_panels(jnp.asarray(log_eps), n_panels)
            parts.append(own.rows if basis is None else own.rows @ basis.T)
            resolved &= own.resolved
        rows = jnp.hstack(parts)

        rate = rate[self.bins.astype(int)] if rate.ndim else jnp.full(self.bins.shape, rate)
        bad = guards.not_finite_or_negative(rate)
        rate, sums = jnp.where(bad, 0.0, rate), []
        for i, (part, contour) in enumerate(_groups(self.plan)):
            psi = _psi(contour, self.matrices[i], rows, self.weights[i])
            sums.append(kernel.summed(contour, psi, rate[part], self.counts[part]))
        values, trusted = kernel.judged(jnp.hstack(sums), self.constants)
        return jnp.where(bad, -jnp.inf, values), bad | (trusted & resolved)


def _groups(plan: Plan) -> list[tuple[slice, kernel.Contour]]:
    ends = np.cumsum([n for n, _ in plan]).tolist()
    return [(slice(end - n, end), contour) for end, (n, contour) in zip(ends, plan, strict=True)]


def _psi(contour: kernel.Contour, matrix: Array, rows: Array, weights: Array) -> Array:
    """The two products, in their cheaper order.

    Fixed matrices stand on the right, where XLA's CPU gradient need not transpose them.
    """
    rows = panels.shortened(rows, len(matrix))
    matrix_first, weights_first = products(contour, weights.shape[1], len(weights))
    if matrix_first < weights_first:
        return (rows.T @ matrix).T @ weights
    return ((rows @ weights).T @ matrix).T
