"""The sandwich adjustment of a posterior whose bins are correlated."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg


@dataclass(frozen=True)
class Sandwich:
    """Gaussian accounts of a posterior before and after the data's information H becomes H J⁻¹ H.

    The prior's information is kept, so directions that the data do not constrain keep its width.
    """

    curvature: np.ndarray  # H
    variance: np.ndarray  # J
    prior: np.ndarray  # the inverse of the prior's covariance

    def before(self, power: float = 1.0) -> np.ndarray:
        """The covariance of prior × likelihood^power."""
        return np.linalg.inv(power * self.curvature + self.prior)

    @property
    def after(self) -> np.ndarray:
        # The floor keeps J invertible in directions that the data miss.
        floor = 1e-6 * self.prior + 1e-10 * np.diag(np.diag(self.curvature))
        adjusted = self.curvature @ np.linalg.solve(self.variance + floor, self.curvature)
        return np.linalg.inv(adjusted + self.prior)

    @property
    def mean_power(self) -> float:
        """The power of the likelihood that makes the adjustment on average.

        Draws are moved by this alone: H J⁻¹ is mostly noise in directions that the data miss.
        """
        information, scatter = (np.vdot(self.before(), m) for m in (self.curvature, self.variance))
        return float(information / scatter) if information < scatter else 1.0

    @property
    def axes(self) -> np.ndarray:
        """A square root of the covariance before."""
        return np.linalg.inv(_whitening(self.before()))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, axes = linalg.eigh(matrix)
    return axes * np.maximum(values, 1e-14) ** exponent @ axes.T


def _whitening(covariance: np.ndarray) -> np.ndarray:
    """The whitening that stays closest to the parameters' own axes, whatever their scales."""
    spread = np.sqrt(np.diag(covariance))
    return _power(covariance / np.outer(spread, spread), -0.5) / spread


def stretch(draws: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Widen draws about their median as ``after`` is wider than ``before``.

    The stretch is applied in the draws' own whitened frame, so that a long tail in one parameter
    does not leak into a well-measured one.
    """
    flat = draws.reshape(-1, draws.shape[-1])
    ideal, actual = _whitening(before), _whitening(np.atleast_2d(np.cov(flat, rowvar=False)))
    widening = np.linalg.solve(actual, _power(ideal @ after @ ideal.T, 0.5) @ actual)
    median = np.median(flat, axis=0)
    return median + (draws - median) @ widening.T
