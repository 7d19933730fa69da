"""Maps of the PSF's radius across a field, as CIAO's mkpsfmap writes them."""

import numpy as np
from astropy.io import fits

from ..instrument.profiles import ScaledPSF
from ..instrument.psf import GaussianPSF, KingPSF
from ..sky.images import WCSBins
from .fits import Hdu, angle_unit, keyword, stated_unit
from .wcs import image_wcs, physical_wcs, sky_axes

_WIDEST = 30  # times the median radius: a source's image has a far higher peak
_PIXELS = ("logical", "pixel", "pixels", "physical")


def is_size_map(hdu: Hdu) -> bool:
    """Whether an image holds radii: it is in a unit of length, or says what share they enclose."""
    text, unit = (
        str(hdu.header.get("BUNIT", "")).strip().lower(),
        stated_unit(hdu.header.get("BUNIT")),
    )
    if text in _PIXELS or unit is not None:
        return text in _PIXELS or bool(unit and unit.is_equivalent("deg"))
    radii, share = hdu.data[hdu.data > 0], hdu.header.get("ECF")
    has_share = isinstance(share, float) and 0 < share < 1
    return has_share and radii.size > 0 and bool(radii.max() < _WIDEST * np.median(radii))


def scaled_psf(
    hdu: Hdu, hdus: fits.HDUList, unit: str | None, fraction: float | None, gamma: float | None
) -> ScaledPSF:
    stated = keyword("ECF", hdu, hdus)
    if stated is None and fraction is None:
        raise ValueError(
            "it is a map of the PSF's radius, with no keyword ECF: give fraction, the share of "
            "the photons within that radius"
        )
    fraction = stated if fraction is None else fraction
    if not isinstance(fraction, int | float) or not 0 < fraction < 1:
        raise ValueError(f"the enclosed fraction must be between 0 and 1, not {fraction!r}")
    if isinstance(stated, int | float) and abs(stated - fraction) > 1e-3:
        raise ValueError(f"its header says that ECF is {stated:g}, but fraction is {fraction:g}")
    if hdu.data.ndim != 2 or sky_axes(hdu.header, 2) != [1, 2]:
        raise ValueError("a map of the PSF's radius must be one image, with a WCS on the sky")
    cells = WCSBins(image_wcs(hdu, hdus, [1, 2]), hdu.data.shape)
    radii = np.array(hdu.data, float) * _degrees(hdu.header, cells, unit)
    if not np.any(radii > 0):
        raise ValueError("none of its radii is positive")
    shape = GaussianPSF(1.0) if gamma is None else KingPSF(1.0, gamma)
    return ScaledPSF(cells, shape, radii / shape.containment(fraction))


def _degrees(header: fits.Header, cells: WCSBins, unit: str | None) -> float:
    """The degrees in one unit of a size map's values."""
    text = str(header.get("BUNIT", "")).strip().lower()
    if text not in _PIXELS:
        text = text if stated_unit(text) else ""
        if not (text or unit):
            raise ValueError("it is a map of the PSF's radius, with no BUNIT: give unit")
        if text and unit and angle_unit(text) != angle_unit(unit):
            raise ValueError(f"its header says the radii are in {text}, but unit is {unit!r}")
        return float(angle_unit(text or unit).to("deg"))
    wcs = physical_wcs(header, cells.wcs) if text == "physical" else cells.wcs
    if wcs is None:
        raise ValueError("its radii are in physical pixels, and it has no LTM1_1 for their size")
    return float(np.sqrt(abs(np.linalg.det(wcs.pixel_scale_matrix))))
