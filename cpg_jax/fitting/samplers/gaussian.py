"""A Gaussian, and the one that has a posterior's curvature."""

from dataclasses import dataclass

import numpy as np

from .optimize import Objective

_STEP = 1e-5  # of a prior's width, for differences of the gradient


@dataclass(frozen=True)
class Gaussian:
    """y = center + factor @ (standard normal)."""

    center: np.ndarray
    factor: np.ndarray

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.center + rng.standard_normal((n, self.center.size)) @ self.factor.T

    def triangle(self, order: np.ndarray) -> np.ndarray:
        """The lower triangular factor, for the coordinates in this order."""
        triangle = np.linalg.qr(self.factor[order].T)[1].T
        return triangle * np.sign(np.diag(triangle))

    def divided(self, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Columns of a factor: for the other coordinates, with the ``last`` following them; and
        for those alone."""
        order = np.argsort(last, kind="stable")
        factor, first = self.triangle(order)[np.argsort(order)], np.sum(~last)
        return factor[:, :first], factor[:, first:]


def laplace_factor(function: Objective, center: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """A square root of the covariance, from differences of the exact gradient.

    A direction that is wider than the prior, whose ``axes`` are given, is a flat spot, and is
    given the prior's width.
    """
    steps = _STEP * axes.T
    slopes = np.array([function(center + h)[1] - function(center - h)[1] for h in steps])
    hessian = slopes / (2 * _STEP) @ axes
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    return axes @ directions / np.sqrt(np.maximum(abs(curvatures), 1.0))
