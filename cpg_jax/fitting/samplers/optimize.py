"""Minimising the posterior's negative logarithm with Optax."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
import optax

from ...guards import n_cores
from ...model.posterior import Posterior
from ...model.space import Expansion

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
Item = TypeVar("Item")
Found = TypeVar("Found")

_MOST_STEPS = 400  # of L-BFGS; a caller that needs the very peak tests the gradient there
_STALLS = 3  # steps in a row that gain less than the tolerance, as one alone may be a poor step
_TRIALS = 25  # of the line search, in which its bracket shrinks ten-thousandfold
_DECREASE, _CURVATURE = 1e-4, 0.9  # the Wolfe conditions, as Nocedal and Wright (2006) advise
_NO_GAIN = 1e-9  # in ln(posterior): the most that a bracket can hold and be given up

_LBFGS = optax.scale_by_lbfgs(memory_size=30)
_initial_state, _direction = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)


def objective(posterior: Posterior, in_z: bool, height: float = -np.inf) -> Objective:
    """Minus the log-posterior at z, and its gradient. See ``ParameterSpace.expansion``."""
    return objective_in(posterior, lambda z: posterior.space.expansion(z, float(in_z)), height)


def objective_in(
    posterior: Posterior, expansion: Callable[[np.ndarray], Expansion], height: float = -np.inf
) -> Objective:
    """Minus the log-posterior and its gradient, in any coordinates; inf where it is zero.

    Very bright bins are approximate at points that are negligible beside the log-posterior
    ``height``.
    """

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = posterior.value_and_gradient(expansion(point), height)
        usable = np.isfinite(value) and np.isfinite(gradient).all()
        return (-float(value), -gradient) if usable else (np.inf, 0 * point)

    return evaluate


def in_parallel(
    posterior: Posterior, function: Callable[[Item], Found], items: Iterable[Item]
) -> list[Found]:
    """Map over threads; in turn if the bins are sharded, as collectives must keep their order."""
    threads = 1 if posterior.is_sharded else max(n_cores(), jax.local_device_count())
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))


def minimize(
    function: Objective, start: np.ndarray, basis: np.ndarray, tolerance: float = 1e-6
) -> tuple[np.ndarray, float]:
    """L-BFGS over ``start + basis @ y``, in steps of at most one prior width.

    The line search runs on the host, so one compiled gradient serves every fit.
    """
    y = np.zeros(basis.shape[1])

    def along(y: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(start + basis @ y)
        return value, gradient @ basis

    value, gradient = along(y)
    state, stalled = _initial_state(y), 0
    for _ in range(_MOST_STEPS if np.isfinite(value) and y.size else 0):
        direction, state = _direction(gradient, state, y)
        direction = -np.asarray(direction)
        if not gradient @ direction < 0:
            state, direction = _initial_state(y), -gradient
        longest = 1 / max(
            abs(basis @ direction / np.maximum(abs(basis).sum(axis=1), 1)).max(), 1e-300
        )
        step, lower, gradient = _line_search(along, y, direction, value, gradient, longest)
        stalled = stalled + 1 if value - lower < tolerance else 0
        y, value = y + step * direction, lower
        if step == 0:
            state = _initial_state(y)
        if stalled == _STALLS:
            break
    return start + basis @ y, value


def _line_search(
    function: Objective,
    y: np.ndarray,
    direction: np.ndarray,
    value: float,
    gradient: np.ndarray,
    longest: float,
) -> tuple[float, float, np.ndarray]:
    """A step that meets the weak Wolfe conditions, with the value and gradient there."""
    slope, best = gradient @ direction, (0.0, value, gradient)
    step, too_long = min(1.0, longest), np.inf
    for _ in range(_TRIALS):
        new_value, new_gradient = function(y + step * direction)
        if new_value > value + _DECREASE * step * slope:
            too_long = step
        else:
            best = step, new_value, new_gradient
            if new_gradient @ direction >= _CURVATURE * slope or step == longest:
                break
        if (too_long - best[0]) * -slope < _NO_GAIN:
            break
        step = min(4 * step, longest) if np.isinf(too_long) else (2 * best[0] + too_long) / 3
    return best
