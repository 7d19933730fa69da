"""Integrating the PSF once for all the HEALPix pixels that a turn about the pole makes alike.

A quarter turn takes every pixel onto another, and in the equatorial belt so does a turn by one
pixel. Neither moves the sources' lattice or the PSF's rule within a pixel, so the result is that of
the plain sweep, to rounding. Mirror images are not used, as they would move both.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..instrument.instrument import Instrument
from ..sky.bins import Bins
from ..sky.healpix import HealpixBins
from ..sky.maps import SkyMap
from ..sky.spaces import SPHERE
from .integrate import Integration
from .sources import Batch

_BELT = np.degrees(np.arcsin(2 / 3))  # the latitude at which the polar caps begin
_ON_A_MERIDIAN = 1e-6  # of a step: a centre this near a sector's edge is on it
_POINTS, _SOURCES = 2**16, 2**15  # at a time, to stay in the cache; and in a batch


def sharing_work(plans: list[Integration]) -> list[Integration]:
    """The same sweeps, which are several times shorter if the sky and the instruments allow it."""
    first, instruments = plans[0], [plan.views[0].instrument for plan in plans]
    pixels, cells = first.bins.as_pixels[0], first.batches[0].template.bins
    if not (isinstance(pixels, HealpixBins) and isinstance(cells, HealpixBins)):
        return plans
    if first.seed is not None or not all(_is_the_same_everywhere(i, pixels) for i in instruments):
        return plans
    zero = np.zeros(1)
    reach = max(
        np.hypot(*instrument.psf.quadrature(zero, zero, zero, plan.n_points)[:2]).max()
        for instrument, plan in zip(instruments, plans, strict=True)
    )
    turns = _Turns(cells, pixels, reach)
    batches = list(_regrouped(first.batches, turns))
    return [_Shared(p.views, p.bins, batches, p.n_points, None, turns=turns) for p in plans]


def _is_the_same_everywhere(instrument: Instrument, pixels: Bins) -> bool:
    """Whether a photon's fate depends on nothing but its offset and the pixel that it lands in."""
    psf, at_landing = instrument.psf, instrument.at_landing
    return (
        not instrument.pointings
        and psf.is_uniform
        and psf.frame in (None, pixels.frame)
        and not any(callable(field) for field in at_landing)
        and not any(isinstance(f, SkyMap) and pixels.difference(f.known_bins) for f in at_landing)
    )


