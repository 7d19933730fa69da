"""The counts from diffuse emission that is given as an intensity at each energy."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from astropy import units

from ..energy.acceptance import ByEnergy
from ..energy.axis import EnergyAxis
from ..energy.band import Band
from ..energy.cubes import MapCube
from ..energy.spectra import TableSpectrum
from ..guards import non_negative
from ..instrument.instrument import Instrument
from ..sky.bins import SQUARE_DEGREES, Bins
from ..sky.images import Grid
from ..sky.masks import used_bins
from ..sky.noise import without_negative_noise
from ..sky.overlaps import pixel_area
from ..sky.regrid import covering, regridded_light
from ..sky.template import Template
from ..types import Numbers
from .build import diffuse_map

PER_ENERGY, IN_BANDS = units.Unit("1 / (cm2 s sr keV)"), units.Unit("1 / (cm2 s sr)")
_MARGIN_HOLDS = 0.999  # of the PSF
_SLICE = 0.3  # in ln E: so narrow that the spectrum may differ from place to place within it
_MOST_PIXELS = 1e6  # into which an image is divided, to follow a cube
_ALIKE = 1.25  # slices share one PSF while its width changes by less than this


@dataclass(frozen=True, eq=False)
class Intensity:
    """Photons / cm² / s / sr / keV at each energy, on ``pixels``.

    Attributes:
        spectrum: the mean over the region.
        planes: the bands that it was integrated over in its file, if it was.
    """

    values: ByEnergy
    pixels: Bins
    spectrum: TableSpectrum
    planes: EnergyAxis | None

    @classmethod
    def about(cls, cube: MapCube, band: Band, pixels: Bins, extent: Bins, used: np.ndarray) -> Self:
        """On ``extent``, which holds ``pixels``. The cube must cover those that are ``used``."""
        axis, unit = cube.axis, cube.unit
        axis.require(band.ends, cube.name)
        planes = None if unit is None or unit.is_equivalent(PER_ENERGY) else axis
        if unit is None or (planes and (axis.is_sampled or not unit.is_equivalent(IN_BANDS))):
            raise ValueError(f"{cube.name} is in {unit}, and not in photons / cm² / s / sr / MeV")
        scale = unit.to(IN_BANDS) / (axis.high - axis.low) if planes else unit.to(PER_ENERGY)

        own = pixels.locate_points(extent.center_points)
        needed = ((own >= 0) & used.ravel()[own]).reshape(extent.shape)
        if cube.bins is None:
            values = cube.values[:, None]
        else:
            values = regridded_light(cube.values, cube.bins, extent, False, True, cube.name)
            values = covering(values, extent, ~needed, cube.name).reshape(len(axis), -1)
        values = np.array([without_negative_noise(plane) for plane in values])
        values = non_negative(cube.name, values) * np.reshape(scale, (-1, 1))
        weights = (extent.areas * needed).ravel()
        means = (values * weights).sum(axis=1) / weights.sum()
        spectrum = TableSpectrum(axis.middles, means, cube.name)
        return cls(
            ByEnergy(EnergyAxis(axis.middles, axis.middles), values), extent, spectrum, planes
        )

    def band(self, low: float, high: float) -> Band:
        """The band between two energies in keV, with the model's mean spectrum."""
        return Band(low * units.keV, high * units.keV, spectrum=self.spectrum.__call__)

    def flux(self, low: float, high: float) -> np.ndarray:
        """Photons / cm² / s from each pixel, between two energies."""
        if self.planes is None:
            rule = self.band(low, high).rule((low, high), self.values.axis.edges)
            shares = (
                self._photons(np.array([low, high])) * rule.photons / self.spectrum(rule.energies)
            )
            intensity = sum(map(np.multiply, shares, map(self.values.at, rule.energies)))
        else:  # a plane that is cut is shared out by the mean spectrum
            whole = np.array([self.planes.low, self.planes.high])
            shares = self._photons(whole.clip(low, high)) / np.maximum(self._photons(whole), 1e-300)
            intensity = (shares * (whole[1] - whole[0])) @ self.values.values
        return (intensity * self.pixels.areas.ravel()).reshape(self.pixels.shape) / SQUARE_DEGREES

    def _photons(self, ends: np.ndarray) -> np.ndarray:
        grid = np.geomspace(ends[0], ends[1], 400)
        return np.trapezoid(self.spectrum(grid) * grid, np.log(grid), axis=0)


