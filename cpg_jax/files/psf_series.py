"""Files with an image of the PSF for each off-axis angle, each energy, or both."""

import re
from typing import NamedTuple

import numpy as np
from astropy.io import fits

from ..energy.acceptance import Acceptance, ByEnergy
from ..energy.axis import EnergyAxis
from ..energy.band import Averaged, Band, require_band
from ..instrument.psf import PSF
from ..instrument.shaped import ImagePSF
from ..instrument.varying import OffAxisPSF
from .channels import SURVEYS, mission_of
from .fits import Hdu, is_image, parse_unit
from .psf_images import detector_psf

Range = tuple[float, float]  # whose ends are equal for one value
Series = dict[tuple[Range, Range], Hdu]  # by degrees off axis and by keV

_UNSTATED = (-1.0, -1.0)
_RANGE = r"(\d[\d.p]*)(?:(?:-|_?to_?)(\d[\d.p]*))?"  # a p may stand for the point
_BOUNDARY = re.compile(rf"(?:THETA|ENERG)\w*\({_RANGE}\)\s*(\w+)", re.I)
_IN_NAME = re.compile(rf"{_RANGE}\s*(k?eV|arcmin)", re.I)


def series_in(hdus: fits.HDUList) -> Series:
    """Empty unless the images say their angles or energies, in their calibration boundaries
    (``CBD10001 = 'ENERG(277)eV'``) or in their names (``2DPSF_0.5ARCMIN``)."""
    images = [hdu for hdu in hdus if is_image(hdu)]
    keys = [(_stated(hdu, "deg"), _stated(hdu, "keV")) for hdu in images]
    labelled = [pair for pair in zip(keys, images, strict=True) if max(pair[0]) > _UNSTATED]
    is_nustars = any(hdu.name.startswith("2DPSF") for hdu in images)
    is_series = len(dict(labelled)) == len(labelled) > (not is_nustars)
    return dict(labelled) if is_series else {}


def is_psf_series(hdus: fits.HDUList) -> bool:
    """Images by energy alone may be of the sky, unless the file says that they are of a PSF."""
    series = series_in(hdus)
    words = [str(hdu.header.get(key)) for hdu in series.values() for key in ("EXTNAME", "CCNM0001")]
    return any(angle != _UNSTATED for angle, _ in series) or "PSF" in " ".join(words).upper()


def _stated(hdu: Hdu, wanted: str) -> Range:
    boundaries = " ".join(map(str, hdu.header["CBD*"].values()))
    for low, high, text in _IN_NAME.findall(hdu.name) + _BOUNDARY.findall(boundaries):
        if (unit := parse_unit(text)) and unit.is_equivalent(wanted):
            low, high = (float(end.lower().replace("p", ".")) for end in (low, high or low))
            return low * unit.to(wanted), high * unit.to(wanted)
    return _UNSTATED


def axes_of(series: Series) -> tuple[list[Range], list[Range]]:
    """The off-axis angles and the energies of a series of images, each in order."""
    angles, energies = (sorted(set(ranges)) for ranges in zip(*series, strict=True))
    return angles, energies


def series_psf(
    series: Series, hdus: fits.HDUList, unit: str | None, band: Band | None, area: ByEnergy | None
) -> PSF:
    """At each angle, the mean over the band's counts. It is linear in ln E between energies."""
    angles, energies = axes_of(series)
    if len(series) != len(angles) * len(energies):
        raise ValueError("it lacks an image for some of its energies and angles: choose with hdu")
    images = [[detector_psf(series[angle, e], unit) for e in energies] for angle in angles]
    is_of_a_survey = mission_of(next(iter(series.values())), hdus) in SURVEYS
    axis = EnergyAxis(*np.transpose(energies))
    return _Images(images, np.mean(angles, axis=1), axis, area, is_of_a_survey).in_band(band)


class _Images(NamedTuple):
    psfs: list[list[ImagePSF]]  # by angle, and then by energy
    angles: np.ndarray
    energies: EnergyAxis
    area: ByEnergy | None
    is_of_a_survey: bool

    def in_band(self, band: Band | None) -> PSF:
        weights = np.ones(1) if len(self.energies) == 1 else self._weights(band)
        psfs = [_mean(row, weights) for row in self.psfs]
        psf = psfs[0] if len(psfs) == 1 else OffAxisPSF(psfs, self.angles)
        psf.needs_pointings = self.is_of_a_survey and len(psfs) > 1
        if band is not None and len(self.energies) > 1:
            psf.averaged = Averaged(band, self.in_band)
        return psf

    def _weights(self, band: Band | None) -> np.ndarray:
        band, axis = require_band(band, "the PSF"), self.energies
        axis.require(band.ends)
        shares = ByEnergy(axis, np.eye(len(axis)), mixed=True)
        parts = Acceptance(self.area or ByEnergy(axis, np.ones(len(axis)))).parts(band, axis.edges)
        return np.sum([counts * shares.at(energy) for energy, counts in parts], axis=0)


def _mean(psfs: list[ImagePSF], weights: np.ndarray) -> ImagePSF:
    if len({(psf.image.shape, psf.pixel_size) for psf in psfs}) > 1:
        raise ValueError("its images for one angle have different pixels: choose one with hdu")
    image = np.tensordot(weights, [psf.image for psf in psfs], 1)
    return psfs[0] if len(psfs) == 1 else ImagePSF(image, psfs[0].pixel_size)
