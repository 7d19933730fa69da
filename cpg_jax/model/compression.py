"""A model's data sets, cut down to the few bins that a compression weights."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from ..inference.compression import positive_weights, weigher
from ..inference.target import Compression, Sample, Target
from ..likelihood.banded_response import BandedResponse
from ..likelihood.colour_grid import ColourGrid
from ..likelihood.compressed import WeightedBins, WithWholeRate
from ..likelihood.flux_grid import MOST_BINS, BinContours, FluxGrid
from ..likelihood.rate_expansion import Coefficients, RateExpansion
from .dataset import Dataset
from .density import Density, Maps

_NO_GRID = 0  # a compression's room is its grids' number of contour nodes, and this if it has none
_SPARE = 1.2  # times the nodes that are needed, so that the next choice of bins is likely to fit
_ROOMS = np.sort(np.outer([2, 3], 2 ** np.arange(7, 20)).ravel())
_IDLE = 1e-30  # the weight of a bin that is kept only for an expansion to use


class _Part(NamedTuple):
    """One data set's part of a compression."""

    dataset: Dataset
    terms: np.ndarray  # the places of its weighted bins among all the model's terms
    bins: np.ndarray  # and among its own unmasked bins
    span: slice  # of all its terms

    @property
    def is_expanded(self) -> bool:
        """Whether its grid needs a ``RateExpansion``."""
        return bool(self.dataset.supports) and not self.dataset.energies


def _parts(datasets: Sequence[Dataset], weights: np.ndarray) -> Iterator[_Part]:
    end = 0
    for dataset in datasets:
        span = slice(end, end := end + dataset.used.size)
        places = np.flatnonzero(weights[span]) if weights[span].any() else np.zeros(1, int)
        bins = np.argsort(dataset.observed, kind="stable")[places]
        yield _Part(dataset, span.start + places, bins, span)


def choices(
    datasets: Sequence[Dataset], weights: np.ndarray, old: Compression | None
) -> list[Compression]:
    """A grid of flux, and then the same bins without one."""
    needed = max(BinContours.n_nodes(p.dataset.observed[p.bins]) for p in _parts(datasets, weights))
    rooms = []
    if not (old and old.room == _NO_GRID):
        rooms.append(
            old.room if old and old.room >= needed else _ROOMS[_SPARE * needed <= _ROOMS][0]
        )
    if not any(dataset.arrays.likelihood.route.has_outliers for dataset in datasets):
        rooms.append(_NO_GRID)  # whose bins would not be thinned, and so could take minutes
    return [Compression(weights, int(room)) for room in rooms]


def with_expansions(
    target: Target,
    density: Density,
    datasets: Sequence[Dataset],
    plain: Compression,
    sample: Sample,
) -> Compression:
    """With the tables of any ``RateExpansion``.

    The given bins were chosen for the rate as much as for the populations. So they serve only to
    find each bin's ln P at a fixed rate, from which the bins are chosen again.
    """
    expanded = [i for i, part in enumerate(_parts(datasets, plain.weights)) if part.is_expanded]
    if plain.room == _NO_GRID or not expanded:
        return plain
    maps = [dataset.arrays.maps for dataset in datasets]
    lit = [density.emissions(density.space.split(x), maps) for x in sample.x]
    rates = {i: np.array([own[i].rate for own in lit]) for i in expanded}
    fixed = _expanded(target, datasets, plain, sample, rates)[1]
    weights = weigher(sample._replace(terms=fixed))(int(np.count_nonzero(plain.weights)))
    if not weights.any():
        return _expanded(target, datasets, plain, sample, rates)[0]
    return _expanded(target, datasets, choices(datasets, weights, plain)[0], sample, rates)[0]


def _expanded(
    target: Target,
    datasets: Sequence[Dataset],
    plain: Compression,
    sample: Sample,
    rates: dict[int, np.ndarray],
) -> tuple[Compression, np.ndarray]:
    """The same bins with tables and new weights; and the sample's terms at a fixed rate."""
    parts = list(_parts(datasets, plain.weights))
    blank = {i: Coefficients.blank(np.median(own, axis=0)) for i, own in rates.items()}
    data = arrays(datasets, plain._replace(tables=jax.tree.leaves(blank)))
    found = np.array([target.likelihood_terms(x, data, np.array(-np.inf)).terms for x in sample.x])
    by_part = np.split(np.nan_to_num(found), len(parts), axis=1)
    few = [own[:, : part.bins.size] for own, part in zip(by_part, parts, strict=True)]

    tables: list[np.ndarray] = []
    left, fixed = sample.terms.sum(axis=1, dtype=float), sample.terms.copy()
    for i, own in rates.items():
        order, part = np.argsort(datasets[i].observed, kind="stable"), parts[i]
        terms, weights = fixed[:, part.span][:, np.argsort(order)], plain.weights[part.terms]
        coefficients, added, terms = blank[i].fitted(few[i], weights, own, terms, sample.importance)
        tables += map(np.asarray, coefficients)
        left, fixed[:, part.span] = left - added, terms[:, order]
    weights, places = 0 * plain.weights, np.concatenate([part.terms for part in parts])
    weights[places] = positive_weights(sample, np.hstack(few), left) + _IDLE
    return Compression(weights, plain.room, tables), fixed


def arrays(datasets: Sequence[Dataset], compression: Compression) -> list[Any]:
    """For each data set, what takes the place of its ``Arrays``."""
    found: list[Any] = []
    tables = iter(jax.device_put(compression.tables))
    for part in _parts(datasets, compression.weights):
        likelihood, maps = _few_bins(part, compression), part.dataset.arrays.maps
        bins = part.bins if compression.room == _NO_GRID else np.resize(part.bins, MOST_BINS)
        if not maps.supports:
            maps = Maps(jax.device_put(np.asarray(maps.plain)[..., bins]), {})
            found.append((likelihood, maps))
        elif isinstance(likelihood, FluxGrid):
            coefficients = Coefficients(*(next(tables) for _ in Coefficients._fields))
            found.append((RateExpansion(likelihood, jax.device_put(bins), coefficients), maps))
        else:
            found.append((WithWholeRate(likelihood, jax.device_put(bins)), maps))
    return found


def _few_bins(part: _Part, compression: Compression) -> FluxGrid | ColourGrid | WeightedBins:
    dataset, bins, weights = part.dataset, part.bins, compression.weights[part.terms]
    counts = dataset.fitted[..., bins]
    if compression.room == _NO_GRID:
        return WeightedBins.of(dataset.arrays.likelihood, bins, counts, weights)
    names = [term.name for term in dataset.terms if term.form]
    responses = [[one.take(bins) for one in dataset.unmasked_responses(name)] for name in names]
    rest = counts, weights, dataset.observed.max(), compression.room
    if dataset.energies:
        return ColourGrid.of([cast(BandedResponse, one) for own in responses for one in own], *rest)
    return FluxGrid.of(responses, *rest)
