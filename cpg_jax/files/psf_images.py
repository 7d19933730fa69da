"""PSFs from FITS images."""

from collections.abc import Callable

import numpy as np
from astropy.io import fits
from astropy.units import UnitBase

from ..instrument.shaped import ImagePSF, MappedPSF
from ..sky.frames import frame_name
from ..sky.spaces import SPHERE
from .fits import Hdu, angle_unit
from .wcs import has_scale, image_wcs, pixel_matrix, sky_axes

# From pixel coordinates, counted from 1, to degrees from the source along x and y.
Placement = Callable[[np.ndarray, np.ndarray], np.ndarray]

_UPRIGHT = 0.01  # of a pixel: corners this near to a plain grid's are taken to be on it


def detector_psf(hdu: Hdu, unit: str | None) -> ImagePSF:
    """An image along the detector's own axes, with the source in its middle."""
    image, header = _plane(hdu), _with_scales(hdu)
    sides = np.linalg.norm(pixel_matrix(header, hdu.name), axis=0)
    if not np.isclose(sides[0], sides[1], rtol=1e-4, atol=0):
        raise ValueError(f"{hdu.name} needs square pixels")
    return ImagePSF(image, sides[0] * _unit(header, unit))


def sky_psf(hdu: Hdu, hdus: fits.HDUList, unit: str | None) -> ImagePSF:
    """An image with the source at CRPIX, whose offsets grow with longitude and latitude."""
    image, hdu.header = _plane(hdu), _with_scales(hdu)
    for i, side in enumerate(image.shape[::-1], start=1):
        hdu.header.setdefault(f"CRPIX{i}", (side + 1) / 2)
    source = np.array([hdu.header[f"CRPIX{i}"] for i in (2, 1)], float)  # row, column
    shift = np.array(image.shape) + 1 - 2 * source
    if np.any(abs(shift) > image.shape):
        raise ValueError("CRPIX must mark the source, but it is outside the image")
    peak = np.array(np.unravel_index(image.argmax(), image.shape)) + 1
    if np.hypot(*(peak - source)) > 3 + np.hypot(*(peak - source - shift / 2)):
        raise ValueError("CRPIX must mark the source, but it is far from the peak in the middle")

    padding = [(max(s, 0), max(-s, 0)) for s in np.round(shift).astype(int)]
    image = np.pad(image, padding)
    place, frame, size = _placement(hdu, hdus, unit)
    rows, columns = np.indices(np.array(image.shape) + 1) + 0.5
    corners = place(columns - padding[1][0], rows - padding[0][0])
    if not np.isfinite(corners).all():
        raise ValueError("the PSF's image reaches off the sky")
    for axis, offsets in ((1, corners[0]), (0, corners[1])):  # x along columns, and y along rows
        if np.diff(offsets, axis=axis).mean() < 0:
            image, corners = np.flip(image, axis), np.flip(corners, axis + 1)

    upright = np.array([a - a.mean() for a in (columns, rows)]) * size
    is_plain = abs(corners - upright).max() < _UPRIGHT * size
    psf = ImagePSF(image, size) if is_plain else MappedPSF(image, corners)
    psf.frame = None if psf.is_round else frame
    return psf


def _plane(hdu: Hdu) -> np.ndarray:
    image = np.array(hdu.data, dtype=float)
    if image.ndim < 2 or image.size != np.prod(image.shape[-2:]) or 1 in image.shape[-2:]:
        raise ValueError(f"a PSF image must have one band, but its shape is {image.shape}")
    return image.reshape(image.shape[-2:])


def _with_scales(hdu: Hdu) -> fits.Header:
    """The header, in which CDELT1 and CUNIT1 alone stand for both axes."""
    header = hdu.header.copy()
    if not has_scale(header, 1):
        raise ValueError(f"{hdu.name} needs CDELT1 or CD1_1, for the size of its pixels")
    if not has_scale(header, 2):
        header["CDELT2"] = abs(header.get("CDELT1", header.get("CD1_1", 0.0)))
    if header.get("CUNIT1") and not header.get("CUNIT2"):
        header["CUNIT2"] = header["CUNIT1"]
    return header


def _unit(header: fits.Header, unit: str | None, axis: int = 1) -> UnitBase:
    found = angle_unit(header.get(f"CUNIT{axis}"), unit or "deg")
    if unit and found != angle_unit(unit):
        raise ValueError(f"its header says the pixels are in {found}, but unit is {unit!r}")
    return found


def _placement(
    hdu: Hdu, hdus: fits.HDUList, unit: str | None
) -> tuple[Placement, str | None, float]:
    """Where the pixels are, the frame of that if it is on the sky, and a pixel's side."""
    degrees = np.array([_unit(hdu.header, unit, axis).to("deg") for axis in (1, 2)])
    if sky_axes(hdu.header, 2) != [1, 2]:
        matrix = degrees[:, None] * pixel_matrix(hdu.header, hdus.name)
        source = np.array([hdu.header[f"CRPIX{i}"] for i in (1, 2)])[:, None, None]

        def on_plane(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return np.tensordot(matrix, np.array([columns, rows]) - source, 1)

        return on_plane, None, float(np.hypot(*matrix[:, 0]))

    wcs = image_wcs(hdu, hdus, [1, 2], unit or "deg")
    keywords = wcs.wcs

    def direction(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        world = wcs.all_pix2world(columns, rows, 1)
        return SPHERE.embed(world[keywords.lng], world[keywords.lat])

    def on_sky(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        source = direction(*(hdu.header[f"CRPIX{i}"] for i in (1, 2)))
        return np.array(SPHERE.offsets(source, direction(columns, rows)))

    frame = frame_name(keywords.lngtyp.strip(), keywords.radesys, keywords.equinox)
    return on_sky, frame, float(np.hypot(*wcs.pixel_scale_matrix[:, 0]))
