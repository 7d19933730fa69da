"""A model's data sets, cut down to the few bins that a compression weights."""

from collections.abc import Iterator, Sequence
from typing import Any, cast

import jax
import numpy as np

from ..inference.target import Compression
from ..likelihood.banded_response import BandedResponse
from ..likelihood.colour_grid import ColourGrid
from ..likelihood.compressed import FewBins, WeightedBins, WithWholeRate
from ..likelihood.flux_grid import MOST_BINS, BinContours, FluxGrid
from .dataset import Dataset
from .density import Maps

_NO_GRID = 0  # a compression's room is its grids' number of contour nodes, and this if it has none
_SPARE = 1.2  # times the nodes that are needed, so that the next choice of bins is likely to fit
_ROOMS = np.sort(np.outer([2, 3], 2 ** np.arange(7, 20)).ravel())


def _weighted_bins(
    datasets: Sequence[Dataset], weights: np.ndarray
) -> Iterator[tuple[Dataset, np.ndarray, np.ndarray]]:
    """Each data set with its weighted bins, in order of their counts, and their weights."""
    ends = np.cumsum([dataset.used.size for dataset in datasets])
    for dataset, own in zip(datasets, np.split(weights, ends[:-1]), strict=True):
        places = np.flatnonzero(own) if own.any() else np.zeros(1, int)
        yield dataset, np.argsort(dataset.totals, kind="stable")[places], own[places]


def choices(
    datasets: Sequence[Dataset], weights: np.ndarray, old: Compression | None
) -> list[Compression]:
    """A grid of flux, and then the same bins without one."""
    parts = _weighted_bins(datasets, weights)
    needed = max(BinContours.n_nodes(dataset.totals[bins]) for dataset, bins, _ in parts)
    rooms = []
    if np.count_nonzero(weights) <= MOST_BINS:
        rooms.append(
            old.room if old and old.room >= needed else _ROOMS[_SPARE * needed <= _ROOMS][0]
        )
    if not any(dataset.arrays.likelihood.route.has_outliers for dataset in datasets):
        rooms.append(_NO_GRID)  # whose bins would not be thinned, and so could take minutes
    return [Compression(weights, int(room)) for room in rooms]


def arrays(datasets: Sequence[Dataset], compression: Compression) -> list[Any]:
    """For each data set, what takes the place of its ``Arrays``."""
    found: list[Any] = []
    for dataset, bins, weights in _weighted_bins(datasets, compression.weights):
        likelihood = _few_bins(dataset, bins, weights, compression.room)
        _, maps, power = dataset.arrays
        bins = bins if compression.room == _NO_GRID else np.resize(bins, MOST_BINS)
        if maps.supports:
            found.append((WithWholeRate(likelihood, jax.device_put(bins)), maps, power))
        else:
            plain = jax.device_put(np.asarray(maps.plain)[..., bins])
            found.append((likelihood, Maps(plain, {}), power))
    return found


def _few_bins(dataset: Dataset, bins: np.ndarray, weights: np.ndarray, room: int) -> FewBins:
    counts = dataset.in_windows(dataset.fitted)[..., bins]
    if room == _NO_GRID:
        return WeightedBins.of(dataset.arrays.likelihood, bins, counts, weights)
    names = [term.name for term in dataset.terms if term.form]
    responses = [[one.take(bins) for one in dataset.responses_in_windows(name)] for name in names]
    rest = counts, weights, dataset.totals, room
    if dataset.energies:
        return ColourGrid.of([cast(BandedResponse, one) for own in responses for one in own], *rest)
    return FluxGrid.of(responses, *rest)
