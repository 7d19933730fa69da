"""PSFs from FITS images."""

from collections.abc import Callable, Sequence

import numpy as np
from astropy.io import fits
from astropy.units import UnitBase

from ..guards import as_floats, one_of, warn
from ..instrument.shaped import ImagePSF, MappedPSF
from ..sky.frames import frame_name
from ..sky.spaces import SPHERE
from .fits import Hdu, angle_unit
from .wcs import has_scale, image_wcs, pixel_matrix, sky_axes

# From pixel coordinates, counted from 1, to degrees from the source along x and y.
Placement = Callable[[np.ndarray, np.ndarray], np.ndarray]

_CORE = 0.9  # of the photons, whose centroid is taken
_SMALL = 8  # pixels a side, within which even the core of a PSF may reach the edge
_UPRIGHT = 0.01  # of a pixel: corners this near to a plain grid's are taken to be on it


def detector_psf(hdu: Hdu, unit: str | None) -> ImagePSF:
    """An image along the detector's own axes, with the source in its middle."""
    image, header = _plane(hdu), _with_scales(hdu)
    sides = np.linalg.norm(pixel_matrix(header, hdu.name), axis=0)
    if not np.isclose(sides[0], sides[1], rtol=1e-4, atol=0):
        raise ValueError(f"{hdu.name} needs square pixels")
    return ImagePSF(image, sides[0] * _unit(header, unit))


def sky_psf(
    hdu: Hdu, hdus: fits.HDUList, unit: str | None, center: str | Sequence[float] | None
) -> ImagePSF:
    """An image whose offsets grow with longitude and latitude."""
    image, hdu.header = _plane(hdu), _with_scales(hdu)
    for i, side in enumerate(image.shape[::-1], start=1):
        hdu.header.setdefault(f"CRPIX{i}", (side + 1) / 2)
    rim = np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])
    if min(image.shape) > _SMALL and np.nanmean(rim) > np.nanmean(image) * (1 + 1e-6):
        raise ValueError(
            "it is brightest at its edges, so it is no image of a source. For a map of the PSF's "
            "radius, give fraction"
        )
    source = _source(image, hdu.header, hdus.name, center)
    shift = np.array(image.shape) + 1 - 2 * source[::-1]
    if np.any(abs(shift) > image.shape):
        raise ValueError(
            f"the source, at pixel ({source[0]:g}, {source[1]:g}), is outside the image"
        )

    padding = [(max(s, 0), max(-s, 0)) for s in np.round(shift).astype(int)]
    image = np.pad(image, padding)
    place, frame, size = _placement(hdu, hdus, unit, source)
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


def _source(
    image: np.ndarray, header: fits.Header, name: str, center: str | Sequence[float] | None
) -> np.ndarray:
    """The source's place in a PSF image, as a pixel's (x, y) counted from 1."""
    places = {
        "crpix": np.array([header["CRPIX1"], header["CRPIX2"]], float),
        "middle": (np.array(image.shape[::-1]) + 1) / 2,
        "centroid": _centroid(image),
    }
    if isinstance(center, str):
        return places[one_of("center", center, places)]
    if center is not None:
        if (given := as_floats("center", center)).shape != (2,) or not np.isfinite(given).all():
            raise ValueError(
                f"center must be {', '.join(places)} or a pixel's x and y, not {center}"
            )
        return given
    if "SRCLOCLX" in header and "SRCLOCLY" in header:  # as in the Chandra Source Catalog
        return np.array([header["SRCLOCLX"], header["SRCLOCLY"]], float)
    reference, middle, centroid = places.values()
    peak = np.array(np.unravel_index(image.argmax(), image.shape))[::-1] + 1
    is_inside = np.all(abs(reference - middle) <= np.array(image.shape[::-1]) / 2)
    is_near = np.hypot(*(peak - reference)) <= 3 + np.hypot(*(peak - middle))
    if "RA_NOM" in header or str(header.get("TELESCOP")).upper() == "CHANDRA":
        is_near = np.hypot(*(centroid - reference)) < 1  # CRPIX is then the observation's own
    if is_inside and is_near:
        return reference
    warn(
        f"CRPIX does not mark the source in {name}, so that is taken to be at the centroid, pixel "
        f"({centroid[0]:.1f}, {centroid[1]:.1f}). Give center to be sure."
    )
    return centroid


def _centroid(image: np.ndarray) -> np.ndarray:
    """The centroid of the brightest pixels, which an edge that cuts off the wings does not move."""
    values = np.sort(np.nan_to_num(image).clip(0).ravel())[::-1]
    least = values[np.searchsorted(np.cumsum(values)[:-1], _CORE * values.sum())]
    weights = np.where(image >= least, image, 0) + 1e-300
    return np.array([np.average(a + 1, weights=weights) for a in np.indices(image.shape)[::-1]])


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
    hdu: Hdu, hdus: fits.HDUList, unit: str | None, source: np.ndarray
) -> tuple[Placement, str | None, float]:
    """Where the pixels are, the frame of that if it is on the sky, and a pixel's side."""
    degrees = np.array([_unit(hdu.header, unit, axis).to("deg") for axis in (1, 2)])
    if sky_axes(hdu.header, 2) != [1, 2]:
        matrix = degrees[:, None] * pixel_matrix(hdu.header, hdus.name)

        def on_plane(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return np.tensordot(matrix, np.array([columns, rows]) - source[:, None, None], 1)

        return on_plane, None, float(np.hypot(*matrix[:, 0]))

    wcs = image_wcs(hdu, hdus, [1, 2], unit or "deg")
    keywords = wcs.wcs

    def direction(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        world = wcs.all_pix2world(columns, rows, 1)
        return SPHERE.embed(world[keywords.lng], world[keywords.lat])

    def on_sky(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.array(SPHERE.offsets(direction(*source), direction(columns, rows)))

    frame = frame_name(keywords.lngtyp.strip(), keywords.radesys, keywords.equinox)
    return on_sky, frame, float(np.hypot(*wcs.pixel_scale_matrix[:, 0]))
