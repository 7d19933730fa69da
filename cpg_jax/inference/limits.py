"""Whether the data want a parameter to pass a limit of its prior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .coordinate import Coordinate
from .optimize import minimize, objective_in
from .space import Expansion
from .target import Target

_CLEAR = 4.5  # the gain in ln(likelihood) that is three standard deviations
# Draws lie against a limit if their median is within this many of their standard deviations of it.
# A posterior that peaks exactly on the limit gives 1.1.
_AGAINST = 1.2
# The steps past a limit, in the median's distance from it. Where the data want three standard
# deviations more, the first step gains about 2.
_STEPS, _PROMISING = 4.0 ** np.arange(1, 6), 1.0
_TOLERANCE = 0.02  # of a climb, in ln(posterior)


class PressedLimit(NamedTuple):
    """A limit that the data clearly want to pass."""

    name: str
    side: str  # "lower" or "upper"
    limit: float

    def __str__(self) -> str:
        return (
            f"The data want {self.name} to pass its prior's {self.side} limit, {self.limit:g}, so "
            "every interval is wrong. Move that limit, and fit again."
        )


def pressed_limits(
    target: Target, z: np.ndarray, center: np.ndarray, weight: float
) -> list[PressedLimit]:
    """Each limit that the draws lie against is lifted, and the other parameters are fitted again.

    A limit of the parameter's domain, such as a flux of zero, cannot be moved and is passed over.

    Args:
        target: the posterior.
        z: the draws, before any calibration.
        center: the peak.
        weight: the factor on ln(likelihood) that allows for correlated bins.
    """
    z, space, found = z.reshape(-1, target.size), target.space, []
    draws = space.by_entry(space.physical(z))
    spread = np.minimum(z.std(axis=0), space.prior_widths) * ~target.amplitudes
    for i, entry in enumerate(space.entries):
        for side, limit, edge in zip(
            ("lower", "upper"), (entry.low, entry.high), entry.domain, strict=True
        ):
            if limit == edge or not (beyond := _steps_past(entry, draws[entry.name], limit, edge)):
                continue
            basis = np.delete(np.diag(spread), i, axis=1)
            if weight * _gain(_profile(target, i, center, basis), limit, beyond, weight) > _CLEAR:
                found.append(PressedLimit(entry.name, side, limit))
    return found


def _steps_past(entry: Coordinate, draws: np.ndarray, limit: float, edge: float) -> list[float]:
    """Values ever further from ``limit`` towards the domain's ``edge``; none unless the draws lie
    against the limit."""
    if not np.isfinite(limit):
        return []
    is_logarithmic = entry.kind == "log_uniform"
    distances = np.log(limit / draws) if is_logarithmic else limit - draws
    if not abs(median := np.median(distances)) < _AGAINST * distances.std():
        return []
    steps = median * _STEPS
    values = limit * np.exp(steps.clip(-100, 100)) if is_logarithmic else limit + steps
    nearest_the_edge = limit + 0.99 * (edge - limit) if np.isfinite(edge) else edge
    return values.clip(*sorted([limit, nearest_the_edge])).tolist()


def _profile(
    target: Target, i: int, center: np.ndarray, basis: np.ndarray
) -> Callable[[float], float]:
    """The highest log-posterior as a function of entry i's value, which may be outside its prior.

    Each climb begins where the last one ended.
    """
    place = center

    def log_posterior(value: float) -> float:
        def held(z: np.ndarray) -> Expansion:
            at = target.space.expansion(z, 1.0)
            return at._replace(x=np.where(np.arange(z.size) == i, value, np.asarray(at.x)))

        nonlocal place
        place, potential = minimize(objective_in(target, held, np.inf), place, basis, _TOLERANCE)
        return -potential

    return log_posterior


def _gain(
    profile: Callable[[float], float], limit: float, beyond: list[float], weight: float
) -> float:
    """How far the profile rises past the limit. The search ends as soon as the answer is plain."""
    at_limit, gain = profile(limit), 0.0
    for value in beyond if np.isfinite(at_limit) else []:
        before, gain = gain, max(gain, profile(value) - at_limit)
        if gain < before + _PROMISING or weight * gain > _CLEAR:
            break
    return gain
