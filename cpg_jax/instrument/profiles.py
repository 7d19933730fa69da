"""Round PSFs that are tabulated in energy, and their averages over a band."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from astropy.coordinates import SkyCoord
from scipy.integrate import cumulative_trapezoid

from ..energy.acceptance import Acceptance, ByEnergy
from ..energy.band import SAME_ENERGY, Averaged, Band, require_band
from ..sky.bins import Bins
from .psf import PSF, CircularPSF, Offsets, RadialPSF, Rule, spiral, strata
from .varying import OffAxisPSF

_HELD = 0.97  # of the photons: a table that holds fewer stops short of the PSF's wings
_RINGS = 1000  # of enclosed fraction, at whose edges a cell's radii are kept


@dataclass(frozen=True, eq=False)
class Profiles:
    """The density per steradian, of shape (energies, places, radii).

    Attributes:
        acceptance: by which energies are weighted at each place, besides the spectrum.
        off_axis, center: the places, if they are angles from a pointing.
        cells: the places, if they are on the sky.
        is_measured: whether the energies of ``density`` are measured ones, and not true ones.
    """

    radius: np.ndarray
    density: ByEnergy
    acceptance: Acceptance
    off_axis: np.ndarray | None = None
    center: SkyCoord | None = None
    cells: Bins | None = None
    is_measured: bool = False

    def in_band(self, band: Band | None) -> PSF:
        """The PSF of the band's counts. One that is the same at all energies needs no band."""
        if band is None and self.density.is_constant:
            return self._as_psf(self.density.values[0])
        band = require_band(band, "the PSF")
        self.density.axis.require(band.ends)
        total, weight = np.zeros(self.density.values.shape[1:]), np.zeros(1)
        for energy, counts in self._counts(band):
            density = self.density.at(energy)
            counts = counts * density.any(axis=1)  # a table may be empty where there are few events
            total, weight = total + counts[:, None] * density, weight + counts
        psf = self._as_psf(total / np.maximum(weight, 1e-300)[:, None])
        psf.averaged = Averaged(band, self.in_band)
        return psf

    def _counts(self, band: Band) -> Iterator[tuple[float, np.ndarray]]:
        """Energies of the table, and the band's counts at each place that each stands for."""
        if not self.is_measured:
            yield from self.acceptance.parts(band)
            return
        edges = np.unique(np.append(self.density.axis.edges, band.ends).clip(*band.ends))
        for low, high in itertools.pairwise(edges):
            if high > low * (1 + SAME_ENERGY):
                part = band.between(low, high)
                yield np.sqrt(low * high), self.acceptance.mean(part) * part.photons_per_flux

    def held(self, psf: PSF) -> float:
        """The share of the photons that the table of one of its PSFs holds."""
        first = psf.psfs[0] if isinstance(psf, OffAxisPSF) else psf
        if not isinstance(first, RadialPSF):
            return 1.0
        radians = np.radians(first.radius)
        return float(np.trapezoid(2 * np.pi * radians * first.density, radians))

    def _as_psf(self, density: np.ndarray) -> PSF:
        density = density * np.sinc(self.radius / 180)  # a ring on the sphere is shorter than 2πr
        filled = density.any(axis=1)
        if not filled.any():
            raise ValueError("its PSF is zero throughout the band")
        if self.cells is not None:
            return SkyPSF(self.cells, self.radius, density)
        psfs = [RadialPSF(self.radius, row) for row in density[filled]]
        if self.off_axis is None:
            return psfs[0]
        return PointedPSF(psfs, self.off_axis[filled], self.center)


def refuse_if_cut_short(profiles: Profiles, psf: PSF) -> None:
    if (held := profiles.held(psf)) < _HELD:
        raise ValueError(
            f"it ends at {profiles.radius[-1]:.3g}°, and holds only {held:.0%} of the photons: "
            "make the table wider"
        )


class PointedPSF(OffAxisPSF):
    """One whose file may say where the telescope pointed, and which needs a pointing."""

    def __init__(
        self, psfs: list[RadialPSF], off_axis: np.ndarray, center: SkyCoord | None
    ) -> None:
        super().__init__(psfs, off_axis)
        self.center = center


class SkyPSF(PSF):
    """A round PSF in each of some ``cells`` on the sky. Empty ones take the nearest."""

    def __init__(self, cells: Bins, radius: np.ndarray, density: np.ndarray) -> None:
        self.cells, filled = cells, np.flatnonzero(density.any(axis=1))
        self._row = np.searchsorted(filled, cells.nearest(cells.center_points, filled)[0])
        fine = np.unique(np.linspace(np.append(0, radius[:-1]), radius, 8))
        self._fractions, radii = strata(_RINGS)[0], []
        for row in density[filled]:
            enclosed = cumulative_trapezoid(np.interp(fine, radius, row) * fine, fine, initial=0)
            last = enclosed.argmax() + 1
            radii.append(np.interp(self._fractions * enclosed[-1], enclosed[:last], fine[:last]))
        self._squares = np.array(radii) ** 2  # which near the middle are linear in the fraction

    def _radii(self, rows: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        ring = np.searchsorted(self._fractions[1:-1], fractions)
        share = (fractions - self._fractions[ring]) / np.diff(self._fractions)[ring]
        return np.sqrt(
            self._squares[rows, ring] * (1 - share) + self._squares[rows, ring + 1] * share
        )

    def _rows_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._row[self.cells.locate_nearest(self.cells.space.embed(x, y))]

    def containment(self, fraction: float) -> float:
        """A radius in degrees that holds at least ``fraction`` of the photons everywhere."""
        return float(self._radii(np.arange(len(self._squares)), np.array(fraction)).max())

    def quadrature(self, x: np.ndarray, y: np.ndarray, turns: np.ndarray, n: int) -> Rule:
        edges, middles = strata(n)
        radii = self._radii(self._rows_at(x, y)[:, None], middles)
        dx, dy = spiral(np.ones(n), turns)
        return dx * radii, dy * radii, np.broadcast_to(np.diff(edges), radii.shape)

    def draw(self, rng: np.random.Generator, x: np.ndarray, y: np.ndarray) -> Offsets:
        radius = self._radii(self._rows_at(x, y), rng.random(x.size))
        bearing = rng.uniform(0, 2 * np.pi, x.size)
        return radius * np.cos(bearing), radius * np.sin(bearing)


class ScaledPSF(SkyPSF):
    """One round ``shape``, stretched in each of some ``cells`` by its own factor.

    Cells whose factor is not positive take the nearest that is.
    """

    def __init__(self, cells: Bins, shape: CircularPSF, factors: np.ndarray) -> None:
        self.cells, self.shape = cells, shape
        filled, empty = (np.flatnonzero(side) for side in (factors > 0, ~(factors > 0)))
        self._row, self._factors = np.arange(cells.n_bins), factors.ravel()
        if empty.size:
            self._row[empty] = cells.nearest(cells.center_points[:, empty], filled)[0]

    def _radii(self, rows: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        return self._factors[rows] * np.interp(fractions, *self.shape.enclosed)

    def containment(self, fraction: float) -> float:
        """A radius in degrees that holds at least ``fraction`` of the photons everywhere."""
        return float(self._factors[self._row].max()) * self.shape.containment(fraction)
