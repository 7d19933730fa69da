"""Moving draws to a tempered posterior: towards the prior, and to its true shape."""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from ..coordinates import MeasuredCoordinates
from ..optimize import minimize, objective_in
from ..parallel import in_parallel
from ..space import Expansion
from ..streams import Stream
from ..target import Target

_POINTS = 200  # at most this many are averaged over
_TOLERANCE = 0.01  # in the mean log density
_FLAT = 0.05  # standard deviations that Newton's method would still move, at which a shift is found
_TAIL = 6.0  # degrees of freedom of the proposal
_SMOOTHING = 0.25  # of the spread, by which repeated points are blurred
_PAIRS = 2  # of opposite points of the nuisance vectors
_ROUNDS = 4  # after which the guide is given up
_ENOUGH, _ENOUGH_EACH = 40, 10  # effective points, and more for each parameter, to trust a shape
_FEWEST_BITS, _MOST_BITS = 7, 11  # a round has 128 points, doubled for two parameters, up to 2,048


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
        return at._replace(log_prior=at.log_prior / power, prior_gradient=at.prior_gradient / power)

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
    pull = np.mean([np.asarray(coordinates.expansion(row).prior_gradient) for row in rows], axis=0)
    noise = slope + (1 / power - 1) * pull

    def cost(shift: np.ndarray) -> tuple[float, np.ndarray]:
        if not shift.any():
            return value, slope - noise
        values, slopes = zip(*in_parallel(target, objective, rows + shift), strict=True)
        return np.mean(values) - noise @ shift, np.mean(slopes, axis=0) - noise

    return minimize(cost, still, axes, _TOLERANCE, flat=_FLAT)[0]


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

    Nuisance vectors are too long for that. They follow the other coordinates linearly, with the
    Gaussian's own scatter, over which the log-posterior is averaged.
    """
    flat, nuisance = gaussian.reshape(-1, gaussian.shape[-1]), target.nuisance
    rng, function = Stream.RESHAPING.generator(seed), objective_in(target, coordinates.expansion)
    rest, mean = flat[:, ~nuisance], flat.mean(axis=0)
    slopes = np.linalg.lstsq(rest - mean[~nuisance], (flat - mean)[:, nuisance], rcond=None)[0]

    def whole(points: np.ndarray) -> np.ndarray:
        y = np.tile(mean, (len(points), 1))
        y[:, ~nuisance] = points
        y[:, nuisance] += (points - mean[~nuisance]) @ slopes
        return y

    scatter = flat - whole(rest)
    errors = np.sqrt(power) * scatter[:_PAIRS]  # so that they are integrated out before tempering
    offsets = np.vstack([errors, -errors]) if nuisance.any() else errors[:1]

    def tempered(y: np.ndarray) -> np.ndarray:
        log_posteriors = -np.array([value for value, _ in in_parallel(target, function, y)])
        prior = np.nan_to_num(coordinates.log_prior(y), neginf=0.0)
        return power * (log_posteriors - prior) + prior

    def log_density(points: np.ndarray) -> np.ndarray:
        return np.mean([tempered(whole(points) + offset) for offset in offsets], axis=0)

    draws = _drawn_from(log_density, rest, rng)
    return None if draws is None else (whole(draws) + scatter).reshape(gaussian.shape)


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
    for _ in range(_ROUNDS):
        factor = np.linalg.cholesky(covariance)
        proposals.append((mean, factor))
        new = mean + _student_steps(size, rng) @ factor.T
        points, targets = np.vstack([points, new]), np.append(targets, log_density(new))
        mixture = special.logsumexp([_log_student(points, *p) for p in proposals], axis=0)
        weights = special.softmax(targets - mixture)
        effective = 1 / (weights @ weights)
        if not effective < 2 * enough:
            break
        trust = effective / (effective + 2 * size)  # in the points, against the last proposal
        mean = weights @ points
        scatter = (weights * (points - mean).T) @ (points - mean)
        covariance = trust * scatter + (1 - trust) * covariance
    if not effective > enough:
        return None
    return _resampled(points, weights, len(flat), rng)


def _student_steps(size: int, rng: np.random.Generator) -> np.ndarray:
    """Evenly spread points of the standard multivariate Student's distribution."""
    sobol = stats.qmc.Sobol(size + 1, seed=rng)
    cube = sobol.random_base2(min(_FEWEST_BITS + size // 2, _MOST_BITS)).clip(1e-9, 1 - 1e-9)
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
