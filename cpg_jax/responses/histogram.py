"""Collecting weighted values of ε into μ."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from .. import guards, machine
from ..likelihood.banded_response import BandedResponse
from ..likelihood.colours import Folding
from ..likelihood.nodes import coarsen, coarsen_in_bands, share_between_nodes
from ..likelihood.response import Response
from ..types import Numbers

TOLERANCE = 1e-3  # of Response.coarsened, at accuracy 1
# Nodes lie this far apart in ln ε, down to 1e-5 of the largest. Below that they are an e-fold
# apart, down to 1e-8: such wings show only for the very brightest sources.
_STEP, _FINE_DEPTH, _DEPTH = 0.04, 11.5, 19
_SHADES = 140  # into which the mean band number of a source's counts is cut
_BUFFER = 2**22  # entries that are gathered before they are added up


def ladder(bound: float, accuracy: float) -> np.ndarray:
    """Fine nodes, up to ``bound``."""
    if bound <= 0:
        raise ValueError("the exposure or effective area is zero wherever there are sources")
    fine = np.arange(0, _FINE_DEPTH, _STEP / accuracy)
    return bound * np.exp(-np.append(fine, np.arange(np.ceil(_FINE_DEPTH), _DEPTH))[::-1])


class Histogram:
    """Mass on ε nodes for each row. Each value is shared between the nodes around it.

    Without ``eps`` the nodes are a fine geometric grid below ``bound``, thinned at the end to
    those that matter.
    """

    def __init__(self, n_rows: int, bound: float, eps: Numbers | None, accuracy: float) -> None:
        self._tolerance = TOLERANCE / accuracy**2 if eps is None else None
        if eps is None:
            self._nodes = ladder(bound, accuracy)
        else:
            self._nodes = np.unique(guards.positive("eps", eps, "node"))
        machine.require_memory(
            16 * n_rows * self._nodes.size, "This response", "Use larger bins, or mask some."
        )
        self._mass = np.zeros((n_rows, self._nodes.size + 1))  # column 0 is ε = 0

    def adding(self, rows: np.ndarray, eps: np.ndarray, weights: np.ndarray) -> Callable[[], None]:
        """A call that adds these values. Any thread may prepare one, and they are made in turn.

        ``eps`` has shape (1, entries), for its one band.
        """
        (values,) = eps
        if values.max(initial=0) > self._nodes[-1] * (1 + 1e-9):
            raise ValueError(f"eps ends at {self._nodes[-1]:g}, but ε reaches {values.max():g}")
        upper, share = share_between_nodes(values, self._nodes)
        share = np.minimum(share, 1.0)
        cells = rows * self._mass.shape[1] + upper
        masses = np.append(weights * (1 - share), weights * share)
        return partial(np.add.at, self._mass.reshape(-1), np.append(cells, cells + 1), masses)

    def nodes_and_masses(self) -> tuple[np.ndarray, np.ndarray]:
        """``eps``, and a row of ``mu`` for each of its own."""
        if self._tolerance is None:
            return self._nodes, self._mass[:, 1:]
        return coarsen(np.append(0.0, self._nodes), self._mass, self._tolerance)

    def response(self, used: np.ndarray) -> Response:
        """With its rows in the ``used`` bins."""
        eps, mu = self.nodes_and_masses()
        return Response(eps, on_all_bins(mu, used))


class ColourHistogram:
    """Mass in each bin, by the summed ε and the hardness; and the mean colour of each such cell."""

    def __init__(self, n_rows: int, folding: Folding, bound: float, accuracy: float) -> None:
        self._folding, n_bands = folding, len(folding.bands)
        self._rungs, self._tolerance = ladder(bound, accuracy), TOLERANCE / accuracy**2
        self._mass = sparse.csr_array((n_rows, self._rungs.size * _SHADES))
        self._colours = np.zeros((n_bands, self._mass.shape[1]))
        self._waiting: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._means = np.zeros((n_bands, n_rows))

    def adding(self, rows: np.ndarray, eps: np.ndarray, weights: np.ndarray) -> Callable[[], None]:
        """As in ``Histogram``, for ``eps`` of shape (bands, entries)."""
        total, (n_rows, n_cells) = eps.sum(axis=0), self._mass.shape
        shade = (np.linspace(0, _SHADES - 1, len(eps)) @ eps / total + 0.5).astype(int)
        upper, share = share_between_nodes(total, self._rungs)
        share, has_lower = np.minimum(share, 1.0), upper > 0
        cells = np.stack([upper, upper - has_lower], 1) * _SHADES + shade[:, None]
        mass = np.stack([weights * share, weights * (1 - share) * has_lower], 1)
        starts, by_entry = np.arange(total.size + 1), np.ascontiguousarray(eps.T)
        to_cells = (mass / total[:, None]).ravel(), cells.ravel(), 2 * starts
        colours = sparse.csc_array(to_cells, (n_cells, total.size)) @ by_entry
        means = sparse.csc_array((weights, rows, starts), (n_rows, total.size)) @ by_entry
        part = sparse.coo_array((mass.ravel(), (rows.repeat(2), cells.ravel())), self._mass.shape)
        return partial(self._add, part.tocsr().tocoo(), colours.T, means.T)

    def _add(self, mass: sparse.coo_array, colours: np.ndarray, means: np.ndarray) -> None:
        self._colours += colours
        self._means += means
        self._waiting.append((mass.data, mass.row, mass.col))
        if sum(len(part[0]) for part in self._waiting) > _BUFFER:
            self._add_up()

    def _add_up(self) -> None:
        if self._waiting:
            mass, rows, cells = map(np.concatenate, zip(*self._waiting, strict=True))
            self._mass += sparse.coo_array((mass, (rows, cells)), self._mass.shape).tocsr()
            self._waiting = []

    def response(self, used: np.ndarray) -> Response:
        """With its rows in the ``used`` bins."""
        self._add_up()
        colours = self._colours / np.maximum(self._colours.sum(axis=0), 1e-300)
        eps = colours * self._rungs.repeat(_SHADES)
        eps, mu = coarsen_in_bands(eps, self._mass.tocsc(), self._tolerance)
        means = on_all_bins(self._means.T, used).T
        return BandedResponse.with_means(eps, on_all_bins(mu, used), means, self._folding)


def on_all_bins(rows: np.ndarray, used: np.ndarray) -> np.ndarray:
    whole = np.zeros((used.size, rows.shape[1]))
    whole[used] = rows
    return whole
