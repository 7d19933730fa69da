"""Integrating the PSF once for all the cells of a template that a shift by pixels makes alike.

On a grid, the share of a source's photons at each offset from its own pixel depends only on its
place in that pixel, the PSF and the projection. Cells in which those agree share one stencil. The
exposure, chip gaps and holes are then applied to each cell's own pixels, by a sparse product.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..sky.bins import lattice
from ..sky.images import Grid
from ..sky.maps import SkyMap
from .integrate import Integration, Pairs
from .sources import REACH, Batch

# For sources at some points, with their turns: where the rule's points land, of shape (axes,
# sources, points); and their weights in each band, of shape (bands, sources, points).
Rule = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# Cells are alike if their sources' places differ by less than this share of a pixel, and the
# offsets of some trial photons by less than this share of themselves.
_PLACE, _OFFSET = 0.002, 0.01
_TRIAL_SOURCES, _TRIAL_PHOTONS = 3, 4  # in a cell, and from each
_NUDGE = 0.0123  # of a pixel, which keeps a cell's origin clear of rounding
_INSIDE = (0.01, 0.99)  # of a pixel, just within its edges
_STENCIL_COST, _WORTH = 30_000, 0.3  # photons, besides its own; and the most work that may be left
_WIDEST = 90.0  # degrees, so that no projection's seam is within reach
_FARTHEST = 2**19  # pixels, past which a photon is lost
_MOST_PIXELS = 2**25  # in all the bands
# These bound the memory: photons in a batch, cells that are compared, and points of a stencil.
_PHOTONS, _CELLS, _POINTS = 2**25, 2**15, 2**18


class _Stencil(NamedTuple):
    """The photons from one cell's sources. There is an entry for each source and pixel."""

    source: np.ndarray
    offsets: np.ndarray  # in columns and rows from the cell's origin: shape (2, entries)
    shares: np.ndarray  # shape (bands, entries)


