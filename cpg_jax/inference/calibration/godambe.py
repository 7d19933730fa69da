"""The sandwich adjustment of a posterior whose bins are correlated: a stretch and a shift."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..coordinates import MeasuredCoordinates
from ..optimize import minimize, objective_in
from ..parallel import in_parallel
from ..space import Expansion
from ..target import Target

_UNMEASURED = 1e-10  # information that is only rounding, where that of a measured direction is one
_POINTS = 200  # at most this many are averaged over
_TOLERANCE = 0.01  # in the mean log density
_FLAT = 0.05  # standard deviations that Newton's method would still move, at which a shift is found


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


def scatter(scores: np.ndarray) -> np.ndarray:
    """J, from a row of scores for each image."""
    n_images, size = scores.shape
    # J is used through its inverse, which a finite sample overestimates by this (Hartlap) factor.
    return (n_images - 1) / (n_images - size - 2) * np.atleast_2d(np.cov(scores, rowvar=False))


def pooled_scatter(
    scores: np.ndarray, curvature: np.ndarray, prior: np.ndarray, nuisance: np.ndarray
) -> np.ndarray:
    """J, from images that may be fewer than the ``nuisance`` parameters.

    The combinations of scores that move the other parameters' estimates keep their own scatter.
    What is left is taken to scatter as H does, times one factor for all its directions.
    """
    covariance = np.linalg.inv(curvature + prior)
    variance, left, rest = np.zeros(curvature.shape), curvature, scores
    if not nuisance.all():
        pulls = covariance[:, ~nuisance]
        pulls = pulls / np.sqrt(np.sum(pulls * (curvature @ pulls), axis=0).clip(1e-300))
        expected = pulls.T @ curvature @ pulls
        spread = curvature @ pulls @ np.linalg.pinv(expected, _UNMEASURED, hermitian=True)
        variance = spread @ scatter(scores @ pulls) @ spread.T
        left, rest = curvature - spread @ expected @ spread.T, scores - scores @ pulls @ spread.T
    found, wanted = np.vdot(covariance, np.cov(rest, rowvar=False)), np.vdot(covariance, left)
    return variance + (found / wanted if wanted > _UNMEASURED else 1.0) * left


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


def toward_prior(
    target: Target,
    coordinates: MeasuredCoordinates,
    y: np.ndarray,
    axes: np.ndarray,
    power: float,
) -> np.ndarray:
    """The shift of the posterior's points ``y`` that best suits prior × likelihood^power.

    The likelihood is evaluated, because its expected curvature is no guide to a component that
    the data press against zero: a step by that curvature runs far past the upper limit.

    ``y`` holds draws, or the peak alone. ``axes`` is a square root of a rough covariance, which
    sets the search's scale.
    """
    still, rows = np.zeros(y.shape[-1]), y.reshape(-1, y.shape[-1])
    if power >= 1:
        return still

    def strengthened(point: np.ndarray) -> Expansion:
        at = coordinates.expansion(point)
        at = at._replace(log_prior=at.log_prior / power, prior_gradient=at.prior_gradient / power)
        return target.with_extra_terms(at, 1 / power - 1)

    objective = objective_in(target, strengthened)
    rows = rows[:: -(-len(rows) // _POINTS)]
    objective(rows[0])  # compile before the threads start
    values, slopes = map(np.array, zip(*in_parallel(target, objective, rows), strict=True))
    usable = np.isfinite(values)
    if not usable.any():
        return still

    # Over the whole posterior the likelihood's gradient balances the prior's. What these few
    # points leave unbalanced is noise, and is taken out.
    rows, value, slope = rows[usable], values[usable].mean(), slopes[usable].mean(axis=0)
    priors = (target.with_extra_terms(coordinates.expansion(row)) for row in rows)
    pull = np.mean([np.asarray(at.prior_gradient) for at in priors], axis=0)
    noise = slope + (1 / power - 1) * pull

    def cost(shift: np.ndarray) -> tuple[float, np.ndarray]:
        if not shift.any():
            return value, slope - noise
        values, slopes = zip(*in_parallel(target, objective, rows + shift), strict=True)
        return np.mean(values) - noise @ shift, np.mean(slopes, axis=0) - noise

    return minimize(cost, still, axes, _TOLERANCE, flat=_FLAT)[0]
