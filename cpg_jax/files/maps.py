"""Counts, exposures, templates and masks in .npy, FITS image and HEALPix FITS files."""

import math
import re
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from astropy_healpix import HEALPix

from .._checks import as_floats, one_of
from ..sky.bins import Bins
from ..sky.healpix import HealpixBins
from ..sky.images import FlatBins, WCSBins
from ..sky.maps import SkyMap
from .access import PathLike, reading, writing
from .fits import (
    angle_unit,
    choose_hdu,
    is_fits,
    is_image,
    is_table,
    open_fits,
    parse_unit,
    read_column,
)

_UNSEEN = -1.6375e30
_SKY_AXIS = re.compile(r"RA--|DEC-|.L(ON|AT)")
_FRAMES = {"G": "galactic", "C": "equatorial", "Q": "equatorial", "E": "ecliptic"}


def read_map(
    path: PathLike,
    like: Bins | SkyMap | None = None,
    *,
    hdu: int | str | None = None,
    column: str | None = None,
    band: int | str | None = None,
    order: str | None = None,
) -> SkyMap:
    """Read a map. HEALPix maps come back in RING order, and missing pixels as NaN.

    Args:
        path: a ``.npy`` array, a FITS image or a HEALPix FITS table. An array with the length of
            a HEALPix map is taken to be one, in Galactic coordinates.
        like: bins, or another map, that this one must lie on. A file with no geometry takes it,
            and a HEALPix map takes its ordering.
        hdu: the FITS extension, if several hold maps.
        column: the HEALPix table's column, if it has several.
        band: the plane of a cube, from 0, or ``"sum"``.
        order: ``"ring"`` or ``"nested"``, for a file that does not say. Arrays default to RING.
    """
    like = like.bins if isinstance(like, SkyMap) else like
    if order is not None:
        order = one_of("order", str(order).lower(), ["ring", "nested"])
    frame = like.frame if isinstance(like, HealpixBins) else "galactic"
    with reading(path) as path:
        if is_fits(path):
            with open_fits(path) as hdus:
                chosen = choose_hdu(hdus, hdu, lambda h: is_image(h) or _is_healpix(h), "a map")
                if is_image(chosen):
                    values, bins, unit = _image(chosen, hdus, band, order, frame)
                else:
                    values, bins, unit = _healpix_table(chosen, column, band, order, frame)
        else:
            values, bins, unit = _array(path, like, band, order, frame)
        values = np.where(np.isclose(values, _UNSEEN, rtol=1e-4), np.nan, values)
        if isinstance(bins, HealpixBins):
            wanted = like.order if isinstance(like, HealpixBins) else "ring"
            values = _reordered(values, bins, wanted)
            bins = HealpixBins(bins.nside, wanted, bins.frame)
        if like is not None and bins is not None and (difference := like._difference(bins)):
            raise ValueError(f"it does not lie on the same bins as the other maps: {difference}")
        found = SkyMap(values, like or bins, str(path))
        found.unit = unit
        return found


