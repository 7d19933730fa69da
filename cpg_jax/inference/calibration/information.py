"""The curvature H of a log-likelihood and the variance J of its score, for correlated bins."""

import jax
import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from ..coordinates import MeasuredCoordinates
from ..parallel import Images, simulate_images
from ..peak import Peak, prior_axes
from ..space import Expansion
from ..streams import Stream
from ..target import Pair, Target
from . import godambe

_STEP = 1e-5  # of a prior's width, for differences of a gradient
_FLATTEST = 0.01  # of the prior's information: the least that extra terms are taken to leave
_FOR_POWERS = 100  # simulated images; calibration mends the noise that so few leave
_FIRST_REACH = 1.5  # bins' spacings: the eight bins about one of an image
_SETTLED = 0.05  # of the scatter so far: a ring of bins that adds less is the last
_FEWEST_PATCHES = 10  # of a bin with its neighbours, that an image must have room for


class TooFewBinsError(ValueError):
    """The image is too small, beside the reach of its correlations, to measure them."""


def prior_information(
    target: Target, coordinates: MeasuredCoordinates, y: np.ndarray
) -> np.ndarray:
    """The inverse of the prior's covariance about y, with the curvature of any extra terms."""
    axes, curvature = prior_axes(target, coordinates, y), np.eye(target.size)

    def slope(point: np.ndarray) -> np.ndarray:
        at = coordinates.expansion(point)
        return np.asarray(target.with_extra_terms(at).prior_gradient - at.prior_gradient) @ axes

    if target.has_extra_terms:
        steps = _STEP * axes.T
        hessian = np.nan_to_num([slope(y - h) - slope(y + h) for h in steps]) / (2 * _STEP)
        sizes, directions = np.linalg.eigh(curvature + (hessian + hessian.T) / 2)
        curvature = directions * np.maximum(abs(sizes), _FLATTEST) @ directions.T
    whitening = np.linalg.inv(axes)
    return whitening.T @ curvature @ whitening


def image_powers(target: Target, peak: Peak, seed: int, progress: bool) -> list[float]:
    """For each image, the power of its likelihood that allows for its correlations on average."""
    y = peak.laplace.center
    at, prior = peak.coordinates.expansion(y), prior_information(target, peak.coordinates, y)
    at_peak, powers = np.tile(peak.z, (_FOR_POWERS, 1)), []
    images = simulate_images(target, at_peak, seed, progress, Stream.POWER_SKIES)
    for i, own in enumerate(zip(*images, strict=True)):
        totals, squares = target.image_scores(i, jax.device_get(at), np.array(own), progress)
        variance = np.atleast_2d(np.cov(totals, rowvar=False))
        powers.append(godambe.Sandwich(squares / len(images), variance, prior).mean_power)
    return powers


def from_simulations(
    target: Target, at: Expansion, images: Images, prior: np.ndarray, progress: bool
) -> Pair:
    """H and J over simulated images, in the coordinates of ``at``.

    Each bin's probability is right, so the expected curvature is the sum over bins of each one's
    own score variance. In bands, each photon's is added. J also has the covariances between
    bins, and between photons. Taking both from the same images cancels much of their noise.
    ``prior`` is the inverse of the prior's covariance.
    """
    parts = [
        target.image_scores(i, jax.device_get(at), np.array(own), progress)
        for i, own in enumerate(zip(*images, strict=True))
    ]
    totals, squares = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
    curvature, other = squares / len(images), _of_other_terms(target, at)
    if not target.nuisance.any():
        return curvature + other, godambe.scatter(totals) + other
    variance = godambe.pooled_scatter(totals, curvature, prior + other, target.nuisance)
    return curvature + other, variance + other


def from_neighbours(target: Target, at: Expansion, prior: np.ndarray, progress: bool) -> Pair:
    """H and J from the observed images alone, for a target that has no simulator.

    The score is a sum over bins, so its variance is the sum of the covariances of all pairs of
    bins. Only neighbours share sources, and an image has many pairs of them, whose products stand
    for those covariances. This is Conley's (1999) spatial estimator, with a reach that the image
    sets.
    """
    images = [target.bin_scores(i, at, progress) for i in range(len(target.observed))]
    variance = _of_other_terms(target, at)
    curvature = variance + np.sum([image.squares for image in images], axis=0)
    axes = np.linalg.cholesky(np.linalg.inv(curvature + prior))  # in which errors are near one
    for scores, squares, points in images:
        variance = variance + (
            squares if points is None else _with_neighbours(scores, points, axes)
        )
    return curvature, _at_least(variance, curvature, axes)


def _of_other_terms(target: Target, at: Expansion) -> np.ndarray:
    return np.asarray(at.jacobian.T @ target.other_information(at.x) @ at.jacobian)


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
