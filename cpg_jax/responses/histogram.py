"""Collecting weighted values of ε into μ."""

import numpy as np

from .. import guards, machine
from ..likelihood.nodes import coarsen, share_between_nodes
from ..types import Numbers

TOLERANCE = 1e-3  # of Response.coarsened, at accuracy 1
# Nodes lie this far apart in ln ε, down to 1e-5 of the largest. Below that they are an e-fold
# apart, down to 1e-8: such wings show only for the very brightest sources.
_STEP, _FINE_DEPTH, _DEPTH = 0.04, 11.5, 19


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

    def add(self, rows: np.ndarray, values: np.ndarray, weights: np.ndarray) -> None:
        if values.max(initial=0) > self._nodes[-1] * (1 + 1e-9):
            raise ValueError(f"eps ends at {self._nodes[-1]:g}, but ε reaches {values.max():g}")
        upper, share = share_between_nodes(values, self._nodes)
        share = np.minimum(share, 1.0)
        cells = rows * self._mass.shape[1] + upper
        np.add.at(self._mass.reshape(-1), cells, weights * (1 - share))
        np.add.at(self._mass.reshape(-1), cells + 1, weights * share)

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """``eps`` and ``mu``."""
        if self._tolerance is None:
            return self._nodes, self._mass[:, 1:]
        eps, mu = coarsen(np.append(0.0, self._nodes), self._mass, self._tolerance)
        return eps, mu
