"""Moving draws towards the prior, as far as the data's weight has fallen."""

import numpy as np

from ..coordinates import MeasuredCoordinates
from ..optimize import minimize, objective_in
from ..parallel import in_parallel
from ..space import Expansion
from ..target import Target

_POINTS = 200  # at most this many are averaged over
_TOLERANCE = 0.01  # in the mean log density
_FLAT = 0.05  # standard deviations that Newton's method would still move, at which a shift is found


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
