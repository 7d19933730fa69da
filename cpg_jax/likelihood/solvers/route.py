"""Choosing between series and contour sums for an image, and keeping a choice for other images."""

from typing import NamedTuple

import numpy as np

from ...kernels.probability import RECURSION_LIMIT
from ...kernels.trust import TOLERANCE
from . import contour_plan
from . import layout as layouts
from .contour_plan import ContourGroups

# On ln P in an improbable bin: to be trusted, and for a fit, whose bins' errors add up to 1e-6.
_TRUSTED, _FOR_A_FIT = 10 * TOLERANCE, 5e-7
# Trusted sums are compiled beside the series, so they must save this share and these nanoseconds.
_WORTH_SHARE, _WORTH = 0.2, 200_000.0
# A fit's route has series for the faint bins and contour sums for the rest if that saves so much.
_MIXED = 3_000_000.0
_PARTLY = 0.5  # of the series' cost, which is paid if they are needed for a few bins
_LEVELS = 4  # of widening
_WASTE = 4.0  # a factor in time that is worth one compiling


class Task(NamedTuple):
    """What a route is chosen for, besides the counts."""

    columns: int  # of all the responses' μ, as it is stored
    nodes: int  # of their ε
    is_approximate: bool = False  # see Likelihood.approximate
    in_bands: bool = False  # of energy, which thinning does not serve

    @property
    def thinned_nodes(self) -> int:
        return 0 if self.in_bands else self.nodes


class Route(NamedTuple):
    """All that compiled code knows of an image's counts."""

    layout: layouts.Layout  # of the series
    outlying: int = 0  # how many of its last groups hold outliers
    contour_groups: ContourGroups = ()  # of the contour sums, if they are the quicker
    faint: int = 0  # how many of the layout's first groups those leave to the series

    @property
    def n_bins(self) -> int:
        return sum(n for n, _ in self.layout)

    @property
    def n_faint_bins(self) -> int:
        """The number of bins that come before those of the contour sums."""
        return sum(n for n, _ in self.layout[: self.faint])

    @property
    def has_contours(self) -> bool:
        return bool(self.contour_groups)

    @property
    def has_outliers(self) -> bool:
        """Whether a few very bright bins are solved apart from the rest."""
        return self.outlying > 0

    @classmethod
    def quickest(cls, counts: np.ndarray, task: Task) -> "Route":
        layout, outlying = layouts.plan_with_outliers(counts, task.thinned_nodes)
        return cls(layout, outlying) if outlying else cls.padded_for(counts[None], task)

    @classmethod
    def padded_for(cls, images: np.ndarray, task: Task) -> "Route":
        """One route for every row of ``images``, with no outliers."""
        ordered = np.sort(images, axis=1)
        least, most = ordered.min(axis=0), ordered.max(axis=0)
        route = cls._of_one_kind(least, most, task)
        return route._or_mixed(least, most, task) if task.is_approximate else route

    @classmethod
    def _of_one_kind(cls, least: np.ndarray, most: np.ndarray, task: Task) -> "Route":
        """Series for all the bins, or contour sums for all."""
        layout = layouts.plan(most)
        if not (task.nodes and most.size and most[-1] <= contour_plan.MAX_COUNT):
            return cls(layout)
        if layouts.is_tiny(most) and not task.is_approximate:
            return cls(layout)
        series = layouts.cost(layout, task.nodes)
        allowed = (
            series if task.is_approximate else min(series * (1 - _WORTH_SHARE), series - _WORTH)
        )
        tolerance = _FOR_A_FIT if task.is_approximate and not task.in_bands else _TRUSTED
        if np.array_equal(least, most) and contour_plan.has_a_bin_too_rare(most, tolerance):
            allowed -= _PARTLY * series
        if allowed <= 0:
            return cls(layout)
        route = cls(layout, 0, contour_plan.plan(least, most, task.columns, tolerance))
        return route if route.cost(task) < allowed else cls(layout)

    def _or_mixed(self, least: np.ndarray, most: np.ndarray, task: Task) -> "Route":
        """A deep image has many bins with a few counts, for which series are the quicker, and a few
        very bright ones, for which contour sums are."""
        faint = sum(size <= RECURSION_LIMIT for _, size in self.layout)
        allowed = self.cost(task) - _MIXED
        is_possible = task.nodes and not task.in_bands and most[-1] <= contour_plan.MAX_IN_FEW_BINS
        if not (is_possible and allowed > 0 and 0 < faint < len(self.layout)):
            return self
        mixed = self._replace(faint=faint)
        groups = contour_plan.plan(least, most, task.columns, _FOR_A_FIT, mixed.n_faint_bins)
        mixed = mixed._replace(contour_groups=groups)
        return mixed if mixed.cost(task) < allowed else self

    def in_fewer_groups(self) -> "Route":
        """For series that will run too few times to repay much compiling."""
        faint, rest = map(layouts.merged, (self.layout[: self.faint], self.layout[self.faint :]))
        return self._replace(layout=faint + rest, faint=len(faint))

    def fits(self, counts: np.ndarray) -> bool:
        """Whether its series and contours suit the unmasked bins' counts, summed over any bands."""
        counts = np.atleast_2d(counts).sum(axis=0)
        if not layouts.fits(self.layout, counts):
            return False
        if not self.contour_groups:
            return True
        least, most = contour_plan.limits(self.contour_groups)
        ordered = np.sort(counts)[self.n_faint_bins :]
        return bool(np.all((least <= ordered) & (ordered <= most)))

    def cost(self, task: Task) -> float:
        if not self.contour_groups:
            return layouts.cost(self.layout, task.nodes)
        series = layouts.cost(self.layout[: self.faint], task.nodes) if self.faint else 0.0
        return series + contour_plan.cost(self.contour_groups, task.columns, task.nodes)

    def stretched(self, counts: np.ndarray, task: Task) -> "Route":
        """This route if the counts fit it, or else one of a few roomier ones that images share."""
        if not self.outlying and self.fits(counts):
            return self
        if self.outlying or layouts.plan_with_outliers(counts, task.thinned_nodes)[1]:
            return Route.quickest(counts, task)
        for level in range(1, _LEVELS + 1) if self.contour_groups and not self.faint else ():
            contour_groups = contour_plan.widened(self.contour_groups, level)
            roomier = Route(layouts.plan(contour_plan.limits(contour_groups)[1]), 0, contour_groups)
            if roomier.fits(counts) and roomier.cost(task) < _WASTE * self.cost(task):
                return roomier
        if task.is_approximate:  # a fit repays the compiling
            return Route.quickest(counts, task)
        return Route(layouts.stretch(self.layout, counts))
