"""The scatter of the likelihood's gradient over simulated images."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from ... import guards
from ...kernels.compiling import quick_jit
from ...likelihood.likelihood import Likelihood
from ...model.density import Data
from ...model.posterior import Posterior, once_per_model
from ...model.space import Expansion
from ..samplers.parallel import batch_size, in_parallel

Images = Sequence[Sequence[np.ndarray]]  # [simulation][data set], unmasked bins only
Score = tuple[np.ndarray, np.ndarray]  # an image's, and the sum of the squares of its bins' own

_DOUBT = 1e-3  # in an image's ln(likelihood); the scatter of the scores is far less well known
_BATCH = 32  # images, at most
# Room for the images of a later calibration: a factor on the counts, and a share of the ranks.
_ROOM, _ROOM_AT_THE_TOP, _RANKS = 1.1, 1.5, 0.05


class _Scorer:
    """Compiled scores for one model, and likelihoods with room for all the images so far."""

    def __init__(self, posterior: Posterior) -> None:
        by_bin = jax.jacfwd(partial(posterior.density.estimate, by_bin=True), has_aux=True)

        def score(x: Array, jacobian: Array, data: Data) -> tuple[Array, Array, Array]:
            by_x, doubt = by_bin(x, data)
            own = by_x @ jacobian
            return own.sum(axis=0), own.T @ own, doubt

        self.one, self.batch = quick_jit(score), quick_jit(jax.vmap(score, (None, None, 0)))
        self._limits: dict[int, np.ndarray] = {}
        self._roomy: dict[int, Likelihood] = {}

    def with_room(self, i: int, like: Likelihood, images: np.ndarray) -> Likelihood:
        """Data set i's likelihood, in a form that all these images share."""
        if i not in self._roomy or not all(map(self._roomy[i].has_room_for, images)):
            self._limits[i] = _limits(np.vstack([images, *self._limits.get(i, [])]))
            self._roomy[i] = like.hasty(_widened(self._limits[i]))
        return self._roomy[i]


def _limits(images: np.ndarray) -> np.ndarray:
    """The least and the largest count at each rank."""
    ordered = np.sort(images, axis=1)
    return np.stack([ordered.min(axis=0), ordered.max(axis=0)])


def _widened(limits: np.ndarray) -> np.ndarray:
    ranks = np.arange(limits.shape[1])
    least = limits[0, (ranks * (1 - _RANKS)).astype(int)] / _ROOM
    most = limits[1, ranks + (_RANKS * ranks[::-1]).astype(int)] * _ROOM
    most[-1] = limits[1, -1] * _ROOM_AT_THE_TOP
    return np.floor([least, most]).clip(0, guards.MAX_COUNT)


_scorer_of = once_per_model(_Scorer)


def information(
    posterior: Posterior, at: Expansion, images: Images, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The curvature H and the variance J of the score over images, in the coordinates of ``at``.

    Each bin's probability is right, so the expected curvature is the sum over bins of each one's
    own score variance. J also has the covariances between bins. Taking both from the same
    images cancels much of their noise.
    """
    scorer, point = _scorer_of(posterior), (np.asarray(at.x), np.asarray(at.jacobian))
    likelihoods = [
        scorer.with_room(i, arrays.likelihood, np.array([image[i] for image in images]))
        for i, arrays in enumerate(posterior.data)
    ]
    n_bytes = (1 + posterior.size) * sum(like.working_bytes for like in likelihoods)
    width = batch_size(posterior, _BATCH, n_bytes)

    def data_of(image: Sequence[np.ndarray]) -> Data:
        return [
            arrays._replace(likelihood=like.with_counts(counts))
            for arrays, like, counts in zip(posterior.data, likelihoods, image, strict=True)
        ]

    def settled(data: Data, total: Array, square: Array, doubt: Array) -> Score:
        if not doubt < _DOUBT:
            exact = [arrays._replace(likelihood=arrays.likelihood.by_series()) for arrays in data]
            total, square, _ = scorer.one(*point, exact)
        return np.asarray(total), np.asarray(square)

    def scored(batch: Images) -> list[Score]:
        each = list(map(data_of, batch))
        if width == 1:
            found = [jax.device_get(scorer.one(*point, each[0]))]
        else:
            padded = each + each[:1] * (width - len(each))
            together = jax.tree.map(lambda *leaves: jnp.stack(leaves), *padded)
            found = list(zip(*jax.device_get(scorer.batch(*point, together)), strict=True))
        bar.update(len(batch))
        return [settled(data, *own) for data, own in zip(each, found, strict=False)]

    first, *rest = (images[i : i + width] for i in range(0, len(images), width))
    with tqdm(total=len(images), desc="scoring", disable=not progress, leave=False) as bar:
        scores = scored(first)  # which compiles
        for more in in_parallel(posterior, scored, rest) if width == 1 else map(scored, rest):
            scores += more
    totals, squares = zip(*scores, strict=True)
    # J is used through its inverse, which a finite sample overestimates by this (Hartlap) factor.
    excess = (len(images) - 1) / (len(images) - posterior.size - 2)
    return np.mean(squares, axis=0), excess * np.atleast_2d(np.cov(totals, rowvar=False))
