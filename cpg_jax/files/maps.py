"""Counts, exposures, templates and masks in .npy, FITS image and HEALPix FITS files."""

import re
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import Table
from astropy.units import UnitBase

from ..energy.axis import axis_of_gammapy
from ..guards import as_mask, one_of
from ..sky.bins import Bins
from ..sky.frames import chosen_frame
from ..sky.gammapy import is_gammapy_map, planes_of
from ..sky.healpix import HealpixBins
from ..sky.images import FlatBins, WCSBins
from ..sky.maps import Mask, SkyMap, bins_of
from ..types import Numbers, Record
from . import healpix
from .access import PathLike, reading, writing
from .fits import Hdu, is_fits, is_understood, parse_unit
from .images import map_in_fits, map_in_npy
from .planes import EVERY, Content, Cube, Planes

MapSource: TypeAlias = PathLike | Any  # or a Gammapy Map

_SOLID_ANGLE = re.compile(r"(?<![a-z])(sr|ster|deg|arcmin|arcsec)", re.IGNORECASE)


def read_map(
    path: MapSource,
    like: Bins | SkyMap | None = None,
    *,
    hdu: int | str | None = None,
    column: str | None = None,
    band: Planes = None,
    order: str | None = None,
    frame: str | None = None,
    unit: str | None = None,
) -> SkyMap:
    """Read a map. HEALPix maps come back in RING order, and missing pixels as NaN.

    Args:
        path: a ``.npy`` array, a FITS image, a HEALPix FITS table or a Gammapy ``Map``. An array
            with the length of a HEALPix map is taken to be one.
        like: bins, or another map, that this one must lie on. A file with no geometry takes it,
            and a HEALPix map takes its ordering. ``regrid`` brings a map from other bins.
        hdu: the FITS extension, if several hold maps.
        column: the HEALPix table's column, if it has several.
        band: the plane of a cube, from 0. For counts, also the planes to add up: a list of them, a
            ``Band`` or two energies with units, or ``"sum"`` for all.
        order: ``"ring"`` or ``"nested"``, for a file that does not say. Arrays default to RING.
        frame: ``"galactic"``, ``"equatorial"`` or ``"ecliptic"``, for a HEALPix map that does not
            say. It defaults to that of ``like``, or else to Galactic.
        unit: of the values, for a file that does not say.

    Example:
        >>> cpg.write_map("counts.fits", np.arange(6), cpg.FlatBins((2, 3), 0.5))
        >>> counts = cpg.read_map("counts.fits")
        >>> print(counts.bins, counts.values.sum())
        FlatBins(shape=(2, 3), frame='flat') 15.0
    """
    bins = like.bins if isinstance(like, SkyMap) else None if like is None else bins_of(like)
    content = read_content(
        path, bins, hdu=hdu, column=column, band=band, order=order, frame=frame, unit=unit
    )
    return as_map(on_bins(content, bins))


def on_bins(content: Content, bins: Bins | None) -> Content:
    """A file's content on these bins, unless the file says that it lies on others."""
    if bins and content.bins and (difference := bins.difference(content.bins)):
        raise ValueError(
            f"{content.name}: it does not lie on the same bins as the other maps: {difference}. "
            "Unless it holds counts, read it by itself and regrid it"
        )
    return content._replace(bins=bins or content.bins)


def read_content(
    source: MapSource,
    like: Bins | None,
    *,
    hdu: int | str | None = None,
    column: str | None = None,
    band: Planes = None,
    order: str | None = None,
    frame: str | None = None,
    unit: str | None = None,
) -> Content:
    """As ``read_map``, but on the file's own bins, with HEALPix in the ordering of ``like``."""
    stated = healpix.Stated(
        None if order is None else one_of("order", order, ["ring", "nested"]),
        None if frame is None else chosen_frame(frame),
        like.frame if isinstance(like, HealpixBins) else None,
    )
    if is_gammapy_map(source):
        return _as_stated(_of_gammapy(source, band), like, stated.frame, unit)
    with reading(source) as path:
        if is_fits(path):
            content = map_in_fits(path, hdu, column, band, stated)
        else:
            content = map_in_npy(path, like, band, stated)
        content = _as_stated(content, like, stated.frame, unit)
        if not is_understood(content.unit) and _SOLID_ANGLE.search(str(content.unit)):
            raise ValueError(
                f'its unit, {content.unit}, is not understood: give unit, such as "1 / sr"'
            )
        return content


def read_planes(source: MapSource, like: Bins | None, **options: Any) -> Content:
    """Every plane along a first axis; or, if the options choose, their one map along it."""
    if options.get("band") is None:
        return read_content(source, like, **options | {"band": EVERY})
    chosen = read_content(source, like, **options)
    return chosen._replace(values=chosen.values[None], cube=replace(chosen.cube, axis=None))


