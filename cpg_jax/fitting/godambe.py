"""The sandwich adjustment of a posterior whose bins are correlated."""

from collections.abc import Sequence

import jax
import numpy as np
from scipy import linalg
from tqdm.auto import tqdm

from ..likelihood.layout import fits
from ..model.model import Model
from .optimize import in_parallel, prior_scales

Images = Sequence[Sequence[np.ndarray]]  # [simulation][data set], unmasked bins only


def information(
    model: Model, center: np.ndarray, images: Images, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The curvature H and the variance J of the score, at ``center``, over simulated images.

    Each bin's probability is right, so the expected curvature is the sum over bins of each one's
    own score variance. J also has the covariances between bins. Taking both from the same
    images cancels much of their noise.
    """
    compiled = model._density.compiled
    if fresh := "scores" not in compiled:
        compiled["scores"] = jax.jit(jax.jacfwd(model._density.log_likelihood_bins))

    # One layout with room for every image is one compilation. A model that is calibrated again
    # keeps to the few layouts that with_counts shares.
    likelihoods = []
    for i, dataset in enumerate(model._datasets):
        like, counts = dataset.arrays.likelihood, np.array([image[i] for image in images])
        if fresh and not all(fits(like._layout, row) for row in counts):
            like = like._with_room_for(counts, dataset.observed)
        likelihoods.append(like)

    def score(image: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        data = [
            arrays._replace(likelihood=like.with_counts(counts))
            for arrays, like, counts in zip(model._data, likelihoods, image, strict=True)
        ]
        by_bin = np.asarray(compiled["scores"](center, data))
        bar.update()
        return by_bin.sum(axis=0), by_bin.T @ by_bin

    with tqdm(total=len(images), desc="scoring", disable=not progress, leave=False) as bar:
        totals, squares = zip(score(images[0]), *in_parallel(model, score, images[1:]), strict=True)
    # J is used through its inverse, which a finite sample overestimates by this (Hartlap) factor.
    excess = (len(images) - 1) / (len(images) - center.size - 2)
    return np.mean(squares, axis=0), excess * np.atleast_2d(np.cov(totals, rowvar=False))


def covariances(
    model: Model, curvature: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior covariance in z before and after: the data's information H becomes H J⁻¹ H.

    The prior's information is added to both, so directions that the data do not constrain keep
    the prior's width.
    """
    prior = np.diag(prior_scales(model) ** -2.0)
    floor = 1e-6 * prior + 1e-10 * np.diag(np.diag(curvature))
    adjusted = curvature @ np.linalg.solve(variance + floor, curvature)
    return np.linalg.inv(curvature + prior), np.linalg.inv(adjusted + prior)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, axes = linalg.eigh(matrix)
    return axes * np.maximum(values, 1e-14) ** exponent @ axes.T


def _whitening(covariance: np.ndarray) -> np.ndarray:
    """The whitening that stays closest to the parameters' own axes, whatever their scales."""
    spread = np.sqrt(np.diag(covariance))
    return _power(covariance / np.outer(spread, spread), -0.5) / spread


def stretch(z: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Widen draws about their median as ``after`` is wider than ``before``.

    The stretch is applied in the draws' own whitened frame, so that a long tail in one parameter
    does not leak into a well-measured one.
    """
    flat = z.reshape(-1, z.shape[-1])
    ideal, actual = _whitening(before), _whitening(np.atleast_2d(np.cov(flat, rowvar=False)))
    widening = np.linalg.solve(actual, _power(ideal @ after @ ideal.T, 0.5) @ actual)
    median = np.median(flat, axis=0)
    return median + (z - median) @ widening.T
