"""Choosing contours for an image: how to group its bins, and the nodes for each group.

Only speed depends on these choices. Each evaluation bounds its own error.
"""

import math
from typing import NamedTuple

import numpy as np

from ...kernels import panels
from ...kernels.contour import Contour, log_poisson_drop


class ContourGroup(NamedTuple):
    """Bins that share a contour, and the counts that it is meant for."""

    n_bins: int
    low: int
    high: int
    contour: Contour


ContourGroups = tuple[ContourGroup, ...]  # from faint to bright

_HIGHS = np.unique(np.round(2 ** np.arange(2, 16.1, 1 / 3)).astype(int))  # that may end a group
# Past these a contour's matrix takes too long to fill, and too much memory: if it must serve all of
# an image's bins, and if only the brightest, whose contours are short.
MAX_COUNT, MAX_IN_FEW_BINS = 2**15, int(_HIGHS[-1])
_SPREADS = np.array([1.25, 1.5, 1.75, 2, 2.4, 2.8, 3.3, 4, 5, 6, 8])  # T over the largest count
_DAMPINGS = np.arange(4.0, 40.0, 1.0)
_RARER = 0.02  # a bin may be this much less probable than the image's own histogram suggests
_QUANTILES = 100  # that stand for the bulk of the counts
_LEAST_ERROR = 4e-14  # that a contour can reach, as a share of the peak of Poisson(k; X)
_WIDENING = 1.25  # of a group's range at each end, for each level of room for other images

# The cost model, in nanoseconds on a CPU, for a value and its gradient.
_PRODUCT, _ENTRY = 0.08, 0.8  # of a multiply-add, and of reading an entry of the fixed matrix
_TERM, _SOURCE = 14.0, 10.0  # of a term of the sum, and of one row of a population at one ε
_KINK_PANELS = 5  # a population's kinks and integrals cost as much as this many panels
_GROUP_COST, _GROUP_SHARE = 300_000.0, 0.1  # which also stand for compiling it


