"""ln P in each bin by contour sums."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import guards
from ...frozen import Frozen
from ...kernels import contour as kernel
from ...kernels.panels import Cuts
from ...kernels.trust import is_trusted
from ...types import Floats
from .contour_plan import ContourGroup, ContourGroups, products
from .layout import slices
from .series import SolverInputs
from .solution import Accuracy, Solution


class Contours(Frozen):
    """An image's bins in order of their counts, in groups that each share a contour."""

    bins: Array
    counts: Array
    constants: kernel.Constants
    weights: list[Array]  # for each group, shape (columns of μ, bins)
    matrices: Sequence[tuple[Floats | None, ...]]  # its contour's if needed, and the transpose
    groups: ContourGroups = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        groups: ContourGroups,
        bins: np.ndarray,
        counts: np.ndarray,
        weights: Floats,
        old: Self | None,
    ) -> Self:
        """The contours of sorted bins. They reuse the matrices of ``old`` if the groups match."""
        parts = list(zip(slices(groups), groups, strict=True))
        constants = np.hstack([group.contour.constants(counts[part]) for part, group in parts])
        if old is not None and old.groups == groups:
            matrices = old.matrices
        else:
            matrices = [cls._matrices(group, cuts_of(groups), weights.shape[1]) for group in groups]
        on_host = cls.unchecked(
            bins=bins.astype(float),
            counts=counts,
            constants=kernel.Constants(*constants),
            weights=[weights[part].T for part, _ in parts],
            matrices=matrices,
            groups=groups,
        )
        return jax.tree.map(lambda a: jax.device_put(a) if type(a) is np.ndarray else a, on_host)

    @staticmethod
    def _matrices(group: ContourGroup, cuts: Cuts, n_columns: int) -> tuple[Floats | None, ...]:
        matrix = group.contour.matrix(cuts)
        matrix_first, weights_first = products(group.contour, group.n_bins, n_columns)
        return None if matrix_first < weights_first else matrix, matrix.T

    def solve(self, inputs: SolverInputs) -> Solution | None:
        """None if a population cannot be put on panels."""
        if (found := inputs.on_panels(cuts_of(self.groups))) is None:
            return None
        rows, resolved = found
        rate = inputs.rate
        rate = rate[self.bins.astype(int)] if rate.ndim else jnp.full(self.bins.shape, rate)
        bad = guards.not_finite_or_negative(rate)
        rate, by_group = jnp.where(bad, 0.0, rate), []
        for i, (part, group) in enumerate(zip(slices(self.groups), self.groups, strict=True)):
            matrix, transposed = self.matrices[i]
            assert transposed is not None
            product = _product(matrix, transposed, rows, self.weights[i])
            by_group.append(kernel.summed(group.contour, product, rate[part], self.counts[part]))
        sums = jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *by_group)

        values = kernel.Values.of(sums, self.constants)
        estimate, error_bound = values.estimates(-sums.at_first / self.constants.sigma, self.counts)
        accuracy = Accuracy(
            bad | (is_trusted(values.log_prob, values.relative_error) & resolved),
            jnp.where(bad, -jnp.inf, estimate),
            jnp.where(resolved, error_bound, jnp.inf),
        )
        return Solution([jnp.where(bad, -jnp.inf, values.log_prob)], accuracy)


def cuts_of(groups: ContourGroups) -> Cuts:
    return tuple(sorted({group.contour.n_panels for group in groups}))


def _product(
    matrix: Floats | None, transposed: Floats, rows: Array, weights: Array
) -> kernel.Product:
    """The fixed matrix times the rows times μ, with the first product of the cheaper order done."""
    rows = rows[: len(transposed)]
    if matrix is not None:
        return kernel.Product(matrix, transposed, rows @ weights)
    by_node = rows.T @ transposed
    return kernel.Product(by_node.T, by_node, weights)
