"""A response, by sweeping a template's sources through the instrument of each band."""

from functools import partial

import numpy as np

from ..likelihood.colours import Folding
from ..likelihood.response import Response
from ..types import Numbers
from .congruent import sharing_work
from .histogram import ColourHistogram, Histogram
from .integrate import Integration, in_threads
from .rings import Pairs, Rings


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
    batch, bound = rings.batch if rings else partial(_band_by_band, plans), Integration.bound(plans)
    histogram = (
        ColourHistogram(used.sum(), folding, bound, accuracy)
        if folding
        else Histogram(used.sum(), bound, eps, accuracy)
    )
    row, same_bin, any_bins = np.cumsum(used) - 1, 1e-300, 1e-300
    for weights, (keys, eps) in in_threads(batch, len(plans[0].batches), "response", progress):
        kept = used[keys % used.size] & eps.any(axis=0)
        (source, landing), eps = np.divmod(keys[kept], used.size), eps[:, kept]
        histogram.add(row[landing], eps, weights[source])
        same_bin += weights[source] @ eps.sum(axis=0) ** 2
        any_bins += weights @ np.bincount(source, eps.sum(axis=0), weights.size) ** 2
    return histogram.response(used), same_bin / any_bins
