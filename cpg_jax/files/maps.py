"""Counts, exposures, templates and masks in .npy, FITS image and HEALPix FITS files."""

import re
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits

from .._checks import as_floats, as_mask, one_of, warn
from ..sky.bins import Bins
from ..sky.frames import chosen_frame
from ..sky.healpix import HealpixBins
from ..sky.images import FlatBins, WCSBins
from ..sky.maps import Mask, SkyMap
from . import healpix
from .access import PathLike, reading, writing
from .fits import choose_hdu, has_columns, is_fits, is_image, is_table, open_fits, parse_unit
from .planes import Cube
from .wcs import flat_bins, image_wcs, sky_axes

_MOST_BLUR = 0.25  # past which a stored value no longer says which whole number it was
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
            with open_fits(path) as hdus:
                chosen = choose_hdu(hdus, hdu, _is_map, "a map")
                if is_image(chosen):
                    values, bins, unit, summed = _image(chosen, hdus, band, stated)
                else:
                    values, bins, unit, summed = healpix.read_table(
                        chosen, hdus, column, band, stated
                    )
        else:
            values, bins, unit, summed = _array(path, like, band, stated)
        if stated.frame and bins is not None and bins.frame != stated.frame:
            raise ValueError(f"its header says it is {bins.frame}, but frame is {stated.frame!r}")
        if isinstance(bins, HealpixBins):
            wanted = like.order if isinstance(like, HealpixBins) else "ring"
            values = healpix.reordered(values, bins, wanted)
            bins = HealpixBins(bins.nside, wanted, bins.frame)
        if like is not None and bins is not None and (difference := like._difference(bins)):
            raise ValueError(f"it does not lie on the same bins as the other maps: {difference}")
        if isinstance(unit, units.UnrecognizedUnit) and _SOLID_ANGLE.search(str(unit)):
            warn(f"{path} is in {unit}, which is not understood: it is taken to be per pixel.")
        found = SkyMap(values, like or bins, str(path))
        found.unit, found._summed = unit, summed
        return found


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


def _is_map(hdu: Any) -> bool:
    return is_image(hdu) or healpix.is_healpix(hdu)


def _planes(values: np.ndarray, n_axes: int) -> np.ndarray:
    return values.reshape(-1, *values.shape[-n_axes:])


def _array(path: Any, like: Bins | None, band: Any, stated: healpix.Stated) -> tuple[Any, ...]:
    with path.open("rb") as file:
        if file.read(6) != b"\x93NUMPY":
            raise ValueError("this is neither a .npy array nor a FITS file")
    try:
        values = np.atleast_1d(as_floats("its content", np.load(path, allow_pickle=False)))
    except ValueError as error:
        raise ValueError(f"truncated, or not an array of numbers ({error})") from None
    one_row = like is None and values.size in values.shape and healpix.nside_of(values.size)
    if values.ndim > 2 or one_row:
        values = np.atleast_2d(values.squeeze())
    whole_sky = isinstance(like, HealpixBins) or (
        like is None
        and healpix.nside_of(values.shape[-1])
        and (values.ndim == 1 or len(values) == 1 or band is not None)
    )
    planes = _planes(values, 1 if whole_sky else min(values.ndim, 2))
    values, summed = Cube(str(path)).choose(planes, band)
    if whole_sky and (nside := healpix.nside_of(values.size)):
        frame = stated.frame or stated.frame_of_others or "galactic"
        return values, HealpixBins(nside, stated.order or "ring", frame), None, summed
    return values, None, None, summed


def _image(hdu: Any, hdus: Any, band: Any, stated: healpix.Stated) -> tuple[Any, ...]:
    """The values, their bins and unit, and whether they are a sum."""
    header, values = hdu.header, _pixel_values(hdu)
    unit = parse_unit(header.get("BUNIT"))
    if values.ndim == 1:
        nside = healpix.nside_of(values.size) if stated.order or "ORDERING" in header else 0
        values, _ = Cube(hdus.name).choose(values[None], None)
        return values, stated.bins(header, nside, hdus.name) if nside else None, unit, None
    sky = sky_axes(header, values.ndim)
    across = sky if len(sky) == 2 else [1, 2]
    others = [header.get(f"CTYPE{i}", "") for i in range(1, values.ndim + 1) if i not in across]
    values = np.moveaxis(values, [values.ndim - i for i in across[::-1]], [-2, -1])
    values, summed = Cube.described_by(hdus, unit, others).choose(_planes(values, 2), band)
    if len(sky) != 2:
        return values, flat_bins(header, values.shape, hdus.name), unit, summed
    for bands in (h for h in hdus if is_table(h) and has_columns(h, ["CDELT"])):
        if np.ptp(bands.data["CDELT"], axis=0).any():
            raise ValueError("its planes have pixels of different sizes: give them one grid")
    return values, WCSBins(image_wcs(hdu, hdus, sky), values.shape), unit, summed


def _pixel_values(hdu: Any) -> np.ndarray:
    """The image. Whole numbers that scaling or lossy compression blurred are made whole again.

    No value moves by as much as the file's own step, so a template or an exposure loses nothing.
    """
    values = np.array(hdu.data, dtype=float)
    step = abs(getattr(hdu, "_orig_bscale", 1)) % 1
    if isinstance(hdu, fits.CompImageHDU) and "ZSCALE" in hdu.compressed_data.names:
        step = np.nanmax(hdu.compressed_data["ZSCALE"])
    blur = np.nanmax(abs(values - np.round(values)), initial=0)
    near = blur < 0.999 * step and blur <= _MOST_BLUR
    return np.round(values) if near and np.nanmax(values, initial=0) > 1.5 else values


def write_map(path: PathLike, values: Any, bins: Bins, overwrite: bool = False) -> None:
    """Write a map as FITS, with a geometry that ``read_map`` understands (none for label bins)."""
    bins._require_same("values", values)
    unit, values = getattr(values, "unit", None), bins._shaped("values", np.asarray(values))
    values = values.astype(np.int16) if values.dtype == bool else values
    hdus = fits.HDUList([fits.PrimaryHDU(None if isinstance(bins, HealpixBins) else values)])
    if isinstance(bins, HealpixBins):
        hdus.append(fits.BinTableHDU(values.astype([("VALUE", values.dtype)])))
        system = next(key for key, frame in healpix.FRAMES.items() if frame == bins.frame)
        hdus[1].header.update(
            PIXTYPE="HEALPIX", ORDERING=bins.order.upper(), NSIDE=bins.nside, COORDSYS=system
        )
    elif isinstance(bins, WCSBins):
        hdus[0].header.update(bins.wcs.to_header(relax=True))
    elif isinstance(bins, FlatBins):
        for i, (axis, side) in enumerate(zip("XY", bins.shape[::-1], strict=True)):
            cards = axis, "deg", bins.bin_size, (side + 1) / 2, bins.center[i]
            for key, value in zip(
                ("CTYPE", "CUNIT", "CDELT", "CRPIX", "CRVAL"), cards, strict=True
            ):
                hdus[0].header[f"{key}{i + 1}"] = value
    if unit is not None and isinstance(bins, HealpixBins):
        hdus[1].columns[0].unit = str(unit)
    elif unit is not None:
        hdus[0].header["BUNIT"] = str(unit)
    with writing(path, overwrite) as temporary:
        hdus.writeto(temporary)
