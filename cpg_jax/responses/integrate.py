"""ε for every source and bin: the PSF and efficiency integrated over the bin."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse
from tqdm.auto import tqdm

from ..instrument.instrument import Instrument, View
from ..machine import ThreadPool, n_cores
from ..sky.bins import Bins
from ..sky.template import Template
from .sources import REACH, Batch, is_concentrated, psf_points, source_batches

Found = TypeVar("Found")
_SAMPLED_POINTS = 4  # random photons for each quadrature point that they replace
_MAX_WORK = 1e11

# For sources at some points: the photons per unit flux that each view gets from each.
Photons = Callable[[list[View], np.ndarray], list[np.ndarray]]

_FOR_WINGS, _DEARER = 16, 4  # times the PSF's points, if that is at most this many times the work
_THREADS, _IN_FLIGHT = 8, 2  # at most, and batches for each at a time: both bound the memory
# Points of the PSF's rule: this many for each photon that a source is expected to send, so that its
# map is far smoother than its image; in steps of four, so that sources go in few groups.
_PER_PHOTON, _FEWEST, _MOST = 50, 4**6, 4**10
_BATCH = 2**18  # points, to bound the memory


class Pairs(NamedTuple):
    """The sources and bins that see each other."""

    keys: np.ndarray  # source × the number of bins + bin
    eps: np.ndarray  # shape (bands, pairs)

    @classmethod
    def merged(cls, parts: list["Pairs"]) -> "Pairs":
        """The parts as one, with ε summed over the pairs that share a key."""
        keys, pair = np.unique(np.concatenate([part.keys for part in parts]), return_inverse=True)
        eps = np.hstack([part.eps for part in parts])
        return cls(keys, np.array([np.bincount(pair, row, keys.size) for row in eps]))


def kappas(views: list[View], points: np.ndarray) -> list[np.ndarray]:
    """κ in each view."""
    return [view.kappa(points, *view.detector(points)) for view in views]


def _n_sources(batches: list[Batch]) -> int:
    return sum(batch.pixels.size * batch.per_pixel for batch in batches)


def in_threads(
    batch: Callable[[int], Found], n_batches: int, label: str, progress: bool
) -> Iterator[Found]:
    """Each batch's result, in order."""
    bar = tqdm(total=n_batches, desc=label, disable=not progress, leave=False, delay=1)
    threads = min(n_cores(), _THREADS)
    with ThreadPool(threads) as pool, bar:
        waiting = deque(pool.submit(batch, i) for i in range(min(_IN_FLIGHT * threads, n_batches)))
        for i in range(len(waiting), len(waiting) + n_batches):
            yield waiting.popleft().result()
            waiting.extend([pool.submit(batch, i)] if i < n_batches else [])
            bar.update()


