"""Calibration files: effective area for flux per keV, and vignetting."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import exprel

from ..energy.acceptance import Acceptance, ByEnergy
from ..energy.axis import EnergyAxis
from ..energy.band import Averaged, Band
from ..instrument.areas import AreaPerKeV, Vignetting
from ..sky.units import in_unit
from ..types import Numbers
from .access import PathLike
from .areas import arf_areas
from .fits import Hdu, has_columns, open_fits, read_column, table_with

VIGNETTING_COLUMNS = "VIGNET", "VIGNETTING"
_COVER = 0.01  # rounded edges leave gaps or overlaps that add up to less
_SINGLE = 1e-5  # relative: by which an edge in single precision may miss the band's


def _spectrum(
    low: np.ndarray, high: np.ndarray, band: Numbers | None, photon_index: float | None
) -> np.ndarray:
    """∫ (E / keV)^-index dE over the part of each channel that is inside ``band``."""
    if band is None or photon_index is None:
        raise ValueError(
            "it changes with energy: give the counts' band and the sources' photon_index, such as "
            "[3, 10] and 1.5"
        )
    band = in_unit("band", band, "keV")
    if band.shape != (2,) or not 0 < band[0] < band[1]:
        raise ValueError(f"band must be (low, high) in keV, not {band}")
    if band[0] < low.min() * (1 - _SINGLE) or band[1] > high.max() * (1 + _SINGLE):
        raise ValueError(f"it covers {low.min():g} to {high.max():g} keV, and band is {band}")
    low, high = low.clip(*band), high.clip(*band)
    width = np.log(high / low)
    if abs((cover := width.sum() / np.log(band[1] / band[0])) - 1) > _COVER:
        raise ValueError(f"its channels must cover the band once, but cover it {cover:.3g} times")
    return low ** (1 - photon_index) * width * exprel((1 - photon_index) * width)


def read_arf(
    path: PathLike,
    band: Numbers | None = None,
    photon_index: float | None = None,
    *,
    vignetted: bool | None = None,
) -> AreaPerKeV:
    """∫ A(E) (E / keV)^-photon_index dE over ``band`` (keV), in cm² keV, from an OGIP ARF.

    Use it as an instrument's ``effective_area``. Times the exposure it is the paper's κ, and
    flux is then the spectrum's normalisation at 1 keV. The response applies the vignetting and the
    PSF itself, so the losses that the file records are taken out, as in ``read_area``, which is for
    flux in a band and explains ``vignetted``.

    Args:
        path: the FITS file.
        band: the low and high energy of the counts, in keV or as quantities.
        photon_index: Γ, for sources with dN/dE ∝ E^-Γ.
        vignetted: as for ``read_area``.
    """
    if hasattr(band, "ends"):  # a Band, or several
        raise ValueError("read_arf is for flux per keV: with a Band, use read_area")
    with open_fits(path) as hdus:
        areas = arf_areas(hdus, None, vignetted)
        spectrum = _spectrum(areas.axis.low, areas.axis.high, band, photon_index)
        return AreaPerKeV(float(areas.values @ spectrum), bool(vignetted))


def read_vignetting(
    path: PathLike, band: Numbers | Band | None = None, photon_index: float | None = None
) -> Callable[[np.ndarray], np.ndarray]:
    """An instrument's ``vignetting`` from a file like NuSTAR's ``nuAvign*.fits``.

    It is averaged over azimuth, and over ``band`` (keV) with the weight E^-photon_index, or over a
    ``Band`` with its own spectrum. It is linear in the off-axis angle, and keeps its last value
    past the table.

    Args:
        path: the FITS file.
        band: the low and high energy of the counts in keV, or a ``Band``.
        photon_index: Γ, for sources with dN/dE ∝ E^-Γ, unless ``band`` has its own.

    Returns:
        The share of the on-axis area, as a function of degrees from the axis.
    """
    with open_fits(path) as hdus:
        table = table_with(hdus, *VIGNETTING_COLUMNS)
        low, high, theta, values = _vignetting_entries(table)
        channels, channel = np.unique([low, high], axis=1, return_inverse=True)
        angles, angle = np.unique(theta, return_inverse=True)
        totals, entries = np.zeros((2, angles.size, channels.shape[1]))
        np.add.at(totals, (angle, channel.ravel()), values)
        np.add.at(entries, (angle, channel.ravel()), 1)  # several, for several azimuths
        if not entries.all():
            raise ValueError(f"VIGNET has {values.size} entries, not one for each angle and energy")
        if isinstance(band, Band):
            by_energy = ByEnergy(EnergyAxis(*channels), (totals / entries).T)
            return _vignetting_in(angles, Acceptance(by_energy), band)
        if photon_index is None and np.allclose(totals / entries, (totals / entries)[:, :1]):
            return Vignetting(angles, (totals / entries)[:, 0])  # the same for any spectrum
        weights = _spectrum(channels[0], channels[1], band, photon_index)
        return Vignetting(angles, (totals / entries) @ weights / weights.sum())


def _vignetting_in(angles: np.ndarray, table: Acceptance, band: Band) -> Vignetting:
    averaged = Averaged(band, partial(_vignetting_in, angles, table))
    return Vignetting(angles, table.mean(band), averaged)


def _vignetting_entries(table: Hdu) -> list[np.ndarray]:
    """The lower and upper energy, the angle and the value of every entry, in any layout.

    Each row has one energy or a vector of them, one angle or a vector, and values for those at one
    azimuth or several. Energy varies fastest, unless TDIM says otherwise.
    """
    rows = len(table.data)
    low, high = (read_column(table, n, "keV").reshape(rows, -1) for n in ("ENERG_LO", "ENERG_HI"))
    theta = read_column(table, "THETA", "deg", "arcmin").reshape(rows, -1)
    name = next(name for name in VIGNETTING_COLUMNS if has_columns(table, [name]))
    values, sizes = read_column(table, name), (theta.shape[1], low.shape[1])
    if values.ndim > 2 and values.shape[-2:] == sizes[::-1] != sizes:
        values = values.swapaxes(-1, -2)
    if values.size % (rows * sizes[0] * sizes[1]):
        raise ValueError(f"VIGNET has {values.size} entries, not one for each angle and energy")
    entries = low[:, None, None], high[:, None, None], theta[:, None, :, None]
    return [a.ravel() for a in np.broadcast_arrays(*entries, values.reshape(rows, -1, *sizes))]
