"""Irregular bins, each a set of pixels."""

from functools import cached_property

import numpy as np

from ..guards import refuse
from ..types import Numbers, Real, Record
from .bins import Bins, PointBins
from .noise import whole_counts


class LabelBins(PointBins):
    """Bins made of the pixels that share a label, in order of increasing label.

    Args:
        labels: a whole number for each pixel; a negative one leaves the pixel out.
        pixels: the flat, WCS or HEALPix bins that ``labels`` is a map on.
    """

    def __init__(self, labels: Numbers, pixels: Bins) -> None:
        if isinstance(pixels, LabelBins):
            raise ValueError("pixels must be flat, WCS or HEALPix bins")
        labels = whole_counts(pixels._values("labels", labels).reshape(-1))
        refuse("labels", labels, labels != np.round(labels), "whole numbers", "pixel")
        names = np.unique(labels[labels >= 0])
        if names.size == 0:
            raise ValueError("labels is negative everywhere, which leaves no bins")
        self.pixels, self.frame = pixels, pixels.frame
        self._index = np.where(labels >= 0, np.searchsorted(names, labels), -1)
        self._set_shape((names.size,))

    def rebin(self, values: Numbers) -> np.ndarray:
        """A map on the pixels, summed into the bins.

        Args:
            values: in the shape of the pixels.

        Returns:
            One sum for each bin.
        """
        values = self.pixels._values("values", values).reshape(-1)
        return np.bincount(self._index + 1, values, self.n_bins + 1)[1:]

    def locate_points(self, points: np.ndarray) -> np.ndarray:
        pixel = self.pixels.locate_points(points)
        return np.where(pixel >= 0, self._index[pixel], -1)

    def place(self, bins: np.ndarray, u: Real, v: Real) -> np.ndarray:
        raise TypeError("label bins have no simple shape: place points in their pixels")

    def _locate_given(self, points: np.ndarray) -> np.ndarray:
        pixel = self.pixels._locate_given(points)
        return np.where(pixel >= 0, self._index[pixel], -1)

    def locate_nearest(self, points: np.ndarray) -> np.ndarray:
        bins = self.locate_points(points)
        if (outside := bins < 0).any():
            labelled = np.flatnonzero(self._index >= 0)
            bins[outside] = self._index[self.pixels.nearest(points[:, outside], labelled)[0]]
        return bins

    def description(self) -> Record:
        return {**self.pixels.description(), "labels": self._index}

    def difference(self, other: Bins) -> str:
        if not isinstance(other, LabelBins) or not np.array_equal(self._index, other._index):
            return "its labels differ"
        return self.pixels.difference(other.pixels)

    @property
    def middle(self) -> tuple[float, float]:
        return self.pixels.middle

    @property
    def as_pixels(self) -> tuple[Bins, np.ndarray]:
        return self.pixels, self._index

    @cached_property
    def center_points(self) -> np.ndarray:
        sums = np.stack(
            [self.rebin(a * self.pixels.areas.ravel()) for a in self.pixels.center_points]
        )
        return sums / (self.areas if self.frame == "flat" else np.linalg.norm(sums, axis=0))

    @property
    def areas(self) -> np.ndarray:
        """Each bin's solid angle in square degrees."""
        return self.rebin(self.pixels.areas)

    def padded(self, margin: Numbers) -> Bins:
        """The pixels, and enough more to reach ``margin`` degrees past every edge.

        Args:
            margin: in degrees, or a quantity.
        """
        return self.pixels.padded(margin)
