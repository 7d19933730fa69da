"""How much each pixel of one grid takes from each pixel of another."""

import math
import warnings
from collections.abc import Iterator

import numpy as np
from astropy import units
from astropy_healpix import bilinear_interpolation_weights
from scipy import sparse

from .. import guards
from .bins import Bins, lattice
from .frames import turned
from .healpix import HealpixBins
from .images import Grid, WCSBins
from .spaces import SPHERE

# Of each plane in each new pixel, and the share that is covered.
Means = tuple[np.ndarray, np.ndarray]

_BUDGET, _FEWEST, _MOST = 6e6, 8, 610  # points in all, and in each of the finer pixels
_CHUNK = 2**19  # points at a time, to bound the memory
_BALANCING = 20  # rounds, after which the overlaps add up to each pixel's area
_LEAST_SIDE = 0.1 / 3600  # degrees: reproject loses precision on pixels half as large
_LOST = 1e-3  # of a pixel's area


def interpolated(flat: np.ndarray, old: Grid | HealpixBins, new: Bins) -> Means:
    """Interpolate a smooth map, whose planes are the rows of ``flat``, onto new pixels."""
    weights, cover = _interpolation(old, new, np.isfinite(flat).all(axis=0))
    return _weighted(weights, flat), cover


def by_area(flat: np.ndarray, old: Bins, new: Bins, near: np.ndarray) -> Means:
    """Of a map that is constant in each pixel. Only those that are ``near`` matter."""
    if not near.size:
        return np.zeros((len(flat), new.n_bins)), np.zeros(new.n_bins)
    if (exact := _exact_overlaps(flat, old, new, near)) is not None:
        return exact
    weights = _overlaps(old, new, near) @ sparse.diags_array(1.0 * np.isfinite(flat).all(axis=0))
    return _weighted(weights, flat), weights.sum(axis=1) / np.maximum(new.areas.ravel(), 1e-300)


def covered_share(old: Bins, new: Bins, known: np.ndarray) -> np.ndarray:
    """How much of each new pixel lies in old ones that are ``known``, from points across it."""
    each, shares = np.clip(_BUDGET / new.n_bins, _FEWEST, _MOST), []
    for _, points in _samples(new, np.arange(new.n_bins), each, old.frame):
        own = old.locate_points(points)
        shares.append(((own >= 0) & known[own]).mean(axis=1))
    return np.concatenate(shares)


def _weighted(weights: sparse.csr_array, flat: np.ndarray) -> np.ndarray:
    used = np.unique(weights.indices[weights.data > 0])
    sums = weights[:, used] @ flat[:, used].T
    return sums.T / np.maximum(weights.sum(axis=1), 1e-300)


def pixel_area(bins: Bins) -> float:
    """A typical one, in square degrees."""
    if isinstance(bins, WCSBins):  # without measuring millions of them
        return float(abs(np.linalg.det(bins.wcs.pixel_scale_matrix)))
    return float(np.median(bins.areas))


def near_to(bins: Bins, other: Bins) -> np.ndarray:
    """The pixels of ``bins`` that may overlap ``other``: those that reach a disc about it."""
    theirs = turned(other.center_points, other.frame, bins.frame)
    theirs = theirs[:, np.isfinite(theirs[0])]
    middle = theirs.mean(axis=1, keepdims=True)
    sides = 3 * (math.sqrt(other.areas.max()) + math.sqrt(bins.areas.max()))
    reach = np.linalg.norm(theirs - middle, axis=0).max()
    reach += sides if bins.frame == "flat" else np.radians(sides)
    return np.flatnonzero(np.linalg.norm(bins.center_points - middle, axis=0) <= reach)