@dataclass(frozen=True)
class Integration:
    """A sweep over a template's sources, a batch at a time so that memory stays bounded.

    With a ``seed`` it is the paper's Algorithm 1: random sources and random photons. Without,
    both follow quadrature rules.
    """

    views: list[View]
    bins: Bins
    batches: list[Batch]
    n_points: int
    seed: int | None
    photons: Photons = kappas
    detected_only: bool = True

    @classmethod
    def plans(
        cls,
        instruments: Sequence[Instrument],
        bins: Bins,
        used: np.ndarray,
        template: Template,
        accuracy: float,
        seed: int | None,
    ) -> list["Integration"]:
        """An integration for each band's instrument, all over the same sources."""
        psfs = [instrument.psf for instrument in instruments]
        n_points = np.array([psf_points(psf, bins, used, accuracy) for psf in psfs])
        most = int(n_points.max())
        batches = source_batches(template, psfs, bins, used, most, accuracy)
        if not batches:
            raise ValueError("the template is zero everywhere within the PSF's reach of the bins")
        if most > 1 and is_concentrated(template, bins, used):
            # Most bins then see only the PSF's wings, where few points would make ε lumpy and so
            # bias N high. Spend the work on points in place of sources, if it allows that.
            fewer = source_batches(template, psfs, bins, used, _FOR_WINGS * most, accuracy)
            if _FOR_WINGS * _n_sources(fewer) <= _DEARER * _n_sources(batches):
                n_points[n_points > 1] *= _FOR_WINGS
                batches = fewer
        if seed is not None:
            n_points[n_points > 1] *= _SAMPLED_POINTS
        work = int(n_points.sum()) * _n_sources(batches)
        if work > _MAX_WORK:
            raise ValueError(
                f"this response needs {work:.0e} PSF evaluations, over the limit of "
                f"{_MAX_WORK:.0e}: use larger bins, a coarser template or a lower accuracy"
            )
        pairs = zip(instruments, n_points.tolist(), strict=True)
        return [cls(instrument.views(bins), bins, batches, n, seed) for instrument, n in pairs]

    def _nodes(self, i: int) -> tuple[tuple[np.ndarray, ...], np.random.Generator | None]:
        rng = None if self.seed is None else np.random.default_rng([self.seed, i])
        return self.batches[i].nodes(rng), rng

    @staticmethod
    def bound(plans: Sequence["Integration"]) -> float:
        """The most photons per unit flux that any source sends, in all the bands."""

        def in_batch(i: int) -> float:
            points = plans[0]._nodes(i)[0][0]
            photons = [own for plan in plans for own in plan.photons(plan.views, points)]
            return float(np.sum(photons, axis=0).max(initial=0))

        return max(in_threads(in_batch, len(plans[0].batches), "", False))

    def batch(self, i: int) -> tuple[np.ndarray, sparse.csr_array]:
        """A batch's source weights, and ε as a sparse (source, bin) matrix."""
        (points, weights, turns), rng = self._nodes(i)
        step = max(2**16 // self.n_points, 1)  # small enough to stay in the cache
        parts = [
            self._eps(points[:, start : start + step], turns[start : start + step], rng)
            for start in range(0, weights.size, step)
        ]
        return weights, sparse.vstack([sparse.csr_array((0, self.bins.n_bins)), *parts], "csr")

    def _eps(
        self, points: np.ndarray, turns: np.ndarray, rng: np.random.Generator | None
    ) -> sparse.csr_array:
        psf = self.views[0].instrument.psf
        reach = psf.containment(REACH) if self.detected_only else np.inf
        sources, landings, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
        for view, photons in zip(self.views, self.photons(self.views, points), strict=True):
            x, y = view.detector(points)
            seen = np.flatnonzero((photons > 0) & (view.outside(x, y) <= reach))
            if seen.size == 0:
                continue
            x, y = x[seen], y[seen]
            if rng is None:
                dx, dy, shares = psf.quadrature(x, y, turns[seen], self.n_points)
            else:
                offsets = psf.draw(rng, x.repeat(self.n_points), y.repeat(self.n_points))
                dx, dy = (a.reshape(seen.size, -1) for a in offsets)
                shares = np.full(dx.shape, 1 / self.n_points)
            landed, efficiency = view.land(points[:, seen, None], x[:, None], y[:, None], dx, dy)
            value = photons[seen, None] * shares * (efficiency if self.detected_only else 1.0)
            landing = self.bins.locate_points(landed)
            kept = (landing >= 0) & (value > 0)
            sources.append(seen.repeat(kept.sum(axis=1)))
            landings.append(landing[kept])
            values.append(value[kept])
        entries = np.concatenate(values), (np.concatenate(sources), np.concatenate(landings))
        # The conversion sums each source's points in a bin. Building CSR directly does not do so
        # in every SciPy.
        return sparse.coo_array(entries, shape=(turns.size, self.bins.n_bins)).tocsr()


def source_maps(
    instrument: Instrument, bins: Bins, points: np.ndarray, flux: np.ndarray, progress: bool
) -> sparse.csr_array:
    """The mean counts from each source in each bin, shape (sources, bins)."""
    views = instrument.views(bins)
    photons = flux * np.sum(kappas(views, points), axis=0)
    wanted = np.clip(_PER_PHOTON * photons, _FEWEST, _MOST)
    sizes = 4 ** np.ceil(np.log2(wanted) / 2).astype(int)
    groups = []
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        groups += np.array_split(members, min(-(-members.size * size // _BATCH), members.size))

    def of_group(i: int) -> sparse.csr_array:
        rng = None if instrument.psf.has_density else np.random.default_rng(i)
        plan = Integration(views, bins, [], int(sizes[groups[i][0]]), None)
        return plan._eps(points[:, groups[i]], np.full(groups[i].size, 0.5), rng)

    eps = sparse.vstack(list(in_threads(of_group, len(groups), "known sources", progress)), "csr")
    return sparse.csr_array(sparse.diags_array(flux) @ eps[np.argsort(np.concatenate(groups))])
