"""PSFs that change shape with a source's place in the field of view."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from .. import guards
from ..sky.units import in_unit
from ..types import Numbers
from .psf import PSF, CircularPSF, Offsets, Rule


def _off_axis_angles(off_axis: Numbers, n_values: int, of: str) -> np.ndarray:
    angles = guards.non_negative("off_axis", in_unit("off_axis", off_axis, "deg"), "entry")
    if angles.shape != (n_values,):
        raise ValueError(f"off_axis and {of} must be lists of equal length")
    guards.refuse("off_axis", angles, np.diff(angles, prepend=-1) <= 0, "increasing", "entry")
    return angles


def _to_azimuth(
    radial: np.ndarray, tangential: np.ndarray, x: np.ndarray, y: np.ndarray
) -> Offsets:
    """Turn offsets that are given for a source on the +x axis to the source's own azimuth."""
    azimuth = np.arctan2(y, x)
    cos, sin = np.cos(azimuth), np.sin(azimuth)
    return radial * cos - tangential * sin, radial * sin + tangential * cos


class EllipticalPSF(PSF):
    """A PSF stretched about the optical axis, keeping its area.

    Args:
        psf: the shape on axis.
        off_axis: increasing angles from the axis, in degrees.
        axis_ratio: the tangential over the radial width at each angle. It is linear between
            them and constant beyond.
    """

    def __init__(self, psf: PSF, off_axis: Numbers, axis_ratio: Numbers) -> None:
        self.psf, self.has_density = psf, psf.has_density
        self.axis_ratio = np.atleast_1d(guards.positive("axis_ratio", axis_ratio))
        self.off_axis = _off_axis_angles(off_axis, self.axis_ratio.size, "axis_ratio")

    def containment(self, fraction: float) -> float:
        """A radius in degrees that holds at least ``fraction`` of the photons everywhere.

        Args:
            fraction: of the photons, between 0 and 1.
        """
        return self.psf.containment(fraction) * np.exp(abs(np.log(self.axis_ratio)).max() / 2)

    def _stretch(self, dx: np.ndarray, dy: np.ndarray, x: np.ndarray, y: np.ndarray) -> Offsets:
        stretch = np.sqrt(np.interp(np.hypot(x, y), self.off_axis, self.axis_ratio))
        return _to_azimuth(dx / stretch, dy * stretch, x, y)

    def quadrature(self, x: np.ndarray, y: np.ndarray, turns: np.ndarray, n: int) -> Rule:
        dx, dy, weights = self.psf.quadrature(x, y, turns, n)
        return *self._stretch(dx, dy, x[:, None], y[:, None]), weights

    def draw(self, rng: np.random.Generator, x: np.ndarray, y: np.ndarray) -> Offsets:
        return self._stretch(*self.psf.draw(rng, x, y), x, y)


