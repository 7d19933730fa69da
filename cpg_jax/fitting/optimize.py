"""Minimising the posterior's negative logarithm with Optax."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import optax

from .._checks import n_cores
from ..model.density import Expansion, exact_near
from ..model.model import Model

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

_LBFGS = optax.scale_by_lbfgs(memory_size=30)
_initial_state, _direction = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)


def objective(model: Model, in_z: bool, height: float = -np.inf) -> Objective:
    """Minus the log-posterior at z, and its gradient. See ``Density.expansion``."""
    return objective_in(model, lambda z: model._density.expansion(z, float(in_z)), height)


def objective_in(
    model: Model, expansion: Callable[[np.ndarray], Expansion], height: float = -np.inf
) -> Objective:
    """Minus the log-posterior and its gradient, in any coordinates; inf where it is zero.

    Very bright bins are approximate at points that are negligible beside the log-posterior
    ``height``.
    """
    data = model._data

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        at = expansion(point)
        value, gradient = model._density.log_posterior(at, exact_near(height, at.log_prior, data))
        usable = np.isfinite(value) and np.isfinite(gradient).all()
        return (-float(value), -gradient) if usable else (np.inf, 0 * point)

    return evaluate


def in_parallel(model: Model, function: Callable[[Any], Any], items: Any) -> list[Any]:
    """Map over threads; in turn if the bins are sharded, as collectives must keep their order."""
    sharded = any(data.likelihood._mesh is not None for data in model._data)
    with ThreadPoolExecutor(1 if sharded else max(n_cores(), jax.local_device_count())) as pool:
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
    for _ in range(400 if np.isfinite(value) and y.size else 0):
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
        if stalled == 3:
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
    for _ in range(25):
        new_value, new_gradient = function(y + step * direction)
        if new_value > value + 1e-4 * step * slope:
            too_long = step
        else:
            best = step, new_value, new_gradient
            if new_gradient @ direction >= 0.9 * slope or step == longest:
                break
        if (too_long - best[0]) * -slope < 1e-9:
            break
        step = min(4 * step, longest) if np.isinf(too_long) else (2 * best[0] + too_long) / 3
    return best


def prior_scales(model: Model) -> np.ndarray:
    return np.array([coordinate.scale for coordinate in model._density.coordinates])
