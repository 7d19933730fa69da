"""From a Gaussian approximation to the posterior's true shape, by importance sampling."""

import numpy as np
from scipy import special, stats

from ..model.model import Model
from .optimize import in_parallel, objective

_TAIL = 6.0  # degrees of freedom of the proposal
_SMOOTHING = 0.25


def reshaped(model: Model, gaussian: np.ndarray, power: float, seed: int) -> np.ndarray | None:
    """Draws from prior × likelihood^power, or None if ``gaussian`` is too poor a guide to it.

    With few independent bins the scatter that sets the error on the flux is itself uncertain, so
    the posterior has a Student's tails. A Gaussian's intervals then cover too seldom.
    """
    flat = gaussian.reshape(-1, gaussian.shape[-1])
    size, rng = flat.shape[1], np.random.default_rng([seed, 9])
    cube = (
        stats.qmc.Sobol(size + 1, seed=rng)
        .random_base2(min(7 + size // 2, 11))
        .clip(1e-9, 1 - 1e-9)
    )
    steps = special.ndtri(cube[:, :-1]) * np.sqrt(_TAIL / special.chdtri(_TAIL, cube[:, -1:]))
    points = flat.mean(axis=0) + steps @ np.linalg.cholesky(np.atleast_2d(np.cov(flat.T))).T

    function = objective(model, in_z=True)
    posterior = -np.array([value for value, _ in in_parallel(model, function, points)])
    prior = np.nan_to_num(np.sum(model._density.compiled_log_priors(points), axis=0), neginf=0.0)
    proposal = -(_TAIL + size) / 2 * np.log1p((steps**2).sum(axis=1) / _TAIL)
    weights = special.softmax(power * (posterior - prior) + prior - proposal)
    if not 1 / (weights @ weights) > 40 + 10 * size:
        return None

    # Resample, and blur the repeats in a way that keeps the mean and covariance.
    chosen = points[
        np.searchsorted(np.cumsum(weights)[:-1], (np.arange(len(flat)) + 0.5) / len(flat))
    ]
    mean = chosen.mean(axis=0)
    blur = rng.multivariate_normal(
        0 * mean, np.atleast_2d(np.cov(chosen.T)), len(chosen), method="eigh"
    )
    draws = mean + np.sqrt(1 - _SMOOTHING**2) * (chosen - mean) + _SMOOTHING * blur
    return rng.permutation(draws).reshape(gaussian.shape)
