"""Quantities that change with a photon's true energy, and their averages over a spectrum."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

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

    def parts(self, band: Band) -> Iterator[tuple[float, np.ndarray]]:
        """True energies, and what each adds to the band's counts per photon / cm² in the band."""
        axis = self.area.axis
        axis.require(band.ends)
        if self.dispersion is None:
            for energy, photons in zip(*band.rule(band.ends, axis.edges), strict=True):
                yield energy, photons * self.area.at(energy)
            return
        chance = self.dispersion(band)
        chance.axis.require(band.ends, "its energy dispersion")
        lows, highs = zip(axis.ends, chance.axis.ends, strict=True)
        rule = band.rule((max(lows), min(highs)), np.append(axis.edges, chance.axis.edges))
        for energy, photons in zip(*rule, strict=True):
            yield energy, photons * self.area.at(energy) * chance.at(energy)

    def mean(self, band: Band) -> np.ndarray:
        """The area or exposure that takes the photons in a band to its counts."""
        return np.asarray(sum(part for _, part in self.parts(band)))
