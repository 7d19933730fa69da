"""Counts, exposures, templates and masks in .npy, FITS image and HEALPix FITS files."""

import re
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.units import UnitBase

from ..guards import as_mask, one_of, warn
from ..sky.bins import Bins
from ..sky.frames import chosen_frame
from ..sky.healpix import HealpixBins
from ..sky.images import FlatBins, WCSBins
from ..sky.maps import Mask, SkyMap
from ..types import Numbers
from . import healpix
from .access import PathLike, reading, writing
from .fits import Hdu, is_fits
from .images import map_in_fits, map_in_npy
from .planes import Content

_SOLID_ANGLE = re.compile(r"(?<![a-z])(sr|ster|deg|arcmin|arcsec)", re.IGNORECASE)


def read_map(
    path: PathLike,
    like: Bins | SkyMap | None = None,
    *,
    hdu: int | str | None = None,
    column: str | None = None,
    band: int | str | None = None,
    order: str | None = None,
    frame: str | None = None,
) -> SkyMap:
    """Read a map. HEALPix maps come back in RING order, and missing pixels as NaN.

    Args:
        path: a ``.npy`` array, a FITS image or a HEALPix FITS table. An array with the length of
            a HEALPix map is taken to be one.
        like: bins, or another map, that this one must lie on. A file with no geometry takes it,
            and a HEALPix map takes its ordering.
        hdu: the FITS extension, if several hold maps.
        column: the HEALPix table's column, if it has several.
        band: the plane of a cube, from 0; or ``"sum"``, for counts.
        order: ``"ring"`` or ``"nested"``, for a file that does not say. Arrays default to RING.
        frame: ``"galactic"``, ``"equatorial"`` or ``"ecliptic"``, for a HEALPix map that does not
            say. It defaults to that of ``like``, or else to Galactic.

    Example:
        >>> cpg.write_map("counts.fits", np.arange(6), cpg.FlatBins((2, 3), 0.5))
        >>> counts = cpg.read_map("counts.fits")
        >>> print(counts.bins, counts.values.sum())
        FlatBins(shape=(2, 3), frame='flat') 15.0
    """
    like = like.bins if isinstance(like, SkyMap) else like
    stated = healpix.Stated(
        None if order is None else one_of("order", order, ["ring", "nested"]),
        None if frame is None else chosen_frame(frame),
        like.frame if isinstance(like, HealpixBins) else None,
    )
    with reading(path) as path:
        if is_fits(path):
            content = map_in_fits(path, hdu, column, band, stated)
        else:
            content = map_in_npy(path, like, band, stated)
        values, bins = _on_the_same_bins(content, like, stated.frame)
        _warn_if_density_is_lost(path, content.unit)
        found = SkyMap(values, like or bins, str(path))
        found.unit, found.plane_sum = content.unit, content.plane_sum
        return found


def _on_the_same_bins(
    content: Content, like: Bins | None, frame: str | None
) -> tuple[np.ndarray, Bins | None]:
    """The values and their bins, in the ordering of ``like``. Any other difference is refused."""
    values, bins = content.values, content.bins
    if frame and bins is not None and bins.frame != frame:
        raise ValueError(f"its header says it is {bins.frame}, but frame is {frame!r}")
    if isinstance(bins, HealpixBins):
        wanted = like.order if isinstance(like, HealpixBins) else "ring"
        values = healpix.reordered(values, bins, wanted)
        bins = HealpixBins(bins.nside, wanted, bins.frame)
    if like is not None and bins is not None and (difference := like.difference(bins)):
        raise ValueError(f"it does not lie on the same bins as the other maps: {difference}")
    return values, bins


def _warn_if_density_is_lost(path: PathLike, unit: UnitBase | None) -> None:
    if isinstance(unit, units.UnrecognizedUnit) and _SOLID_ANGLE.search(str(unit)):
        warn(f"{path} is in {unit}, which is not understood: it is taken to be per pixel.")


def read_mask(
    path: PathLike, like: Bins | SkyMap | None = None, *, good: int, **options: Any
) -> Mask:
    """Read a mask of either convention, as a map that is true where *excluded*, as NaN is.

    Args:
        good: the value that marks the pixels to use: 1 for X-ray and Gammapy masks, and 0 for
            NPTFit's.
        like, options: as for ``read_map``.
    """
    if isinstance(good, str) or good not in (0, 1):
        raise ValueError(f"good must be 1 or 0, the value of the pixels to use, not {good!r}")
    found = read_map(path, like, **options)
    ones = as_mask(found.name, np.where(np.isnan(found.values), 1 - good, found.values))
    return Mask(ones != bool(good), found.bins, found.name)


def write_map(path: PathLike, values: Numbers, bins: Bins, overwrite: bool = False) -> None:
    """Write a map as FITS, with a geometry that ``read_map`` understands (none for label bins)."""
    bins.require_same("values", values)
    unit, values = getattr(values, "unit", None), bins.shaped("values", np.asarray(values))
    values = values.astype(np.int16) if values.dtype == bool else values
    if isinstance(bins, HealpixBins):
        hdus = [fits.PrimaryHDU(), _healpix_table(values, bins, unit)]
    else:
        hdus = [_image(values, bins, unit)]
    with writing(path, overwrite) as temporary:
        fits.HDUList(hdus).writeto(temporary)


def _healpix_table(values: np.ndarray, bins: HealpixBins, unit: UnitBase | None) -> Hdu:
    table = fits.BinTableHDU(values.astype([("VALUE", values.dtype)]))
    system = next(key for key, frame in healpix.FRAMES.items() if frame == bins.frame)
    table.header.update(
        PIXTYPE="HEALPIX", ORDERING=bins.order.upper(), NSIDE=bins.nside, COORDSYS=system
    )
    if unit is not None:
        table.columns[0].unit = str(unit)
    return table


def _image(values: np.ndarray, bins: Bins, unit: UnitBase | None) -> Hdu:
    image = fits.PrimaryHDU(values)
    if isinstance(bins, WCSBins):
        image.header.update(bins.wcs.to_header(relax=True))
    elif isinstance(bins, FlatBins):
        for i, axis in enumerate("XY", start=1):
            image.header[f"CTYPE{i}"], image.header[f"CUNIT{i}"] = axis, "deg"
            image.header[f"CDELT{i}"] = bins.bin_size
            image.header[f"CRPIX{i}"] = (bins.shape[-i] + 1) / 2
            image.header[f"CRVAL{i}"] = bins.center[i - 1]
    if unit is not None:
        image.header["BUNIT"] = str(unit)
    return image
