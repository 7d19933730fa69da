"""A response, by sweeping a template's sources through the instrument of each band."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..likelihood.colours import Folding
from ..likelihood.response import Response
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


def swept(
    plain: list[Integration],
    folding: Folding | None,
    used: np.ndarray,
    eps: Numbers | None,
    accuracy: float,
    progress: bool,
) -> tuple[Response, float]:
    """The response, and the chance that two of a source's photons land in one bin.

    There is an integration for each band, and a ``folding`` if the instrument has bands.
    """
    plans = sharing_work(plain)
    rings = Rings.of(plans) if folding and plans is plain else None
    batch = rings.batch if rings else partial(_band_by_band, plans)
    if shifted := Shifted.of(plans, rings.rule if rings else None, accuracy):
        batch, plans = shifted.batch, shifted.plans
    bound = Integration.bound(plans)
    histogram = (
        ColourHistogram(used.sum(), folding, bound, accuracy)
        if folding
        else Histogram(used.sum(), bound, eps, accuracy)
    )
    row = np.cumsum(used) - 1

    def reduced(i: int) -> tuple[Callable[[], None], float, float]:
        weights, (keys, eps) = batch(i)
        (source, landing), total = np.divmod(keys, used.size), eps.sum(axis=0)
        if not (kept := used[landing] & (total > 0)).all():
            source, landing, total, eps = (
                a.compress(kept, -1) for a in (source, landing, total, eps)
            )
        own, by_source = weights[source], np.bincount(source, total, weights.size)
        return histogram.adding(row[landing], eps, own), own @ total**2, weights @ by_source**2

    same_bin = any_bins = 1e-300
    for add, same, either in in_threads(reduced, len(plans[0].batches), "response", progress):
        add()
        same_bin, any_bins = same_bin + same, any_bins + either
    return histogram.response(used), same_bin / any_bins