class DiffuseEmission:
    """An intensity that has been checked against an instrument and its bins, ready to be folded."""

    def __init__(
        self, cube: MapCube, instrument: Instrument, bins: Bins, mask: Numbers | None
    ) -> None:
        if instrument.band is None:
            raise ValueError(
                f"{cube.name} is an intensity at each energy: give the instrument a band ([band] "
                "in a config)"
            )
        self.instrument, self.band, self.bins, self.mask = instrument, instrument.band, bins, mask
        pixels, owner = bins.as_pixels
        used = (owner >= 0) & used_bins(bins, mask)[owner]
        extent = pixels
        if isinstance(pixels, Grid):
            reach = min(instrument.psf.containment(_MARGIN_HOLDS), np.sqrt(pixels.areas.sum()))
            extent = _finer(pixels, cube.bins, instrument).padded(reach)
        if holes := instrument.holes:  # which the cube need not cover
            pixels = holes.known_bins
            owner = bins.locate_points(pixels.center_points)
            used = (owner >= 0) & used_bins(bins, mask)[owner] & ~holes.values.ravel()
        self.intensity = Intensity.about(cube, self.band, pixels, extent, used)

    def counts(self, accuracy: float, progress: bool) -> np.ndarray:
        """The mean in each bin, and zero in those that are masked.

        The exposure is applied in narrow slices of energy. Slices with a like PSF then pass through
        it together, since that is the slow step.
        """
        total, intensity = np.zeros(self.bins.shape), self.intensity
        for edges in self._groups():
            whole = self._seen_between(edges[0], edges[-1])
            photons = sum(
                intensity.flux(*ends) * self._kappa(self._seen_between(*ends))
                for ends in zip(edges[:-1], edges[1:], strict=True)
            )
            flux = photons / np.maximum(self._kappa(whole), 1e-300)
            if flux.any():
                template = Template(flux, intensity.pixels, normalize=False)
                total += diffuse_map(
                    whole, self.bins, template, self.mask, accuracy=accuracy, progress=progress
                )
        return total

    def _seen_between(self, low: float, high: float) -> Instrument:
        return self.instrument.for_band(self.intensity.band(low, high))

    def _kappa(self, instrument: Instrument) -> np.ndarray:
        pixels = self.intensity.pixels
        on_sky = np.isfinite(pixels.center_points[0])
        points, kappa = pixels.center_points[:, on_sky], np.zeros(pixels.n_bins)
        for view in instrument.views(self.bins):
            kappa[on_sky] += view.kappa(points, *view.detector(points))
        return kappa.reshape(pixels.shape)

    def _groups(self) -> Iterator[np.ndarray]:
        """The edges of the slices that share each PSF."""
        low, high = self.band.ends
        if not self.instrument.can_be_sliced:
            yield np.array([low, high])
            return
        edges, first = np.geomspace(low, high, math.ceil(math.log(high / low) / _SLICE) + 1), 0
        pairs = zip(edges[:-1], edges[1:], strict=True)
        widths = np.array([self._seen_between(*ends).psf.containment(0.68) for ends in pairs])
        for last in range(1, widths.size + 1):
            with_next = widths[first : last + 1]
            if last == widths.size or with_next.max() > _ALIKE * with_next.min():
                yield edges[first : last + 1]
                first = last


def _finer(image: Grid, cube: Bins | None, instrument: Instrument) -> Grid:
    """The image's bins, divided where the cube or the PSF has finer detail than they."""
    if cube is None:
        return image
    detail = max(math.sqrt(pixel_area(cube)) / 2, instrument.psf.containment(0.68) / 2)
    most = math.sqrt(_MOST_PIXELS / image.n_bins)
    return image.divided(max(int(min(math.sqrt(pixel_area(image)) / detail, most)), 1))
