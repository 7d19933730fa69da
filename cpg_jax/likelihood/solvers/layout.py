"""Grouping bins by count, so that each is padded to a series near its own length."""

from collections.abc import Sequence

import numpy as np

from ...kernels import thinning
from ...kernels.probability import RECURSION_LIMIT

# (number of bins, series length) for each group, from faint to bright
Layout = tuple[tuple[int, int], ...]

# The rows for counts of 0 and 1, which have a closed form, and the fewest for a solver.
CLOSED, SHORTEST = 2, 8
# The rest are multiples of 8 with no prime factor above 5, which transform quickly.
_SIZES = np.unique(
    [CLOSED, SHORTEST, 16, 24, 72, *(m << shift for m in (32, 40, 48) for shift in range(16))]
)
_SIZES = np.union1d(_SIZES, [m << shift for m in (50, 60) for shift in range(8, 15)])  # memory
TINY = 8  # bins, or fewer, cost nothing beside compiling

# The cost model, in nanoseconds on a CPU. A group's fixed cost also stands for compiling it.
_GROUP_COST, _GROUP_SHARE, _CLOSED_COST = 350_000.0, 0.08, 100_000.0
_IDLE_GROUP_COST, _IDLE_GROUP_SHARE = 4_000_000.0, 0.75
_TABLE_COST = 25.0  # of one row at one node

# Thinning is worth compiling once a count is this large. It is accurate only far out in a tail, so
# it is tried on bins that are bright, and many times the median.
_THINNING_FROM, _LEAST_OUTLIER, _OUTLIER_RATIO = 16_384, 4096, 16
_RECURSION_COST, _RECURSION_GROWTH, _TRANSFORM_COST = 16, 0.17, 48.0  # of one term of one series
_WASTE, _WASTED_TERMS = 4, 2_000_000  # a factor and a number of padded terms, worth one compiling


def _bin_cost(size: np.ndarray) -> np.ndarray:
    return size * np.where(
        size <= RECURSION_LIMIT, _RECURSION_COST + _RECURSION_GROWTH * size, _TRANSFORM_COST
    )


def cost(layout: Layout, n_nodes: int) -> float:
    """The cost of a value and its gradient, in nanoseconds on a CPU."""
    numbers, sizes = np.array(layout).T
    return float(numbers @ _bin_cost(sizes) + _TABLE_COST * n_nodes * sizes[-1])


def is_tiny(counts: np.ndarray) -> bool:
    """Whether compiling is all that these cost, so that many such images should share a layout."""
    return 0 < counts.size <= TINY and counts.max() < 4096


def plan(counts: np.ndarray) -> Layout:
    """The cheapest grouping of ``counts``."""
    if is_tiny(counts):
        return ((counts.size, next(size for size in (64, 512, 4096) if size > counts.max())),)
    sizes, numbers = np.unique(
        _SIZES[np.searchsorted(_SIZES, counts, side="right")], return_counts=True
    )
    return _cheapest(numbers, sizes, _GROUP_COST, _GROUP_SHARE)


def merged(layout: Layout) -> Layout:
    """With fewer groups, for series that seldom run, and so should above all compile quickly."""
    numbers, sizes = np.array(layout, int).reshape(-1, 2).T
    return _cheapest(numbers, sizes, _IDLE_GROUP_COST, _IDLE_GROUP_SHARE)


def _cheapest(numbers: np.ndarray, sizes: np.ndarray, least: float, share: float) -> Layout:
    """By dynamic programming over the series lengths. A group costs a ``share`` of all the work."""
    below, each = np.append(0, np.cumsum(numbers)), _bin_cost(sizes)
    overhead = max(least, share * float(each @ numbers))
    best: list[tuple[float, Layout]] = [(0.0, ())]
    for end, size in enumerate(sizes, start=1):
        members = below[end] - below[:end]
        fixed = _CLOSED_COST if size == CLOSED else overhead
        totals = np.array([total for total, _ in best]) + fixed + members * each[end - 1]
        start = int(totals.argmin())
        best.append((totals[start], (*best[start][1], (int(members[start]), int(size)))))
    return best[-1][1]


def plan_with_outliers(counts: np.ndarray, n_nodes: int) -> tuple[Layout, int]:
    """A layout, and how many of its last groups hold outliers: a few very bright bins, which are
    set apart for thinning if that halves the cost."""
    if n_nodes and counts.max(initial=0) >= _THINNING_FROM:
        ordered, row_cost = np.sort(counts)[::-1], 2 * _TABLE_COST * n_nodes  # out of the cache
        least = max(_LEAST_OUTLIER, _OUTLIER_RATIO * float(np.median(counts)))
        each = thinning.ROWS * row_cost + thinning.LEVELS.size * _bin_cost(thinning.LEVELS[0])
        rest = ordered * row_cost + np.cumsum(_bin_cost(ordered)[::-1])[::-1]
        costs = (each * np.arange(counts.size) + rest)[: np.sum(ordered >= least) + 1]
        if costs.min() < costs[0] / 2:
            n = costs.argmin()
            apart = plan(ordered[:n])
            return plan(ordered[n:]) + apart, len(apart)
    return plan(counts), 0


def slices(groups: Sequence[tuple[int, *tuple[object, ...]]]) -> list[slice]:
    """Each group's part of all the bins, in order of their counts. A group begins with its size."""
    ends = np.cumsum([group[0] for group in groups], dtype=int).tolist()
    return [slice(end - group[0], end) for end, group in zip(ends, groups, strict=True)]


def capacity(layout: Layout) -> np.ndarray:
    """The largest count that each slot can hold."""
    return np.repeat([size - 1 for _, size in layout], [n for n, _ in layout])


def fits(layout: Layout, counts: np.ndarray) -> bool:
    """Whether ``counts``, once sorted, fit the slots."""
    return bool(np.all(np.sort(counts) <= capacity(layout)))


def stretch(layout: Layout, counts: np.ndarray) -> Layout:
    """Double every series until ``counts`` fit, so that many images share a few layouts.

    If that wastes more than compiling would cost, the layout is planned afresh.
    """
    if fits(layout, counts):
        return layout
    while not fits(layout, counts):
        layout = tuple((n, int(np.clip(2 * size, SHORTEST, _SIZES[-1]))) for n, size in layout)
    fresh = plan(counts)
    return (
        fresh if capacity(layout).sum() > _WASTE * capacity(fresh).sum() + _WASTED_TERMS else layout
    )