def _turned(bins: Bins, which: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """The pixels onto which turns about the pole, in radians, take these."""
    x, y, z = bins.place(which, 0.5, 0.5)
    cos, sin = np.cos(angle), np.sin(angle)
    return bins.locate_points(
        np.stack(np.broadcast_arrays(x * cos - y * sin, x * sin + y * cos, z))
    )


@dataclass(frozen=True)
class _Turns:
    """The turns that keep both a template's ``cells`` and the image's ``pixels``."""

    cells: HealpixBins
    pixels: HealpixBins
    reach: float  # of the PSF's rule, in degrees

    def originals(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, the first one like it, and the angle from there."""
        nside = min(self.cells.nside, self.pixels.nside)
        longitude, latitude = self.cells.space.coordinates(self.cells.center_points[:, cells])
        in_belt = abs(latitude) + self.reach + 180 / nside < _BELT  # with two pixels to spare
        step = np.where(in_belt, 90 / nside, 90.0)
        angle = np.radians(np.floor(longitude % 360 / step + _ON_A_MERIDIAN) * step) % (2 * np.pi)
        return _turned(self.cells, cells, -angle), angle


def _regrouped(batches: list[Batch], turns: _Turns) -> Iterator[Batch]:
    """The same sources, with like cells in one batch as far as its size allows."""
    for size in sorted({batch.per_pixel for batch in batches}):
        alike = [batch for batch in batches if batch.per_pixel == size]
        cells = np.concatenate([batch.pixels for batch in alike])
        cells = cells[np.argsort(turns.originals(cells)[0], kind="stable")]
        step = min(4 * max(_SOURCES // (4 * size), 1), 16 * alike[0].pixels.size)
        for start in range(0, cells.size, step):
            yield replace(alike[0], pixels=cells[start : start + step])


@dataclass(frozen=True, kw_only=True)
class _Shared(Integration):
    turns: _Turns

    def batch(self, i: int) -> tuple[np.ndarray, sparse.csr_array]:
        batch, (view,), pixels = self.batches[i], self.views, self.turns.pixels
        points, weights, _ = batch.every_node()
        originals, angles = self.turns.originals(batch.pixels)
        originals, which = np.unique(originals, return_inverse=True)
        shares = self._shares(replace(batch, pixels=originals))

        cell, place = np.nonzero(weights > 0)
        entries = shares[which[cell] * batch.per_pixel + place].tocoo()
        # A cell's sources reach few pixels between them, and each of those is turned once.
        pairs, pair = np.unique(
            cell[entries.row] * pixels.n_bins + entries.col, return_inverse=True
        )
        landing = _turned(pixels, pairs % pixels.n_bins, angles[pairs // pixels.n_bins])
        centres = pixels.place(landing, 0.5, 0.5)
        efficiency = view.efficiency(centres, *view.detector(centres)) * np.ones(landing.size)

        (photons,) = self.photons(self.views, points[:, cell, place])
        values = photons[entries.row] * entries.data * efficiency[pair]
        bins = self.bins.as_pixels[1][landing][pair]
        kept = (bins >= 0) & (values > 0)
        matrix = sparse.coo_array(
            (values[kept], (entries.row[kept], bins[kept])), shape=(cell.size, self.bins.n_bins)
        )
        return weights[cell, place], matrix.tocsr()

    def _shares(self, batch: Batch) -> sparse.csr_array:
        """The share of each source's photons that lands in each pixel."""
        points, _, turns = batch.every_node()
        psf, pixels = self.views[0].instrument.psf, self.turns.pixels
        axes = np.stack([points, *SPHERE.axes(points)], axis=-1)[..., None, :]
        number, step = np.arange(turns.size).reshape(turns.shape), _POINTS // self.n_points + 1
        parts = []
        for places in _pieces(batch.per_pixel, step):
            turn = turns[0, places]
            dx, dy, shares = psf.quadrature(0 * turn, 0 * turn, turn, self.n_points)
            # From (1, 0, 0), these are a photon's parts along its source, its east and its north.
            local = SPHERE.displace(np.eye(3)[0], dx, dy).swapaxes(0, 1)
            for cells in _pieces(len(turns), step // turn.size):
                landed = (axes[:, cells, places] @ local).reshape(3, -1, self.n_points)
                source, pixel, share = _by_pixel(pixels, landed, shares[0])
                parts.append((number[cells, places].ravel()[source], pixel, share))
        source, pixel, share = map(np.concatenate, zip(*parts, strict=True))
        return sparse.coo_array((share, (source, pixel)), (turns.size, pixels.n_bins)).tocsr()


def _pieces(size: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, size, step)]


def _by_pixel(
    pixels: HealpixBins, landed: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sources, pixels and the sums of ``shares``, for photons of shape (3, sources, shares)."""
    bits = shares.size.bit_length()
    ordered = np.sort(_diamonds(pixels.nside, landed) << bits | np.arange(shares.size), axis=1)
    diamond, photon = ordered >> bits, (ordered & (2**bits - 1)).ravel()
    starts = np.flatnonzero(np.diff(diamond, axis=1, prepend=-1))
    source = starts // shares.size
    pixel = pixels.locate_points(landed[:, source, photon[starts]])
    return source, pixel, np.add.reduceat(shares[photon], starts)


def _diamonds(nside: int, points: np.ndarray) -> np.ndarray:
    """A number that only points in one pixel share, which is far quicker to find than the pixel.

    In the HEALPix projection, with x in quarter turns, the pixels are a square grid on its point.
    """
    x, height = np.arctan2(points[1], points[0]) * (2 / np.pi) + 3, abs(points[2])
    pinch = 1 - np.sqrt(np.clip(3 - 3 * height, 0, 1))  # zero in the belt, and one at a pole
    x += 0.5 - pinch * (x - np.floor(x) - 0.5)
    y = np.copysign(np.minimum(0.75 * height, 0.5) + pinch / 2, points[2])
    return (nside * (x + y)).astype(int) * (8 * nside) + (nside * (x - y)).astype(int)
