"""An instrument known only through simulated detector events."""

import numpy as np

from .. import guards
from ..sky.bins import Bins
from ..sky.maps import SkyMap
from ..sky.units import in_unit
from ..types import Numbers
from .psf import PSF, Offsets, Rule
from .shaped import hilbert_index

_BITS = 10  # the curve's grid has 1,024 cells a side: about one for each of a million events


class EventPSF(PSF):
    """A source's photons scatter as the simulated events of its cell did."""

    def __init__(self, true: Numbers, measured: Numbers, weights: Numbers, cells: Bins) -> None:
        weights = guards.non_negative("weights", in_unit("weights", weights, "cm2 s sr"), "event")
        true, measured = in_unit("true", true, "deg"), in_unit("measured", measured, "deg")
        if weights.ndim != 1 or not true.shape == measured.shape == (2, weights.size):
            raise ValueError(
                f"true and measured must each be (x, y) for {weights.size} weights, "
                f"not shapes {true.shape} and {measured.shape}"
            )
        guards.refuse("true", true, ~np.isfinite(true), "finite")
        guards.refuse("measured", measured, ~np.isfinite(measured), "finite")
        self.cells, space = cells, cells.space
        cell = cells.locate(*true)
        used = (cell >= 0) & (weights > 0)
        if not used.any():
            raise ValueError("no event with a positive weight has its true position in the cells")
        cell, weights = cell[used], weights[used]
        dx, dy = space.offsets(space.embed(*true[:, used]), space.embed(*measured[:, used]))

        # Along a space-filling curve, equal steps in weight give an even spread of offsets.
        column, row = (np.argsort(np.argsort(a)) * 2**_BITS // a.size for a in (dx, dy))
        order = np.lexsort((hilbert_index(column, row, _BITS), cell))
        self._dx, self._dy, self._weights = dx[order], dy[order], weights[order]
        totals = np.bincount(cell, weights, cells.n_bins)
        self._edges = np.cumsum(self._weights / totals[cell[order]])  # each filled cell spans 1
        self._starts = np.maximum(np.cumsum(totals > 0) - 1, 0)
        steradians = cells.areas.reshape(-1) * np.radians(1.0) ** 2
        self.acceptance = SkyMap(totals / steradians, cells, "the events' acceptance")

    def containment(self, fraction: float) -> float:
        """The radius in degrees that holds ``fraction`` of all the events' weight."""
        radii = np.hypot(self._dx, self._dy)
        return float(np.quantile(radii, fraction, weights=self._weights, method="inverted_cdf"))

    def _events_at(self, x: np.ndarray, y: np.ndarray, u: np.ndarray) -> Offsets:
        start = self._starts[self.cells.locate_nearest(self.cells.space.embed(x, y))]
        event = np.searchsorted(self._edges[:-1], start[:, None] + u)
        return self._dx[event], self._dy[event]

    def quadrature(self, x: np.ndarray, y: np.ndarray, turns: np.ndarray, n: int) -> Rule:
        dx, dy = self._events_at(x, y, (np.arange(n) + turns[:, None]) / n)
        return dx, dy, np.full(dx.shape, 1 / n)

    def draw(self, rng: np.random.Generator, x: np.ndarray, y: np.ndarray) -> Offsets:
        dx, dy = self._events_at(x, y, rng.random((x.size, 1)))
        return dx[:, 0], dy[:, 0]
