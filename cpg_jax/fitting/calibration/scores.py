"""The scatter of the likelihood's gradient over simulated images.

A bin's score depends on its own count alone, and the images repeat most counts. So each distinct
pair of a bin and a count is scored once, in batches that share one compilation. In bands of energy,
that gives the score of the total and the score of one photon in each band.
"""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from scipy import sparse
from tqdm.auto import tqdm

from ... import guards
from ...kernels.compiling import quick_jit
from ...likelihood.likelihood import Likelihood
from ...model.density import Arrays
from ...model.posterior import Posterior, once_per_model
from ...model.space import Expansion
from ...types import Floats
from ..samplers.parallel import batch_size, in_parallel
from .bright import BrightBins, brightest

Images = Sequence[Sequence[np.ndarray]]  # [simulation][data set], unmasked bins only

_DOUBT = 1e-3  # in a batch's ln(likelihood); the scatter of the scores is far less well known
# A batch is the work of one image, or of this many terms of series if that is more; and on an
# accelerator of up to this many times that.
_LEAST_TERMS, _WIDEST = 300_000, 32
_TERMS_EACH, _BYTES_PER_TERM = 16, 112  # that a bin costs besides its count; in each derivative
# Room for the batches of a later calibration: a factor on the counts, and a share of the ranks.
_ROOM, _ROOM_AT_THE_ENDS, _RANKS = 1.1, 1.5, 0.05


class _Scorer:
    """Compiled scores for one data set, and a likelihood with room for all its batches so far."""

    def __init__(self, posterior: Posterior, i: int) -> None:
        density = posterior.density

        def by_bin(x: Array, like: Likelihood, maps: Floats) -> tuple[Array, tuple[Array, Array]]:
            parts, doubt = like.estimated_parts(*density.lighting(density.space.split(x), i, maps))
            return parts, (parts[:, 1:], doubt)

        self._compiled = quick_jit(jax.jacfwd(by_bin, has_aux=True))
        self._roomy: Likelihood | None = None
        self._limits = np.zeros((0, 0))

    def batches(self, posterior: Posterior, like: Likelihood, counts: np.ndarray) -> np.ndarray:
        """The places of some ordered counts, dealt out in turn so that all the rows are alike."""
        if self._roomy is None:
            terms = max(like.working_bytes / _BYTES_PER_TERM, _LEAST_TERMS)
            terms *= batch_size(posterior, _WIDEST, (1 + posterior.size) * _BYTES_PER_TERM * terms)
            size = math.ceil(counts.size / math.ceil(np.sum(counts + _TERMS_EACH) / terms))
            self._limits = np.zeros((0, size))
        size = self._limits.shape[1]
        n_batches = -(-counts.size // size)
        # A few are repeated, to fill the last row.
        slots = np.arange(size * n_batches).reshape(size, n_batches).T
        places = slots * counts.size // slots.size
        if self._roomy is None or not all(map(self._roomy.has_room_for, counts[places])):
            seen = np.vstack([self._limits, counts[places]])
            self._limits = np.stack([seen.min(axis=0), seen.max(axis=0)])
            self._roomy = like.hasty(_widened(self._limits))
        return places

    def scores(
        self, x: Floats, data: Arrays, bins: np.ndarray, counts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of one batch, by x: shape (bins, 1 + any bands, parameters); and those bands' ln π."""
        assert self._roomy is not None
        like = self._roomy.of_bins(data.likelihood, bins, counts)
        maps = like.on_devices(np.asarray(data.maps)[..., bins])
        scores, (log_shares, doubt) = self._compiled(x, like, maps)
        if not doubt < _DOUBT:
            scores, (log_shares, _) = self._compiled(x, like.by_series(), maps)
        return np.asarray(scores), np.asarray(log_shares)


def _widened(limits: np.ndarray) -> np.ndarray:
    """The least and the largest count at each rank, with room."""
    ranks = np.arange(limits.shape[1])
    least = limits[0, (ranks * (1 - _RANKS)).astype(int)] / _ROOM
    most = limits[1, ranks + (_RANKS * ranks[::-1]).astype(int)] * _ROOM
    least[0], most[-1] = limits[0, 0] / _ROOM_AT_THE_ENDS, limits[1, -1] * _ROOM_AT_THE_ENDS
    return np.floor([least, most]).clip(0, guards.MAX_COUNT)


_scorer_of = once_per_model(_Scorer)


def _of_dataset(
    posterior: Posterior, i: int, at: Expansion, images: np.ndarray, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each image's score, and the sum over all their bins of the squares of its parts."""
    (n_images, *_, n_bins), data, scorer = images.shape, posterior.data[i], _scorer_of(posterior, i)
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
    batches = scorer.batches(posterior, data.likelihood, counts)
    shares = 1 / np.bincount(batches.ravel())
    kept, row = np.unique(np.take_along_axis(which, bright, 1), return_inverse=True)
    by_photon = np.zeros((kept.size, n_parts - 1, 1 + posterior.size))  # ln π, and its score

    def scored(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, log_shares = scorer.scores(at.x, data, bins[places], counts[places] * 1.0)
        own, is_kept = own @ at.jacobian, np.isin(places, kept)
        rows = np.searchsorted(kept, places[is_kept])
        by_photon[rows, :, 0], by_photon[rows, :, 1:] = log_shares[is_kept], own[is_kept, 1:]
        own, shared = (a.reshape(-1, a.shape[-1]) for a in (own, own * shares[places, None, None]))
        held = holders[:, (places[:, None] * n_parts + np.arange(n_parts)).ravel()]
        bar.update()
        return held @ shared, (held.sum(axis=0) * own.T) @ shared

    with tqdm(total=len(batches), desc="scoring", disable=not progress, leave=False) as bar:
        found = [scored(batches[0]), *in_parallel(posterior, scored, batches[1:])]  # one compiles
    if n_parts > 1:
        by_band = np.take_along_axis(times[:, 1:], bright[:, None], 2).swapaxes(1, 2)
        photons, observed = by_photon[row.reshape(bright.shape)], posterior.datasets[i].observed
        simulated = BrightBins(by_band, photons[..., 0], photons[..., 1:])
        found.append(simulated.changes(observed[brightest(observed)]))
    totals, squares = zip(*found, strict=True)
    return np.sum(totals, axis=0), np.sum(squares, axis=0)


def information(
    posterior: Posterior, at: Expansion, images: Images, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The curvature H and the variance J of the score over images, in the coordinates of ``at``.

    Each bin's probability is right, so the expected curvature is the sum over bins of each one's
    own score variance. In bands, each photon's is added. J also has the covariances between
    bins, and between photons. Taking both from the same images cancels much of their noise.
    """
    parts = [
        _of_dataset(posterior, i, jax.device_get(at), np.array(own), progress)
        for i, own in enumerate(zip(*images, strict=True))
    ]
    totals, squares = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
    # J is used through its inverse, which a finite sample overestimates by this (Hartlap) factor.
    excess = (len(images) - 1) / (len(images) - posterior.size - 2)
    return squares / len(images), excess * np.atleast_2d(np.cov(totals, rowvar=False))
