"""ln P and π in each bin by contour sums.

With X_e the mean count in band e, k P(k) π_e = E[X_e Poisson(k - 1; X)]. So its sum has the terms
of P(k), each times (1 - s) (λ_e + Σ x_e e^(-sx)), where the last sum is over the sources.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...kernels import contour as kernel
from ...kernels.panels import Cuts
from ...kernels.trust import is_trusted
from ...types import Floats
from ..marks import BandRates, weighted
from .banded_series import BandedSolverInputs
from .contour_plan import ContourGroup
from .contours import Contours, cuts_of
from .layout import slices
from .series import SolverInputs
from .solution import Accuracy, Solution

_TOLERANCE = 1e-6  # on the bound on a bin's Σ k_e ln π_e, whose error is far below its bound


class Parts(NamedTuple):
    """The parts of the log-likelihood of each bin."""

    light: BandRates
    bad: Array
    values: kernel.Values
    estimate: Array  # of ln P, with the bound on its error
    error_bound: Array
    log_shares: Array
    resolved: Array


class BandedContours(Contours):
    """Each contour has a third matrix, which gives the sources' part of those factors."""

    @staticmethod
    def _matrices(group: ContourGroup, cuts: Cuts, n_columns: int) -> tuple[Floats | None, ...]:
        return *Contours._matrices(group, cuts, n_columns), group.contour.photon_matrix(cuts).T

    def parts(self, inputs: BandedSolverInputs) -> Parts | None:
        """None if a population cannot be put on panels."""
        if (found := inputs.on_panels(cuts_of(self.groups))) is None:
            return None
        light, bad = inputs.light.at(self.bins, self.counts)
        rows = inputs.by_population(found.rows)
        averaged = [own.averaged(part) for own, part in zip(inputs.marks, rows, strict=True)]
        pieces = [
            self._of_contour(i, part, inputs, light, rows, averaged)
            for i, part in enumerate(slices(self.groups))
        ]
        sums, per_rate, photons = jax.tree.map(lambda *a: jnp.concatenate(a, -1), *pieces)
        values = kernel.Values.of(sums, self.constants)
        estimate, error_bound = values.estimates(-sums.at_first / self.constants.sigma, self.counts)
        log_shares = light.log_shares(per_rate, photons)
        return Parts(light, bad, values, estimate, error_bound, log_shares, found.resolved)

    def _of_contour(
        self,
        i: int,
        part: slice,
        inputs: BandedSolverInputs,
        light: BandRates,
        rows: Sequence[Array],
        averaged: Sequence[Array],
    ) -> tuple[kernel.Sums, Array, list[Array]]:
        """The sums; and in proportion, P(k - 1) and each population's photons in each band."""
        contour, mus = self.groups[i].contour, inputs.mu_of(self.weights[i])
        matrix, transposed, by_photon = self.matrices[i]
        assert transposed is not None and by_photon is not None
        n_rows = len(transposed)
        products = []
        for own, mu, mass in zip(averaged, mus, light.masses, strict=True):
            left = (own[:n_rows].T @ transposed).T if matrix is None else own[:n_rows]
            products.append(weighted(left @ mu, None if mass is None else mass[part]))
        psi = sum(products[1:], start=products[0])
        psi = psi if matrix is None else jnp.matmul(matrix, psi)
        sums, terms, slope = kernel.sum_up(contour, psi, light.rate[part], self.counts[part])

        # Where a sum is only noise, its first term gives each band's share of the mean light.
        constants = kernel.Constants(*(a[part] for a in self.constants))
        is_known = kernel.Values.of(lax.stop_gradient(sums), constants).is_known
        terms = jnp.where(is_known, terms, np.arange(len(terms))[:, None] == 0)
        per_rate = jnp.where(is_known, sums.total + slope, 1 - contour.nodes()[0].real)
        if matrix is None:
            by_column = [(own[:n_rows].T @ by_photon) @ terms for own in rows]
        else:
            by_row = by_photon @ terms
            by_column = [own[:n_rows].T @ by_row for own in rows]
        triples = zip(inputs.marks, by_column, mus, strict=True)
        return sums, per_rate, [marks.photons(own, mu) for marks, own, mu in triples]

    def solve(self, inputs: SolverInputs) -> Solution | None:
        if (parts := self.parts(cast(BandedSolverInputs, inputs))) is None:
            return None
        light, bad, values = parts[:3]
        colour = light.log_colour(parts.log_shares)
        error = self._colour_error(parts)
        trusted = is_trusted(values.log_prob, values.relative_error) & (error < _TOLERANCE)
        error_bound = parts.error_bound + jnp.minimum(error, -lax.stop_gradient(colour)).clip(0)
        accuracy = Accuracy(
            bad | (trusted & parts.resolved),
            jnp.where(bad, -jnp.inf, parts.estimate + colour),
            jnp.where(parts.resolved, error_bound, jnp.inf),
        )
        return Solution([jnp.where(bad, -jnp.inf, values.log_prob + colour)], accuracy)

    def _colour_error(self, parts: Parts) -> Array:
        """Each π errs as P does, but that the aliased sources have k + T photons in place of k."""
        periods = np.repeat(*np.transpose([(g.contour.period, g.n_bins) for g in self.groups]))
        by_band, log_shares = parts.light.tally.counts, lax.stop_gradient(parts.log_shares)
        pulls = abs(by_band * jnp.exp(-log_shares) - self.counts).max(axis=0)
        spread = 1 + periods / jnp.maximum(self.counts, 1)
        return jnp.where(
            parts.values.is_known, parts.values.relative_error * spread * pulls, np.inf
        )
