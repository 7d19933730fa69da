"""The scatter of the likelihood's gradient over simulated images.

A bin's score depends on its own count alone, and the images repeat most counts. So each distinct
pair of a bin and a count is scored once, in batches that share one compilation. In bands of energy,
that gives the score of the total and the score of one photon in each band.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from ..inference.parallel import with_progress
from ..inference.space import Expansion
from ..inference.target import BinScores, Target
from .dataset import Dataset
from .scorers import Scorer

_SHARE, _MOST = 0.1, 100  # of the bins: past those, images differ little at one rank


def of_images(
    target: Target,
    scorer: Scorer,
    dataset: Dataset,
    at: Expansion,
    images: np.ndarray,
    progress: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Each image's score, and the sum over all their bins of the squares of its parts."""
    n_bins, data, cubes = images.shape[-1], dataset.arrays, dataset.in_windows(images)
    images = cubes.sum(axis=1) if cubes.ndim > 2 else cubes
    pairs, which = _distinct_pairs(images)
    counts, bins = np.divmod(pairs, n_bins)
    holders = _holders(which, pairs.size, cubes if cubes.ndim > 2 else None)
    n_parts = holders.shape[1] // pairs.size
    bright = brightest(images if n_parts > 1 else images[:, :0])
    batches, scores = scorer.batches(target, data.likelihood, counts), scorer.at(at.x, data)
    shares = 1 / np.bincount(np.concatenate(batches))
    kept, row = np.unique(np.take_along_axis(which, bright, 1), return_inverse=True)
    by_photon = np.zeros((kept.size, n_parts - 1, 1 + target.size))  # ln π, and its score

    def scored(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, log_shares = scores(bins[places], counts[places] * 1.0)
        own, is_kept = own @ at.jacobian, np.isin(places, kept)
        rows = np.searchsorted(kept, places[is_kept])
        by_photon[rows, :, 0], by_photon[rows, :, 1:] = log_shares[is_kept], own[is_kept, 1:]
        own, shared = (a.reshape(-1, a.shape[-1]) for a in (own, own * shares[places, None, None]))
        held = holders[:, (places[:, None] * n_parts + np.arange(n_parts)).ravel()]
        return held @ shared, (held.sum(axis=0, dtype=float) * own.T) @ shared

    found = with_progress(target, scored, batches, "scoring" if progress else None)
    if n_parts > 1:
        by_band = np.take_along_axis(cubes, bright[:, None], 2).swapaxes(1, 2)
        photons, observed = by_photon[row.reshape(bright.shape)], dataset.totals
        simulated = BrightBins(by_band, photons[..., 0], photons[..., 1:])
        found.append(simulated.changes(observed[brightest(observed)]))
    totals, squares = zip(*found, strict=True)
    return np.sum(totals, axis=0), np.sum(squares, axis=0)


def _distinct_pairs(images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each distinct count × the number of bins + bin, in order; and which each image has."""
    ordered, n_bins = np.sort(images.astype(np.int32), axis=0), images.shape[1]
    is_new = np.vstack([np.ones(n_bins, bool), ordered[1:] > ordered[:-1]])
    pairs = np.sort(ordered[is_new].astype(np.int64) * n_bins + np.nonzero(is_new)[1])
    keys = (image.astype(np.int64) * n_bins + np.arange(n_bins) for image in images)
    return pairs, np.array([np.searchsorted(pairs, own).astype(np.int32) for own in keys])


def _holders(which: np.ndarray, n_pairs: int, cubes: np.ndarray | None) -> sparse.csc_array:
    """The times that each image counts each part of each pair's score."""
    n_parts, rows = 1 if cubes is None else 1 + cubes.shape[1], []
    for i, own in enumerate(which):
        times = np.vstack([np.ones(own.size), *(() if cubes is None else cubes[i])])
        part, place = np.nonzero(times)
        columns = (own[place].astype(np.int64) * n_parts + part).astype(np.int32)
        entries = times[part, place].astype(np.float32), columns, np.array([0, part.size], np.int32)
        rows.append(sparse.csr_array(entries, (1, n_pairs * n_parts)))
    return sparse.vstack(rows, "csr").tocsc()


def of_bins(
    target: Target, scorer: Scorer, dataset: Dataset, at: Expansion, progress: bool
) -> BinScores:
    """Each bin's score in the observed image, and the sum of the squares of their parts."""
    data, fitted = dataset.arrays, dataset.in_windows(dataset.fitted)
    observed = dataset.totals
    at, order = jax.device_get(at), np.argsort(observed, kind="stable")
    times = np.vstack([np.ones(order.size), *(fitted if fitted.ndim > 1 else [])]).T
    batches = [order[own] for own in scorer.batches(target, data.likelihood, observed[order])]
    scores, parts = scorer.at(at.x, data), np.zeros((*times.shape, target.size))

    def score(bins: np.ndarray) -> None:
        own = scores(bins, observed[bins] * 1.0)[0] @ at.jacobian
        parts[bins] = np.where(times[bins, :, None] > 0, own, 0.0)

    with_progress(target, score, batches, "scoring" if progress else None)
    weighted = times[..., None] * parts
    has_sources = any(term.form for term in dataset.terms)
    points = dataset.known_bins.center_points.T[dataset.used] if has_sources else None
    return BinScores(weighted.sum(axis=1), np.tensordot(weighted, parts, ([0, 1], [0, 1])), points)


def brightest(totals: np.ndarray) -> np.ndarray:
    """The places of those bins, from the brightest down, for counts on the last axis."""
    number = min(int(np.ceil(_SHARE * totals.shape[-1])), _MOST)
    return np.argsort(-totals, axis=-1, kind="stable")[..., :number]


class BrightBins(NamedTuple):
    """The simulated images' brightest bins, in bands. The first axes are image, rank and band.

    One source's photons share its spectrum, so the colour score of a bin with k counts has a
    variance that grows as k (1 + ρ (k - 1)). A few bright sources then set an image's error on a
    spectrum, and the mean over all possible images suits hardly any of them. So each simulated
    image's brightest bins are reweighted to stand for the observed ones of the same rank.
    """

    counts: np.ndarray
    log_shares: np.ndarray  # ln π
    scores: np.ndarray  # of one photon, by each parameter

    @property
    def correlation(self) -> float:
        """ρ, from how far the colours' χ² exceeds a multinomial's."""
        totals = self.counts.sum(axis=2, keepdims=True)
        pairs = self.counts * (self.counts - 1)
        log_shares = np.where(pairs > 0, self.log_shares, 0.0)
        alike = (pairs * np.exp(-log_shares) / np.maximum(totals, 1)).sum()
        others = np.maximum(totals - 1, 0).sum()
        return float(np.clip(alike / others - 1, 0, 1)) if others else 0.0

    def changes(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """To each image's score and to the sum of squares, for the totals observed at each rank."""
        totals, rho = np.maximum(self.counts.sum(axis=2), 1), self.correlation
        ratios = observed / totals
        weights = np.sqrt(ratios * (1 + rho * (observed - 1)) / (1 + rho * (totals - 1)))
        scores = np.where(self.counts[..., None] > 0, self.scores, 0.0)
        photons = scores.reshape(-1, scores.shape[-1])
        added = ((ratios - 1)[..., None] * self.counts).ravel()
        return (
            np.einsum("ir,ire,irep->ip", weights - 1, self.counts, scores),
            (added * photons.T) @ photons,
        )
