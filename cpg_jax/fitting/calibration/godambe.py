"""The sandwich adjustment of a posterior whose bins are correlated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array
from scipy import linalg
from tqdm.auto import tqdm

from ...model.compiling import quick_jit
from ...model.density import Data
from ...model.posterior import Posterior, once_per_model
from ...model.space import Expansion
from ..samplers.optimize import in_parallel

Images = Sequence[Sequence[np.ndarray]]  # [simulation][data set], unmasked bins only


@dataclass
class _Scores:
    by_bin: Callable[[np.ndarray, Data], Array]  # each bin's gradient by x
    is_used: bool = False


@once_per_model
def _scores_of(posterior: Posterior) -> _Scores:
    return _Scores(quick_jit(jax.jacfwd(posterior.density.log_likelihood_bins)))


def information(
    posterior: Posterior, at: Expansion, images: Images, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The curvature H and the variance J of the score over images, in the coordinates of ``at``.

    Each bin's probability is right, so the expected curvature is the sum over bins of each one's
    own score variance. J also has the covariances between bins. Taking both from the same
    images cancels much of their noise.
    """
    scores, x, jacobian = _scores_of(posterior), np.asarray(at.x), np.asarray(at.jacobian)
    fresh, scores.is_used = not scores.is_used, True

    # One layout with room for every image is one compilation. A model that is calibrated again
    # keeps to the few layouts that with_counts shares.
    likelihoods = []
    for i, dataset in enumerate(posterior.datasets):
        like, counts = dataset.arrays.likelihood, np.array([image[i] for image in images])
        if like.has_outliers or (fresh and not all(like.has_room_for(row) for row in counts)):
            like = like.with_room_for(counts)
        likelihoods.append(like)

    def score(image: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        data = [
            arrays._replace(likelihood=like.with_counts(counts))
            for arrays, like, counts in zip(posterior.data, likelihoods, image, strict=True)
        ]
        by_bin = np.asarray(scores.by_bin(x, data)) @ jacobian
        bar.update()
        return by_bin.sum(axis=0), by_bin.T @ by_bin

    with tqdm(total=len(images), desc="scoring", disable=not progress, leave=False) as bar:
        totals, squares = zip(
            score(images[0]), *in_parallel(posterior, score, images[1:]), strict=True
        )
    # J is used through its inverse, which a finite sample overestimates by this (Hartlap) factor.
    excess = (len(images) - 1) / (len(images) - x.size - 2)
    return np.mean(squares, axis=0), excess * np.atleast_2d(np.cov(totals, rowvar=False))


@dataclass(frozen=True)
class Sandwich:
    """Gaussian accounts of a posterior before and after the data's information H becomes H J⁻¹ H.

    The prior's information is kept, so directions that the data do not constrain keep its width.
    """

    curvature: np.ndarray  # H
    variance: np.ndarray  # J
    prior: np.ndarray  # the inverse of the prior's covariance

    def before(self, power: float = 1.0) -> np.ndarray:
        """The covariance of prior × likelihood^power."""
        return np.linalg.inv(power * self.curvature + self.prior)

    @property
    def after(self) -> np.ndarray:
        # The floor keeps J invertible in directions that the data miss.
        floor = 1e-6 * self.prior + 1e-10 * np.diag(np.diag(self.curvature))
        adjusted = self.curvature @ np.linalg.solve(self.variance + floor, self.curvature)
        return np.linalg.inv(adjusted + self.prior)

    @property
    def mean_power(self) -> float:
        """The power of the likelihood that makes the adjustment on average.

        Draws are moved by this alone: H J⁻¹ is mostly noise in directions that the data miss.
        """
        information, scatter = (np.vdot(self.before(), m) for m in (self.curvature, self.variance))
        return float(information / scatter) if information < scatter else 1.0

    @property
    def axes(self) -> np.ndarray:
        """A square root of the covariance before."""
        return np.linalg.inv(_whitening(self.before()))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, axes = linalg.eigh(matrix)
    return axes * np.maximum(values, 1e-14) ** exponent @ axes.T


def _whitening(covariance: np.ndarray) -> np.ndarray:
    """The whitening that stays closest to the parameters' own axes, whatever their scales."""
    spread = np.sqrt(np.diag(covariance))
    return _power(covariance / np.outer(spread, spread), -0.5) / spread


def stretch(draws: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Widen draws about their median as ``after`` is wider than ``before``.

    The stretch is applied in the draws' own whitened frame, so that a long tail in one parameter
    does not leak into a well-measured one.
    """
    flat = draws.reshape(-1, draws.shape[-1])
    ideal, actual = _whitening(before), _whitening(np.atleast_2d(np.cov(flat, rowvar=False)))
    widening = np.linalg.solve(actual, _power(ideal @ after @ ideal.T, 0.5) @ actual)
    median = np.median(flat, axis=0)
    return median + (draws - median) @ widening.T
