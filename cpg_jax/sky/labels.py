"""Irregular bins, each a set of pixels."""

from functools import cached_property
from typing import Any

import numpy as np

from .._checks import refuse
from .bins import Bins
from .noise import whole_counts


class LabelBins(Bins):
    """Bins made of the pixels that share a label, in order of increasing label.

    Args:
        labels: a whole number for each pixel; a negative one leaves the pixel out.
        pixels: the flat, WCS or HEALPix bins that ``labels`` is a map on.
    """

    def __init__(self, labels: Any, pixels: Bins) -> None:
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

    def rebin(self, values: Any) -> np.ndarray:
        """A map on the pixels, summed into the bins."""
        values = self.pixels._values("values", values).reshape(-1)
        return np.bincount(self._index + 1, values, self.n_bins + 1)[1:]

    def _locate(self, points: np.ndarray) -> np.ndarray:
        pixel = self.pixels._locate(points)
        return np.where(pixel >= 0, self._index[pixel], -1)

    def _locate_given(self, points: np.ndarray) -> np.ndarray:
        pixel = self.pixels._locate_given(points)
        return np.where(pixel >= 0, self._index[pixel], -1)

    def _locate_nearest(self, points: np.ndarray) -> np.ndarray:
        bins = self._locate(points)
        if (outside := bins < 0).any():
            labelled = np.flatnonzero(self._index >= 0)
            bins[outside] = self._index[self.pixels._nearest(points[:, outside], labelled)[0]]
        return bins

    def _description(self) -> dict[str, Any]:
        return {**self.pixels._description(), "labels": self._index}

    def _difference(self, other: Bins) -> str:
        if not isinstance(other, LabelBins) or not np.array_equal(self._index, other._index):
            return "its labels differ"
        return self.pixels._difference(other.pixels)

    @property
    def _middle(self) -> tuple[float, float]:
        return self.pixels._middle

    @property
    def _pixels(self) -> tuple[Bins, np.ndarray]:
        return self.pixels, self._index

    @cached_property
    def _centers(self) -> np.ndarray:
        sums = np.stack([self.rebin(a * self.pixels.areas.ravel()) for a in self.pixels._centers])
        return sums / (self.areas if self.frame == "flat" else np.linalg.norm(sums, axis=0))

    @property
    def areas(self) -> np.ndarray:
        """Each bin's solid angle in square degrees."""
        return self.rebin(self.pixels.areas)

    def padded(self, margin: Any) -> Bins:
        """The pixels, and enough more to reach ``margin`` degrees past every edge."""
        return self.pixels.padded(margin)
