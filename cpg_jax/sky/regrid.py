"""Bringing a map to other pixels, in any frame."""

import numpy as np
from scipy.ndimage import distance_transform_edt

from .. import guards
from ..types import Numbers
from .bins import Bins
from .frames import is_convertible
from .healpix import HealpixBins
from .images import Grid, WCSBins
from .maps import Mask, SkyMap, adopted, adopted_mask, bins_of
from .noise import nothing_in
from .overlaps import by_area, covered_share, interpolated, near_to, pixel_area
from .units import per_square_degree

COVERED = 0.9  # of a pixel, that a map must cover to give it a value
_TOUCHED = 0.01  # of a pixel: a mask that excludes this much excludes it all
_NO_LIGHT, _FARTHEST = 0.01, 10  # of a template's light; and times its own width
_UNEVEN = 1.05  # the ratio of pixels' areas past which a share differs from a density


def regrid(
    values: SkyMap, bins: Bins, conserve: str | None = None, mask: Numbers | None = None
) -> SkyMap:
    """A map on other bins, which may be in another frame. It is not for counts.

    Args:
        values: a ``SkyMap`` that knows its bins, or a Gammapy ``Map``. What ``read_mask`` gives
            stays a mask, and excludes each pixel that it touches.
        bins: to which it is brought.
        conserve: ``"sum"`` for an amount in each pixel, such as expected counts or a share of the
            sources; ``"mean"`` for an exposure, an efficiency or a density. A map whose unit is
            per solid angle keeps its mean.
        mask: true for the bins that the map need not cover. They take the nearest value. Nor
            need a template that fades to nothing at its edges cover them: it is zero beyond.

    Example:
        >>> coarse = cpg.SkyMap(np.full((2, 2), 8.0), cpg.FlatBins(2, 1.0))
        >>> print(cpg.regrid(coarse, cpg.FlatBins(4, 0.5), "sum").values[0].round(6))
        [2. 2. 2. 2.]
    """
    found, bins = adopted(values), bins_of(bins)
    if not isinstance(found, SkyMap):
        raise TypeError("values must be a SkyMap, which says where it lies")
    pixels, old = bins.as_pixels[0], found.known_bins
    if pixels is not bins:
        raise ValueError("regrid a map to the pixels of label bins, and then rebin it")
    is_density = per_square_degree(found.unit) is not None
    if isinstance(found, Mask) or (is_density and conserve is None):
        conserve = "mean"
    if conserve is None:
        raise ValueError(
            f'say what {found.name} should keep: conserve="sum" for an amount in each pixel, or '
            '"mean" for an exposure or a density'
        )
    keeps_sum = guards.one_of("conserve", conserve, ["sum", "mean"]) == "sum" and not is_density
    is_exposure = not (keeps_sum or is_density or isinstance(found, Mask))
    smooth = is_exposure and is_smooth(found.values, old, bins)
    regridder = regridded_light if keeps_sum or is_density else regridded
    planes = regridder(found.values[None].astype(float), old, bins, keeps_sum, smooth, found.name)
    new = covering(planes, bins, mask, found.name)[0]
    if isinstance(found, Mask):
        return Mask(new > _TOUCHED, bins, found.name, found.is_catalogue)
    return found.with_values(new, bins)


def is_smooth(exposure: np.ndarray, old: Bins, new: Bins) -> bool:
    """Whether an exposure is to be interpolated: it has no gaps, and its pixels are the larger."""
    if not pixel_area(old) > _UNEVEN * pixel_area(new):
        return False
    on_sky = _past_the_rim(exposure.reshape(1, -1), old)
    return not np.any(on_sky <= nothing_in(on_sky))


def covering(planes: np.ndarray, bins: Bins, mask: Numbers | None, name: str) -> np.ndarray:
    """The planes, with the nearest value where they have none, which must be under the mask."""
    missing = np.isnan(planes).any(axis=0)
    unused = (
        False if mask is None else guards.as_mask("mask", bins._values("mask", adopted_mask(mask)))
    )
    if (exposed := missing & ~np.asarray(unused) & (bins.areas > 0)).any() or missing.all():
        x, y = (a.flat[exposed.argmax()] for a in bins.centers)
        raise ValueError(
            f"{name} does not cover the region: it has no value for {exposed.sum():,} unmasked "
            f"pixels, such as that at ({x:.4f}, {y:.4f}) in the {bins.frame} frame. Mask them, or "
            "give a wider map"
        )
    flat, holes = planes.reshape(len(planes), -1).copy(), np.flatnonzero(missing)
    if holes.size:
        flat[:, holes] = flat[
            :, bins.nearest(bins.center_points[:, holes], np.flatnonzero(~missing))[0]
        ]
    return flat.reshape(planes.shape)


