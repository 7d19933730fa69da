"""What every division of the sky into bins provides."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..guards import MAX_BINS, as_floats
from ..types import Numbers, Real, Record
from .frames import chosen_frame, convert, from_sky_coord
from .spaces import GALACTIC, PLANE, SPHERE, Plane
from .trial import area_per_square, fault_in
from .units import Place, angle, check_latitude, in_unit, is_sky_coord, position

# Degrees within which a bin's centre is on a mask's edge. Rounding moves the centres of one ring or
# row by less, so they all fall on one side.
ON_EDGE = 1e-9
SQUARE_DEGREES = np.degrees(1.0) ** 2  # in a steradian
_PROBES = 16  # bins whose places describe a user's kind of bins


def lattice(at_least: float) -> tuple[np.ndarray, np.ndarray]:
    """A Fibonacci lattice on the unit square, which tiles the plane evenly."""
    step, size = 1, 1
    while size < at_least:
        step, size = size, step + size
    i = np.arange(size)
    return (i + 0.5) / size, (i * step % size + 0.5) / size


def _same(a: Numbers, b: Numbers) -> bool:
    if isinstance(a, str) or np.shape(a) != np.shape(b):
        return bool(isinstance(a, str) and a == b)
    return np.allclose(a, b, rtol=1e-10, atol=1e-12)


class Bins(ABC):
    """Bins on the sky, numbered in the C order of ``shape``.

    Positions are (x, y) in degrees for flat bins, and (longitude, latitude) in degrees in
    ``frame`` for the others. Galactic longitudes are given from -180 to 180, and others from 0 to
    360. Masks have the shape of the bins and are true where *excluded*.

    To add a kind, set ``shape`` (and ``frame``, unless it is flat), and write ``index`` and
    ``position``, which are tried against each other on first use. Other methods work on
    *points*: arrays whose first axis holds (x, y) on a plane, or a unit vector on the sphere, as
    ``space.embed(x, y)`` makes them.

    Example:
        Three rings of one square degree each:

        >>> class Rings(cpg.Bins):
        ...     shape = (3,)
        ...     def index(self, x, y):
        ...         ring = np.floor(np.pi * (x**2 + y**2))
        ...         return np.where(ring < 3, ring, -1)
        ...     def position(self, bins, u, v):
        ...         radius, bearing = np.sqrt((bins + u) / np.pi), 2 * np.pi * v
        ...         return radius * np.cos(bearing), radius * np.sin(bearing)
        >>> print(Rings().areas.round(2), Rings().locate(0.7, 0.0))
        [1. 1. 1.] 1
    """

    shape: tuple[int, ...]
    frame: str = "flat"
    # The (u, v) at which a bin's extent is measured: all along its sides, which may be curved.
    _outline = np.array([[u, v] for u in range(9) for v in range(9) if 0 in (u % 8, v % 8)]).T / 8

    @abstractmethod
    def index(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The flat number of the bin at each position, or -1: ``locate`` without its checks.

        Args:
            x: x or longitude, in degrees in the bins' frame.
            y: y or latitude, in the same shape.

        Returns:
            Whole numbers in that shape.
        """

    @abstractmethod
    def position(self, bins: np.ndarray, u: Real, v: Real) -> tuple[np.ndarray, np.ndarray]:
        """The (x, y) at (u, v) of the unit square, mapped onto each of ``bins``.

        The arguments broadcast. Equal areas of the square must cover equal areas of a bin, because
        sources are placed by it.

        Args:
            bins: flat bin numbers.
            u: the first coordinate on the unit square, from 0 to 1.
            v: the second.

        Returns:
            x and y in degrees, in the shape that the arguments broadcast to.
        """

    def _set_shape(self, shape: tuple[int, ...]) -> None:
        if math.prod(shape) > MAX_BINS:
            raise ValueError(f"{math.prod(shape):,} bins is over the limit of {MAX_BINS:,}: rebin")
        self.shape = shape

    def locate_points(self, points: np.ndarray) -> np.ndarray:
        """``index`` for points.

        Args:
            points: from ``space.embed``: (x, y) or a unit vector along the first axis.

        Returns:
            The flat number of each point's bin, or -1.
        """
        self._require_sound()
        return self._index_of(points)

    def place(self, bins: np.ndarray, u: Real, v: Real) -> np.ndarray:
        """``position`` as points.

        Args:
            bins: flat bin numbers.
            u: the first coordinate on the unit square, from 0 to 1.
            v: the second.

        Returns:
            Points, with one more axis in front than the arguments have.
        """
        self._require_sound()
        return self._points_at(bins, u, v)

    def _index_of(self, points: np.ndarray) -> np.ndarray:
        known = np.isfinite(points).all(axis=0)
        found = self.index(*self.space.coordinates(np.where(known, points, 0.0)))
        found = np.where(known, found, -1).astype(int)
        if (stray := (found < -1) | (found >= self.n_bins)).any():
            raise ValueError(
                f"{type(self).__name__}.index gave {found[stray].flat[0]}, and there are "
                f"{self.n_bins} bins: give -1 outside them"
            )
        return found

    def _points_at(self, bins: np.ndarray, u: Real, v: Real) -> np.ndarray:
        return self.space.embed(*self.position(*np.broadcast_arrays(bins, u, v)))

    @cached_property
    def _fault(self) -> str:
        return fault_in(self._points_at, self._index_of, self.n_bins, self.frame)

    def _require_sound(self) -> None:
        if self._fault:
            raise ValueError(f"{type(self).__name__} cannot be used as bins: {self._fault}")

    def description(self) -> Record:
        """Plain values by which the bins are known again. The library's own are built from them."""
        some = np.linspace(0, self.n_bins - 1, _PROBES).astype(int)
        probes = self.place(some[:, None], np.array([0.1, 0.8]), np.array([0.3, 0.9]))
        return {"kind": "own", "shape": self.shape, "frame": self.frame, "places": probes.tolist()}

    def difference(self, other: "Bins") -> str:
        """How ``other`` differs, or an empty string if it is the same bins.

        Args:
            other: the bins to compare with.
        """
        return self.difference_from(other.description())

    def difference_from(self, theirs: Record) -> str:
        """``difference`` for the ``description`` of other bins.

        Args:
            theirs: the other bins' ``description()``.
        """
        if "labels" in theirs:
            return "its bins are a label map"
        for key, value in self.description().items():
            if not _same(value, theirs[key]):
                shown = f": {theirs[key]} against {value}" if np.size(value) < 4 else ""
                return f"its {key} differs{shown}"
        return ""

    @property
    def as_pixels(self) -> tuple["Bins", np.ndarray]:
        """The four-sided pixels that the bins are made of, and the bin of each, or -1."""
        return self, np.arange(self.n_bins)

    @property
    def space(self) -> Plane:
        """The plane or the sphere, which converts between positions and points."""
        return {"flat": PLANE, "galactic": GALACTIC}.get(self.frame, SPHERE)

    @property
    def n_bins(self) -> int:
        """The number of bins."""
        return math.prod(self.shape)

    @cached_property
    def center_points(self) -> np.ndarray:
        """The point at the centre of each bin."""
        return self.place(np.arange(self.n_bins), 0.5, 0.5)

    @property
    def centers(self) -> tuple[np.ndarray, np.ndarray]:
        """The position of each bin's centre: two arrays of ``shape``."""
        x, y = self.space.coordinates(self.center_points)
        return x.reshape(self.shape), y.reshape(self.shape)

    @cached_property
    def areas(self) -> np.ndarray:
        """Each bin's solid angle in square degrees; zero off the sky.

        By default it is the Jacobian of ``position``, at four Gauss-Legendre points.
        """
        bins, nodes = np.arange(self.n_bins), 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
        mean = np.mean([area_per_square(self.place, bins, u, v) for u in nodes for v in nodes], 0)
        in_degrees = mean if self.frame == "flat" else mean * SQUARE_DEGREES
        return np.nan_to_num(in_degrees).reshape(self.shape)

    def radii(self, bins: np.ndarray) -> np.ndarray:
        """Degrees from each bin's centre to the farthest part of its outline.

        Args:
            bins: flat bin numbers, of shape (n,).

        Returns:
            Degrees, of shape (n,).
        """
        corners = self.place(bins[:, None], *self._outline)
        chords = np.linalg.norm(corners - self.center_points[:, bins, None], axis=0)
        return self.space.arc(np.nan_to_num(chords).max(axis=1))

    def nearest(self, points: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the closest of the bins ``among`` and its distance in degrees.

        Args:
            points: from ``space.embed``: (x, y) or a unit vector along the first axis.
            among: the flat numbers of the bins to choose from.

        Returns:
            The flat bin numbers, and the distances.
        """
        among = among[np.isfinite(self.center_points[0, among])]
        tree = KDTree(self.center_points[:, among].T, balanced_tree=False, compact_nodes=False)
        chord, which = tree.query(np.nan_to_num(np.moveaxis(points, 0, -1)))
        return among[which], self.space.arc(chord)

    def locate_nearest(self, points: np.ndarray) -> np.ndarray:
        """The bin of each point, or for a point outside them all, one at the nearest edge.

        Args:
            points: from ``space.embed``: (x, y) or a unit vector along the first axis.

        Returns:
            Flat bin numbers.
        """
        bins = self.locate_points(points)
        if (outside := bins < 0).any():
            bins[outside] = self.nearest(points[:, outside], np.arange(self.n_bins))[0]
        return bins

    def _locate_given(self, points: np.ndarray) -> np.ndarray:
        """``locate_points`` for a user's positions, many of which may lie exactly on edges."""
        return self.locate_points(points)

    def locate(self, x: Numbers, y: Numbers | None = None) -> np.ndarray:
        """The flat index of the bin that holds each position, or -1 outside them all.

        Give x and y in the bins' frame, or one astropy ``SkyCoord`` in any frame.

        Args:
            x: x or longitude in degrees, of any shape; or a ``SkyCoord``.
            y: y or latitude in degrees, unless x is a ``SkyCoord``.

        Returns:
            Whole numbers in the shape of the positions.
        """
        if y is None and is_sky_coord(x):
            x, y = from_sky_coord("x", x, self.frame)
        x, y = in_unit("x", x, "deg"), in_unit("y", y, "deg")
        if self.frame != "flat":
            check_latitude("y", y)
        return self._locate_given(self.space.embed(x, y))

    def histogram(self, x: Numbers, y: Numbers | None = None) -> np.ndarray:
        """The image of counts from event positions, given as for ``locate``.

        Args:
            x: x or longitude in degrees; or a ``SkyCoord``.
            y: y or latitude in degrees, unless x is a ``SkyCoord``.

        Returns:
            Whole numbers in the shape of the bins.
        """
        bins = self.locate(x, y).reshape(-1)
        return np.bincount(bins[bins >= 0], minlength=self.n_bins).reshape(self.shape)

    def padded(self, margin: Numbers) -> "Bins":
        """These bins and enough more to reach ``margin`` degrees past every edge.

        Args:
            margin: in degrees, or a quantity.
        """
        return self

    def mask_ring(self, inner: Numbers, outer: Numbers, center: Place = (0.0, 0.0)) -> np.ndarray:
        """A mask that keeps the bins centred ``inner`` to ``outer`` degrees from ``center``.

        ``center`` is in the bins' frame, or is a ``SkyCoord``. Bins on either edge are kept.

        Args:
            inner: the ring's inner radius, in degrees or as a quantity.
            outer: its outer radius.
            center: in degrees in the bins' frame, or a ``SkyCoord``.

        Returns:
            Booleans in the shape of the bins, true where excluded.
        """
        nearest, farthest = angle("inner", inner), angle("outer", outer)
        if nearest > farthest:
            raise ValueError(f"inner ({inner!s}) must not exceed outer ({outer!s})")
        origin = self.space.embed(*np.array(position("center", center, self.frame)))
        distance = np.hypot(*self.space.offsets(origin, self.center_points)).reshape(self.shape)
        return ~((distance >= nearest - ON_EDGE) & (distance <= farthest + ON_EDGE))

    def mask_disc(self, radius: Numbers, center: Place = (0.0, 0.0)) -> np.ndarray:
        """A mask that keeps only the bins centred within ``radius`` degrees of ``center``.

        Args:
            radius: in degrees, or a quantity.
            center: in degrees in the bins' frame, or a ``SkyCoord``.

        Returns:
            Booleans in the shape of the bins, true where excluded.
        """
        return self.mask_ring(0.0, angle("radius", radius, positive=True), center)

    def mask_band(
        self, half_width: Numbers, latitude: Numbers = 0.0, frame: str | None = None
    ) -> np.ndarray:
        """A mask that excludes the bins centred within ``half_width`` degrees of ``latitude``.

        The latitude is in ``frame``, by default the bins' own. Bins on the edge are excluded.

        Args:
            half_width: in degrees, or a quantity.
            latitude: of the strip's middle, in degrees.
            frame: such as ``"galactic"``.

        Returns:
            Booleans in the shape of the bins, true where excluded.
        """
        frame = self.frame if frame is None else chosen_frame(frame)
        distance = abs(convert(*self.centers, self.frame, frame)[1] - angle("latitude", latitude))
        return distance <= angle("half_width", half_width) + ON_EDGE

    def shaped(self, name: str, values: np.ndarray) -> np.ndarray:
        """``values``, one per bin, in the shape of the bins.

        Args:
            name: what an error calls the values.
            values: an array or a map, flat or in the shape of the bins.
        """
        if values.shape not in (self.shape, (self.n_bins,)):
            raise ValueError(f"{name} has shape {values.shape} and the bins have {self.shape}")
        return values.reshape(self.shape)

    def _values(self, name: str, values: Numbers) -> np.ndarray:
        """An array, or a map that lies on these bins, as floats in their shape."""
        self.require_same(name, values)
        return self.shaped(name, as_floats(name, values))

    def require_same(self, name: str, values: object) -> None:
        """Refuse a map that says it lies on other bins.

        Args:
            name: what an error calls the map.
            values: a map, or anything else that may have ``bins``.
        """
        theirs = getattr(values, "bins", None)
        if theirs is not None and (difference := self.difference(theirs)):
            raise ValueError(f"{getattr(values, 'name', name)} lies on other bins: {difference}")

    @property
    def middle(self) -> tuple[float, float]:
        """Where a telescope points unless it is told."""
        raise ValueError("these bins have no middle to point at: give the instrument pointings")

    def require_frame(self, name: str, other: "Bins") -> None:
        """Refuse bins in another frame.

        Args:
            name: what an error calls the thing that lies on them.
            other: the other bins.
        """
        if other.frame != self.frame:
            raise ValueError(f"{name} is in the {other.frame} frame and the bins in {self.frame}")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, frame={self.frame!r})"


class PointBins(Bins):
    """The library's own bins, which work on points and so spare the trigonometry."""

    _outline = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])  # their sides are straight

    @abstractmethod
    def locate_points(self, points: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def place(self, bins: np.ndarray, u: Real, v: Real) -> np.ndarray: ...

    def index(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.locate_points(self.space.embed(x, y))

    def position(self, bins: np.ndarray, u: Real, v: Real) -> tuple[np.ndarray, np.ndarray]:
        return self.space.coordinates(self.place(bins, u, v))
