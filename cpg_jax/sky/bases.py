"""Smooth functions on some bins, whose sum with standard normal weights has unit variance.

Each is an explicit formula, and no eigenvector, so stored weights mean the same on every machine.
"""

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from .. import machine
from .bins import Bins

MOST_FUNCTIONS = 2025  # the harmonics up to ℓ = 44
_KEPT_WITHIN = 0.97  # scales from a bin; not round, so that no row of a lattice lies just there
_COPIES = 4  # of a basis, while it is made and used


def bumps(bins: Bins, used: np.ndarray, scale: float) -> np.ndarray:
    """Gaussians ``scale`` degrees apart, whose sum has about the correlation exp(-d² / 2 scale²).

    The shape is (functions, used bins).
    """
    points = bins.center_points[:, used]
    if not np.isfinite(points).all():
        raise ValueError("some unmasked bins are centred off the sky: mask them")
    centers = bins.space.embed(*_lattice_about(*bins.space.coordinates(points), scale, bins.frame))
    gaps = bins.space.arc(KDTree(points.T).query(centers.T)[0])
    centers = centers[:, gaps <= max(_KEPT_WITHIN * scale, gaps.min())]
    _require_room(centers.shape[1], used.size, "Raise its scale.")
    distances = [bins.space.arc(np.linalg.norm(points - c[:, None], axis=0)) for c in centers.T]
    heights = np.exp(-((np.array(distances) / scale) ** 2))
    return heights / np.linalg.norm(heights, axis=0)


def _lattice_about(x: np.ndarray, y: np.ndarray, step: float, frame: str) -> np.ndarray:
    """The corners of the cells that hold these positions. On the sphere, rows are parallels."""
    corners = np.array([[0], [1]])
    if frame != "flat":
        step = 90 / np.ceil(90 / step)
    rows = (np.floor(y / step) + corners).ravel()
    spacings, turn = np.full(rows.size, step), np.inf
    if frame != "flat":
        rows = rows.clip(-round(90 / step), round(90 / step))
        turn = np.maximum(np.round(360 * np.cos(np.radians(rows * step)) / step + 0.01), 1)
        spacings = 360 / turn
    columns = np.floor(np.tile(x, 2) / spacings) + corners
    columns = columns if frame == "flat" else columns % turn
    return np.unique([np.tile(rows * step, 2), (columns * spacings).ravel()], axis=1)[::-1]


def harmonics(bins: Bins, used: np.ndarray, l_max: int) -> np.ndarray:
    """The real spherical harmonics for ℓ from 1 to ``l_max``, each with m from -ℓ to ℓ.

    Flat bins' x and y are taken as longitude and latitude. The shape is (functions, used bins).
    """
    number = (l_max + 1) ** 2 - 1
    _require_room(number, used.size, "Lower l_max. On a small image, use a Gaussian field.")
    lon, lat = (np.radians(a.ravel()[used]) for a in bins.centers)
    if not np.isfinite(lon + lat).all():
        raise ValueError("some unmasked bins are centred off the sky: mask them")
    rows = []
    for degree in range(1, l_max + 1):
        for m in range(-degree, degree + 1):
            log_ratio = special.gammaln(degree - abs(m) + 1) - special.gammaln(degree + abs(m) + 1)
            norm = (-1) ** m * np.sqrt((2 * degree + 1) * (2 if m else 1) / number)
            wave = np.cos(m * lon) if m >= 0 else np.sin(-m * lon)
            legendre = special.lpmv(abs(m), degree, np.sin(lat)) * np.exp(log_ratio / 2)
            rows.append(norm * legendre * wave)
    return np.array(rows)


def _require_room(number: int, n_bins: int, remedy: str) -> None:
    if number > MOST_FUNCTIONS:
        raise ValueError(
            f"it would have {number:,} coefficients, over the limit of {MOST_FUNCTIONS:,}. {remedy}"
        )
    machine.require_memory(8 * _COPIES * number * n_bins, "This field", remedy)
