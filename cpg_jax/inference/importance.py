"""From the Gaussian about a peak to the posterior's true shape, by importance sampling."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special, stats

from .compression import DRAWS, REPAID, Compressor, can_compress, sample_at, wide_draws
from .coordinates import MeasuredCoordinates
from .parallel import in_parallel
from .streams import Stream
from .target import Target

_TAIL = 6.0  # degrees of freedom of the proposal
_SMOOTHING = 0.25  # of the spread, by which repeated points are blurred
_REACH = 5.0  # in ln(posterior) below the guide's middle, down to which values are fully accurate
_PAIRS = 2  # of opposite points of the nuisance vectors
_ROUNDS = 4  # of proposals, each fitted to the weighted points so far
_LAST_ROUNDS = 4  # more, fitted to evener weights, after which the guide is given up
_ENOUGH, _ENOUGH_EACH = 40, 10  # effective points, and more for each parameter, to trust a shape
_FEWEST_BITS, _MOST_BITS = 7, 11  # a round has 128 points, doubled for two parameters, up to 2,048
# A Gaussian's quantile is wrong if the share below it errs by this many standard deviations of one
# draw's chance to lie there, and by this much more.
_LEVELS, _WRONG, _NOISE = np.array([0.025, 0.16, 0.5, 0.84, 0.975]), 0.15, 0.01
_WORTH_COMPILING = 2e-3  # seconds for a gradient, above which the value is compiled by itself


def checked(
    target: Target, coordinates: MeasuredCoordinates, z: np.ndarray, seed: int
) -> np.ndarray | None:
    """A Gaussian's draws z if their quantiles are the posterior's; or else draws of its true shape.

    None if the Gaussian is so far from that shape that it cannot be found.
    """
    if target.nuisance.all():
        return z
    y = reshaped(target, coordinates, coordinates.y_of(z), 1.0, seed)
    if y is None:
        return None
    true = target.where_possible(coordinates.z_of(y), z)
    ours, theirs = (own.reshape(-1, target.size)[:, ~target.nuisance] for own in (z, true))
    shares = np.mean(theirs[:, None] < np.quantile(ours, _LEVELS, axis=0), axis=0).T
    is_right = abs(shares - _LEVELS) < _WRONG * np.sqrt(_LEVELS * (1 - _LEVELS)) + _NOISE
    return z if is_right.all() else true


class _Ridge:
    """Nuisance vectors are too long for importance sampling. They follow the other coordinates
    linearly, with a Gaussian's own scatter, over which the log-posterior is averaged.

    Attributes:
        guide: the Gaussian's draws of the other coordinates.
        offsets: from the ridge, at which that average is taken.
    """

    def __init__(self, gaussian: np.ndarray, nuisance: np.ndarray, power: float) -> None:
        self.mean, self.guide = gaussian.mean(axis=0), gaussian[:, ~nuisance]
        self._nuisance, steps = nuisance, gaussian - self.mean
        self._slopes = np.linalg.lstsq(steps[:, ~nuisance], steps[:, nuisance], rcond=None)[0]
        self.scatter = gaussian - self.at(self.guide)
        errors = np.sqrt(power) * self.scatter[:_PAIRS]  # integrated out before tempering
        self.offsets = np.vstack([errors, -errors]) if nuisance.any() else errors[:1]

    def at(self, points: np.ndarray) -> np.ndarray:
        """All the coordinates, for rows of those that are no nuisance."""
        y, nuisance = np.tile(self.mean, (len(points), 1)), self._nuisance
        y[:, ~nuisance] = points
        y[:, nuisance] += (points - self.mean[~nuisance]) @ self._slopes
        return y

    def around(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Places at which to make or test a compression that is to serve these points."""
        return self.at(wide_draws(points, DRAWS, rng)) + rng.choice(self.offsets, DRAWS)


