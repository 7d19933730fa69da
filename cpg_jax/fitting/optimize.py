"""Finding the posterior's peak with Optax, and the Gaussian about it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import optax
from scipy.stats import qmc

from .._checks import n_cores
from ..model.model import Model

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

_LBFGS = optax.scale_by_lbfgs(memory_size=30)
_initial_state, _direction = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)
_DRAWS_PER_START, _LEAST_DRAWS = 6, 40


def objective(model: Model, in_z: bool) -> Objective:
    """Minus the log-posterior and its gradient. See ``Density.log_posterior``."""
    function, data = model._density.value_and_grad, model._data

    def evaluate(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = map(np.asarray, function(z, data, float(in_z)))
        usable = np.isfinite(value) and np.isfinite(gradient).all()
        return (-float(value), -gradient) if usable else (np.inf, 0 * z)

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


@dataclass(frozen=True)
class Laplace:
    """The Gaussian at the posterior's peak in z: z = center + factor @ (standard normal)."""

    center: np.ndarray
    factor: np.ndarray
    rival: bool = False  # whether a search found a separate peak of similar height

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.center + rng.standard_normal((n, self.center.size)) @ self.factor.T


def prior_scales(model: Model) -> np.ndarray:
    return np.array([coordinate.scale for coordinate in model._density.coordinates])


def _gaussian(function: Objective, center: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """A square root of the covariance, from differences of the exact gradient.

    The prior is part of the curvature, so a direction far wider than the prior is a flat spot,
    and is given the prior's width.
    """
    steps = 1e-5 * np.diag(scales)
    hessian = np.array([function(center + h)[1] - function(center - h)[1] for h in steps]) / 2e-5
    hessian *= scales
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return scales[:, None] * axes / np.sqrt(np.maximum(abs(curvatures), 0.5))


def find_peak(model: Model, seed: int, starts: int) -> Laplace:
    """Climb from the best of some draws from the prior, and keep the highest peak."""
    function, scales = objective(model, in_z=True), prior_scales(model)
    sampler = qmc.LatinHypercube(scales.size, seed=np.random.default_rng([seed, 0]))
    for attempt in (1, 10):
        draws = model._density.z_at(
            0.01 + 0.98 * sampler.random(attempt * max(starts * _DRAWS_PER_START, _LEAST_DRAWS))
        )
        function(draws[0])  # compile before the threads start
        heights = np.array([value for value, _ in in_parallel(model, function, draws)])
        if np.isfinite(heights).any():
            break
    else:
        raise ValueError(
            "the likelihood is zero at every draw from the priors: check that the breaks' priors "
            "are in order from bright to faint, and that every bin with counts has some emission"
        )
    chosen = [draws[i] for i in np.argsort(heights)[:starts] if np.isfinite(heights[i])]
    peaks = in_parallel(model, lambda z: minimize(function, z, np.diag(scales), 1e-3), chosen)

    def polished(z: np.ndarray) -> tuple[np.ndarray, float]:
        return minimize(function, z, _gaussian(function, z, scales))

    peaks.sort(key=lambda peak: peak[1])
    center, depth = polished(peaks[0][0])
    factor = _gaussian(function, center, scales)

    def apart(z: np.ndarray, value: float) -> bool:
        """Whether this is a peak of similar height, far away and across a valley."""
        far = value < depth + 2 and np.linalg.norm(np.linalg.solve(factor, z - center)) > 4
        return bool(far and function((z + center) / 2)[0] > max(value, depth) + 4)

    rivals = [
        peak for peak in (polished(z) for z, value in peaks if apart(z, value)) if apart(*peak)
    ]
    center = min([(center, depth), *rivals], key=lambda peak: peak[1])[0]
    return Laplace(center, _gaussian(function, center, scales) if rivals else factor, bool(rivals))


def maximum_a_posteriori(model: Model, laplace: Laplace) -> np.ndarray:
    """The highest point where the paper's priors are flat, which may be on a prior's edge."""
    return minimize(objective(model, in_z=False), laplace.center, laplace.factor)[0]