class GrowingPSF(PSF):
    """A PSF of one shape, whose size is given in a table by off-axis angle.

    Args:
        psf: the shape, of any size.
        off_axis: increasing angles from the axis, in degrees.
        radius: at each, the angle that holds ``fraction`` of the photons. It is linear between
            them and constant beyond.
        fraction: by default a half, for the half-light radius.

    Example:
        >>> psf = cpg.GrowingPSF(cpg.GaussianPSF(1.0), off_axis=[0, 0.2], radius=[0.001, 0.003])
        >>> print(f"{psf.containment(0.5):.3f}")
        0.003
    """

    def __init__(self, psf: PSF, off_axis: Numbers, radius: Numbers, fraction: float = 0.5) -> None:
        self.psf, self.has_density = guards.instance_of("psf", psf, PSF), psf.has_density
        if not 0 < fraction < 1 or not psf.containment(fraction) > 0:
            raise ValueError("fraction must be between 0 and 1, and psf must have a width")
        radii = np.atleast_1d(guards.positive("radius", in_unit("radius", radius, "deg")))
        self.off_axis = _off_axis_angles(off_axis, radii.size, "radius")
        self._factors = radii / psf.containment(fraction)

    def containment(self, fraction: float) -> float:
        """A radius in degrees that holds at least ``fraction`` of the photons everywhere.

        Args:
            fraction: of the photons, between 0 and 1.
        """
        return self.psf.containment(fraction) * float(self._factors.max())

    def _factor(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.interp(np.hypot(x, y), self.off_axis, self._factors)

    def quadrature(self, x: np.ndarray, y: np.ndarray, turns: np.ndarray, n: int) -> Rule:
        (dx, dy, weights), factor = self.psf.quadrature(x, y, turns, n), self._factor(x, y)[:, None]
        return dx * factor, dy * factor, weights

    def draw(self, rng: np.random.Generator, x: np.ndarray, y: np.ndarray) -> Offsets:
        (dx, dy), factor = self.psf.draw(rng, x, y), self._factor(x, y)
        return dx * factor, dy * factor


class OffAxisPSF(PSF):
    """PSFs measured at several off-axis angles, of which a source takes the nearest.

    Args:
        psfs: each as it is for a source on the detector's +x axis; it is turned to the source's
            azimuth about the optical axis.
        off_axis: their increasing angles from the axis, in degrees.
    """

    def __init__(self, psfs: Sequence[PSF], off_axis: Numbers) -> None:
        self.psfs = guards.list_of("psfs", psfs, PSF)
        self.off_axis = _off_axis_angles(off_axis, len(self.psfs), "psfs")
        self.has_density = all(psf.has_density for psf in self.psfs)

    def containment(self, fraction: float) -> float:
        """A radius in degrees that holds at least ``fraction`` of the photons everywhere.

        Args:
            fraction: of the photons, between 0 and 1.
        """
        return max(psf.containment(fraction) for psf in self.psfs)

    def _members(self, x: np.ndarray, y: np.ndarray) -> list[tuple[PSF, np.ndarray]]:
        nearest = np.searchsorted((self.off_axis[1:] + self.off_axis[:-1]) / 2, np.hypot(x, y))
        return [(self.psfs[i], nearest == i) for i in np.unique(nearest)]

    def quadrature(self, x: np.ndarray, y: np.ndarray, turns: np.ndarray, n: int) -> Rule:
        rule = np.zeros((3, x.size, n))
        for psf, members in self._members(x, y):
            part = np.array(psf.quadrature(x[members], y[members], turns[members], n))
            rule[:, members, : part.shape[-1]] = part
        return *_to_azimuth(rule[0], rule[1], x[:, None], y[:, None]), rule[2]

    def draw(self, rng: np.random.Generator, x: np.ndarray, y: np.ndarray) -> Offsets:
        offsets = np.zeros((2, x.size))
        for psf, members in self._members(x, y):
            offsets[:, members] = psf.draw(rng, x[members], y[members])
        return _to_azimuth(offsets[0], offsets[1], x, y)


class _Widened(PSF):
    """Any PSF, with every offset multiplied by a factor."""

    def __init__(self, psf: PSF, factor: float) -> None:
        self.psf, self.factor, self.has_density, self.frame = (
            psf,
            factor,
            psf.has_density,
            psf.frame,
        )

    def containment(self, fraction: float) -> float:
        return self.psf.containment(fraction) * self.factor

    def quadrature(self, x: np.ndarray, y: np.ndarray, turns: np.ndarray, n: int) -> Rule:
        dx, dy, weights = self.psf.quadrature(x, y, turns, n)
        return dx * self.factor, dy * self.factor, weights

    def draw(self, rng: np.random.Generator, x: np.ndarray, y: np.ndarray) -> Offsets:
        dx, dy = self.psf.draw(rng, x, y)
        return dx * self.factor, dy * self.factor


class _WidenedCircle(CircularPSF):
    """The same for a round one, which responses are quicker to build for."""

    def __init__(self, psf: CircularPSF, factor: float) -> None:
        self.psf, self.factor = psf, factor

    def profile(self, radius: np.ndarray) -> np.ndarray:
        return self.psf.profile(radius / self.factor)

    def radius_grid(self) -> np.ndarray:
        return self.psf.radius_grid() * self.factor

    def draw_radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.psf.draw_radii(rng, n) * self.factor


def widened(psf: PSF, factor: float) -> PSF:
    if factor == 1:
        return psf
    is_round = isinstance(psf, CircularPSF) and psf.is_uniform
    return _WidenedCircle(cast(CircularPSF, psf), factor) if is_round else _Widened(psf, factor)