def as_map(content: Content) -> SkyMap:
    found = SkyMap(content.values, content.bins, content.name)
    found.unit, found.plane_sum, found.energies = content.unit, content.plane_sum, content.energies
    found.is_vignetted = content.cube.is_vignetted
    found.cones = tuple(filter(None, (cut.cone() for cut in content.cube.cuts)))
    return found


def _of_gammapy(given: object, band: Planes) -> Content:
    planes, bins, unit, axes = planes_of(given)
    cube = Cube("the Gammapy map", unit)
    if len(axes) == 1 and axes[0].unit.is_equivalent("keV"):
        cube = Cube.along(cube.name, unit, axis_of_gammapy(axes[0]))
    return cube.choose(planes, band, bins)


def _as_stated(content: Content, like: Bins | None, frame: str | None, unit: str | None) -> Content:
    """With the caller's ordering and unit. A frame or a unit that the file gainsays is refused."""
    if frame and content.bins is not None and content.bins.frame != frame:
        raise ValueError(f"its header says it is {content.bins.frame}, but frame is {frame!r}")
    if unit is not None:
        if isinstance(given := parse_unit(unit), units.UnrecognizedUnit):
            raise ValueError(f"unit, {unit!r}, is not understood")
        if is_understood(content.unit) and content.unit != given:
            raise ValueError(f"its header says it is in {content.unit}, but unit is {unit!r}")
        content = content._replace(cube=replace(content.cube, unit=given))
    if not isinstance(bins := content.bins, HealpixBins):
        return content
    wanted = like.order if isinstance(like, HealpixBins) else "ring"
    values = healpix.reordered(content.values, bins, wanted)
    return content._replace(values=values, bins=HealpixBins(bins.nside, wanted, bins.frame))


def read_mask(
    path: MapSource, like: Bins | SkyMap | None = None, *, good: int, **options: Any
) -> Mask:
    """Read a mask of either convention, as a map that is true where *excluded*, as NaN is.

    Args:
        path: as for ``read_map``.
        like: as for ``read_map``.
        **options: those of ``read_map``.
        good: the value that marks the pixels to use: 1 for X-ray and Gammapy masks, and 0 for
            NPTFit's.
    """
    if isinstance(good, str) or good not in (0, 1):
        raise ValueError(f"good must be 1 or 0, the value of the pixels to use, not {good!r}")
    return as_exclusion(read_map(path, like, **options), good)


def as_exclusion(found: SkyMap, good: int) -> Mask:
    ones = as_mask(found.name, np.where(np.isnan(found.values), 1 - good, found.values))
    return Mask(ones != bool(good), found.bins, found.name)


def write_map(path: PathLike, values: Numbers, bins: Bins, overwrite: bool = False) -> None:
    """Write a map as FITS, with a geometry that ``read_map`` understands (none for label bins).

    Args:
        path: the file to write.
        values: one for each bin.
        bins: on which they lie.
        overwrite: whether to replace a file that is there already.
    """
    bins.require_same("values", values)
    unit, values = getattr(values, "unit", None), bins.shaped("values", np.asarray(values))
    values = values.astype(np.int16) if values.dtype == bool else values
    if isinstance(bins, HealpixBins):
        hdus = [fits.PrimaryHDU(), healpix_table({"VALUE": values}, bins, unit)]
    else:
        hdus = [image_hdu(values, bins, unit)]
    with writing(path, overwrite) as temporary:
        fits.HDUList(hdus).writeto(temporary)


def write_maps(
    path: PathLike,
    maps: dict[str, np.ndarray],
    bins: Bins | None,
    keywords: Record,
    overwrite: bool,
) -> None:
    """As ``write_map``, with a named extension for each, and ``keywords`` in the primary header."""
    hdus = [fits.PrimaryHDU(header=fits.Header(keywords))]
    for name, values in maps.items():
        if isinstance(bins, HealpixBins):
            hdus.append(healpix_table({"VALUE": values}, bins, None))
        else:
            hdus.append(fits.ImageHDU(values, image_hdu(values, bins, None).header))
        hdus[-1].header["EXTNAME"] = name
    with writing(path, overwrite) as temporary:
        fits.HDUList(hdus).writeto(temporary)


def healpix_table(columns: dict[str, np.ndarray], bins: HealpixBins, unit: UnitBase | None) -> Hdu:
    table = fits.BinTableHDU(Table(columns).as_array())
    system = next(key for key, frame in healpix.FRAMES.items() if frame == bins.frame)
    table.header.update(
        PIXTYPE="HEALPIX", ORDERING=bins.order.upper(), NSIDE=bins.nside, COORDSYS=system
    )
    if unit is not None:
        table.columns[0].unit = str(unit)
    return table


def image_hdu(values: np.ndarray, bins: Bins | None, unit: UnitBase | None) -> Hdu:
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
