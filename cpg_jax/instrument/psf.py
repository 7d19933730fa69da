"""What every point-spread function provides, and those with circular symmetry."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.integrate import cumulative_trapezoid

from .. import guards
from ..energy.band import Averaged
from ..sky.units import angle, in_unit
from ..types import Numbers

Offsets = tuple[np.ndarray, np.ndarray]
Rule = tuple[np.ndarray, np.ndarray, np.ndarray]  # dx, dy and weight, each (sources, points)

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_DRAWS = 200_000  # twenty of them lie past the builder's reach, which holds 99.99%
_GRID = 8000  # radii, at which the trapezoid rule is good to about 1e-7
_GAUSSIAN_REACH = 7  # standard deviations, outside which lie 2e-11 of the photons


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


class PSF(ABC):
    """A point-spread function φ(y | x): the base class of those that an instrument accepts.

    Offsets are in degrees. A source's (x, y) is its offset from the optical axis in detector
    coordinates if the instrument has pointings, and its place on the sky if not.

    To add a round one, subclass ``CircularPSF``. For any other, write ``draw``: responses are then
    built from random photons. Write ``quadrature`` too, and they are integrated, with less noise.

    Attributes:
        frame: of the offsets, for an image that was taken on the sky; otherwise None.
    """

    frame: str | None = None
    needs_pointings = False  # whether the middle of the image is no safe guess at its axis
    averaged: Averaged | None = None  # over a band, if it was read from a table in energy

    def __setattr__(self, name: str, value: object) -> None:
        """What was worked out from the old attributes is forgotten."""
        for cached in ("_drawn_radii", "_enclosed"):
            vars(self).pop(cached, None)
        super().__setattr__(name, value)

    @abstractmethod
    def draw(self, rng: np.random.Generator, x: np.ndarray, y: np.ndarray) -> Offsets:
        """One random offset (dx, dy) for each source. All four arrays have shape (sources,).

        Args:
            rng: a NumPy random generator.
            x: the sources' first coordinate, in degrees.
            y: their second.

        Returns:
            dx and dy, in degrees.
        """

    def quadrature(self, x: np.ndarray, y: np.ndarray, turns: np.ndarray, n: int) -> Rule:
        """dx, dy and weights that sum to one, at up to n points: each is (sources, points).

        ``turns``, in [0, 1), varies the rule from source to source so that its errors average
        out. The response builder uses this and the simulator uses ``draw``.

        Args:
            x: the sources' first coordinate in degrees, of shape (sources,).
            y: their second.
            turns: one number for each source.
            n: the most points to use.

        Returns:
            dx and dy in degrees, and the weights.
        """
        raise ValueError(f'{type(self).__name__} has no quadrature: use method="sample"')

    @cached_property
    def has_density(self) -> bool:
        """Whether ``quadrature`` can be used."""
        return type(self).quadrature is not PSF.quadrature

    @property
    def is_uniform(self) -> bool:
        """Whether its rule is that of a round profile, which is the same for every source.

        :meta private:
        """
        return type(self).quadrature is CircularPSF.quadrature

    def containment(self, fraction: float) -> float:
        """The radius in degrees that holds ``fraction`` of the photons (roughly, if it varies).

        By default it is measured from draws for a source at (0, 0). Override it if the PSF is
        wider elsewhere, as it decides how far outside the image sources are counted.

        Args:
            fraction: of the photons, between 0 and 1.
        """
        return float(np.quantile(self._drawn_radii, fraction))

    @cached_property
    def _drawn_radii(self) -> np.ndarray:
        at_origin = np.zeros(_DRAWS)
        return np.hypot(*self.draw(np.random.default_rng(0), at_origin, at_origin))


def tried(psf: PSF) -> PSF:
    """The PSF, after a trial of any ``draw`` or ``quadrature`` that a user wrote."""
    name, zero = type(psf).__name__, np.zeros(3)

    def is_users(method: Callable[..., object]) -> bool:
        return method.__module__.partition(".")[0] != __name__.partition(".")[0]

    if is_users(psf.draw) and np.shape(psf.draw(np.random.default_rng(0), zero, zero)) != (2, 3):
        raise ValueError(f"{name}.draw must return dx and dy, each with the shape of x")
    if is_users(psf.quadrature):
        dx, dy, weights = map(np.asarray, psf.quadrature(zero, zero, zero, 256))
        if not (dx.shape == dy.shape == weights.shape and dx.ndim == 2 and len(dx) == zero.size):
            raise ValueError(f"{name}.quadrature must return three arrays of (sources, points)")
        if not np.allclose(sums := weights.sum(axis=1), 1):
            raise ValueError(f"{name}.quadrature has weights that sum to {sums[0]:g}, and not to 1")
    return psf


class DeltaPSF(PSF):
    """Perfect resolution."""

    def containment(self, fraction: float) -> float:
        """Zero.

        Args:
            fraction: of the photons, between 0 and 1.
        """
        return 0.0

    def quadrature(self, x: np.ndarray, y: np.ndarray, turns: np.ndarray, n: int) -> Rule:
        zero = np.zeros((x.size, 1))
        return zero, zero, zero + 1

    def draw(self, rng: np.random.Generator, x: np.ndarray, y: np.ndarray) -> Offsets:
        return np.zeros_like(x), np.zeros_like(x)


class CircularPSF(PSF):
    """The base class for a round PSF of your own. Write ``profile``, and the rest follows.

    Example:
        >>> class Exponential(cpg.CircularPSF):
        ...     def profile(self, radius):
        ...         return np.exp(-radius / 0.1)
        >>> print(f"{Exponential().containment(0.5):.4f} degrees")
        0.1678 degrees
    """

    @abstractmethod
    def profile(self, radius: np.ndarray) -> np.ndarray:
        """Proportional to the probability per square degree, at radii in degrees.

        Args:
            radius: an array of angles from the source, in degrees.

        Returns:
            Non-negative values in its shape.
        """

    def radius_grid(self) -> np.ndarray:
        """A grid that resolves the profile and spans it.

        By default it runs from 0.4 milliarcseconds to 180° in steps of 0.05%.
        """
        return np.geomspace(1e-7, 180.0, 43_000)

    def draw_radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """The distances of n random photons; by default from the integral of ``profile``.

        Args:
            rng: a NumPy random generator.
            n: the number of photons.

        Returns:
            Degrees, of shape (n,).
        """
        return np.interp(rng.random(n), *self._enclosed)

    @cached_property
    def _enclosed(self) -> tuple[np.ndarray, np.ndarray]:
        """The fraction of the photons within each radius of the grid, and those radii."""
        radii, name = self.radius_grid(), f"the profile of {type(self).__name__}"
        with np.errstate(over="ignore"):  # far out in the wings, which then hold nothing
            density = guards.as_floats(name, self.profile(radii))
        if (bad := guards.not_finite_or_negative(density)).any():
            raise ValueError(
                f"{name} must be finite and non-negative, but is not at {radii[bad.argmax()]:g}°"
            )
        enclosed = cumulative_trapezoid(density * radii, radii, initial=0)
        if not enclosed[-1] > 0:
            raise ValueError(f"{name} is zero everywhere")
        enclosed /= enclosed[-1]
        is_default = type(self).radius_grid is CircularPSF.radius_grid
        if is_default and np.interp(90.0, radii, enclosed) < 0.99:
            raise ValueError(
                f"{name} puts over 1% of its photons beyond 90°: radii are in degrees, and it must "
                "fall faster than 1 / r², or be cut off"
            )
        return enclosed, radii

    @property
    def enclosed(self) -> tuple[np.ndarray, np.ndarray]:
        """The share of the photons within some radii, and those radii.

        :meta private:
        """
        return self._enclosed

    def containment(self, fraction: float) -> float:
        """The radius in degrees that holds ``fraction`` of the photons.

        Args:
            fraction: of the photons, between 0 and 1.
        """
        return float(np.interp(fraction, *self._enclosed))

    def quadrature(self, x: np.ndarray, y: np.ndarray, turns: np.ndarray, n: int) -> Rule:
        edges, middles = strata(n)
        dx, dy = spiral(np.interp(middles, *self._enclosed), turns)
        return dx, dy, np.broadcast_to(np.diff(edges), dx.shape)

    def draw(self, rng: np.random.Generator, x: np.ndarray, y: np.ndarray) -> Offsets:
        radius, bearing = self.draw_radii(rng, x.size), rng.uniform(0, 2 * np.pi, x.size)
        return radius * np.cos(bearing), radius * np.sin(bearing)


class GaussianPSF(CircularPSF):
    """A circular Gaussian with standard deviation ``sigma`` along each axis, in degrees.

    Args:
        sigma: in degrees, or a quantity.
    """

    def __init__(self, sigma: Numbers) -> None:
        self.sigma = angle("sigma", sigma, positive=True)

    def profile(self, radius: np.ndarray) -> np.ndarray:
        return np.exp(-((radius / self.sigma) ** 2) / 2)

    def radius_grid(self) -> np.ndarray:
        return np.linspace(0, _GAUSSIAN_REACH * self.sigma, _GRID)

    def draw_radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.rayleigh(self.sigma, n)


class KingPSF(CircularPSF):
    """A King function, ∝ (1 + r² / (2 γ σ²))^-γ as for Fermi-LAT, or a sum of them.

    Args:
        sigma: σ in degrees; a list for a sum.
        gamma: γ, above 1; one for each σ.
        weights: each term's share of the photons; equal if not given.
    """

    def __init__(
        self, sigma: Numbers, gamma: Numbers, weights: Sequence[float] | None = None
    ) -> None:
        self.sigma = np.atleast_1d(guards.positive("sigma", in_unit("sigma", sigma, "deg")))
        self.gamma = np.atleast_1d(guards.positive("gamma", gamma))
        guards.refuse("gamma", self.gamma, self.gamma <= 1, "above 1", "term")
        shares = np.ones(self.sigma.size) if weights is None else weights
        shares = np.atleast_1d(guards.positive("weights", shares))
        if not self.sigma.shape == self.gamma.shape == shares.shape == (shares.size,):
            raise ValueError("sigma, gamma and weights must have one entry for each term")
        self.weights = shares / shares.sum()

    def profile(self, radius: np.ndarray) -> np.ndarray:
        shape = (1 + radius[:, None] ** 2 / (2 * self.gamma * self.sigma**2)) ** -self.gamma
        return shape @ (self.weights * (1 - 1 / self.gamma) / self.sigma**2)

    def radius_grid(self) -> np.ndarray:
        # About e^-20 of the photons lie beyond this many σ.
        tail = np.exp(min(10 / (self.gamma.min() - 1), 200.0)) * np.sqrt(2 * self.gamma.max())
        return np.append(0, np.geomspace(1e-3 * self.sigma.min(), tail * self.sigma.max(), 20_000))

    def draw_radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        term = rng.choice(self.weights.size, n, p=self.weights)
        gamma = self.gamma[term]
        return self.sigma[term] * np.sqrt(2 * gamma * np.minimum(rng.pareto(gamma - 1), 1e100))


class RadialPSF(CircularPSF):
    """A table of the density against radius: linear between rows, and zero past the last.

    Args:
        radius: increasing, in degrees.
        density: the probability per solid angle at each radius, in any normalisation.
    """

    def __init__(self, radius: Numbers, density: Numbers) -> None:
        radius = guards.non_negative("radius", in_unit("radius", radius, "deg"), "row")
        density = guards.non_negative("density", density, "row")
        if radius.ndim != 1 or radius.size < 2 or radius.shape != density.shape:
            raise ValueError("radius and density must be equal lists of at least two rows")
        guards.refuse("radius", radius, np.diff(radius, prepend=-1) <= 0, "increasing", "row")
        if not density.any():
            raise ValueError("density is zero everywhere")
        self.radius, self.density = radius, density

    def profile(self, radius: np.ndarray) -> np.ndarray:
        return np.interp(radius, self.radius, self.density)

    def radius_grid(self) -> np.ndarray:
        rows = np.append(0, self.radius)
        return np.unique(np.linspace(rows[:-1], rows[1:], max(_GRID // rows.size, 16)))

    def draw_radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Draw radii by rejection, under the larger of the densities at each ring's two edges.

        Args:
            rng: a NumPy random generator.
            n: the number of photons.

        Returns:
            Their distances from the source in degrees, of shape (n,).
        """
        edges = np.append(0, self.radius)
        ceiling = np.maximum(self.profile(edges[:-1]), self.density)
        mass = ceiling * np.diff(edges**2)
        radii = np.zeros(0)
        while radii.size < n:
            ring = rng.choice(mass.size, n, p=mass / mass.sum())
            trial = np.sqrt(rng.uniform(edges[ring] ** 2, edges[ring + 1] ** 2))
            radii = np.append(radii, trial[rng.random(n) * ceiling[ring] < self.profile(trial)])
        return radii[:n]
