"""A change of coordinates, learned in the warm-up, that straightens what is still curved in y."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...types import Floats, SameKind
from ..optimize import Gaussian

_RIDGES = (1e-3, 1e-2, 0.1, 1.0, 1e6)
_KNEE = 4.0  # in standard deviations; the bending terms level off beyond it
_FOLDS = 5
# With more coordinates than this there are no quadratic terms: they would need more draws than a
# warm-up has, and memory that grows as the cube.
_MOST_BENT = 64
# A floor under the residuals tames the tail of their logarithm, and flattens its slopes this much.
_FLOOR, _UNFLOOR = 0.2, 1.4


def bounded(w: SameKind) -> SameKind:
    """w near zero, and level far from it."""
    return w / (1 + (w / _KNEE) ** 2) ** 0.5


class Transport(NamedTuple):
    """y[order[k]] = (a quadratic in w[:k]) + exp(a linear function of w[:k]) × w[k].

    The order runs from the least constrained coordinate to the most, so that a well-measured one
    follows its curved ridge, of changing width, over the poorly measured slopes.
    """

    center: np.ndarray
    linear: np.ndarray
    bends: np.ndarray
    log_widths: np.ndarray
    tapers: np.ndarray
    order: np.ndarray

    def _ridge(self, w: Array) -> tuple[Array, Array]:
        """Each coordinate's middle and log-width, given those before it."""
        b = bounded(w)
        bent = b[: self.bends.shape[1]]
        middle = self.center + self.linear @ w + jnp.einsum("kij,i,j->k", self.bends, bent, bent)
        return middle, self.log_widths + self.tapers @ b

    def forward(self, w: Array) -> tuple[Array, Array]:
        """y, and ln |dy/dw|."""
        middle, log_width = self._ridge(w)
        return (middle + jnp.exp(log_width) * w)[jnp.argsort(self.order)], log_width.sum()

    def inverse(self, y: Floats) -> Array:
        def settle(k: Array, w: Array) -> Array:
            middle, log_width = self._ridge(w)
            return w.at[k].set((y[self.order[k]] - middle[k]) / jnp.exp(log_width[k]))

        return jax.lax.fori_loop(0, y.size, settle, jnp.zeros_like(y))

    def solve_transposed(self, jacobian: Array, by_w: Array) -> Array:
        """A gradient by y from one by w, where ``jacobian`` is dy/dw."""
        ordered = jax.scipy.linalg.solve_triangular(jacobian[self.order], by_w, "T", lower=True)
        return ordered[jnp.argsort(self.order)]

    @classmethod
    def _blank(cls, order: np.ndarray, nuisance: np.ndarray) -> "Transport":
        """Nuisance coordinates come last, and bend nothing."""
        n, bent = order.size, int(np.sum(~nuisance))
        bends = np.zeros((n, bent, bent) if bent <= _MOST_BENT else (n, 0, 0))
        order = np.append(order[~nuisance[order]], np.flatnonzero(nuisance))
        return cls(np.zeros(n), np.zeros((n, n)), bends, np.zeros(n), np.zeros((n, n)), order)

    @classmethod
    def of_gaussian(cls, gaussian: Gaussian, nuisance: np.ndarray) -> "Transport":
        blank = cls._blank(np.arange(nuisance.size), nuisance)
        triangle = gaussian.triangle(blank.order)
        return blank._replace(
            center=gaussian.center[blank.order],
            linear=np.tril(triangle, -1),
            log_widths=np.log(np.diag(triangle)),
        )

    @classmethod
    def of_draws(
        cls, draws: np.ndarray, prior_widths: np.ndarray, laplace: Gaussian, nuisance: np.ndarray
    ) -> "Transport":
        """Regress each coordinate on those before it."""
        n, size = len(draws), int(np.sum(~nuisance))
        new = cls._blank(np.argsort(-draws.std(axis=0) / prior_widths), nuisance)
        w = np.zeros((n, size))
        for k, column in enumerate(draws.T[new.order[:size]]):
            i, j = np.triu_indices(min(k, new.bends.shape[1]))
            b = bounded(w[:, :k])
            design = np.column_stack([np.ones(n), w[:, :k], b[:, i] * b[:, j]])
            log_width = np.zeros(n)
            for _ in range(2):
                weights = np.exp(-log_width)
                coefficients, misses = _regress(design * weights[:, None], column * weights, k + 1)
                taper = _taper(b, misses / weights)
                log_width = taper[0] + b @ taper[1:]
            new.center[k], new.linear[k, :k] = coefficients[0], coefficients[1 : k + 1]
            new.bends[k, i, j] = coefficients[k + 1 :]
            new.log_widths[k], new.tapers[k, :k] = taper[0], taper[1:]
            w[:, k] = (column - design @ coefficients) / np.exp(log_width)
        if nuisance.any():
            new._fit_nuisance(draws[:, new.order], w, laplace)
        return new

    def _fit_nuisance(self, ordered: np.ndarray, w: np.ndarray, laplace: Gaussian) -> None:
        """Given the other coordinates' ``w``. A warm-up is too short to learn how hundreds depend
        on each other, so they start from the Gaussian, and learn only a shift and a width."""
        size, center = w.shape[1], laplace.center[self.order]
        triangle, design = laplace.triangle(self.order), np.column_stack([np.ones(len(w)), w])
        steps = np.linalg.solve(triangle[:size, :size], (ordered - center)[:, :size].T)
        guesses = np.linalg.lstsq(design, center + (triangle[:, :size] @ steps).T, rcond=None)[0]
        own = np.zeros(ordered.shape)
        for k in range(size, center.size):
            rest = ordered[:, k] - design @ guesses[:, k] - own @ triangle[k]
            changes, misses = _regress(design, rest, 1)
            taper = _taper(bounded(w), misses)
            own[:, k] = (rest - design @ changes) / np.exp(taper[0] + bounded(w) @ taper[1:])
            self.center[k], *self.linear[k, :size] = guesses[:, k] + changes
            self.linear[k, size:k] = triangle[k, size:k]
            self.log_widths[k], self.tapers[k, :size] = taper[0], taper[1:]


