"""Dividing a population into the sources that a catalogue lists and those that it does not.

Whether a source is measured above a flux depends on that source alone. So those that are, and
those that are not, are independent Poisson processes: dN/dF times the chance of each.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..kernels.lattice import STEP, lattice_table
from ..types import Real
from .base import SourceCounts

_FAINTEST = 1e-3  # of the limit, and in counts: below both, sources matter only by their flux
_BINS_PER_DECADE, _DECADES = 8, 4  # of the catalogue's histogram, whose last bin has no end
_SIGMAS = 8.0  # of the error, past which no source is measured on the other side of a flux


def _normal_below(z: np.ndarray) -> np.ndarray:
    return np.vectorize(math.erfc)(-z / math.sqrt(2)) / 2


@dataclass(frozen=True)
class Selection:
    """A catalogue that lists every source whose measured flux is above ``limit``.

    A measured flux has a normal error. That is ``error`` at the limit, and its variance changes
    with the true flux as photon noise does, at ``counts_per_flux``.
    """

    limit: float
    error: float
    counts_per_flux: float

    @cached_property
    def edges(self) -> np.ndarray:
        """The lower ends of the histogram's bins in measured flux."""
        return self.limit * np.logspace(0, _DECADES, _BINS_PER_DECADE * _DECADES + 1)

    def _sigma(self, flux: np.ndarray) -> np.ndarray:
        slope = min(1 / self.counts_per_flux, self.error**2 / self.limit)
        return np.sqrt(self.error**2 + (flux - self.limit) * slope)

    def _lattice_past(self, flux: np.ndarray) -> np.ndarray:
        first = _FAINTEST * min(self.limit, 1 / self.counts_per_flux)
        last = flux + _SIGMAS * self._sigma(2 * flux)
        return np.exp(np.arange(np.log(first), np.log(last) + STEP, STEP))

    @cached_property
    def fluxes(self) -> np.ndarray:
        """A lattice of true fluxes, past which every source is listed."""
        return self._lattice_past(self.edges[0])

    @cached_property
    def unlisted(self) -> np.ndarray:
        """The chance that a source with each of those is not listed."""
        return _normal_below((self.limit - self.fluxes) / self._sigma(self.fluxes))

    def histogram(self, measured: np.ndarray) -> np.ndarray:
        """The number of sources in each bin of measured flux."""
        return np.histogram(measured, np.append(self.edges, np.inf))[0]

    def expected(self, population: SourceCounts) -> Array:
        """The mean of that ``histogram`` for a whole population."""
        fluxes = self._lattice_past(self.edges[-1])
        above = _normal_below((fluxes - self.edges[:, None]) / self._sigma(fluxes))
        found = jnp.dot(-np.diff(above, axis=0, append=0.0), on_lattice(population, fluxes))
        return found.at[-1].add(population.n_above(fluxes[-1]))


def on_lattice(population: SourceCounts, fluxes: np.ndarray) -> Array:
    """The sources between these fluxes, as numbers at them with the same total number and flux."""
    number, flux = (population.integral(order, fluxes[:-1], fluxes[1:]) for order in (0, 1))
    raised = jnp.clip((flux - fluxes[:-1] * number) / np.diff(fluxes), 0.0, number)
    return jnp.pad(number - raised, (0, 1)) + jnp.pad(raised, (1, 0))


class Unlisted(SourceCounts):
    """The sources of a ``whole`` population that a ``selection`` leaves in the image.

    They lie on the selection's lattice of fluxes, but for those that are fainter than all of it.
    """

    whole: SourceCounts
    selection: Selection = eqx.field(static=True)

    def is_valid(self) -> Array:
        return self.whole.is_valid()

    def dnds(self, flux: ArrayLike) -> Array:
        chance = jnp.interp(jnp.asarray(flux), self.selection.fluxes, self.selection.unlisted)
        return self.whole.dnds(flux) * chance

    def _numbers(self) -> Array:
        return on_lattice(self.whole, self.selection.fluxes) * self.selection.unlisted

    def _fainter(self, low: ArrayLike, high: ArrayLike) -> tuple[Array, Array]:
        """The part of a range that is below the lattice."""
        return jnp.minimum(low, self.selection.fluxes[0]), jnp.minimum(
            high, self.selection.fluxes[0]
        )

    def integral(self, order: Real, low: ArrayLike, high: ArrayLike) -> Array:
        fluxes, (start, end) = self.selection.fluxes, self._fainter(low, high)
        inside = (fluxes > jnp.asarray(low)[..., None]) & (fluxes <= jnp.asarray(high)[..., None])
        weights = jnp.where(inside, fluxes ** jnp.asarray(order)[..., None], 0.0)
        fainter = jnp.where(end > start, self.whole.integral(order, start, end), 0.0)
        return weights @ self._numbers() + fainter

    def quantile(self, u: Array, order: int, low: ArrayLike, high: ArrayLike) -> Array:
        fluxes, (start, end) = self.selection.fluxes, self._fainter(low, high)
        fainter = jnp.where(end > start, self.whole.integral(order, start, end), 0.0)
        summed = jnp.append(0.0, jnp.cumsum(self._numbers() * fluxes**order))
        first, last = (summed[jnp.searchsorted(fluxes, limit, "right")] for limit in (low, high))
        target = u * (fainter + last - first)
        on_it = jnp.take(
            fluxes, jnp.searchsorted(summed[1:], first + target - fainter), mode="clip"
        )
        below_it = self.whole.quantile(jnp.minimum(target / fainter, 1.0), order, start, end)
        return jnp.where(target <= fainter, below_it, on_it)

    def table(self, log_eps: Array, max_count: int) -> tuple[Array, Array]:
        first = self.selection.fluxes[0]
        numbers = self._numbers().at[0].add(self.whole.integral(1, 0.0, first) / first)
        numbers = jnp.where(self.is_valid(), numbers, 0.0)
        return lattice_table(numbers, np.log(first), log_eps, max_count), jnp.zeros(max_count + 1)
