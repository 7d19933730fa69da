"""A change of coordinates that straightens the posterior before NUTS samples it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .optimize import Laplace

_RIDGES = (1e-3, 1e-2, 0.1, 1.0, 1e6)
_KNEE = 4.0  # in standard deviations; the bending terms level off beyond it
_FOLDS = 5


def _bounded(y: Any) -> Any:
    return y / (1 + (y / _KNEE) ** 2) ** 0.5


class Transport(NamedTuple):
    """z = center + linear @ y + a quadratic in y, where z[order[k]] depends on y[:k + 1] alone.

    The quadratic leaves out y[k], so the Jacobian is constant and the density in y needs no
    correction. The order runs from the least constrained parameter to the most, so that a
    well-measured one, such as N, follows its curved ridge over the poorly measured slopes.
    """

    center: np.ndarray
    linear: np.ndarray
    bends: np.ndarray
    order: np.ndarray

    def forward(self, y: Array) -> Array:
        b = _bounded(y)
        return self.center + self.linear @ y + jnp.einsum("kij,i,j->k", self.bends, b, b)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        y = np.zeros_like(z)
        for k, row in enumerate(self.order):
            b = _bounded(y)
            rest = self.center[row] + self.linear[row] @ y + b @ self.bends[row] @ b
            y[k] = (z[row] - rest) / self.linear[row, k]
        return y

    def jacobian(self, y: np.ndarray) -> np.ndarray:
        """dz/dy."""
        slopes = (self.bends + self.bends.transpose(0, 2, 1)) @ _bounded(y)
        return self.linear + slopes * (1 + (y / _KNEE) ** 2) ** -1.5

    @classmethod
    def of_gaussian(cls, laplace: Laplace) -> "Transport":
        size, triangle = laplace.center.size, np.linalg.qr(laplace.factor.T)[1].T
        return cls(laplace.center, triangle, np.zeros((size,) * 3), np.arange(size))

    @classmethod
    def of_draws(cls, draws: np.ndarray, scales: np.ndarray) -> "Transport":
        """Regress each parameter on those before it. ``scales`` are the priors' widths."""
        n, size = draws.shape
        new = cls(
            np.zeros(size),
            np.zeros((size, size)),
            np.zeros((size,) * 3),
            np.argsort(-draws.std(axis=0) / scales),
        )
        y = np.zeros((n, size))
        for k, row in enumerate(new.order):
            i, j = np.triu_indices(k)
            design = np.column_stack([np.ones(n), y[:, :k], _bounded(y[:, i]) * _bounded(y[:, j])])
            coefficients, spread = _regress(design, draws[:, row], k + 1)
            new.center[row], new.linear[row, :k] = coefficients[0], coefficients[1 : k + 1]
            new.bends[row, i, j], new.linear[row, k] = coefficients[k + 1 :], spread
            y[:, k] = (draws[:, row] - design @ coefficients) / spread
        return new


def _regress(design: np.ndarray, target: np.ndarray, n_linear: int) -> tuple[np.ndarray, float]:
    """Ridge regression, with the bending terms damped as much as held-out runs of draws ask."""

    def solve(rows: Any, ridge: float) -> np.ndarray:
        penalty = np.where(np.arange(design.shape[1]) < n_linear, 1e-9, ridge) * len(target)
        return np.linalg.solve(
            design[rows].T @ design[rows] + np.diag(penalty), target[rows] @ design[rows]
        )

    fold = np.arange(len(target)) * _FOLDS // len(target)
    errors = [
        sum(
            np.sum((target - design @ solve(fold != f, ridge))[fold == f] ** 2)
            for f in range(_FOLDS)
        )
        for ridge in _RIDGES
    ]
    return solve(slice(None), _RIDGES[np.argmin(errors)]), np.sqrt(min(errors) / len(target))