def _regress(
    design: np.ndarray, target: np.ndarray, n_linear: int
) -> tuple[np.ndarray, np.ndarray]:
    """Ridge regression, with the later terms damped as much as held-out runs of draws ask.

    Returns the coefficients, and each draw's residual when it was held out.
    """
    fold = np.arange(len(target)) * _FOLDS // len(target)
    squares = np.array([design[fold == f].T @ design[fold == f] for f in range(_FOLDS)])
    products = np.array([target[fold == f] @ design[fold == f] for f in range(_FOLDS)])
    square, product = squares.sum(axis=0), products.sum(axis=0)

    def fitted(ridge: float) -> tuple[np.ndarray, np.ndarray]:
        penalty = np.diag(np.where(np.arange(len(square)) < n_linear, 1e-9, ridge) * square[0, 0])
        without = np.linalg.solve(square - squares + penalty, (product - products)[..., None])
        misses = target - np.sum(design * without[fold, :, 0], axis=1)
        return np.linalg.solve(square + penalty, product), misses

    return min(map(fitted, _RIDGES), key=lambda fit: fit[1] @ fit[1])


def _taper(regressors: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The log of the residuals' width, as a constant and a coefficient for each regressor."""
    sizes = np.log(abs(residuals) + _FLOOR * residuals.std())
    coefficients, _ = _regress(np.column_stack([np.ones(len(sizes)), regressors]), sizes, 1)
    slopes = _UNFLOOR * coefficients[1:]
    return np.append(np.log(np.mean((residuals / np.exp(regressors @ slopes)) ** 2)) / 2, slopes)
