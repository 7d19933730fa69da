"""The scatter of the likelihood's gradient over simulated images.

A bin's score depends on its own count alone, and the images repeat most counts. So each distinct
pair of a bin and a count is scored once, in batches that share one compilation. In bands of energy,
that gives the score of the total and the score of one photon in each band.
"""

from collections.abc import Sequence

import jax
import numpy as np
from scipy import sparse

from ...model.posterior import Posterior
from ...model.space import Expansion
from ..samplers.parallel import with_progress
from . import godambe
from .bright import BrightBins, brightest
from .scorers import scorer_of

Images = Sequence[Sequence[np.ndarray]]  # [simulation][data set], unmasked bins only


def _of_dataset(
    posterior: Posterior, i: int, at: Expansion, images: np.ndarray, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each image's score, and the sum over all their bins of the squares of its parts."""
    (n_images, *_, n_bins), data, scorer = images.shape, posterior.data[i], scorer_of(posterior, i)
    times = np.ones((n_images, 1, n_bins))  # that each part of a bin's score counts
    if images.ndim > 2:
        times, images = np.hstack([times, images]), images.sum(axis=1)
    pairs, which = np.unique(images.astype(int) * n_bins + np.arange(n_bins), return_inverse=True)
    counts, bins = np.divmod(pairs, n_bins)
    (owners, part, place), n_parts = np.nonzero(times), times.shape[1]
    which, bright = which.reshape(images.shape), brightest(images if n_parts > 1 else images[:, :0])
    columns = which[owners, place] * n_parts + part
    shape = n_images, pairs.size * n_parts
    holders = sparse.csc_array((times[owners, part, place], (owners, columns)), shape)
    batches, scores = scorer.batches(posterior, data.likelihood, counts), scorer.at(at.x, data)
    shares = 1 / np.bincount(batches.ravel())
    kept, row = np.unique(np.take_along_axis(which, bright, 1), return_inverse=True)
    by_photon = np.zeros((kept.size, n_parts - 1, 1 + posterior.size))  # ln π, and its score

    def scored(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, log_shares = scores(bins[places], counts[places] * 1.0)
        own, is_kept = own @ at.jacobian, np.isin(places, kept)
        rows = np.searchsorted(kept, places[is_kept])
        by_photon[rows, :, 0], by_photon[rows, :, 1:] = log_shares[is_kept], own[is_kept, 1:]
        own, shared = (a.reshape(-1, a.shape[-1]) for a in (own, own * shares[places, None, None]))
        held = holders[:, (places[:, None] * n_parts + np.arange(n_parts)).ravel()]
        return held @ shared, (held.sum(axis=0) * own.T) @ shared

    found = with_progress(posterior, scored, list(batches), "scoring" if progress else None)
    if n_parts > 1:
        by_band = np.take_along_axis(times[:, 1:], bright[:, None], 2).swapaxes(1, 2)
        photons, observed = by_photon[row.reshape(bright.shape)], posterior.datasets[i].observed
        simulated = BrightBins(by_band, photons[..., 0], photons[..., 1:])
        found.append(simulated.changes(observed[brightest(observed)]))
    totals, squares = zip(*found, strict=True)
    return np.sum(totals, axis=0), np.sum(squares, axis=0)


def observed_scores(
    posterior: Posterior, i: int, at: Expansion, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each bin's score in the image of data set i, and the sum of the squares of their parts."""
    dataset, data, scorer = posterior.datasets[i], posterior.data[i], scorer_of(posterior, i)
    at, order = jax.device_get(at), np.argsort(dataset.observed, kind="stable")
    times = np.vstack([np.ones(order.size), *(dataset.fitted if dataset.fitted.ndim > 1 else [])]).T
    batches = order[scorer.batches(posterior, data.likelihood, dataset.observed[order])]
    scores, parts = scorer.at(at.x, data), np.zeros((*times.shape, posterior.size))

    def score(bins: np.ndarray) -> None:
        own = scores(bins, dataset.observed[bins] * 1.0)[0] @ at.jacobian
        parts[bins] = np.where(times[bins, :, None] > 0, own, 0.0)

    with_progress(posterior, score, list(batches), "scoring" if progress else None)
    weighted = times[..., None] * parts
    return weighted.sum(axis=1), np.tensordot(weighted, parts, ([0, 1], [0, 1]))


def information(
    posterior: Posterior,
    at: Expansion,
    images: Images,
    progress: bool,
    prior: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The curvature H and the variance J of the score over images, in the coordinates of ``at``.

    Each bin's probability is right, so the expected curvature is the sum over bins of each one's
    own score variance. In bands, each photon's is added. J also has the covariances between
    bins, and between photons. Taking both from the same images cancels much of their noise.
    A model with nuisance vectors needs the ``prior``, as the inverse of its covariance.
    """
    parts = [
        _of_dataset(posterior, i, jax.device_get(at), np.array(own), progress)
        for i, own in enumerate(zip(*images, strict=True))
    ]
    totals, squares = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
    curvature, nuisance = squares / len(images), posterior.density.nuisance
    listed = of_catalogues(posterior, at)
    if not nuisance.any():
        return curvature + listed, godambe.scatter(totals) + listed
    assert prior is not None
    variance = godambe.pooled_scatter(totals, curvature, prior + listed, nuisance)
    return curvature + listed, variance + listed


def of_catalogues(posterior: Posterior, at: Expansion) -> np.ndarray:
    """What any catalogues of detected sources add to both H and J."""
    return np.asarray(at.jacobian.T @ posterior.density.catalogue_information(at.x) @ at.jacobian)
