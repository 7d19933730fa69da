"""One sweep for all the bands, if their PSFs are round.

The bands share the rule's points, and each weights them by its own PSF's share of their rings. So
the slow step, of finding where the points land, is taken once.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from ..instrument.instrument import Instrument, View
from ..instrument.psf import CircularPSF, spiral, strata
from .integrate import Integration, Pairs
from .sources import REACH

_MORE_POINTS, _WIDER = 1.5, 1.3  # a factor on them, if one PSF is this much wider than another
_POINTS = 2**16  # at a time, to stay in the cache


def _geometry(instrument: Instrument) -> str:
    pointings = [(str(p.center), p.roll) for p in instrument.pointings]
    return repr((pointings, instrument.field_of_view, instrument.psf.frame))


def _same_efficiency(instruments: list[Instrument]) -> bool:
    sources = [instrument.efficiency_field.source for instrument in instruments]
    holes = [instrument.holes and instrument.holes.values for instrument in instruments]
    return (
        sources.count(sources[0]) == len(sources)
        and all(np.array_equal(np.asarray(own), np.asarray(holes[0])) for own in holes)
        and not any(instrument.landing_peak for instrument in instruments)
    )


@dataclass(frozen=True)
class Rings:
    """The points' ``radii``, and their ``weights`` in each band: shape (points, bands)."""

    plans: list[Integration]
    radii: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, plans: list[Integration]) -> Self | None:
        """None unless the instruments differ only in round PSFs and in how much they detect."""
        instruments = [plan.views[0].instrument for plan in plans]
        psfs = [i.psf for i in instruments if i.psf.is_uniform]
        if len(psfs) < len(plans) or plans[0].seed is not None:
            return None
        if len(set(map(_geometry, instruments))) > 1:
            return None
        curves = [psf.enclosed for psf in psfs if isinstance(psf, CircularPSF)]
        widths = [psf.containment(0.68) for psf in psfs]
        more = _MORE_POINTS if max(widths) > _WIDER * min(widths) else 1
        edges, middles = strata(int(more * max(plan.n_points for plan in plans)))
        grid = np.unique(np.concatenate([radii for _, radii in curves]))
        within = np.array([np.interp(grid, radii, shares) for shares, radii in curves])
        mean = within.mean(axis=0)
        weights = np.diff([np.interp(edges, mean, own) for own in within]).T
        return cls(plans, np.interp(middles, mean, grid), weights / weights.sum(axis=0))

    def rule(self, points: np.ndarray, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the points land in the first pointing, and their weights in each band."""
        view = self.plans[0].views[0]
        x, y = (a[:, None] for a in view.detector(points))
        landed = view.displaced(points[..., None], x, y, *spiral(self.radii, turns))
        return landed, np.broadcast_to(self.weights.T[:, None], (len(self.plans), *landed[0].shape))

    def batch(self, i: int) -> tuple[np.ndarray, Pairs]:
        """A batch's source weights, and their ε."""
        points, weights, turns = self.plans[0].batches[i].nodes()
        step, parts = max(_POINTS // self.radii.size, 1), []
        for views in zip(*(plan.views for plan in self.plans), strict=True):
            x, y = views[0].detector(points)
            photons = np.array([view.kappa(points, x, y) for view in views])
            reach = max(view.instrument.psf.containment(REACH) for view in views)
            seen = np.flatnonzero(photons.any(axis=0) & (views[0].outside(x, y) <= reach))
            for some in np.split(seen, range(step, seen.size, step)):
                source, landing, shares = self._landed(views, points[:, some], turns[some])
                source = some[source]
                keys = source * self.plans[0].bins.n_bins + landing
                parts.append(Pairs(keys, shares * photons[:, source]))
        if len(self.plans[0].views) > 1:
            return weights, Pairs.merged(parts)
        return weights, Pairs(*(np.concatenate(a, axis=-1) for a in zip(*parts, strict=True)))

    def _landed(
        self, views: tuple[View, ...], points: np.ndarray, turns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sources, bins, and the share of each band's photons that goes from one to the other."""
        first, n_points, bits = views[0], self.radii.size, self.radii.size.bit_length()
        (x, y), (dx, dy) = (a[:, None] for a in first.detector(points)), spiral(self.radii, turns)
        landed, efficiency = first.land(points[:, :, None], x, y, dx, dy)
        landing = self.plans[0].bins.locate_points(landed).astype(np.int64)
        ordered = np.sort(landing << bits | np.arange(n_points), axis=1)
        landing, ring = ordered >> bits, ordered & (2**bits - 1)
        starts = np.flatnonzero(np.diff(landing, axis=1, prepend=-2))

        def summed(efficiency: np.ndarray, weights: np.ndarray) -> np.ndarray:
            values = np.take_along_axis(np.broadcast_to(efficiency, ring.shape), ring, axis=1)
            entries = values.ravel(), ring.ravel(), np.append(starts, ring.size)
            return sparse.csr_array(entries, (starts.size, n_points)) @ weights

        if _same_efficiency([view.instrument for view in views]):
            shares = summed(efficiency, self.weights).T
        else:
            each = (view.efficiency(landed, x + dx, y + dy) for view in views)
            shares = np.array(list(map(summed, each, self.weights.T)))
        inside = landing.ravel()[starts] >= 0
        return starts[inside] // n_points, landing.ravel()[starts[inside]], shares[:, inside]