class _Sky(NamedTuple):
    """A stand-in for a typical bin: the median count, plus sources like the bins' excesses."""

    counts: np.ndarray  # in order
    median: float
    excess: np.ndarray
    number: np.ndarray  # of sources with each excess

    @classmethod
    def of(cls, counts: np.ndarray) -> "_Sky":
        median, n = float(np.median(counts)), counts.size
        ranks = np.unique(np.geomspace(1, (n + 1) / 2, _QUANTILES).astype(int))
        return cls(counts, median, counts[-ranks] - median, np.diff(ranks, prepend=0) / n)

    def psi(self, s: np.ndarray, reach: float) -> np.ndarray:
        seen = np.expm1(-s[..., None] * np.minimum(self.excess, reach))
        return np.where(self.excess < reach, seen, -1.0) @ self.number - s * self.median

    def log_laplace(self, s: np.ndarray) -> np.ndarray:
        """ln E[e^(-sX)] for positive s, which the faintest bins decide."""
        ranks = np.unique(np.geomspace(1, self.counts.size, _QUANTILES // 4).astype(int))
        shares, above = (
            np.diff(ranks, prepend=0) / self.counts.size,
            self.counts[ranks - 1] - self.counts[0],
        )
        return np.log(np.exp(-s[..., None] * above) @ shares) - s * self.counts[0]

    def least_chance(self, count: float) -> float:
        """A low guess at P(count), as a share of the peak of Poisson(count; X)."""
        above = self.counts.size - int(np.searchsorted(self.counts, 0.9 * count))
        return _RARER * max(above, 1) / self.counts.size * min(2 * math.sqrt(2 * np.pi / count), 1)


def where_it_drops(count: int, e_folds: float) -> float:
    """The mean at which Poisson(count; x) is so far below its peak."""
    x = count + e_folds + math.sqrt(2 * count * e_folds)
    for _ in range(5):
        x -= (float(log_poisson_drop(count, x)) - e_folds) / (1 - count / x)
    return x


def _for_largest(sky: _Sky, high: int, tolerance: float) -> tuple[Contour, float]:
    """A whole circle for counts up to ``high``, and how many e-folds errors must be down."""
    floor = max(tolerance * min(sky.least_chance(high), _RARER / sky.counts.size), 2e-14)
    e_folds = min(-math.log(floor / 10), 34.0)
    reach = where_it_drops(high, e_folds)
    whole = Contour(0, 0.0, 0, panels.panels_to(reach))
    periods, tilts = 2 * np.ceil(_SPREADS * reach / 2)[:, None], whole.tilts()

    beyond = np.exp(np.minimum(sky.psi(-tilts, reach) - tilts * periods, 0).min(axis=1))[:, None]
    aliased = 2 * beyond * np.exp(-_DAMPINGS) + np.exp(_DAMPINGS - log_poisson_drop(high, periods))
    sigma = _DAMPINGS / periods
    growth = sky.log_laplace(sigma) - high * np.log1p(-np.minimum(sigma, 0.9))
    errors = aliased + 1.5e-15 * np.exp(np.minimum(growth, 100))
    allowed = max(tolerance * sky.least_chance(high), _LEAST_ERROR)
    enough = (errors.min(axis=1) < allowed) & (
        aliased[np.arange(len(periods)), errors.argmin(1)] < floor
    )
    row = enough.argmax() if enough.any() else -1
    period = int(periods[row, 0])
    damping = float(_DAMPINGS[errors[row].argmin()])
    return Contour(period, damping, period // 2 + 1, whole.n_panels), e_folds


def _from_least(circle: Contour, low: int, e_folds: float) -> Contour:
    """The line that serves counts from ``low`` on, if it is shorter than the circle."""
    sigma = circle.damping / circle.period
    height = math.sqrt(math.exp(min(2 * e_folds / max(low - 1, 1), 10)) - (1 - sigma) ** 2)
    n_nodes = math.ceil(height * circle.period / (2 * np.pi)) + 1
    return circle._replace(n_nodes=min(n_nodes, circle.n_nodes))


def products(contour: Contour, n_bins: int, n_columns: int) -> tuple[int, int]:
    """The multiply-adds if the fixed matrix meets the populations first, and if μ does."""
    n_rows, n_psi = panels.MOMENTS + panels.NODES * contour.n_panels + 1, 2 * contour.n_nodes
    return n_psi * n_columns * (n_rows + n_bins), n_rows * n_bins * (n_columns + n_psi)


def _cost(group: ContourGroup, n_columns: int) -> float:
    entries = 2 * group.contour.n_nodes * panels.NODES * group.contour.n_panels
    multiplying = (
        _PRODUCT * min(products(group.contour, group.n_bins, n_columns)) + _ENTRY * entries
    )
    return multiplying + _TERM * group.contour.n_nodes * group.n_bins


def cost(groups: ContourGroups, n_columns: int, n_nodes: int) -> float:
    """The cost of a value and its gradient, in nanoseconds on a CPU.

    ``n_columns`` are those of μ as it is stored, and ``n_nodes`` the responses' ε nodes.
    """
    rows = panels.NODES * (groups[-1].contour.n_panels + _KINK_PANELS)
    return sum(_cost(group, n_columns) for group in groups) + _SOURCE * n_nodes * rows


def has_a_bin_too_rare(counts: np.ndarray, tolerance: float) -> bool:
    """Whether the brightest of these ordered counts is likely to need the series at the peak."""
    chance = _Sky.of(counts).least_chance(max(counts[-1], 1)) / _RARER
    return tolerance * chance < _LEAST_ERROR


def plan(
    least: np.ndarray, most: np.ndarray, n_columns: int, tolerance: float, skipped: int = 0
) -> ContourGroups:
    """The cheapest groups for images whose counts, in order, lie between these.

    ``tolerance`` is on ln P in an improbable bin. So many of the faintest bins are ``skipped``.
    """
    sky, least, most = _Sky.of(most), least[skipped:], most[skipped:]
    highs = np.unique(_HIGHS[np.searchsorted(_HIGHS, most)]).tolist()
    ends = np.searchsorted(most, highs, side="right").tolist()
    options = []  # for each end, the groups that could end there
    for i, (end, high) in enumerate(zip(ends, highs, strict=True)):
        circle, e_folds = _for_largest(sky, high, tolerance)
        lows = [(end - start, int(least[start])) for start in [0, *ends[:i]]]
        options.append(
            [ContourGroup(n, low, high, _from_least(circle, low, e_folds)) for n, low in lows]
        )

    def cheapest(overhead: float) -> tuple[float, ContourGroups]:
        best: list[tuple[float, ContourGroups]] = [(0.0, ())]
        for last in options:
            totals = [
                (before + overhead + _cost(group, n_columns), (*groups, group))
                for (before, groups), group in zip(best, last, strict=True)
            ]
            best.append(min(totals))
        return best[-1]

    return cheapest(max(_GROUP_COST, _GROUP_SHARE * cheapest(0.0)[0]))[1]


def limits(groups: ContourGroups) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest count that each slot is meant for."""
    numbers = [group.n_bins for group in groups]
    lows = [0 if group.contour.is_circle else group.low for group in groups]
    return np.repeat(lows, numbers), np.repeat([group.high for group in groups], numbers)


def widened(groups: ContourGroups, level: int) -> ContourGroups:
    """With room for other images of the same sky, whose extreme counts vary the most."""
    wider = []
    for i, (n_bins, low, high, contour) in enumerate(groups):
        rise = _WIDENING ** (2 * level - 1 if i == len(groups) - 1 else level)
        fall = _WIDENING**level * (2 if i == 0 else 1)
        period = 2 * math.ceil(rise * contour.period / 2)
        n_nodes = min(math.ceil(contour.n_nodes * rise * math.sqrt(fall)), period // 2 + 1)
        reach = rise * math.exp(panels.edges(contour.n_panels)[-1])
        longer = Contour(period, contour.damping, n_nodes, panels.panels_to(reach))
        wider.append(ContourGroup(n_bins, int(low / fall), int(rise * high), longer))
    return tuple(wider)