def reshaped(
    target: Target,
    coordinates: MeasuredCoordinates,
    gaussian: np.ndarray,
    power: float,
    seed: int,
) -> np.ndarray | None:
    """Draws of y from prior × likelihood^power, or None if ``gaussian`` is too poor a guide to it.

    With few independent bins the scatter that sets the error on the flux is itself uncertain, so
    the posterior has a Student's tails. A Gaussian's intervals then cover too seldom.

    A slow likelihood is compressed, and the draws are kept if that passes its test about them.
    """
    ridge = _Ridge(gaussian.reshape(-1, target.size), target.nuisance, power)
    rng, seconds = Stream.RESHAPING.generator(seed), target.gradient_seconds
    highest = target.value_and_gradient(coordinates.expansion(ridge.mean))[0]
    near = highest - _REACH / power  # a tempered posterior reaches further

    def drawn_with(followed: Target) -> np.ndarray | None:
        def log_likelihood(point: tuple[np.ndarray, float]) -> float:
            return float(followed.checked_estimate(*point, near, seconds <= _WORTH_COMPILING)[0])

        def tempered(y: np.ndarray) -> np.ndarray:
            x, prior = coordinates.values_and_prior(y)
            found = in_parallel(target, log_likelihood, zip(x, prior, strict=True))
            prior = prior + (1 - power) * target.extra_terms_at(x)
            return np.nan_to_num(power * np.array(found) + prior, nan=-np.inf, neginf=-np.inf)

        def log_density(points: np.ndarray) -> np.ndarray:
            return np.mean([tempered(ridge.at(points) + step) for step in ridge.offsets], axis=0)

        return _drawn_from(log_density, ridge.guide, rng)

    draws, spared = None, _round_size(ridge.guide.shape[1]) * len(ridge.offsets) - DRAWS
    if spared * seconds > REPAID and can_compress(target, DRAWS):
        compressor = Compressor(target)
        sample = partial(sample_at, target, coordinates, target.approximate_data, highest)
        compressor.update(sample, ridge.around(ridge.guide, rng), is_needed=True)
        if compressor.chosen:
            draws = drawn_with(target.following(compressor.chosen))
        if draws is not None and not compressor.serves(sample, ridge.around(draws, rng)):
            draws = None
    if draws is None:
        draws = drawn_with(target)
    return None if draws is None else (ridge.at(draws) + ridge.scatter).reshape(gaussian.shape)


def _drawn_from(
    log_density: Callable[[np.ndarray], np.ndarray], flat: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """As many draws from ``log_density`` as there are in ``flat``, which is its guide.

    While the points are too few in effect, another round is drawn where the weight has fallen.
    All are weighted as draws from the mixture of the rounds' proposals.
    """
    size = flat.shape[1]
    enough = _ENOUGH + _ENOUGH_EACH * size
    mean, covariance = flat.mean(axis=0), np.atleast_2d(np.cov(flat.T))
    points, targets, proposals = np.zeros((0, size)), np.zeros(0), []
    for done in range(1, _ROUNDS + _LAST_ROUNDS + 1):
        factor = np.linalg.cholesky(covariance)
        proposals.append((mean, factor))
        new = mean + _student_steps(size, rng) @ factor.T
        points, targets = np.vstack([points, new]), np.append(targets, log_density(new))
        mixture = special.logsumexp([_log_student(points, *p) for p in proposals], axis=0)
        weights = special.softmax(targets - mixture)
        effective = 1 / (weights @ weights)
        if not effective < (2 if done < _ROUNDS else 1) * enough:
            break
        guide = weights if done < _ROUNDS else _evened(weights, enough)
        trust = 1 / (1 + 2 * size * guide @ guide)  # in the points, against the last proposal
        mean = guide @ points
        scatter = (guide * (points - mean).T) @ (points - mean)
        covariance = trust * scatter + (1 - trust) * covariance
    if not effective > enough:
        return None
    return _resampled(points, weights, len(flat), rng)


def _evened(weights: np.ndarray, number: int) -> np.ndarray:
    """With the largest ``number`` made equal, so that no few points decide the next proposal."""
    capped = np.minimum(weights, np.sort(weights)[-min(number, int(np.sum(weights > 0)))])
    return capped / capped.sum()


def _round_size(size: int) -> int:
    """The number of points in a round of proposals, for ``size`` parameters."""
    return 2 ** min(_FEWEST_BITS + size // 2, _MOST_BITS)


def _student_steps(size: int, rng: np.random.Generator) -> np.ndarray:
    """Evenly spread points of the standard multivariate Student's distribution."""
    sobol = stats.qmc.Sobol(size + 1, seed=rng)
    cube = sobol.random(_round_size(size)).clip(1e-9, 1 - 1e-9)
    return special.ndtri(cube[:, :-1]) * np.sqrt(_TAIL / special.chdtri(_TAIL, cube[:, -1:]))


def _log_student(points: np.ndarray, mean: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The log density of a multivariate Student's t, up to a constant."""
    squares = (np.linalg.solve(factor, (points - mean).T) ** 2).sum(axis=0)
    return -(_TAIL + mean.size) / 2 * np.log1p(squares / _TAIL) - np.log(np.diag(factor)).sum()


def _resampled(
    points: np.ndarray, weights: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray:
    """n equally weighted draws, with repeats blurred in a way that keeps mean and covariance."""
    chosen = points[np.searchsorted(np.cumsum(weights)[:-1], (np.arange(n) + 0.5) / n)]
    mean = chosen.mean(axis=0)
    blur = rng.multivariate_normal(0 * mean, np.atleast_2d(np.cov(chosen.T)), n, method="eigh")
    return rng.permutation(mean + np.sqrt(1 - _SMOOTHING**2) * (chosen - mean) + _SMOOTHING * blur)
