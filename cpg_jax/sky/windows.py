"""Overlapping bins: a window of width × width bins at each bin of an image.

A source on a bin's corner is split four ways and looks like background, but some window holds it
whole. Each window's probability is exact, and calibration allows for what they share.

Counts at one width cannot tell a wide PSF from faint sources. In ``MIXED`` windows every other one
is its bin alone and the rest are 2 × 2, and the two widths together measure the PSF.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Final, Literal, Self

import numpy as np
from astropy_healpix.core import neighbours
from scipy import sparse

from .. import guards
from .bins import Bins
from .frames import is_convertible, turned
from .healpix import HealpixBins
from .images import Grid

Width = int | Literal["mixed"]

MIXED: Final = "mixed"
WIDEST = 4  # past which the cost grows, as its square, and the errors hardly fall
_WEST = 0.9  # of the north, in the way that windows reach: no image is likely to lie square to it
_NORTH_WEST, _NORTH_EAST = 2, 4  # of a HEALPix pixel's neighbours: those along its two axes


def checked_width(width: object) -> Width:
    if isinstance(width, str) and width == MIXED:
        return MIXED
    if (whole := guards.whole_number("window", width)) > WIDEST:
        raise ValueError(f"window must be at most {WIDEST}, not {whole}: use larger bins")
    return whole


def has_neighbours(bins: Bins | None) -> bool:
    return isinstance(bins, Grid | HealpixBins)


def _upright(bins: Grid) -> tuple[slice, ...]:
    """Reverses each axis that runs to the south-east, so that the same sky has the same windows
    however its image is stored."""
    if not is_convertible(bins.frame):
        return np.s_[:, :]
    points = bins.center_points.reshape(3, *bins.shape)
    row, column = ((side - 1) // 2 for side in bins.shape)
    middle = points[:, row : bins.shape[0] - row, column : bins.shape[1] - column].mean(axis=(1, 2))
    pole = turned(np.array([[0.0], [0.0], [1.0]]), "equatorial", bins.frame)[:, 0]
    way = pole - (pole @ middle) * middle - _WEST * np.cross(pole, middle)
    steps = np.diff(points[:, row : row + 2, column]), np.diff(points[:, row, column : column + 2])
    return tuple(slice(None, None, -1 if way @ step.sum(axis=1) < 0 else 1) for step in steps)


def _on_a_grid(bins: Grid, steps: list[tuple[int, ...]]) -> np.ndarray:
    (rows, columns), width, turn = bins.shape, steps[-1][0] + 1, _upright(bins)
    numbers = np.pad(
        np.arange(bins.n_bins).reshape(bins.shape)[turn], (0, width), constant_values=-1
    )
    return np.array([numbers[i : i + rows, j : j + columns][turn].ravel() for i, j in steps])


def _on_healpix(bins: HealpixBins, steps: list[tuple[int, ...]]) -> np.ndarray:
    """Where the base pixels meet, two ways can lead to one pixel, which is then counted once."""
    with np.errstate(invalid="ignore"):  # at the few corners that have seven neighbours
        beside = neighbours(np.arange(bins.n_bins), bins.nside, order=bins.order)
    found: list[np.ndarray] = []
    for i, j in steps:
        here = np.arange(bins.n_bins)
        for way in [_NORTH_WEST] * i + [_NORTH_EAST] * j:
            here = beside[way, here]
        found.append(np.where(np.any([here == other for other in found], axis=0), -1, here))
    return np.array(found)


@dataclass(frozen=True, eq=False)
class Windows:
    """One for each of some bins, which are numbered from 0.

    Attributes:
        width: in bins.
        members: the bins of each, shape (width², bins), with -1 for any that it lacks.
    """

    width: Width
    members: np.ndarray

    @classmethod
    def on(cls, bins: Bins | None, width: Width, used: np.ndarray) -> Self:
        """For the ``used`` bins, given by their flat places. A window has only those."""
        steps = list(itertools.product(range(2 if width == MIXED else width), repeat=2))
        if isinstance(bins, Grid):
            members = _on_a_grid(bins, steps)
        elif isinstance(bins, HealpixBins):
            members = _on_healpix(bins, steps)
        else:
            raise ValueError("a window needs flat, WCS or HEALPix bins, whose neighbours are known")
        if width == MIXED:
            turn = _upright(bins) if isinstance(bins, Grid) else ()
            members[1:, np.indices(bins.shape).sum(axis=0)[turn].ravel() % 2 == 1] = -1
        number = np.full(bins.n_bins + 1, -1)
        number[used] = np.arange(used.size)
        return cls(width, number[members[:, used]])

    @property
    def cover(self) -> float:
        """The number of windows that hold a photon, on average and away from any edge."""
        return 2.5 if self.width == MIXED else float(len(self.members))

    def emptied(self, which: np.ndarray) -> Self:
        """A window with no bins has no counts and no light, and so adds nothing to ln L."""
        return type(self)(self.width, np.where(which, -1, self.members))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """One where the bin of the row is in the window of the column."""
        place, window = np.nonzero(self.members >= 0)
        entries = np.ones(window.size), (self.members[place, window], window)
        return sparse.csr_array(entries, (self.members.shape[1],) * 2)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Values for the bins, on their last axis, added up in each window."""
        padded = np.concatenate([values, np.zeros((*values.shape[:-1], 1), values.dtype)], axis=-1)
        return sum((padded[..., own] for own in self.members[1:]), padded[..., self.members[0]])
