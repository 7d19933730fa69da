"""Quantities that change with a photon's true energy, and their averages over a spectrum."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..types import Numbers
from .axis import EnergyAxis
from .band import Band
from .spectra import between


@dataclass(frozen=True, eq=False)
class ByEnergy:
    """``values``, whose first axis is ``axis``. Its other axes are places, or whatever else.

    Values in bands are constant across each. Values at energies are power laws between them; or
    are ``mixed`` linearly in ln E, which keeps a probability's sum.
    """

    axis: EnergyAxis
    values: np.ndarray
    mixed: bool = False

    def at(self, energy: float) -> np.ndarray:
        order = np.argsort(self.axis.low)
        low = self.axis.low[order]
        if not self.axis.is_sampled or low.size == 1:
            return self.values[order[np.searchsorted(low[1:], energy, "right")]]
        step = np.searchsorted(low[1:-1], energy)
        first, second = self.values[order[step]], self.values[order[step + 1]]
        share = np.log(energy / low[step]) / np.log(low[step + 1] / low[step])
        if self.mixed:
            return first + np.clip(share, 0, 1) * (second - first)
        return between(first, second, share)

    def over_places(self) -> "ByEnergy":
        means = np.nan_to_num(self.values).reshape(len(self.axis), -1).mean(axis=1, keepdims=True)
        return replace(self, values=means)

    @property
    def is_constant(self) -> bool:
        """Whether it is the same at every energy, so that no spectrum is needed."""
        return all(
            np.allclose(plane, self.values[0], 1e-5, 0, equal_nan=True) for plane in self.values
        )


# For a band: the chance that a photon of each true energy is measured in it.
Dispersion = Callable[[Band], ByEnergy]


@dataclass(frozen=True, eq=False)
class Matrix:
    """A dispersion from ``values`` of shape (true energies, measured channels, cells, ...).

    ``cells``, if given, has the cell of each place.
    """

    true: EnergyAxis
    measured: EnergyAxis
    values: np.ndarray
    cells: np.ndarray | None = None

    def __call__(self, band: Band) -> ByEnergy:
        self.measured.require(band.ends, "its response matrix")
        chance = np.tensordot(self.values, self.measured.shares(band.ends), (1, 0))
        return ByEnergy(self.true, chance if self.cells is None else chance[:, self.cells])


@dataclass(frozen=True, eq=False)
class Acceptance:
    """An area or an exposure by true energy. Without a ``dispersion``, energies are exact."""

    area: ByEnergy
    dispersion: Dispersion | None = None

    def reach(self, band: Band) -> tuple[float, float]:
        """The true energies that can be measured in a band."""
        self.area.axis.require(band.ends)
        if self.dispersion is None:
            return band.ends
        lows, highs = zip(self.area.axis.ends, self.dispersion(band).axis.ends, strict=True)
        return max(lows), min(highs)

    def parts(self, band: Band, breaks: Numbers = ()) -> Iterator[tuple[float, np.ndarray]]:
        """True energies, and what each adds to the band's counts per photon / cm² in the band.

        None of them stands for both sides of one of the ``breaks``.
        """
        reach, edges = self.reach(band), np.append(self.area.axis.edges, breaks)
        if self.dispersion is None:
            for energy, photons in zip(*band.rule(reach, edges), strict=True):
                yield energy, photons * self.area.at(energy)
            return
        chance = self.dispersion(band)
        chance.axis.require(band.ends, "its energy dispersion")
        rule = band.rule(reach, np.append(edges, chance.axis.edges))
        for energy, photons in zip(*rule, strict=True):
            yield energy, photons * self.area.at(energy) * chance.at(energy)

    def over_places(self) -> "Acceptance":
        """The acceptance averaged over all its places on the sky."""
        dispersion = self.dispersion and partial(_mean_chance, self.dispersion, self.area)
        return Acceptance(self.area.over_places(), dispersion)

    def mean(self, band: Band) -> np.ndarray:
        """The area or exposure that takes the photons in a band to its counts."""
        return np.asarray(sum(part for _, part in self.parts(band)))


def _mean_chance(dispersion: Dispersion, area: ByEnergy, band: Band) -> ByEnergy:
    """Each place counts by its area."""
    chance, means = dispersion(band), []
    for energy, values in zip(chance.axis.middles, chance.values, strict=True):
        weights, values = map(np.nan_to_num, np.broadcast_arrays(area.at(energy), values))
        means.append(np.average(values, weights=weights if weights.any() else None))
    return replace(chance, values=np.array(means)[:, None])
