"""A model's data sets, cut down to the few bins that a compression weights."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..inference.target import Compression
from ..likelihood.compressed import MOST_BINS, FluxGrid, WeightedBins
from ..likelihood.likelihood import Source
from ..likelihood.solvers.solution import Estimate
from ..types import Real
from .dataset import Dataset
from .density import Maps

_NO_GRID = 0  # a compression's room is its grids' number of contour nodes, and this if it has none
_SPARE = 1.2  # times the nodes that are needed, so that the next choice of bins is likely to fit
_ROOMS = np.sort(np.outer([2, 3], 2 ** np.arange(7, 20)).ravel())


class WithWholeRate(NamedTuple):
    """A compressed likelihood that is given the rate in every bin, as a field needs them all."""

    likelihood: FluxGrid | WeightedBins
    bins: Array

    def estimate(self, populations: Sequence[Source], rate: Array, cutoff: Real) -> Estimate:
        return self.likelihood.estimate(populations, rate[..., self.bins], cutoff)


def _weighted_bins(
    datasets: Sequence[Dataset], weights: np.ndarray
) -> Iterator[tuple[Dataset, np.ndarray, np.ndarray]]:
    """Each data set with its weighted bins, in order of their counts, and their weights."""
    ends = np.cumsum([dataset.used.size for dataset in datasets])
    for dataset, own in zip(datasets, np.split(weights, ends[:-1]), strict=True):
        places = np.flatnonzero(own) if own.any() else np.zeros(1, int)
        yield dataset, np.argsort(dataset.observed, kind="stable")[places], own[places]


def choices(
    datasets: Sequence[Dataset], weights: np.ndarray, old: Compression | None
) -> list[Compression]:
    """A grid of flux for the images in one band, and then the same bins without one.

    In bands, a spectrum moves ε, so no matrix is constant.
    """
    in_one_band = [(d, bins) for d, bins, _ in _weighted_bins(datasets, weights) if not d.energies]
    needed = max((FluxGrid.n_nodes(d.observed[bins]) for d, bins in in_one_band), default=0)
    rooms = []
    if needed and not (old and old.room == _NO_GRID):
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
        (whole, maps), counts = dataset.arrays, dataset.fitted[..., bins]
        likelihood: FluxGrid | WeightedBins
        if dataset.energies or compression.room == _NO_GRID:
            likelihood = WeightedBins.of(whole, bins, counts, weights)
        else:
            names, places = [term.name for term in dataset.terms if term.form], dataset.used[bins]
            responses = [[one.take(places) for one in dataset.whole_responses(n)] for n in names]
            largest = dataset.observed.max()
            likelihood = FluxGrid.of(responses, counts, weights, largest, compression.room)
            bins = np.resize(bins, MOST_BINS)
        if maps.supports:
            found.append((WithWholeRate(likelihood, jax.device_put(bins)), maps))
        else:
            found.append((likelihood, Maps(jax.device_put(np.asarray(maps.plain)[..., bins]), {})))
    return found
