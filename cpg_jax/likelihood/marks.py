"""Counts marked by band: what both routes need to find π, each band's share of a bin's photons.

    k P(k) π_e = λ_e P(k - 1) + Σ_q μ_q (ε_qe / ε_q) W_q,    W_q = Σ_j j g[j, q] P(k - j).

W is found once for each node, whatever the number of bands.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import guards
from ..types import Floats
from .colours import BandFactors

Gains = tuple[Floats, Floats] | None  # see BandedResponse._gains
_LEAST = 1e-150  # whose inverse square is finite


class BandWeights(NamedTuple):
    """One population, with T spectra at each of Q nodes. Its table has T × Q columns."""

    weights: Array  # of the spectra, shape (T, Q); zero where there is no light
    shares: Array  # each band's share of a column's ε, times its weight: shape (bands, T × Q)

    @classmethod
    def of(cls, band_eps: Array, colours: BandFactors, weight: Array) -> tuple[Self, Array]:
        """The weights for a template with this ``weight``, and ln ε for each column."""
        by_band = colours.factors.T[:, :, None] * band_eps[:, None]
        eps = colours.factors @ band_eps
        is_lit = eps > 0
        eps = jnp.where(is_lit, eps, jnp.maximum(eps.max(), 1e-30))
        weights = jnp.where(is_lit, weight * colours.weights[:, None], 0.0)
        shares = (by_band * (weights / eps)).reshape(len(band_eps), -1)
        return cls(weights, shares), jnp.log(eps).ravel()

    def averaged(self, table: Array) -> Array:
        """A population's table averaged over its spectra, with a column for each node."""
        by_spectrum = jnp.split(table * self.weights.ravel(), len(self.weights), axis=1)
        return sum(by_spectrum[1:], start=by_spectrum[0])

    def photons(self, by_column: Array, mu: Array) -> Array:
        """Its part of k π in each band, from W / P(k), shape (T × Q, bins), and μ, (Q, bins)."""
        weighted = by_column.reshape(-1, *mu.shape) * mu
        return self.shares @ weighted.reshape(by_column.shape)


class BandCounts(NamedTuple):
    """An image's counts, with a row for each bin."""

    counts: Floats  # a column for each band
    log_ways: Floats  # ln of the multinomial coefficient; -inf if a traced count is not valid


class BandRates(NamedTuple):
    """What differs between bins, apart from μ. Bins are on the first axis, until ``at``."""

    rates: Array  # a column for each band
    tally: BandCounts
    gains: list[Floats | None]  # for each population: on its photons in each band
    masses: list[Array | None]  # and on its μ, which makes its mean count exact

    @classmethod
    def of(
        cls, rates: Array, tally: BandCounts, gains: Sequence[Gains], colours: Sequence[BandFactors]
    ) -> Self:
        masses: list[Array | None] = []
        for pair, own in zip(gains, colours, strict=True):
            if pair is None:
                masses.append(None)
            else:
                rough, exact = pair[0] @ own.mean, (pair[0] * pair[1]) @ own.mean
                masses.append(exact / jnp.where(rough > 0, rough, 1.0))
        return cls(rates, tally, [pair and pair[1] for pair in gains], masses)

    def at(self, bins: Array, counts: Array) -> tuple["BandRates", Array]:
        """The rates of some bins, now on the last axis, and which of those bins are impossible.

        Those with no ``counts`` have none in any band, and padding has no light either.
        """

        def taken(values: Floats) -> Array:
            return jnp.asarray(values)[bins.astype(int)].T

        rates = jnp.where(bins >= 0, taken(self.rates), 0.0)
        by_band, log_ways = (taken(part) for part in self.tally)
        is_bad = guards.not_finite_or_negative(rates)
        bad = is_bad.any(axis=0) | ((bins >= 0) & (log_ways < -1))
        tally = BandCounts(*(jnp.where((counts > 0) & ~bad, a, 0.0) for a in (by_band, log_ways)))
        gains = [None if own is None else taken(own) for own in self.gains]
        masses = [None if own is None else taken(own) for own in self.masses]
        return BandRates(jnp.where(is_bad, 0.0, rates), tally, list(gains), masses), bad

    @property
    def rate(self) -> Array:
        """The Poisson rate, summed over the bands."""
        return _over_bands(self.rates)

    def log_shares(self, per_rate: Array, photons: Sequence[Array]) -> Array:
        """ln π, shape (bands, bins), from P(k - 1) / P(k) and each population's ``photons``.

        A band that nothing lights gets a finite value that is below ``is_dark``'s limit.
        """
        total = self.rates * per_rate
        for own, gain in zip(photons, self.gains, strict=True):
            total += own if gain is None else own * gain
        whole = _over_bands(total)
        shares = total * (1 / jnp.where(whole > _LEAST, whole, 1.0))
        return jnp.log(jnp.where(shares > _LEAST, shares, _LEAST))

    def log_colour(self, log_shares: Array) -> Array:
        """ln of the multinomial probability of the bands' counts, given their total."""
        return _over_bands(self.tally.counts * log_shares) + self.tally.log_ways


def _over_bands(values: Floats) -> Array:
    """The sum over the first axis, which XLA does sooner as a product."""
    return jnp.ones(len(values)) @ values


def is_dark(log_shares: Array) -> Array:
    return log_shares < np.log(_LEAST) + 1


def weighted(values: Array, mass: Array | None) -> Array:
    return values if mass is None else values * mass


def split(values: Array, sizes: Sequence[int], axis: int) -> list[Array]:
    """Each population's part of an axis."""
    return jnp.split(values, np.cumsum(sizes, dtype=int)[:-1], axis) if sizes else []
