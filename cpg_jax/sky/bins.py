"""What every division of the sky into bins provides."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._checks import MAX_BINS, as_floats
from .frames import chosen_frame, convert, from_sky_coord
from .spaces import GALACTIC, PLANE, SPHERE, Plane
from .units import angle, check_latitude, in_unit, is_sky_coord, position

# Degrees within which a bin's centre is on a mask's edge. Rounding moves the centres of one ring or
# row by less, so they all fall on one side.
ON_EDGE = 1e-9


def lattice(at_least: float) -> tuple[np.ndarray, np.ndarray]:
    """A Fibonacci lattice on the unit square, which tiles the plane evenly."""
    step, size = 1, 1
    while size < at_least:
        step, size = size, step + size
    i = np.arange(size)
    return (i + 0.5) / size, (i * step % size + 0.5) / size


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, str) or np.shape(a) != np.shape(b):
        return bool(isinstance(a, str) and a == b)
    return np.allclose(a, b, rtol=1e-10, atol=1e-12)


class Bins:
    """Bins on the sky, numbered in the C order of ``shape``.

    Positions are (x, y) in degrees for flat bins, and (longitude, latitude) in degrees in
    ``frame`` for the others. Galactic longitudes are given from -180 to 180, and others from 0 to
    360. Masks have the shape of the bins and are true where *excluded*.
    """

    shape: tuple[int, ...]
    frame: str = "flat"

    def _set_shape(self, shape: tuple[int, ...]) -> None:
        if math.prod(shape) > MAX_BINS:
            raise ValueError(f"{math.prod(shape):,} bins is over the limit of {MAX_BINS:,}: rebin")
        self.shape = shape

    def _locate(self, points: np.ndarray) -> np.ndarray:
        """The bin of each point, or -1."""
        raise NotImplementedError

    def _place(self, bins: np.ndarray, u: Any, v: Any) -> np.ndarray:
        """The points at (u, v) of the unit square within ``bins``; all three broadcast."""
        raise NotImplementedError

    def _description(self) -> dict[str, Any]:
        """Plain values from which the bins can be built again."""
        raise NotImplementedError

    def _difference(self, other: "Bins") -> str:
        """How ``other`` differs, or an empty string if it is the same bins."""
        mine, theirs = self._description(), other._description()
        if "labels" in theirs:
            return "its bins are a label map"
        for key, value in mine.items():
            if not _same(value, theirs[key]):
                shown = f": {theirs[key]} against {value}" if np.size(value) < 4 else ""
                return f"its {key} differs{shown}"
        return ""

    @property
    def _pixels(self) -> tuple["Bins", np.ndarray]:
        """The four-sided pixels that the bins are made of, and the bin of each, or -1."""
        return self, np.arange(self.n_bins)

    @property
    def _space(self) -> Plane:
        return {"flat": PLANE, "galactic": GALACTIC}.get(self.frame, SPHERE)

    @property
    def n_bins(self) -> int:
        """The number of bins."""
        return math.prod(self.shape)

    @cached_property
    def _centers(self) -> np.ndarray:
        return self._place(np.arange(self.n_bins), 0.5, 0.5)

    @property
    def centers(self) -> tuple[np.ndarray, np.ndarray]:
        """The position of each bin's centre: two arrays of ``shape``."""
        x, y = self._space.coordinates(self._centers)
        return x.reshape(self.shape), y.reshape(self.shape)

    @property
    def areas(self) -> np.ndarray:
        """Each bin's solid angle in square degrees."""
        raise NotImplementedError

    def _radii(self, bins: np.ndarray) -> np.ndarray:
        """Degrees from each bin's centre to its farthest corner."""
        corners = self._place(bins[:, None], np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1]))
        chords = np.linalg.norm(corners - self._centers[:, bins, None], axis=0)
        return self._space.arc(np.nan_to_num(chords).max(axis=1))

    def _nearest(self, points: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the closest of the bins ``among`` and its distance in degrees."""
        among = among[np.isfinite(self._centers[0, among])]
        tree = KDTree(self._centers[:, among].T, balanced_tree=False, compact_nodes=False)
        chord, which = tree.query(np.nan_to_num(np.moveaxis(points, 0, -1)))
        return among[which], self._space.arc(chord)

    def _locate_nearest(self, points: np.ndarray) -> np.ndarray:
        """The bin of each point, or for a point outside them all, one at the nearest edge."""
        bins = self._locate(points)
        if (outside := bins < 0).any():
            bins[outside] = self._nearest(points[:, outside], np.arange(self.n_bins))[0]
        return bins

    def _locate_given(self, points: np.ndarray) -> np.ndarray:
        """``_locate`` for a user's positions, many of which may lie exactly on edges."""
        return self._locate(points)

    def locate(self, x: Any, y: Any = None) -> np.ndarray:
        """The flat index of the bin that holds each position, or -1 outside them all.

        Give x and y in the bins' frame, or one astropy ``SkyCoord`` in any frame.
        """
        if y is None and is_sky_coord(x):
            x, y = from_sky_coord("x", x, self.frame)
        x, y = in_unit("x", x, "deg"), in_unit("y", y, "deg")
        if self.frame != "flat":
            check_latitude("y", y)
        return self._locate_given(self._space.embed(x, y))

    def histogram(self, x: Any, y: Any = None) -> np.ndarray:
        """The image of counts from event positions, given as for ``locate``."""
        bins = self.locate(x, y).reshape(-1)
        return np.bincount(bins[bins >= 0], minlength=self.n_bins).reshape(self.shape)

    def padded(self, margin: Any) -> "Bins":
        """These bins and enough more to reach ``margin`` degrees past every edge."""
        return self

    def mask_ring(self, inner: Any, outer: Any, center: Any = (0.0, 0.0)) -> np.ndarray:
        """A mask that keeps the bins centred ``inner`` to ``outer`` degrees from ``center``.

        ``center`` is in the bins' frame, or is a ``SkyCoord``. Bins on either edge are kept.
        """
        nearest, farthest = angle("inner", inner), angle("outer", outer)
        if nearest > farthest:
            raise ValueError(f"inner ({inner}) must not exceed outer ({outer})")
        origin = self._space.embed(*np.array(position("center", center, self.frame)))
        distance = np.hypot(*self._space.offsets(origin, self._centers)).reshape(self.shape)
        return ~((distance >= nearest - ON_EDGE) & (distance <= farthest + ON_EDGE))

    def mask_disc(self, radius: Any, center: Any = (0.0, 0.0)) -> np.ndarray:
        """A mask that keeps only the bins centred within ``radius`` degrees of ``center``."""
        return self.mask_ring(0.0, angle("radius", radius, positive=True), center)

    def mask_band(
        self, half_width: Any, latitude: Any = 0.0, frame: str | None = None
    ) -> np.ndarray:
        """A mask that excludes the bins centred within ``half_width`` degrees of ``latitude``.

        The latitude is in ``frame``, by default the bins' own. Bins on the edge are excluded.
        """
        frame = self.frame if frame is None else chosen_frame(frame)
        distance = abs(convert(*self.centers, self.frame, frame)[1] - angle("latitude", latitude))
        return distance <= angle("half_width", half_width) + ON_EDGE

    def _shaped(self, name: str, values: np.ndarray) -> np.ndarray:
        """``values``, one per bin, in the shape of the bins."""
        if values.shape not in (self.shape, (self.n_bins,)):
            raise ValueError(f"{name} has shape {values.shape} and the bins have {self.shape}")
        return values.reshape(self.shape)

    def _values(self, name: str, values: Any) -> np.ndarray:
        """An array, or a map that lies on these bins, as floats in their shape."""
        self._require_same(name, values)
        return self._shaped(name, as_floats(name, values))

    def _require_same(self, name: str, values: Any) -> None:
        """Refuse a map that says it lies on other bins."""
        theirs = getattr(values, "bins", None)
        if theirs is not None and (difference := self._difference(theirs)):
            raise ValueError(f"{getattr(values, 'name', name)} lies on other bins: {difference}")

    @property
    def _middle(self) -> tuple[float, float]:
        """Where a telescope points unless it is told."""
        raise ValueError("these bins have no middle to point at: give the instrument pointings")

    def _require_frame(self, name: str, other: "Bins") -> None:
        if other.frame != self.frame:
            raise ValueError(f"{name} is in the {other.frame} frame and the bins in {self.frame}")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, frame={self.frame!r})"