def _samples(
    bins: Bins, pixels: np.ndarray, each: float, frame: str
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A few pixels at a time, and even points across each, in ``frame``."""
    u, v = lattice(each)
    for part in np.array_split(pixels, pixels.size * u.size // _CHUNK + 1):
        yield part, turned(bins.place(part[:, None], u, v), bins.frame, frame)


def _interpolation(
    old: Grid | HealpixBins, new: Bins, known: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """Bilinear weights, averaged over each new pixel; and the share of it that is covered."""
    ratio = pixel_area(new) / pixel_area(old)
    each = 1 if ratio < 1 / 9 else max(min(4 * ratio, 4 * _BUDGET / new.n_bins), 5)
    rows, cover = [], []
    for part, points in _samples(new, np.arange(new.n_bins), each, old.frame):
        own = old.locate_points(points)
        inside = (own >= 0) & known[own]
        columns, weights = _neighbours(old, np.where(inside, points, 1 / np.sqrt(3)))
        weights = weights * inside * known[columns]
        weights /= np.maximum(weights.sum(axis=0), 1e-300)
        row = np.broadcast_to(np.arange(part.size)[:, None], columns.shape)
        entries = weights.ravel(), (row.ravel(), columns.ravel())
        rows.append(sparse.coo_array(entries, shape=(part.size, old.n_bins)).tocsr())
        cover.append(inside.mean(axis=1))
    return sparse.vstack(rows, "csr"), np.concatenate(cover)


def _neighbours(bins: Grid | HealpixBins, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The four pixels about each point, and their weights, along a first axis."""
    if isinstance(bins, HealpixBins):
        longitude, latitude = (a * units.deg for a in SPHERE.coordinates(points))
        return bilinear_interpolation_weights(longitude, latitude, bins.nside, bins.order)
    pairs = []
    for place, side in zip(bins.to_pixel(points), bins.shape[::-1], strict=True):
        place = (np.nan_to_num(place) - 0.5).clip(0, side - 1)
        first = place.astype(int)
        pairs.append(
            [(first, 1 - (place - first)), (np.minimum(first + 1, side - 1), place - first)]
        )
    corners = [
        (row * bins.shape[1] + column, a * b) for column, a in pairs[0] for row, b in pairs[1]
    ]
    pixels, weights = zip(*corners, strict=True)
    return np.array(pixels), np.array(weights)


def _exact_overlaps(flat: np.ndarray, old: Bins, new: Bins, near: np.ndarray) -> Means | None:
    """Regrid between two images by reproject's exact overlaps; None where those are wrong.

    It takes ecliptic axes for equatorial ones, and can drop an overlap where two edges coincide.
    """
    if not (isinstance(old, WCSBins) and isinstance(new, WCSBins)):
        return None
    if "ecliptic" in old.frame + new.frame or min(map(pixel_area, (old, new))) < _LEAST_SIDE**2:
        return None
    reproject = guards.import_extra("reproject")
    box = tuple(slice(a.min(), a.max() + 1) for a in np.divmod(near, old.shape[1]))
    planes = flat.reshape(-1, *old.shape)[:, *box]
    known = np.isfinite(planes).all(axis=0)
    with warnings.catch_warnings(action="ignore"):
        sums, footprint = reproject.reproject_exact(
            (np.array([known, *np.where(known, planes, 0.0)], float), old.wcs[box]),
            new.wcs,
            shape_out=(len(flat) + 1, *new.shape),
        )
    corners = new.place(np.arange(new.n_bins)[:, None], *new._outline.clip(_LOST, 1 - _LOST))
    is_inside = (old.locate_points(turned(corners, new.frame, old.frame)) >= 0).all(axis=1)
    if not np.all(abs(footprint[0].ravel()[is_inside] - 1) < 5 * _LOST):
        return None
    share, *sums = np.nan_to_num(sums).reshape(len(sums), -1)
    return np.array(sums) / np.maximum(share, 1e-300), share * footprint[0].ravel()


def _overlaps(old: Bins, new: Bins, near: np.ndarray) -> sparse.csr_array:
    """The area that each new pixel shares with each old one, from points across the finer."""
    old_is_finer = pixel_area(old) < pixel_area(new)
    fine, coarse = (old, new) if old_is_finer else (new, old)
    pixels = near if old_is_finer else near_to(new, old)
    nested = (
        isinstance(old, HealpixBins) and isinstance(new, HealpixBins) and old.frame == new.frame
    )
    each = 1 if nested else np.clip(_BUDGET / max(pixels.size, 1), _FEWEST, _MOST)
    shared = sparse.csr_array((fine.n_bins, coarse.n_bins))
    for part, points in _samples(fine, pixels, each, coarse.frame):
        other = coarse.locate_points(points)
        own = np.broadcast_to(part[:, None], other.shape)[other >= 0]
        entries = fine.areas.ravel()[own] / other.shape[1], (own, other[other >= 0])
        shared += sparse.coo_array(entries, shape=shared.shape).tocsr()
    shared = _balanced(shared, fine, coarse)
    return (shared.T if old_is_finer else shared).tocsr()


def _balanced(shared: sparse.csr_array, fine: Bins, coarse: Bins) -> sparse.csr_array:
    """Points give a coarse pixel's area only roughly, so scale the overlaps until both add up."""
    fine_areas, areas = shared.sum(axis=1), shared.sum(axis=0)
    touched = np.flatnonzero(areas)
    outline = turned(coarse.place(touched[:, None], *coarse._outline), coarse.frame, fine.frame)
    whole = touched[(fine.locate_points(outline) >= 0).all(axis=1)]
    areas[whole] = coarse.areas.ravel()[whole]
    rows, columns = np.ones(fine.n_bins), np.ones(coarse.n_bins)
    for _ in range(_BALANCING):
        columns = areas / np.maximum(shared.T @ rows, 1e-300)
        rows = fine_areas / np.maximum(shared @ columns, 1e-300)
    return sparse.diags_array(rows) @ shared @ sparse.diags_array(columns)
