"""A response, by sweeping a template's sources through the instrument of each band."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from ..likelihood.colours import Folding
from ..likelihood.response import Response
from ..sky.windows import Windows
from ..types import Numbers
from .congruent import sharing_work
from .histogram import ColourHistogram, Histogram
from .integrate import Integration, Pairs, in_threads
from .rings import Rings
from .shifted import Shifted


def _band_by_band(plans: list[Integration], i: int) -> tuple[np.ndarray, Pairs]:
    """As ``Rings.batch``, for any instruments."""
    parts = []
    for e, plan in enumerate(plans):
        weights, matrix = plan.batch(i)
        entries = matrix.tocoo()
        keys = entries.row.astype(np.int64) * plan.bins.n_bins + entries.col
        parts.append((keys, np.full(keys.size, e), entries.data))
    keys, band, values = map(np.concatenate, zip(*parts, strict=True))
    if len(plans) == 1:  # whose pairs are distinct already
        return weights, Pairs(keys, values[None])
    keys, pair = np.unique(keys, return_inverse=True)
    eps = np.zeros((len(plans), keys.size))
    eps[band, pair] = values
    return weights, Pairs(keys, eps)


def _in_windows(
    windows: Windows, source: np.ndarray, row: np.ndarray, eps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same three for pairs of a source and a window."""
    shape = source.max(initial=0) + 1, windows.matrix.shape[0]
    # A product leaves out its zeros, and each band must keep the same pairs.
    by_band = [
        sparse.csr_array((own + 1e-300, (source, row)), shape) @ windows.matrix for own in eps
    ]
    first = by_band[0].tocoo()
    return first.row, first.col.astype(int), np.array([own.data for own in by_band])


def swept(
    plain: list[Integration],
    folding: Folding | None,
    used: np.ndarray,
    eps: Numbers | None,
    accuracy: float,
    progress: bool,
    windows: Windows | None = None,
) -> tuple[list[Response], float]:
    """The response of the bins, and that of any ``windows``; and the chance that two of a source's
    photons land in one bin.

    There is an integration for each band, and a ``folding`` if the instrument has bands.
    """
    plans = sharing_work(plain)
    rings = Rings.of(plans) if folding and plans is plain else None
    batch = rings.batch if rings else partial(_band_by_band, plans)
    if shifted := Shifted.of(plans, rings.rule if rings else None, accuracy):
        batch, plans = shifted.batch, shifted.plans
    bound = Integration.bound(plans)
    histograms = [
        ColourHistogram(used.sum(), folding, bound, accuracy)
        if folding
        else Histogram(used.sum(), bound, eps, accuracy)
        for _ in range(2 if windows else 1)
    ]
    row = np.cumsum(used) - 1

    def reduced(i: int) -> tuple[list[Callable[[], None]], float, float]:
        weights, (keys, eps) = batch(i)
        (source, landing), total = np.divmod(keys, used.size), eps.sum(axis=0)
        if not (kept := used[landing] & (total > 0)).all():
            source, landing, total, eps = (
                a.compress(kept, -1) for a in (source, landing, total, eps)
            )
        own, by_source = weights[source], np.bincount(source, total, weights.size)
        additions = [histograms[0].adding(row[landing], eps, own)]
        if windows:
            source, rows, eps = _in_windows(windows, source, row[landing], eps)
            additions.append(histograms[1].adding(rows, eps, weights[source]))
        return additions, own @ total**2, weights @ by_source**2

    same_bin = any_bins = 1e-300
    for additions, same, either in in_threads(reduced, len(plans[0].batches), "response", progress):
        for add in additions:
            add()
        same_bin, any_bins = same_bin + same, any_bins + either
    return [histogram.response(used) for histogram in histograms], same_bin / any_bins
