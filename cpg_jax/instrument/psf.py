"""What every point-spread function provides, and those with circular symmetry."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid

from .. import _checks as checks
from ..sky.units import angle, in_unit

Offsets = tuple[np.ndarray, np.ndarray]
Rule = tuple[np.ndarray, np.ndarray, np.ndarray]  # dx, dy and weight, each (sources, points)

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def strata(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Edges and middles of n rings in enclosed fraction, thinner towards the wings."""
    edges = 1 - np.linspace(1.0, 0.0, n + 1) ** 2
    return edges, (edges[1:] + edges[:-1]) / 2


def spiral(radii: np.ndarray, turns: np.ndarray) -> Offsets:
    """One point at each radius, a golden angle apart, turned as a whole for each source."""
    points = np.exp(2j * np.pi * turns)[:, None] * (
        radii * np.exp(1j * _GOLDEN_ANGLE * np.arange(radii.size))
    )
    return points.real, points.imag


class PSF:
    """A point-spread function φ(y | x): the base class of those that an instrument accepts.

    Offsets are in degrees. A source's (x, y) is its offset from the optical axis in detector
    coordinates if the instrument has pointings, and its place on the sky if not.
    """

    _has_density = True
    _frame: str | None = None  # of the offsets, for an image that was taken on the sky

    def containment(self, fraction: float) -> float:
        """The radius in degrees that holds ``fraction`` of the photons (roughly, if it varies)."""
        raise NotImplementedError

    def _rule(self, x: np.ndarray, y: np.ndarray, turns: np.ndarray, n: int) -> Rule:
        """About n quadrature points for each source, with weights that sum to one.

        ``turns``, in [0, 1), varies the rule from source to source so that its errors average
        out. The response builder uses this and the simulator uses ``_sample``.
        """
        raise NotImplementedError

    def _sample(self, rng: np.random.Generator, x: np.ndarray, y: np.ndarray) -> Offsets:
        """One random offset for each source."""
        raise NotImplementedError


class DeltaPSF(PSF):
    """Perfect resolution."""

    def containment(self, fraction: float) -> float:
        """Zero."""
        return 0.0

    def _rule(self, x: np.ndarray, y: np.ndarray, turns: np.ndarray, n: int) -> Rule:
        zero = np.zeros((x.size, 1))
        return zero, zero, zero + 1

    def _sample(self, rng: np.random.Generator, x: np.ndarray, y: np.ndarray) -> Offsets:
        return np.zeros_like(x), np.zeros_like(x)


class Circular(PSF):
    """A PSF given by its density at each radius, which is integrated numerically."""

    def _profile(self, radius: np.ndarray) -> np.ndarray:
        """Proportional to the probability per square degree."""
        raise NotImplementedError

    def _radii(self) -> np.ndarray:
        """A grid from zero that resolves the profile and spans it."""
        raise NotImplementedError

    def _draw_radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        raise NotImplementedError

    @cached_property
    def _enclosed(self) -> tuple[np.ndarray, np.ndarray]:
        radii = self._radii()
        enclosed = cumulative_trapezoid(self._profile(radii) * radii, radii, initial=0)
        return enclosed / enclosed[-1], radii

    def containment(self, fraction: float) -> float:
        """The radius in degrees that holds ``fraction`` of the photons."""
        return float(np.interp(fraction, *self._enclosed))

    def _rule(self, x: np.ndarray, y: np.ndarray, turns: np.ndarray, n: int) -> Rule:
        edges, middles = strata(n)
        dx, dy = spiral(np.interp(middles, *self._enclosed), turns)
        return dx, dy, np.broadcast_to(np.diff(edges), dx.shape)

    def _sample(self, rng: np.random.Generator, x: np.ndarray, y: np.ndarray) -> Offsets:
        radius, bearing = self._draw_radii(rng, x.size), rng.uniform(0, 2 * np.pi, x.size)
        return radius * np.cos(bearing), radius * np.sin(bearing)


