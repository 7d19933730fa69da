"""Geometry from FITS headers. astropy interprets every keyword; here they are only tidied."""

import re

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..guards import warn
from ..sky.frames import frame_name
from ..sky.images import FlatBins
from .fits import Hdu, angle_unit, parse_unit, require_numbers

_SKY_AXIS = re.compile(r"RA--|DEC-|.L(ON|AT)")
_LINEAR = re.compile(r"(CDELT|CRPIX|CROTA)\d|(CD|PC)\d+_\d+|(CD|PC)\d{6}")
_ALIKE = 1e-4  # of a pixel's side: headers round their scales by less


def sky_axes(header: fits.Header, n_axes: int) -> list[int]:
    """The numbers, from 1, of an image's celestial axes."""
    return [i for i in range(1, n_axes + 1) if _SKY_AXIS.match(header.get(f"CTYPE{i}", ""))]


def has_scale(header: fits.Header, axis: int) -> bool:
    """Whether the size of a pixel is stated. The standard's default is one degree."""
    return any(re.fullmatch(rf"CDELT{axis}|(CD|PC){axis}_\d", key) for key in header)


def image_wcs(hdu: Hdu, hdus: fits.HDUList, axes: list[int], unit: str = "deg") -> WCS:
    """The WCS of an image's two celestial ``axes``, which are in ``unit`` if they do not say."""
    header = hdu.header.copy()
    require_numbers(header, axes)
    for i in range(1, hdu.data.ndim + 1):  # wcslib knows only standard units, and reads every axis
        header[f"CUNIT{i}"] = str(angle_unit(header.get(f"CUNIT{i}"), unit)) if i in axes else ""
        if i not in axes:
            header[f"CTYPE{i}"], header[f"CDELT{i}"] = "", 1.0
    if unscaled := [i for i in axes if not has_scale(header, i)]:
        raise ValueError(f"it has no CDELT{unscaled[0]} or CD: add the size of its pixels")
    wcs = WCS(header, hdus, naxis=axes)
    _compare_cd_and_pc(wcs, hdus.name)
    _unwrap(wcs, [header[f"NAXIS{i}"] for i in axes])
    return wcs


def _unwrap(wcs: WCS, sides: list[int]) -> None:
    """Move the reference of a cylindrical image that runs on for more than 180° from it."""
    ends = (np.array(sides) - 1) / 2 * (1 + np.outer([-1, 1], np.arange(2) == wcs.wcs.lng))
    if np.isfinite(wcs.wcs_pix2world(ends, 0)).all():
        return
    wcs.wcs.bounds_check(False, False)
    wcs.wcs.cylfix(np.array(sides, np.int32))  # leaves other projections alone
    wcs.wcs.bounds_check(True, True)


def _compare_cd_and_pc(wcs: WCS, name: str) -> None:
    if wcs.wcs.has_cd() and wcs.wcs.has_pc():
        stated = wcs.wcs.cd.copy()
        del wcs.wcs.cd
        if abs(wcs.pixel_scale_matrix - stated).max() > _ALIKE * abs(stated).max():
            raise ValueError(
                f"{name} has both CD and PC keywords, and they disagree: delete those that are "
                "wrong from the header"
            )


def pixel_matrix(header: fits.Header, name: str) -> np.ndarray:
    """From steps in the first two pixel axes to steps in their coordinates, in their own unit."""
    require_numbers(header, [1, 2])
    kept = {key: header[key] for key in header if _LINEAR.fullmatch(key)}
    kept |= {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}  # CROTA turns celestial axes alone
    wcs = WCS(fits.Header(kept), naxis=[1, 2])
    _compare_cd_and_pc(wcs, name)
    return wcs.pixel_scale_matrix


def flat_bins(header: fits.Header, shape: tuple[int, ...], name: str) -> FlatBins | None:
    """The bins of an image whose axes are X and Y, in a unit of angle."""
    units = [parse_unit(header.get(f"CUNIT{i}", header.get("CUNIT1"))) for i in (1, 2)]
    if (header.get("CTYPE1"), header.get("CTYPE2")) != ("X", "Y") or not all(
        unit is not None and unit.is_equivalent("deg") for unit in units
    ):
        return None
    header = header.copy()
    if not has_scale(header, 2) and "CDELT1" in header:
        header["CDELT2"] = header["CDELT1"]
    degrees = np.array([unit.to("deg") for unit in units if unit is not None])
    matrix = degrees[:, None] * pixel_matrix(header, name)
    size = matrix[0, 0]
    if not has_scale(header, 1) or not abs(matrix - size * np.eye(2)).max() < _ALIKE * size:
        warn(f"{name} is not an upright grid of square pixels in X and Y, so it has no geometry.")
        return None
    value, pixel = ([header.get(f"{key}{i}", 0.0) for i in (1, 2)] for key in ("CRVAL", "CRPIX"))
    return FlatBins(shape, size, value * degrees + ((np.array(shape[::-1]) + 1) / 2 - pixel) * size)


def stated_frame(longitude: str, *headers: fits.Header) -> str | None:
    """The frame of RA or ELON by the first header with a RADESYS or an EQUINOX, if one has."""
    for header in headers:
        system = str(header.get("RADESYS", header.get("RADECSYS", "")))
        equinox = header.get("EQUINOX", header.get("EPOCH"))
        equinox = equinox if isinstance(equinox, int | float) and equinox > 0 else np.nan
        if system.strip() or equinox > 0:
            return frame_name(longitude, system, equinox)
    return None


def column_wcs(table: Hdu, names: list[str]) -> WCS | None:
    """The WCS of two columns of sky pixels, with its axes in their order; None if there is none."""
    numbers = [[n.upper() for n in table.columns.names].index(name.upper()) + 1 for name in names]
    header = table.header.copy()
    for n in numbers:
        scaled = any(re.fullmatch(rf"TCDLT{n}|T(C|CD|P|PC){n}_\d+", key) for key in header)
        if not scaled or not _SKY_AXIS.match(header.get(f"TCTYP{n}", "")):
            return None
        header[f"TCUNI{n}"] = str(angle_unit(header.get(f"TCUNI{n}")))
    require_numbers(header, numbers)
    wcs = WCS(header, keysel=["pixel"], colsel=sorted(numbers))
    return wcs if numbers[0] < numbers[1] else wcs.swapaxes(0, 1)


def physical_wcs(header: fits.Header, wcs: WCS) -> WCS | None:
    """From an image's physical coordinates to the sky, if IRAF's keywords say what those are."""
    if "LTM1_1" not in header and "LTV1" not in header or wcs.has_distortion:
        return None
    scale = [[header.get(f"LTM{i}_{j}", float(i == j)) for j in (1, 2)] for i in (1, 2)]
    shift = [header.get(f"LTV{i}", 0.0) for i in (1, 2)]
    if not all(isinstance(n, int | float) for n in [*scale[0], *scale[1], *shift]):
        return None
    physical, matrix = wcs.deepcopy(), wcs.pixel_scale_matrix @ scale
    if physical.wcs.has_cd():
        del physical.wcs.cd
    physical.wcs.pc, physical.wcs.cdelt = matrix, [1, 1]
    physical.wcs.crpix = np.linalg.pinv(scale) @ (wcs.wcs.crpix - shift)
    return physical
