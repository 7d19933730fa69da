"""A trial of a user's kind of bins, whose slips would otherwise give wrong numbers silently."""

from collections.abc import Callable

import numpy as np

from ..types import Real
from .frames import is_convertible

Placer = Callable[[np.ndarray, Real, Real], np.ndarray]
Locator = Callable[[np.ndarray], np.ndarray]

_TRIED = 200  # bins, evenly spaced from the first to the last
_INSIDE = np.array([[0.1, 0.1, 0.5, 0.9, 0.9], [0.1, 0.9, 0.5, 0.1, 0.9]])  # (u, v)
_OUTSIDE = np.array([[-0.3, 1.3, 0.5, 0.5], [0.5, 0.5, -0.3, 1.3]])
_UNEVEN = 0.05  # by which the density of points may vary within a bin
_MESH = np.linspace(0, 1, 17)  # along each side of a bin, to tell whether a point is in it
_STEP = 1e-4  # of a bin's side, for differences: far above rounding, and far below its curvature


def area_per_square(place: Placer, bins: np.ndarray, u: Real, v: Real) -> np.ndarray:
    """The Jacobian of ``place`` at (u, v): square degrees on a plane, or else steradians."""
    du = place(bins, u + _STEP / 2, v) - place(bins, u - _STEP / 2, v)
    dv = place(bins, u, v + _STEP / 2) - place(bins, u, v - _STEP / 2)
    if len(du) == 2:
        return abs(du[0] * dv[1] - du[1] * dv[0]) / _STEP**2
    return np.linalg.norm(np.cross(du, dv, axis=0), axis=0) / _STEP**2


def fault_in(place: Placer, locate: Locator, n_bins: int, frame: str) -> str:
    """What is wrong with the bins that these functions define; empty if nothing shows."""
    if frame != "flat" and not is_convertible(frame):
        return f'its frame cannot be {frame!r}: use "flat", "galactic", "equatorial" or "ecliptic"'
    bins = np.unique(np.linspace(0, n_bins - 1, _TRIED).astype(int))[:, None]
    points = place(bins, *_INSIDE)
    found = locate(points)
    if (wrong := (found != bins) & np.isfinite(points[0])).any():
        row, column = np.argwhere(wrong)[0]
        return f"index puts a position of bin {bins[row, 0]} in bin {found[row, column]}"
    areas = area_per_square(place, bins, *_INSIDE)
    if (uneven := np.ptp(areas, axis=1) > _UNEVEN * areas.mean(axis=1)).any():
        return (
            f"position is not even over bin {bins[uneven.argmax(), 0]}: equal steps in u and v "
            "must cover equal areas, as those in radius² or sin(latitude) do"
        )
    with np.errstate(invalid="ignore"):  # past a pole or a centre there may be no position
        beyond = place(bins, *_OUTSIDE).reshape(len(points), -1)
    for point, claimed in zip(beyond.T, locate(beyond), strict=True):
        if claimed >= 0 and not _is_near(place, claimed, point):
            return (
                f"index puts a place outside bin {claimed} in it: give -1 outside the bins, and "
                "round down with np.floor"
            )
    return ""


def _is_near(place: Placer, number: np.ndarray, point: np.ndarray) -> bool:
    """Whether the point is in the bin, to within a cell of a mesh over it."""
    mesh = place(number, _MESH[:, None], _MESH)
    cell = sum(np.nanmax(np.linalg.norm(np.diff(mesh, axis=axis), axis=0)) for axis in (1, 2))
    return bool(np.nanmin(np.linalg.norm(mesh - point[:, None, None], axis=0)) <= cell)