def _nside(n_pixels: int) -> int:
    """The HEALPix resolution with this many pixels, or zero."""
    nside = math.isqrt(n_pixels // 12)
    return nside if 12 * nside**2 == n_pixels and not nside & (nside - 1) else 0


def _reordered(values: np.ndarray, bins: HealpixBins, order: str) -> np.ndarray:
    if bins.order == order:
        return values
    healpix, pixels = HEALPix(bins.nside), np.arange(bins.n_bins)
    return values[(healpix.ring_to_nested if order == "ring" else healpix.nested_to_ring)(pixels)]


def _one_band(values: np.ndarray, n_axes: int, band: int | str | None) -> np.ndarray:
    planes = values.reshape(-1, *values.shape[-n_axes:])
    if band == "sum":
        return planes.sum(axis=0)
    if band is None and len(planes) == 1:
        return planes[0]
    if not isinstance(band, int | np.integer) or not 0 <= band < len(planes):
        raise ValueError(
            f'it has {len(planes)} band(s): choose band from 0 to {len(planes) - 1}, or "sum"'
        )
    return planes[band]


def _array(
    path: Any, like: Bins | None, band: Any, order: str | None, frame: str
) -> tuple[Any, ...]:
    with path.open("rb") as file:
        if file.read(6) != b"\x93NUMPY":
            raise ValueError("this is neither a .npy array nor a FITS file")
    try:
        values = np.atleast_1d(as_floats("its content", np.load(path, allow_pickle=False)))
    except ValueError as error:
        raise ValueError(f"truncated, or not an array of numbers ({error})") from None
    if values.ndim > 2 or (like is None and values.size in values.shape and _nside(values.size)):
        values = np.atleast_2d(values.squeeze())
    whole_sky = (
        like is None
        and _nside(values.shape[-1])
        and (len(values.shape) == 1 or len(values) == 1 or band is not None)
    )
    if isinstance(like, HealpixBins) or whole_sky:
        values = _one_band(values, 1, band)
        if nside := _nside(values.size):
            return values, HealpixBins(nside, order or "ring", frame), None
    return _one_band(values, min(values.ndim, 2), band), None, None


def _image(hdu: Any, hdus: Any, band: Any, order: str | None, frame: str) -> tuple[Any, ...]:
    header, values = hdu.header, _pixel_values(hdu)
    unit = parse_unit(header.get("BUNIT"))
    if values.ndim == 1:
        healpix = _nside(values.size) and (order or "ORDERING" in header)
        return (
            values,
            _healpix_bins(header, _nside(values.size), order, frame) if healpix else None,
            unit,
        )
    axes = range(1, values.ndim + 1)
    sky = [i for i in axes if _SKY_AXIS.match(header.get(f"CTYPE{i}", ""))]
    if len(sky) != 2:
        values = _one_band(values, 2, band)
        return values, _flat_bins(header, values.shape), unit
    for i in axes:  # the WCS library knows only the standard's units, and reads every axis
        header[f"CUNIT{i}"] = str(angle_unit(header.get(f"CUNIT{i}"))) if i in sky else ""
        if i not in sky:
            header[f"CTYPE{i}"], header[f"CDELT{i}"] = "", 1.0
    values = np.moveaxis(values, [values.ndim - i for i in sky[::-1]], [-2, -1])
    values = _one_band(values, 2, band)
    return values, WCSBins(WCS(header, hdus, naxis=sky), values.shape), unit


def _pixel_values(hdu: Any) -> np.ndarray:
    """The image. Whole numbers that scaling or lossy compression blurred are made whole again."""
    values = np.array(hdu.data, dtype=float)
    step = 0.25 if isinstance(hdu, fits.CompImageHDU) else abs(getattr(hdu, "_orig_bscale", 1)) % 1
    near = np.nanmax(abs(values - np.round(values)), initial=0) <= min(step, 0.25)
    return np.round(values) if near and np.nanmax(values, initial=0) > 1.5 else values


def _healpix_bins(header: fits.Header, nside: int, order: str | None, frame: str) -> HealpixBins:
    stated = {"R": "ring", "N": "nested"}.get(str(header.get("ORDERING", "")).strip().upper()[:1])
    if not (stated or order):
        raise ValueError('its header has no ORDERING: give order="ring" or "nested"')
    if stated and order and stated != order:
        raise ValueError(f"its header says it is {stated}, but order is {order!r}")
    system = str(header.get("COORDSYS", "")).strip().upper()
    letter = "C" if system.startswith(("EQ", "ICRS", "FK5", "J2000")) else system[:1]
    if system and letter not in _FRAMES:
        raise ValueError(f"its COORDSYS, {system!r}, is not Galactic, equatorial or ecliptic")
    return HealpixBins(nside, stated or order or "ring", _FRAMES.get(letter, frame))


def _flat_bins(header: fits.Header, shape: tuple[int, ...]) -> FlatBins | None:
    if (header.get("CTYPE1"), header.get("CTYPE2"), header.get("CUNIT1")) != ("X", "Y", "deg"):
        return None
    size = header["CDELT1"]
    center = [
        header[f"CRVAL{i}"] + ((side + 1) / 2 - header[f"CRPIX{i}"]) * size
        for i, side in enumerate(shape[::-1], start=1)
    ]
    return FlatBins(shape, size, center)


def _is_healpix(hdu: Any) -> bool:
    return is_table(hdu) and any(key in hdu.header for key in ("PIXTYPE", "NSIDE", "ORDERING"))


def _healpix_table(
    table: Any, column: str | None, band: Any, order: str | None, frame: str
) -> tuple[Any, ...]:
    header = table.header
    index = [name for name in table.columns.names if name.upper() in ("PIXEL", "PIX")]
    names = (
        [column]
        if column is not None
        else [name for name in table.columns.names if name not in index]
    )
    if len(names) != 1 and band is None:
        raise ValueError(f"it has the columns {', '.join(names)}: choose with column or band")
    values = _one_band(np.array([read_column(table, name).reshape(-1) for name in names]), 1, band)
    nside = int(header.get("NSIDE", 0 if index else _nside(values.size)))
    bins = _healpix_bins(header, nside, order, frame)
    if index:
        pixels = read_column(table, index[0]).reshape(-1).astype(int)
        if pixels.size != np.unique(pixels).size or np.any((pixels < 0) | (pixels >= bins.n_bins)):
            raise ValueError(f"column {index[0]} repeats pixels, or exceeds NSIDE = {nside}")
        listed, values = values, np.full(bins.n_bins, np.nan)
        values[pixels] = listed
    if values.size != bins.n_bins:
        raise ValueError(f"it has {values.size} pixels, but NSIDE = {nside} has {bins.n_bins}")
    return values, bins, parse_unit(table.columns[names[0]].unit)


def write_map(path: PathLike, values: Any, bins: Bins, overwrite: bool = False) -> None:
    """Write a map as FITS, with a geometry that ``read_map`` understands (none for label bins)."""
    unit, values = getattr(values, "unit", None), bins._shaped("values", np.asarray(values))
    values = values.astype(np.int16) if values.dtype == bool else values
    hdus = fits.HDUList([fits.PrimaryHDU(None if isinstance(bins, HealpixBins) else values)])
    if isinstance(bins, HealpixBins):
        hdus.append(fits.BinTableHDU(values.astype([("VALUE", values.dtype)])))
        system = next(key for key, frame in _FRAMES.items() if frame == bins.frame)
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