@dataclass(frozen=True)
class Shifted:
    """A sweep in which like cells share a stencil.

    Attributes:
        plans: for each band, with like cells in each batch.
        typical: for each batch, the cell whose stencil it takes.
        fine: the image's pixels, each divided ``factor`` times until it has one efficiency.
        efficiency: of each of those in each band, inside a border of zeros.
        owners: the bin of each of the image's pixels, inside a border of -1.
    """

    plans: list[Integration]
    rule: Rule
    typical: list[int]
    fine: Grid
    factor: int
    efficiency: np.ndarray
    owners: np.ndarray

    @classmethod
    def of(cls, plans: list[Integration], rule: Rule | None, accuracy: float) -> Self | None:
        """None unless the image is a grid, there is one pointing at most, and it saves work."""
        pixels, owners = plans[0].bins.as_pixels
        if not isinstance(pixels, Grid) or any(p.seed is not None or p.views[1:] for p in plans):
            return None
        if not (divided := _divided(plans, pixels)):
            return None
        fine, efficiency = divided
        if not (groups := _like_cells(plans, fine, accuracy)):
            return None
        return cls(
            [replace(plan, batches=[batch for batch, _ in groups]) for plan in plans],
            rule or _rule_for_any_psfs(plans),
            [typical for _, typical in groups],
            fine,
            fine.shape[0] // pixels.shape[0],
            np.pad(efficiency.reshape(-1, *fine.shape), [(0, 0), (1, 1), (1, 1)]),
            np.pad(owners.reshape(pixels.shape), 1, constant_values=-1),
        )

    def batch(self, i: int) -> tuple[np.ndarray, Pairs]:
        """A batch's source weights, and their ε."""
        batch, bins = self.plans[0].batches[i], self.plans[0].bins
        points, weights, _ = batch.every_node()
        photons, lit = np.zeros((len(self.plans), weights.size)), points[:, weights > 0]
        photons[:, weights.ravel() > 0] = [_photons(plan, lit) for plan in self.plans]
        stencil = self._stencil(replace(batch, pixels=np.array([self.typical[i]])))
        origins = _origins(self.fine, batch)
        phases = np.ravel_multi_index(tuple(origins % self.factor), (self.factor,) * 2)
        parts = [
            self._applied(stencil, origins, np.flatnonzero(phases == phase), photons)
            for phase in np.unique(phases)
        ]
        is_distinct = len(parts) == 1 and bins.as_pixels[0] is bins
        return weights.ravel(), parts[0] if is_distinct else Pairs.merged(parts)

    def _stencil(self, cell: Batch) -> _Stencil:
        (points, _, turns), origin, parts = cell.every_node(), _origins(self.fine, cell), []
        n_parts = -(-cell.per_pixel * sum(plan.n_points for plan in self.plans) // _POINTS)
        for some in np.array_split(np.arange(cell.per_pixel), min(n_parts, cell.per_pixel)):
            landed, weights = self.rule(points[:, 0, some], turns[0, some])
            offsets = np.floor(self.fine.to_pixel(landed)) - origin[..., None]
            source, point = np.nonzero((abs(offsets) < _FARTHEST).all(axis=0))
            entries, entry = _distinct(np.vstack([some[source], offsets[:, source, point]]))
            shares = [np.bincount(entry, own[source, point], entries.shape[1]) for own in weights]
            parts.append((entries[0], entries[1:], np.array(shares)))
        return _Stencil(*(np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)))

    def _applied(
        self, stencil: _Stencil, origins: np.ndarray, cells: np.ndarray, photons: np.ndarray
    ) -> Pairs:
        """For some ``cells`` of a batch, which lie alike in the image's pixels."""
        whole, phase = np.divmod(origins[:, cells], self.factor)
        steps = (stencil.offsets + phase[:, :1]) // self.factor
        pairs, pair = _distinct(np.vstack([stencil.source, steps]))
        landing = self.owners.take(_in_border(pairs[1:], whole, self.owners.shape))
        kept = np.flatnonzero(landing >= 0)
        source = (cells * (photons.shape[1] // origins.shape[1]) + pairs[0, :, None]).take(kept)

        offsets, offset = _distinct(stencil.offsets)
        reached = _in_border(offsets, origins[:, cells], self.efficiency.shape[1:])
        eps = photons.take(source, axis=1)
        for row, shares, efficiency in zip(eps, stencil.shares, self.efficiency, strict=True):
            matrix = sparse.csr_array((shares, (pair, offset)), (pairs.shape[1], len(reached)))
            row *= (matrix @ efficiency.take(reached)).take(kept)
        return Pairs(source * self.plans[0].bins.n_bins + landing.take(kept), eps)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct columns of some rows of whole numbers, and which of those each column is."""
    least = rows.min(axis=1, initial=0, keepdims=True).astype(np.int64)
    steps = rows.astype(np.int64) - least
    sides = tuple(steps.max(axis=1, initial=0) + 1)
    keys, which = np.unique(np.ravel_multi_index(tuple(steps), sides), return_inverse=True)
    return np.array(np.unravel_index(keys, sides)) + least, which


def _in_border(offsets: np.ndarray, origins: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Flat places in an array with a border, of shape (offsets, origins)."""
    places = offsets.astype(np.int32)[:, :, None] + (origins.astype(np.int32)[:, None] + 1)
    column, row = (
        own.clip(0, side - 1, own) for own, side in zip(places, shape[::-1], strict=True)
    )
    return (row * shape[1] + column).astype(np.intp)


def _origins(fine: Grid, batch: Batch) -> np.ndarray:
    """The column and row in which each cell's centre lies."""
    centres = np.nan_to_num(fine.to_pixel(batch.template.bins.center_points[:, batch.pixels]))
    return np.floor(centres + _NUDGE).clip(-(2**30), 2**30).astype(np.int64)


def _photons(plan: Integration, points: np.ndarray) -> np.ndarray:
    (view,), (photons,) = plan.views, plan.photons(plan.views, points)
    if view.instrument.field_of_view is None:
        return photons
    reach = view.instrument.psf.containment(REACH)
    return photons * (view.outside(*view.detector(points)) <= reach)


def _landed(
    plan: Integration, points: np.ndarray, turns: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Where one band's rule of n points lands, and its weights."""
    x, y = plan.views[0].detector(points)
    dx, dy, weights = plan.views[0].instrument.psf.quadrature(x, y, turns, n)
    return plan.views[0].displaced(points[..., None], x[:, None], y[:, None], dx, dy), weights


def _rule_for_any_psfs(plans: list[Integration]) -> Rule:
    """Each band's own points, which have no weight in the others."""

    def rule(points: np.ndarray, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        landed, weights = zip(*(_landed(p, points, turns, p.n_points) for p in plans), strict=True)
        band = np.repeat(np.arange(len(plans)), [own.shape[1] for own in weights])
        is_own = band == np.arange(len(plans))[:, None, None]
        return np.concatenate(landed, axis=-1), np.hstack(weights) * is_own

    return rule


def _divided(plans: list[Integration], pixels: Grid) -> tuple[Grid, np.ndarray] | None:
    """The pixels, divided as finely as any map that acts where photons land, and the efficiency of
    each in each band. None if that is not the same all over each."""
    views = [plan.views[0] for plan in plans]
    sources = [source for view in views for source in view.instrument.at_landing]
    grids = [source.known_bins for source in sources if isinstance(source, SkyMap)]
    if any(map(callable, sources)) or not all(isinstance(grid, Grid) for grid in grids):
        return None
    if (
        not np.isfinite(pixels.center_points).all()
        or (pixels.sides * pixels.shape[::-1]).max() > _WIDEST
    ):
        return None
    ratios = [pixels.sides / grid.sides for grid in grids if isinstance(grid, Grid)]
    factor = round(np.max([np.ones(2), *ratios]))
    if len(plans) * factor**2 * pixels.n_bins > _MOST_PIXELS:
        return None
    fine = pixels.divided(factor)
    corners = [fine.place(np.arange(fine.n_bins), u, v) for u in _INSIDE for v in _INSIDE]
    # Each map's pixels, and the field of view, must hold each fine pixel whole.
    distinct = [g for i, g in enumerate(grids) if not i or g.difference(grids[i - 1])]
    edged = [view for view in views if view.instrument.field_of_view is not None]
    regions = [[grid.locate_nearest(corner) for corner in corners] for grid in distinct]
    regions += [[view.outside(*view.detector(c)) < 0 for c in corners] for view in edged]
    if any(np.any(np.array(found) != found[0]) for found in regions):
        return None
    ones, points = np.ones(fine.n_bins), corners[0]
    return fine, np.array([ones * w.efficiency(points, *w.detector(points)) for w in views])


def _signatures(plans: list[Integration], fine: Grid, batch: Batch) -> np.ndarray:
    """A column for each cell. Two cells are alike if no entries differ by more than one."""
    points = batch.template.bins.place(batch.pixels[:, None], *lattice(_TRIAL_SOURCES))
    places = np.array(fine.to_pixel(points))
    rows = [(places - _origins(fine, batch)[..., None]) / _PLACE]
    turns = np.resize(np.arange(_TRIAL_SOURCES) / np.pi, places[0].size)
    points, places = np.nan_to_num(points.reshape(len(points), -1)), places.reshape(2, -1, 1)
    # A round PSF that is the same everywhere shows only the projection, which one band shows.
    varying = [plan for plan in plans if not plan.views[0].instrument.psf.is_uniform]
    for plan in varying or plans[:1]:
        landed, weights = _landed(plan, points, turns, _TRIAL_PHOTONS)
        offsets = fine.to_pixel(landed) - places
        radii = np.hypot(*offsets) + _PLACE
        rows.append(np.array([*(offsets / radii), np.log(radii), weights]) / _OFFSET)
    by_cell = [part.reshape(len(part), batch.pixels.size, -1).swapaxes(1, 2) for part in rows]
    return np.vstack([part.reshape(-1, batch.pixels.size).astype(np.float32) for part in by_cell])


def _clusters(signatures: np.ndarray) -> Iterator[np.ndarray]:
    """Sets of like columns, each with its most typical first, by halving the widest range."""
    is_finite = np.isfinite(signatures).all(axis=0)
    yield from np.flatnonzero(~is_finite)[:, None]
    waiting = [np.flatnonzero(is_finite)] * bool(is_finite.any())
    while waiting:
        own = signatures[:, (members := waiting.pop())]
        low, high = own.min(axis=1), own.max(axis=1)
        if (high - low)[widest := (high - low).argmax()] <= 1:
            yield np.roll(members, -abs(own.T - own.mean(axis=1)).sum(axis=1).argmin())
        else:
            is_low = own[widest] < (float(low[widest]) + float(high[widest])) / 2
            is_low[own[widest].argmin()] = True  # which rounding could lose
            waiting += [members[is_low], members[~is_low]]


def _like_cells(
    plans: list[Integration], fine: Grid, accuracy: float
) -> list[tuple[Batch, int]] | None:
    """Batches of like cells, each with the most typical of its kind; None if too few are alike."""
    batches, n_points = plans[0].batches, max(plan.n_points for plan in plans)
    allowed = _WORTH * n_points * sum(batch.pixels.size * batch.per_pixel for batch in batches)
    groups = []
    for size in sorted({batch.per_pixel for batch in batches}):
        cells = np.concatenate([batch.pixels for batch in batches if batch.per_pixel == size])
        whole = Batch(batches[0].template, cells, size)
        parts = np.array_split(cells, -(-cells.size // _CELLS))
        signatures = np.hstack([_signatures(plans, fine, replace(whole, pixels=p)) for p in parts])
        per_batch = max(_PHOTONS // (size * max(n_points, 256) * (3 + len(plans))), 16)
        for members in _clusters(accuracy * signatures):
            for part in np.array_split(cells[np.sort(members)], -(-members.size // per_batch)):
                groups.append((replace(whole, pixels=part), cells[members[0]]))
                if (allowed := allowed - size * n_points - _STENCIL_COST) < 0:
                    return None
    return groups
