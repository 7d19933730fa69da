"""Calibration files: effective area, vignetting and PSFs."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import exprel

from ..instrument.psf import PSF
from ..instrument.shaped import ImagePSF
from ..instrument.varying import OffAxisPSF
from ..sky.units import in_unit
from .access import PathLike, reading
from .fits import (
    angle_unit,
    choose_hdu,
    is_fits,
    is_image,
    open_fits,
    read_column,
    table_with,
)
from .radial_table import read_radial_table

_OFF_AXIS_NAME = re.compile(r"2DPSF_([\d.]+)\s*ARCMIN", re.IGNORECASE)


def _spectrum(low: np.ndarray, high: np.ndarray, band: Any, photon_index: float) -> np.ndarray:
    """∫ (E / keV)^-index dE over the part of each channel that is inside ``band``."""
    band = in_unit("band", band, "keV")
    if band.shape != (2,) or not 0 < band[0] < band[1]:
        raise ValueError(f"band must be (low, high) in keV, not {band}")
    if band[0] < low.min() * (1 - 1e-5) or band[1] > high.max() * (1 + 1e-5):
        raise ValueError(f"it covers {low.min():g} to {high.max():g} keV, and band is {band}")
    low, high = low.clip(*band), high.clip(*band)
    width = np.log(high / low)
    return low ** (1 - photon_index) * width * exprel((1 - photon_index) * width)


def read_arf(path: PathLike, band: Any = (3.0, 10.0), photon_index: float = 1.5) -> float:
    """∫ A(E) (E / keV)^-photon_index dE over ``band`` (keV), in cm² keV, from an OGIP ARF.

    Use it as an instrument's ``effective_area``. Times the exposure it is the paper's κ, and
    flux is then the spectrum's normalisation at 1 keV.
    """
    with open_fits(path) as hdus:
        table = table_with(hdus, "SPECRESP")
        low, high = (read_column(table, n, "keV").ravel() for n in ("ENERG_LO", "ENERG_HI"))
        area = read_column(table, "SPECRESP", "cm2").ravel()
        return float(area @ _spectrum(low, high, band, photon_index))


def read_vignetting(
    path: PathLike, band: Any = (3.0, 10.0), photon_index: float = 1.5
) -> Callable[[np.ndarray], np.ndarray]:
    """An instrument's ``vignetting`` from a file like NuSTAR's ``nuAvign*.fits``.

    It is averaged over ``band`` (keV) with the weight E^-photon_index, is linear in the off-axis
    angle, and keeps its last value past the table.
    """
    with open_fits(path) as hdus:
        table = table_with(hdus, "VIGNET")
        low, high = (read_column(table, n, "keV") for n in ("ENERG_LO", "ENERG_HI"))
        theta, values = read_column(table, "THETA", "deg", "arcmin"), read_column(table, "VIGNET")
        if low.ndim == 2:  # vectors of energy: in one row, or in a row for each angle
            low, high, theta = low[0], high[0], theta.ravel()
        elif theta.ndim == 2:  # a row for each energy
            theta, values = theta[0], values.T
        else:  # a row for each pair
            _, first, energy = np.unique(low, return_index=True, return_inverse=True)
            values = values[np.lexsort((energy, theta))]
            low, high, theta = low[first], high[first], np.unique(theta)
        if values.size % (theta.size * low.size):
            raise ValueError(f"VIGNET has {values.size} entries, not one for each angle and energy")
        values = values.reshape(-1, theta.size, low.size).mean(axis=0)  # over any azimuth
        weights, order = _spectrum(low, high, band, photon_index), np.argsort(theta)
        mean = values[order] @ weights / weights.sum()
        return lambda off_axis: np.interp(off_axis, theta[order], mean)


def read_psf(path: PathLike, *, unit: str | None = None, hdu: int | str | None = None) -> PSF:
    """A PSF from a text table of radius and density, a FITS image, or NuSTAR's ``nuA2dpsf*.fits``.

    Args:
        unit: of the radius or the pixel size, if the file names none: deg, arcmin, arcsec or rad.
        hdu: the FITS extension of a single image.
    """
    with reading(path) as path:
        if not is_fits(path):
            return read_radial_table(path, unit)
        with open_fits(path) as hdus:
            series = {float(m[1]): h for h in hdus if (m := _OFF_AXIS_NAME.fullmatch(h.name))}
            if hdu is not None or not series:
                return _image_psf(choose_hdu(hdus, hdu, is_image, "an image"), not series, unit)
            angles = sorted(series)
            return OffAxisPSF(
                [_image_psf(series[a], False, unit) for a in angles], np.array(angles) / 60
            )


def _image_psf(hdu: Any, on_sky: bool, unit: str | None) -> ImagePSF:
    header, image = hdu.header, np.squeeze(np.array(hdu.data, dtype=float))
    if image.ndim != 2:
        raise ValueError(f"a PSF image must have one band, but its shape is {image.shape}")
    steps = [
        header.get(f"CD{i}_{i}", header.get(f"CDELT{i}", 0) * header.get(f"PC{i}_{i}", 1))
        for i in (1, 2)
    ]
    steps[1] = steps[1] or abs(steps[0])
    if not steps[0] or not np.isclose(abs(steps[0]), abs(steps[1]), rtol=1e-4, atol=0):
        raise ValueError(f"{hdu.name} needs CDELT1, and square pixels")
    found = angle_unit(header.get("CUNIT1"), unit or "deg")
    if unit and found != angle_unit(unit):
        raise ValueError(f"its header says the pixels are in {found}, but unit is {unit!r}")
    if on_sky:  # the source is at CRPIX, and offsets grow with longitude and latitude
        centre = np.array(
            [header.get(f"CRPIX{2 - a}", (n + 1) / 2) for a, n in enumerate(image.shape)]
        )
        shift = np.array(image.shape) + 1 - 2 * centre
        if not np.allclose(shift, np.round(shift), atol=0.05) or np.any(abs(shift) > image.shape):
            raise ValueError("CRPIX must mark the source, at a pixel's centre or corner")
        peak = np.array(np.unravel_index(image.argmax(), image.shape)) + 1
        if np.hypot(*(peak - centre)) > 3 + np.hypot(*(peak - centre - shift / 2)):
            raise ValueError(
                "CRPIX must mark the source, but it is far from the peak in the middle"
            )
        image = np.pad(image, [(max(s, 0), max(-s, 0)) for s in np.round(shift).astype(int)])
        image = image[:: int(np.sign(steps[1])), :: int(np.sign(steps[0]))]
    return ImagePSF(image, abs(steps[0]) * found)
