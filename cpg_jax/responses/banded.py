"""A response in bands: the same sources are swept through each band's instrument."""

from functools import partial

import numpy as np
from scipy import sparse

from ..instrument.banded import BandedInstrument
from ..likelihood.banded_response import BandedResponse
from ..likelihood.colour_nodes import coarsen_in_bands
from ..likelihood.nodes import share_between_nodes
from ..sky.bins import Bins
from ..sky.template import Template
from .congruent import sharing_work
from .histogram import TOLERANCE, ladder
from .integrate import Integration, in_threads
from .rings import Pairs, Rings

_SHADES = 140  # into which the mean band number of a source's counts is cut
_BUFFER = 2**22  # entries that are gathered before they are added up


class _Histogram:
    """Mass in each bin, by the summed ε and the hardness; and the mean colour of each such cell."""

    def __init__(self, n_rows: int, n_bands: int, bound: float, accuracy: float) -> None:
        self._rungs, self._tolerance = ladder(bound, accuracy), TOLERANCE / accuracy**2
        self._mass = sparse.csr_array((n_rows, self._rungs.size * _SHADES))
        self._colours = np.zeros((n_bands, self._mass.shape[1]))
        self._waiting: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self.means = np.zeros((n_bands, n_rows))

    def add(self, rows: np.ndarray, eps: np.ndarray, weights: np.ndarray) -> None:
        """``eps`` has shape (bands, entries)."""
        total = eps.sum(axis=0)
        colours = eps / total
        shade = (np.linspace(0, _SHADES - 1, len(eps)) @ colours + 0.5).astype(int)
        upper, share = share_between_nodes(total, self._rungs)
        share, has_lower = np.minimum(share, 1.0), upper > 0
        cells = np.append(upper, upper - has_lower) * _SHADES + np.tile(shade, 2)
        mass = np.append(weights * share, weights * (1 - share) * has_lower)
        for e, colour in enumerate(colours):
            self._colours[e] += np.bincount(cells, mass * np.tile(colour, 2), self._mass.shape[1])
            self.means[e] += np.bincount(rows, weights * eps[e], self._mass.shape[0])
        self._waiting.append((mass, np.tile(rows, 2), cells))
        if sum(len(part[0]) for part in self._waiting) > _BUFFER:
            self._add_up()

    def _add_up(self) -> None:
        if self._waiting:
            mass, rows, cells = map(np.concatenate, zip(*self._waiting, strict=True))
            self._mass += sparse.coo_array((mass, (rows, cells)), self._mass.shape).tocsr()
            self._waiting = []

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes, shape (bands, Q), and μ."""
        self._add_up()
        colours = self._colours / np.maximum(self._colours.sum(axis=0), 1e-300)
        eps = colours * self._rungs.repeat(_SHADES)
        return coarsen_in_bands(eps, self._mass.tocsc(), self._tolerance)


def _band_by_band(plans: list[Integration], i: int) -> tuple[np.ndarray, Pairs]:
    """As ``Rings.batch``, for any instruments."""
    parts = []
    for e, plan in enumerate(plans):
        weights, matrix = plan.batch(i)
        entries = matrix.tocoo()
        keys = entries.row.astype(np.int64) * plan.bins.n_bins + entries.col
        parts.append((keys, np.full(keys.size, e), entries.data))
    keys, band, values = map(np.concatenate, zip(*parts, strict=True))
    keys, pair = np.unique(keys, return_inverse=True)
    eps = np.zeros((len(plans), keys.size))
    eps[band, pair] = values
    return weights, Pairs(keys, eps)


def swept_in_bands(
    instrument: BandedInstrument,
    bins: Bins,
    used: np.ndarray,
    template: Template,
    accuracy: float,
    seed: int | None,
    progress: bool,
) -> tuple[BandedResponse, float]:
    """The response, and the chance that two of a source's photons land in one bin."""
    plain = Integration.plans(instrument.instruments, bins, used, template, accuracy, seed)
    plans = sharing_work(plain)
    rings = Rings.of(plans) if plans is plain else None
    batch = rings.batch if rings else partial(_band_by_band, plans)
    histogram = _Histogram(used.sum(), len(plans), Integration.bound(plans), accuracy)
    row, same_bin, any_bins = np.cumsum(used) - 1, 1e-300, 1e-300
    for weights, (keys, eps) in in_threads(batch, len(plans[0].batches), "response", progress):
        kept = used[keys % used.size] & eps.any(axis=0)
        (source, landing), eps = np.divmod(keys[kept], used.size), eps[:, kept]
        histogram.add(row[landing], eps, weights[source])
        same_bin += weights[source] @ eps.sum(axis=0) ** 2
        any_bins += weights @ np.bincount(source, eps.sum(axis=0), weights.size) ** 2
    nodes, rows = histogram.result()
    mu, means = np.zeros((bins.n_bins, rows.shape[1])), np.zeros((len(plans), bins.n_bins))
    mu[used], means[:, used] = rows, histogram.means
    return BandedResponse.with_means(nodes, mu, means, instrument.folding), same_bin / any_bins