class GaussianPSF(Circular):
    """A circular Gaussian with standard deviation ``sigma`` along each axis, in degrees."""

    def __init__(self, sigma: Any) -> None:
        self.sigma = angle("sigma", sigma, positive=True)

    def _profile(self, radius: np.ndarray) -> np.ndarray:
        return np.exp(-((radius / self.sigma) ** 2) / 2)

    def _radii(self) -> np.ndarray:
        return np.linspace(0, 7 * self.sigma, 8000)

    def _draw_radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.rayleigh(self.sigma, n)


class KingPSF(Circular):
    """A King function, ∝ (1 + r² / (2 γ σ²))^-γ as for Fermi-LAT, or a sum of them.

    Args:
        sigma: σ in degrees; a list for a sum.
        gamma: γ, above 1; one for each σ.
        weights: each term's share of the photons; equal if not given.
    """

    def __init__(self, sigma: Any, gamma: Any, weights: Sequence[float] | None = None) -> None:
        self.sigma = np.atleast_1d(checks.positive("sigma", in_unit("sigma", sigma, "deg")))
        self.gamma = np.atleast_1d(checks.positive("gamma", gamma))
        checks.refuse("gamma", self.gamma, self.gamma <= 1, "above 1", "term")
        shares = np.ones(self.sigma.size) if weights is None else weights
        shares = np.atleast_1d(checks.positive("weights", shares))
        if not self.sigma.shape == self.gamma.shape == shares.shape == (shares.size,):
            raise ValueError("sigma, gamma and weights must have one entry for each term")
        self.weights = shares / shares.sum()

    def _profile(self, radius: np.ndarray) -> np.ndarray:
        shape = (1 + radius[:, None] ** 2 / (2 * self.gamma * self.sigma**2)) ** -self.gamma
        return shape @ (self.weights * (1 - 1 / self.gamma) / self.sigma**2)

    def _radii(self) -> np.ndarray:
        tail = np.exp(min(10 / (self.gamma.min() - 1), 200.0)) * np.sqrt(2 * self.gamma.max())
        return np.append(0, np.geomspace(1e-3 * self.sigma.min(), tail * self.sigma.max(), 20_000))

    def _draw_radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        term = rng.choice(self.weights.size, n, p=self.weights)
        gamma = self.gamma[term]
        return self.sigma[term] * np.sqrt(2 * gamma * np.minimum(rng.pareto(gamma - 1), 1e100))


class RadialPSF(Circular):
    """A table of the density against radius: linear between rows, and zero past the last.

    Args:
        radius: increasing, in degrees.
        density: the probability per solid angle at each radius, in any normalisation.
    """

    def __init__(self, radius: Any, density: Any) -> None:
        radius = checks.non_negative("radius", in_unit("radius", radius, "deg"), "row")
        density = checks.non_negative("density", density, "row")
        if radius.ndim != 1 or radius.size < 2 or radius.shape != density.shape:
            raise ValueError("radius and density must be equal lists of at least two rows")
        checks.refuse("radius", radius, np.diff(radius, prepend=-1) <= 0, "increasing", "row")
        if not density.any():
            raise ValueError("density is zero everywhere")
        self.radius, self.density = radius, density

    def _profile(self, radius: np.ndarray) -> np.ndarray:
        return np.interp(radius, self.radius, self.density)

    def _radii(self) -> np.ndarray:
        rows = np.append(0, self.radius)
        return np.unique(np.linspace(rows[:-1], rows[1:], max(8000 // rows.size, 16)))

    def _draw_radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """By rejection, under the larger of the densities at each ring's two edges."""
        edges = np.append(0, self.radius)
        ceiling = np.maximum(self._profile(edges[:-1]), self.density)
        mass = ceiling * np.diff(edges**2)
        radii = np.zeros(0)
        while radii.size < n:
            ring = rng.choice(mass.size, n, p=mass / mass.sum())
            trial = np.sqrt(rng.uniform(edges[ring] ** 2, edges[ring + 1] ** 2))
            radii = np.append(radii, trial[rng.random(n) * ceiling[ring] < self._profile(trial)])
        return radii[:n]
