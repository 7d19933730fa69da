"""One map out of a FITS file or a .npy array, as the file itself describes it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from .. import guards
from ..sky.bins import Bins
from ..sky.healpix import HealpixBins
from ..sky.images import WCSBins
from . import healpix
from .fits import Hdu, choose_hdu, flag, has_columns, is_image, is_table, open_fits, stated_unit
from .planes import EVERY, Content, Cube, Planes
from .wcs import flat_bins, image_wcs, physical_wcs, sky_axes

_MOST_BLUR = 0.25  # past which a stored value no longer says which whole number it was


def map_in_fits(
    path: Path, hdu: int | str | None, column: str | None, band: Planes, stated: healpix.Stated
) -> Content:
    with open_fits(path) as hdus:
        chosen = choose_hdu(hdus, hdu, lambda h: is_image(h) or healpix.is_healpix(h), "a map")
        if not is_image(chosen):
            return healpix.read_table(chosen, hdus, column, band, stated)
        if chosen.data.ndim == 1:
            return _row(chosen, hdus.name, band, stated)
        return _image(chosen, hdus, band)


def map_in_npy(path: Path, like: Bins | None, band: Planes, stated: healpix.Stated) -> Content:
    """An array has no header, so it is a HEALPix map if ``like`` is one, or if its length fits."""
    values = _loaded(path)
    is_free = like is None or (stated.frame is not None and values.size != like.n_bins)
    is_one_row = is_free and values.size in values.shape and healpix.nside_of(values.size)
    if values.ndim > 2 or is_one_row:
        values = np.atleast_2d(values.squeeze())
    rows_are_maps = values.ndim == 1 or len(values) == 1 or not (band is None or band is EVERY)
    looks_like_healpix = is_free and healpix.nside_of(values.shape[-1]) and rows_are_maps
    whole_sky = isinstance(like, HealpixBins) or looks_like_healpix
    planes, bins = _planes(values, 1 if whole_sky else min(values.ndim, 2)), None
    if whole_sky and (nside := healpix.nside_of(planes.shape[-1])):
        frame = stated.frame or stated.frame_of_others or "galactic"
        bins = HealpixBins(nside, stated.order or "ring", frame)
    return Cube(str(path)).choose(planes, band, bins)


def _loaded(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        if file.read(6) != b"\x93NUMPY":
            raise ValueError("this is neither a .npy array nor a FITS file, or it is truncated")
    try:
        return np.atleast_1d(guards.as_floats("its content", np.load(path, allow_pickle=False)))
    except ValueError as error:
        raise ValueError(f"truncated, or not an array of numbers ({error})") from None


def _planes(values: np.ndarray, n_axes: int) -> np.ndarray:
    return values.reshape(-1, *values.shape[-n_axes:])


def _row(hdu: Hdu, name: str, band: Planes, stated: healpix.Stated) -> Content:
    """An image with one axis, which is a HEALPix map if it has an ordering and its length fits."""
    nside = healpix.nside_of(hdu.data.size) if stated.order or "ORDERING" in hdu.header else 0
    bins = stated.bins(hdu.header, nside) if nside else None
    cube = Cube(name, stated_unit(hdu.header.get("BUNIT")))
    return cube.choose(_pixel_values(hdu)[None], EVERY if band is EVERY else None, bins)


def _image(hdu: Hdu, hdus: fits.HDUList, band: Planes) -> Content:
    header, unit = hdu.header, stated_unit(hdu.header.get("BUNIT"))
    sky = sky_axes(header, hdu.data.ndim)
    planes, labels = _planes_across(hdu, sky if len(sky) == 2 else [1, 2])
    cube = Cube.described_by(hdu, hdus, unit, labels, len(planes))
    content = replace(cube, is_vignetted=flag("VIGNAPP", hdu, hdus)).choose(planes, band)
    if len(sky) != 2:
        return content._replace(bins=flat_bins(header, planes.shape[1:], hdus.name))
    _require_one_grid(hdus)
    bins = WCSBins(image_wcs(hdu, hdus, sky), planes.shape[1:])
    bins.physical = physical_wcs(header, bins.wcs)
    return content._replace(bins=bins)


def _planes_across(hdu: Hdu, axes: list[int]) -> tuple[np.ndarray, list[str]]:
    """The planes that two FITS axes span, and the CTYPE of each other axis.

    FITS counts axes from 1, and in the opposite order to NumPy.
    """
    values = _pixel_values(hdu)
    labels = [hdu.header.get(f"CTYPE{i}", "") for i in range(1, values.ndim + 1) if i not in axes]
    along_columns, along_rows = (values.ndim - axis for axis in axes)
    return _planes(np.moveaxis(values, [along_rows, along_columns], [-2, -1]), 2), labels


def _require_one_grid(hdus: fits.HDUList) -> None:
    for bands in (h for h in hdus if is_table(h) and has_columns(h, ["CDELT"])):
        if np.ptp(bands.data["CDELT"], axis=0).any():
            raise ValueError("its planes have pixels of different sizes: give them one grid")


def _pixel_values(hdu: Hdu) -> np.ndarray:
    """The image. Whole numbers that scaling or lossy compression blurred are made whole again.

    No value moves by as much as the file's own step, so a template or an exposure loses nothing.
    """
    values = np.array(hdu.data, dtype=float)
    step = abs(hdu.stored_scale) % 1
    if isinstance(hdu, fits.CompImageHDU) and "ZSCALE" in hdu.compressed_data.names:
        step = np.nanmax(hdu.compressed_data["ZSCALE"])
    if not step:
        return values
    blur = np.nanmax(abs(values - np.round(values)), initial=0)
    # A blur of a whole step is in the data, and is no rounding.
    near = blur < 0.999 * step and blur <= _MOST_BLUR
    # A map with nothing above 1 may be a faint template.
    return np.round(values) if near and np.nanmax(values, initial=0) > 1.5 else values
