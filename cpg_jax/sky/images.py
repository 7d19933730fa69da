"""Bins in rows and columns: a flat grid, or an image with a FITS WCS."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Self

import numpy as np
from astropy.wcs import WCS

from ..guards import warn, whole_number
from ..types import Numbers, Real, Record
from .bins import Bins, PointBins
from .frames import chosen_frame, frame_name
from .spaces import SPHERE
from .units import Place, angle, position

WHOLE_PIXEL = 1e-3  # of a pixel: a margin this near to a whole number of them is that number
_NUDGE = 1e-6  # of a pixel: more than a round trip through the sky moves a position
_SAME_GRID = 1e-2  # pixels: headers written in single precision differ by less
_STEP = 1e-3  # of a pixel, for differences
_AXES = {  # with the RADESYS
    "galactic": (("GLON", "GLAT"), ""),
    "equatorial": (("RA--", "DEC-"), "ICRS"),
    "ecliptic": (("ELON", "ELAT"), "ICRS"),
    "fk4": (("RA--", "DEC-"), "FK4"),
}


class Grid(PointBins):
    """Bins of ``shape`` (rows, columns). Pixel coordinates run from 0 to n along each edge."""

    def _set_grid(self, shape: Numbers) -> None:
        sides = tuple(shape) if np.ndim(shape) and isinstance(shape, Iterable) else (shape, shape)
        if len(sides) != 2:
            raise ValueError(f"shape must be (rows, columns), not {shape!r}")
        self._set_shape(tuple(whole_number("shape", side) for side in sides))

    @abstractmethod
    def to_pixel(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The column and the row of each point, which need not be in the image.

        :meta private:
        """

    @abstractmethod
    def _from_pixel(self, column: np.ndarray, row: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _regridded(self, start: int, step: float, shape: tuple[int, int]) -> Self:
        """A grid whose corner is at pixel (start, start), with bins ``step`` pixels wide."""

    def _locate_given(self, points: np.ndarray) -> np.ndarray:
        """Events on an edge, as whole sky pixels often are, all go to the bin above it."""
        return self.locate_points(points, _NUDGE)

    def locate_points(self, points: np.ndarray, nudge: float = 0.0) -> np.ndarray:
        column, row = (np.floor(place + nudge) for place in self.to_pixel(points))
        inside = (column >= 0) & (column < self.shape[1]) & (row >= 0) & (row < self.shape[0])
        return np.where(inside, row * self.shape[1] + column, -1).astype(int)

    def locate_nearest(self, points: np.ndarray) -> np.ndarray:
        column, row = (np.nan_to_num(a).clip(-1, 1e9).astype(int) for a in self.to_pixel(points))
        return np.ravel_multi_index((row, column), self.shape, mode="clip")

    def place(self, bins: np.ndarray, u: Real, v: Real) -> np.ndarray:
        row, column = np.divmod(bins, self.shape[1])
        return self._from_pixel(*np.broadcast_arrays(column + u, row + v))

    @property
    def middle(self) -> tuple[float, float]:
        x, y = self.space.coordinates(self._from_pixel(*np.vstack(self.shape[::-1]) / 2))
        return round(float(x[0]), 12), round(float(y[0]), 12)

    @cached_property
    def sides(self) -> np.ndarray:
        """Degrees from one column to the next and from one row to the next, at the middle."""
        around = np.vstack(self.shape[::-1]) / 2 + np.array([[1, -1, 0, 0], [0, 0, 1, -1]]) / 200
        points = self._from_pixel(*around)
        steps = np.array(self.space.offsets(points.mean(axis=1), points))
        steps = 100 * (steps[:, ::2] - steps[:, 1::2])
        if not np.isfinite(steps).all():
            raise ValueError("the middle of the image is off the sky, so it can have no margin")
        return abs(np.linalg.det(steps)) / np.linalg.norm(steps, axis=0)[::-1]

    def padded(self, margin: Numbers) -> Self:
        """These bins and enough more to reach ``margin`` degrees past every edge."""
        margin = angle("margin", margin)
        extra = math.ceil(margin / self.sides.min() - WHOLE_PIXEL) if margin > 0 else 0
        return self._regridded(-extra, 1, (self.shape[0] + 2 * extra, self.shape[1] + 2 * extra))

    def rebinned(self, factor: int) -> Self:
        """Bins of ``factor`` × ``factor`` of these. ``rebin`` sums a map to match.

        The last rows and columns are left out, with a warning, if they fill no bin.
        """
        factor = whole_number("factor", factor)
        (rows, spare_rows), (columns, spare_columns) = (divmod(n, factor) for n in self.shape)
        if not rows * columns:
            raise ValueError(f"the factor {factor} is larger than the shape {self.shape}")
        if spare_rows or spare_columns:
            warn(
                f"The factor {factor} does not divide the shape {self.shape}, so the last "
                f"{spare_rows} row(s) and {spare_columns} column(s) are trimmed."
            )
        return self._regridded(0, factor, (rows, columns))

    def rebin(self, values: Numbers, factor: int) -> np.ndarray:
        """A map on these bins, summed into ``rebinned(factor)``."""
        (rows, columns), factor = self.rebinned(factor).shape, int(factor)
        values = self._values("values", values)[: rows * factor, : columns * factor]
        return values.reshape(rows, factor, columns, factor).sum(axis=(1, 3))

    def divided(self, factor: int) -> Self:
        """Each of these bins as ``factor`` × ``factor`` smaller ones.

        :meta private:
        """
        factor = whole_number("factor", factor)
        return self._regridded(0, 1 / factor, (self.shape[0] * factor, self.shape[1] * factor))


class FlatBins(Grid):
    """Square bins on a flat field, with x growing along columns and y along rows.

    Args:
        shape: (rows, columns), or one number for both.
        bin_size: a bin's side, in degrees.
        center: the (x, y) of the middle of the grid, in degrees.
    """

    def __init__(self, shape: Numbers, bin_size: Numbers, center: Place = (0.0, 0.0)) -> None:
        self._set_grid(shape)
        self.bin_size = angle("bin_size", bin_size, positive=True)
        self.center = position("center", center)
        self._corner = np.array(self.center) - np.array(self.shape[::-1]) * self.bin_size / 2

    def to_pixel(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        column, row = ((points[i] - self._corner[i]) / self.bin_size for i in range(2))
        return column, row

    def _from_pixel(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        return np.stack([self._corner[i] + a * self.bin_size for i, a in enumerate((column, row))])

    def _regridded(self, start: int, step: float, shape: tuple[int, int]) -> Self:
        shift = start + (np.array(shape) * step - self.shape)[::-1] / 2  # of the middle, in pixels
        return type(self)(shape, self.bin_size * step, self.center + shift * self.bin_size)

    def description(self) -> Record:
        return {
            "kind": "flat",
            "shape": self.shape,
            "bin_size": self.bin_size,
            "center": self.center,
        }

    @property
    def areas(self) -> np.ndarray:
        """Each bin's solid angle in square degrees."""
        return np.full(self.shape, self.bin_size**2)


class WCSBins(Grid):
    """The pixels of a FITS image.

    Args:
        wcs: an ``astropy.wcs.WCS`` with celestial axes.
        shape: (rows, columns).

    Attributes:
        physical: the WCS of an X-ray image's physical coordinates, if its file gave them.
    """

    physical: WCS | None = None

    def __init__(self, wcs: WCS, shape: Numbers) -> None:
        if not isinstance(wcs, WCS) or not wcs.has_celestial:
            raise ValueError("wcs must be an astropy WCS with celestial axes")
        self._set_grid(shape)
        self.wcs = wcs.celestial.deepcopy()
        keywords = self.wcs.wcs
        if keywords.has_cd() and keywords.has_pc():
            del keywords.cd  # astropy then goes by PC and CDELT alone
        keywords.set()
        self.wcs.array_shape = self.shape
        self.frame = frame_name(keywords.lngtyp.strip(), keywords.radesys, keywords.equinox)
        self._order = slice(None, None, 1 if self.wcs.wcs.lng == 0 else -1)

    @classmethod
    def about(cls, center: Place, shape: Numbers, bin_size: Numbers, frame: str) -> Self:
        """A grid on the tangent plane, with north up and east to the left.

        Args:
            center: its middle, as degrees in ``frame`` or as a ``SkyCoord``.
            shape: (rows, columns), or one number for both.
            bin_size: a bin's side at the middle, in degrees.
            frame: ``"galactic"``, ``"equatorial"``, ``"ecliptic"`` or ``"fk4"``.
        """
        frame, plane, wcs = chosen_frame(frame), FlatBins(shape, bin_size), WCS(naxis=2)
        axes, wcs.wcs.radesys = _AXES[frame]
        wcs.wcs.ctype = [f"{axis}-TAN" for axis in axes]
        wcs.wcs.crval = position("center", center, frame)
        wcs.wcs.crpix = (np.array(plane.shape[::-1]) + 1) / 2
        wcs.wcs.cdelt = -plane.bin_size, plane.bin_size
        wcs.wcs.lonpole = 180.0  # the default differs at a pole
        return cls(wcs, plane.shape)

    def to_pixel(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wcs = self.wcs.deepcopy()  # wcslib is not safe to share between threads
        world = SPHERE.coordinates(points)[self._order]
        column, row = wcs.all_world2pix(*world, 0, quiet=True)
        return column + 0.5, row + 0.5

    def _from_pixel(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        world = self.wcs.deepcopy().all_pix2world(column - 0.5, row - 0.5, 0)
        return SPHERE.embed(*world[self._order])

    def _regridded(self, start: int, step: float, shape: tuple[int, int]) -> Self:
        if (start, step) == (0, 1):
            return self
        if self.wcs.has_distortion:
            raise ValueError("a WCS with distortion terms cannot be rebinned or padded")
        wcs = self.wcs.deepcopy()
        wcs.wcs.crpix = (wcs.wcs.crpix - 0.5 - start) / step + 0.5
        if wcs.wcs.has_cd():
            wcs.wcs.cd = wcs.wcs.cd * step
        else:
            wcs.wcs.cdelt = wcs.wcs.cdelt * step
        new = type(self)(wcs, shape)
        new.physical = self.physical
        return new

    def description(self) -> Record:
        return {"kind": "wcs", "shape": self.shape, "header": self.wcs.to_header_string(relax=True)}

    def difference(self, other: Bins) -> str:
        if not isinstance(other, WCSBins) or other.shape != self.shape:
            return super().difference(other)
        if other.frame != self.frame:
            return f"its WCS is {other.frame}, not {self.frame}"
        # Not on the very edges, which in an all-sky image are one and the same meridian.
        probes = np.meshgrid(*(np.linspace(0.1, side - 0.1, 7) for side in self.shape[::-1]))
        shift = np.nanmax(abs(np.array(other.to_pixel(self._from_pixel(*probes))) - probes))
        return "" if shift < _SAME_GRID else f"its WCS differs, by up to {shift:.3g} pixels"

    @cached_property
    def areas(self) -> np.ndarray:
        """Each bin's solid angle in square degrees; zero off the sky."""
        bins, nodes = np.arange(self.n_bins), 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
        total = np.zeros(self.n_bins)
        for u, v in zip(np.repeat(nodes, 2), np.tile(nodes, 2), strict=True):
            here = self.place(bins, u, v)
            du, dv = self.place(bins, u + _STEP, v) - here, self.place(bins, u, v + _STEP) - here
            total += np.linalg.norm(np.cross(du, dv, axis=0), axis=0) / (4 * _STEP**2)
        return np.nan_to_num(total * np.degrees(1.0) ** 2).reshape(self.shape)
