"""A grid that goes on past an image's edges by an exact margin."""

from functools import cached_property

import numpy as np

from ..types import Real, Record
from .bins import Bins, PointBins
from .images import WHOLE_PIXEL, Grid


class TrimmedGrid(PointBins):
    """A grid with ``trim`` = (columns, rows) of pixels, which need not be whole, cut off each side.

    The outer bins keep their numbers, and are narrower.
    """

    def __init__(self, grid: Grid, trim: np.ndarray) -> None:
        self.grid, self.trim = grid, trim
        self.shape, self.frame = grid.shape, grid.frame

    def _spans(self, bins: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Where each bin starts and how wide it is, in pixels along x and along y."""
        spans = []
        indices = np.divmod(bins, self.shape[1])[::-1]
        for index, side, trim in zip(indices, self.shape[::-1], self.trim, strict=True):
            start, end = (np.clip(index + step, trim, side - trim) for step in (0, 1))
            spans.append((start, end - start))
        return spans

    def place(self, bins: np.ndarray, u: Real, v: Real) -> np.ndarray:
        (left, width), (bottom, height) = self._spans(bins)
        return self.grid._from_pixel(*np.broadcast_arrays(left + u * width, bottom + v * height))

    def locate_points(self, points: np.ndarray) -> np.ndarray:
        axes = zip(self.grid.to_pixel(points), self.shape[::-1], self.trim, strict=True)
        inside = [(place >= trim) & (place < side - trim) for place, side, trim in axes]
        return np.where(inside[0] & inside[1], self.grid.locate_points(points), -1)

    def description(self) -> Record:
        return {**self.grid.description(), "kind": "trimmed", "trim": self.trim}

    @cached_property
    def kept(self) -> np.ndarray:
        """The share of each of the grid's pixels that is left."""
        (_, width), (_, height) = self._spans(np.arange(self.n_bins))
        return (width * height).reshape(self.shape)

    @property
    def areas(self) -> np.ndarray:
        """Each bin's solid angle in square degrees."""
        return self.grid.areas * self.kept


def with_margin(image: Grid, margin: np.ndarray) -> Bins:
    """The image's bins, and more out to exactly ``margin`` degrees, as measured at its middle."""
    if not margin.any():
        return image
    pixels = margin / image.sides  # along x and along y
    padded = image.padded(pixels.max() * image.sides.min())
    trim = (padded.shape[0] - image.shape[0]) / 2 - pixels
    return padded if (trim <= WHOLE_PIXEL).all() else TrimmedGrid(padded, trim.clip(0))
