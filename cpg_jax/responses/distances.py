"""From a response per unit flux to one per unit luminosity.

A source at the distance d has ε / 4πd² in place of ε. The response is built for the template of a
``Volume``'s light, and each bin's μ is then spread over the distances of that bin's own sources.
So the mean counts are exact. The sources whose photons spill into a bin are taken to lie as deep as
those within it.
"""

import numpy as np
from scipy import sparse

from ..likelihood.banded_response import BandedResponse
from ..likelihood.nodes import coarsen, coarsen_in_bands, share_between_nodes
from ..likelihood.response import Response
from ..sky.bins import Bins
from ..sky.volume import Volume
from .averages import template_share
from .histogram import on_all_bins
from .sky_response import Depth

_STEP = 0.05  # in ln ε, between the nodes before they are thinned
_COLOURS = 6  # classes of hardness, within which a node keeps no colour of its own
_EMPTY = 1e-12  # of the light: a shell with less is left out
_CHUNK = 2**22  # entries at a time, to bound the memory


def _light_by_shell(volume: Volume, bins: Bins, rows: np.ndarray) -> np.ndarray:
    """For some bins, the share of their own sources' light that comes from each shell."""
    owner = bins.locate_points(volume.bins.center_points)
    pixels = np.flatnonzero(np.isin(owner, rows))
    places = np.searchsorted(rows, owner[pixels]), np.arange(pixels.size)
    numbers = (
        sparse.csr_array((np.ones(pixels.size), places), (rows.size, pixels.size))
        @ volume.cells[pixels]
    )
    under = volume.bins.locate_points(bins.center_points[:, rows])  # for a bin within one pixel
    for other in (
        volume.cells[under] * (under >= 0)[:, None],
        volume.cells.sum(axis=0, dtype=float),
    ):
        numbers = np.where(numbers.any(axis=1, keepdims=True), numbers, other)
    light = numbers * volume.dilutions
    return light / light.sum(axis=1, keepdims=True)


def _spread(
    eps: np.ndarray, mu: np.ndarray, gains: np.ndarray, numbers: np.ndarray, ladder: np.ndarray
) -> np.ndarray:
    """μ on a ladder, for sources with each row's ``numbers`` at each of the ``gains`` on ε."""
    upper, share = share_between_nodes(np.outer(gains, eps).ravel(), ladder)
    places = np.tile(np.arange(upper.size), 2), np.append(upper, upper + 1)
    moves = sparse.csr_array((np.append(1 - share, share), places), (upper.size, ladder.size + 1))
    parts = np.array_split(np.arange(len(mu)), len(mu) * upper.size // _CHUNK + 1)
    products = ((numbers[p, :, None] * mu[p, None]).reshape(p.size, upper.size) for p in parts)
    return np.vstack([product @ moves for product in products])[:, 1:]


def in_luminosity(
    response: Response, volume: Volume, bins: Bins, used: np.ndarray, tolerance: float
) -> tuple[Response, Depth]:
    """``response`` is that of the template of the volume's light."""
    (template, dilution), rows = volume.light, np.flatnonzero(used)
    light = _light_by_shell(volume, bins, rows)
    numbers = light * dilution / volume.dilutions  # times a bin's share of the light
    by_bin = sparse.csr_array(
        (np.ones(rows.size), (rows, np.arange(rows.size))), (used.size, rows.size)
    )
    by_bin = by_bin @ sparse.csr_array(numbers * template_share(template, bins, used)[rows, None])
    depth = Depth(volume.dilutions, volume.cells.sum(axis=0, dtype=float), by_bin)

    lit = light.mean(axis=0) > _EMPTY
    gains, numbers = volume.dilutions[lit], numbers[:, lit]
    eps, mu = np.asarray(response.eps), np.asarray(response.mu)[rows]
    low, high = eps[eps > 0].min() * gains.min(), eps.max() * gains.max() * np.exp(_STEP)
    ladder = np.exp(np.arange(np.log(low), np.log(high) + _STEP, _STEP))
    if not isinstance(response, BandedResponse):
        nodes, masses = coarsen(ladder, _spread(eps, mu, gains, numbers, ladder), tolerance)
        return Response(nodes, on_all_bins(masses, used)), depth

    colours, weights = np.asarray(response.band_eps) / np.maximum(eps, 1e-300), mu.sum(axis=0) * eps
    order = np.argsort(np.arange(len(colours)) @ colours)
    order = order[weights[order] > 0]
    kinds = (_COLOURS * (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()).astype(
        int
    )
    groups = [order[kinds == kind] for kind in np.unique(kinds)]
    means = [colours[:, own] @ weights[own] / weights[own].sum() for own in groups]
    blocks = [
        sparse.csc_array(_spread(eps[own], mu[:, own], gains, numbers, ladder)) for own in groups
    ]
    nodes = np.hstack([np.outer(colour, ladder) for colour in means])
    nodes, masses = coarsen_in_bands(nodes, sparse.hstack(blocks, "csc"), tolerance)
    exact = np.asarray(response.band_means) * dilution
    return BandedResponse.with_means(
        nodes, on_all_bins(masses, used), exact, response.folding
    ), depth
