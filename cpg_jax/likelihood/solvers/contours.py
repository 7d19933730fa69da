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
from .contour_plan import Band, Bands, products
from .layout import slices
from .series import SolverInputs
from .solution import Accuracy, Solution


class Contours(Frozen):
    """An image's bins in order of their counts, in bands that each share a contour."""

    bins: Array
    counts: Array
    constants: kernel.Constants
    weights: list[Array]  # for each band, shape (columns of μ, bins)
    matrices: Sequence[tuple[Floats | None, ...]]  # its contour's if needed, and the transpose
    bands: Bands = eqx.field(static=True)

    @classmethod
    def of(
        cls, bands: Bands, bins: np.ndarray, counts: np.ndarray, weights: Floats, old: Self | None
    ) -> Self:
        """For bins in order. The matrices of an ``old`` one are kept if its bands are the same."""
        parts = list(zip(slices(bands), bands, strict=True))
        constants = np.hstack([band.contour.constants(counts[part]) for part, band in parts])
        if old is not None and old.bands == bands:
            matrices = old.matrices
        else:
            matrices = [cls._matrices(band, cuts_of(bands), weights.shape[1]) for band in bands]
        on_host = cls.unchecked(
            bins=bins.astype(float),
            counts=counts,
            constants=kernel.Constants(*constants),
            weights=[weights[part].T for part, _ in parts],
            matrices=matrices,
            bands=bands,
        )
        return jax.tree.map(lambda a: jax.device_put(a) if type(a) is np.ndarray else a, on_host)

    @staticmethod
    def _matrices(band: Band, cuts: Cuts, n_columns: int) -> tuple[Floats | None, ...]:
        matrix = band.contour.matrix(cuts)
        matrix_first, weights_first = products(band.contour, band.n_bins, n_columns)
        return None if matrix_first < weights_first else matrix, matrix.T

    def solve(self, inputs: SolverInputs) -> Solution | None:
        """None if a population cannot be put on panels."""
        if (found := inputs.on_panels(cuts_of(self.bands))) is None:
            return None
        rows, resolved = found
        rate = inputs.rate
        rate = rate[self.bins.astype(int)] if rate.ndim else jnp.full(self.bins.shape, rate)
        bad = guards.not_finite_or_negative(rate)
        rate, by_band = jnp.where(bad, 0.0, rate), []
        for i, (part, band) in enumerate(zip(slices(self.bands), self.bands, strict=True)):
            matrix, transposed = self.matrices[i]
            assert transposed is not None
            product = _product(matrix, transposed, rows, self.weights[i])
            by_band.append(kernel.summed(band.contour, product, rate[part], self.counts[part]))
        sums = jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *by_band)

        values = kernel.Values.of(sums, self.constants)
        estimate, error_bound = values.estimates(-sums.at_first / self.constants.sigma, self.counts)
        accuracy = Accuracy(
            bad | (is_trusted(values.log_prob, values.relative_error) & resolved),
            jnp.where(bad, -jnp.inf, estimate),
            jnp.where(resolved, error_bound, jnp.inf),
        )
        return Solution([jnp.where(bad, -jnp.inf, values.log_prob)], accuracy)


def cuts_of(bands: Bands) -> Cuts:
    return tuple(sorted({band.contour.n_panels for band in bands}))


def _product(
    matrix: Floats | None, transposed: Floats, rows: Array, weights: Array
) -> kernel.Product:
    """The fixed matrix times the rows times μ, with the first product of the cheaper order done."""
    rows = rows[: len(transposed)]
    if matrix is not None:
        return kernel.Product(matrix, transposed, rows @ weights)
    by_node = rows.T @ transposed
    return kernel.Product(by_node.T, by_node, weights)
