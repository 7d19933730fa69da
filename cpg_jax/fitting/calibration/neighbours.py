"""The scatter of the score from the image alone, for a model that cannot simulate photons.

The score is a sum over bins, so its variance is the sum of the covariances of all pairs of bins.
Only neighbours share sources, and an image has many pairs of them, whose products stand for those
covariances. This is Conley's (1999) spatial estimator, with a reach that the image sets.
"""

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from ...model.posterior import Posterior
from ...model.space import Expansion
from .scores import observed_scores, of_catalogues

_FIRST_REACH = 1.5  # bins' spacings: the eight bins about one of an image
_SETTLED = 0.05  # of the scatter so far: a ring of bins that adds less is the last
_FEWEST_PATCHES = 10  # of a bin with its neighbours, that an image must have room for


class TooFewBinsError(ValueError):
    """The image is too small, beside the reach of its correlations, to measure them."""


def information(
    posterior: Posterior, at: Expansion, prior: np.ndarray, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """As ``scores.information``, from the observed images, whose bins must have a geometry."""
    by_dataset = [observed_scores(posterior, i, at, progress) for i in range(len(posterior.data))]
    variance = of_catalogues(posterior, at)
    curvature = variance + np.sum([own for _, own in by_dataset], axis=0)
    axes = np.linalg.cholesky(np.linalg.inv(curvature + prior))  # in which errors are near one
    for dataset, (scores, own) in zip(posterior.datasets, by_dataset, strict=True):
        if any(term.form for term in dataset.terms):
            own = _with_neighbours(scores, dataset.known_bins.center_points.T[dataset.used], axes)
        variance = variance + own
    return curvature, _at_least(variance, curvature, axes)


def _with_neighbours(scores: np.ndarray, points: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The sum of products of scores over all pairs of bins, out to where they are uncorrelated."""
    tree, scores = KDTree(points), scores - scores.mean(axis=0)
    spacing = np.median(tree.query(points, [2])[0])
    found, reach = scores.T @ scores, _FIRST_REACH
    while True:
        first, second = tree.query_pairs(reach * spacing, output_type="ndarray").T
        share = (len(points) + 2 * first.size) / len(points) ** 2  # of all the pairs
        if share * _FEWEST_PATCHES > 1:
            raise TooFewBinsError("it has too few bins to measure their correlations")
        across = scores[first].T @ scores[second]
        # The scores sum to zero, which takes that share of the variance out of their products.
        wider = (scores.T @ scores + across + across.T) / (1 - share)
        before, after = (np.trace(axes.T @ matrix @ axes) for matrix in (found, wider))
        if not after > (1 + _SETTLED) * before:
            return wider
        found, reach = wider, reach + 1


def _at_least(variance: np.ndarray, curvature: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Noise can make the scatter look less than that of independent bins, which it cannot be."""
    excess, directions = linalg.eigh(axes.T @ (variance - curvature) @ axes)
    back = np.linalg.solve(axes.T, directions)
    return curvature + (back * np.maximum(excess, 0.0)) @ back.T