def regridded(
    planes: np.ndarray, old: Bins, new: Bins, keeps_sum: bool, smooth: bool, name: str
) -> np.ndarray:
    """Planes on the pixels ``new``, with NaN in those that they do not cover.

    A map is constant within each of its pixels, unless it is ``smooth``, and is then interpolated.
    """
    means, cover = regridded_in_part(planes, old, new, keeps_sum, smooth, name)
    return means if means is planes else np.where(cover >= COVERED, means, np.nan)


def regridded_light(
    planes: np.ndarray, old: Bins, new: Bins, keeps_sum: bool, smooth: bool, name: str
) -> np.ndarray:
    """As ``regridded``; but an image that fades to nothing at its edges is zero beyond them.

    It does so if its brightest edge, drawn on far across ``new``, would add next to no light.
    """
    is_image = isinstance(old, Grid) and min(old.shape) > 2 and np.isfinite(planes).all()
    if is_image and new.difference(old):
        edges = planes[:, 0], planes[:, -1], planes[..., 0], planes[..., -1]
        n_pixels = min(new.areas.sum() / pixel_area(old), _FARTHEST**2 * old.n_bins)
        beyond = np.max([abs(edge).mean(axis=1) for edge in edges], axis=0) * n_pixels
        if np.all(beyond <= _NO_LIGHT * planes.sum(axis=(1, 2))):
            means, cover = regridded_in_part(planes, old, new, keeps_sum, False, name)
            return np.nan_to_num(means) * np.minimum(cover, 1)
    return regridded(planes, old, new, keeps_sum, smooth, name)


def regridded_in_part(
    planes: np.ndarray, old: Bins, new: Bins, keeps_sum: bool, smooth: bool, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """As ``regridded``, from whatever part of each pixel is covered; and that share of it."""
    if not new.difference(old):
        return planes, 1.0 * np.isfinite(planes).all(axis=0)
    if old.frame != new.frame and not (is_convertible(old.frame) and is_convertible(new.frame)):
        raise ValueError(f"{name} is in the {old.frame} frame, and the bins are in {new.frame}")
    flat = planes.reshape(len(planes), -1)
    if smooth and isinstance(old, Grid | HealpixBins):
        means, cover = interpolated(_past_the_rim(flat, old), old, new)
    else:
        near, areas = near_to(old, new), old.areas.ravel()
        if keeps_sum and near.size:
            flat = flat / np.maximum(areas, 1e-300)
        means, cover = by_area(filled := _past_the_rim(flat, old), old, new, near)
        if filled is not flat:  # the pixels on its rim have no true area
            cover = covered_share(old, new, np.isfinite(filled).all(axis=0))
    means = means.reshape(len(planes), *new.shape)
    return means * new.areas if keeps_sum else means, cover.reshape(new.shape)


def _past_the_rim(flat: np.ndarray, bins: Bins) -> np.ndarray:
    """In an all-sky image, pixels that reach off the sky hold no true value: take the nearest."""
    if not isinstance(bins, WCSBins):
        return flat
    corners = np.array([0, bins.shape[1] - 1, bins.n_bins - bins.shape[1], bins.n_bins - 1])
    if np.isfinite(bins.place(corners, 0.5, 0.5)).all():
        return flat
    rows, columns = distance_transform_edt(
        bins.areas == 0, return_distances=False, return_indices=True
    )
    return flat[:, (rows * bins.shape[1] + columns).ravel()]


def require_even_pixels(old: Bins, new: Bins, name: str) -> None:
    """On any others, an amount in each pixel and a density are maps of different shapes."""
    if old.frame != new.frame and not (is_convertible(old.frame) and is_convertible(new.frame)):
        return  # which is refused for itself
    areas = old.areas.ravel()[near_to(old, new)]
    if areas.any() and np.divide(*np.quantile(areas[areas > 0], [0.98, 0.02])) > _UNEVEN:
        raise ValueError(
            f'{name} has pixels of unequal area, and no unit: give unit = "1 / sr" if it is a '
            'density, or unit = "1 / pix" if it holds an amount in each pixel'
        )
