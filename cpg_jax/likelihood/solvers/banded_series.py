"""ln P and π in each bin by series."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...kernels import correlation
from ...kernels.probability import poisson, up_to_one, with_ratios
from ...types import Record
from ..marks import BandRates, BandWeights, is_dark, split, weighted
from .layout import CLOSED, Layout, slices
from .series import Group, SolverInputs, Table


@dataclass(frozen=True)
class BandedSolverInputs(SolverInputs):
    """Its nodes are the columns of the populations' ``marks``, and its rate is in ``light``.

    Attributes:
        in_parts: give each bin a row of ln P(k) and ln π, in place of its log-likelihood.
    """

    marks: Sequence[BandWeights]
    light: BandRates
    in_parts: bool = False

    @property
    def may_use_panels(self) -> bool:
        return False

    def by_population(self, table: Array) -> list[Array]:
        return split(table, [own.weights.size for own in self.marks], 1)

    def mu_of(self, weights: Array) -> list[Array]:
        return split(weights, [own.weights.shape[1] for own in self.marks], 0)

    @property
    def _whole(self) -> Record:
        return {"marks": list(self.marks), "light": self.light}

    def by_series(
        self, groups: Sequence[Group], layout: Layout, table: Table | None = None
    ) -> Array:
        sizes, (rows, scale) = [size for _, size in layout], table or self.table(layout)
        marks, light = self.marks, self.light
        joined, tables = Group.joined(groups), self.by_population(rows)
        light, bad = light.at(joined.bins, joined.counts)
        beyond = joined.counts >= sizes[-1]  # only traced counts can be
        counts = jnp.where(bad | beyond, 0, joined.counts).astype(np.int32)
        averaged = [own.averaged(part) for own, part in zip(marks, tables, strict=True)]
        by_photon = [(part * np.arange(len(rows))[:, None]).T for part in tables]
        rate, solved = light.rate, list[tuple[Array, Array, list[Array]]]()
        parts = slices([(group.bins.size,) for group in groups])
        for group, part, size in zip(groups, parts, sizes, strict=True):
            if self._is_poisson:
                solved.append((poisson(rate[part], counts[part]), rate[part], []))
                continue
            mus = self.mu_of(group.weights)
            nu = rate[part] * np.pad([-1.0, 1.0], (0, size - 2))[:, None]
            for own, mu, mass in zip(averaged, mus, light.masses, strict=True):
                nu += weighted(own[:size] @ mu, None if mass is None else mass[part])
            log_prob, ratios = self._solved(nu, scale[:size], counts[part])
            photons = [
                own.photons(columns[:, :size] @ ratios, mu)
                for own, columns, mu in zip(marks, by_photon, mus, strict=True)
            ]
            solved.append((log_prob, ratios[1], photons))
        log_prob, per_rate, photons = jax.tree.map(lambda *a: jnp.concatenate(a, -1), *solved)
        log_shares = light.log_shares(per_rate if marks else jnp.ones(()), photons)
        if self.in_parts:
            return jnp.vstack([log_prob, log_shares]).T
        bad |= (is_dark(log_shares) & (light.tally.counts > 0)).any(axis=0) & ~beyond
        value = log_prob + light.log_colour(log_shares)
        return jnp.where(bad, -jnp.inf, jnp.where(beyond, jnp.nan, value))

    def _solved(self, nu: Array, scale: Array, counts: Array) -> tuple[Array, Array]:
        """ln P(k), and P(k - j) / P(k) on the table's scale."""
        if len(nu) == CLOSED:
            once = jnp.where(nu[1] > 0, counts / jnp.where(nu[1] > 0, nu[1], 1.0), 0.0)
            return up_to_one(nu, counts), jnp.stack([jnp.ones_like(once), once])
        sums = correlation.quickly if self.method == "auto" else correlation.directly
        return with_ratios(self.method, sums, nu, scale, counts)
