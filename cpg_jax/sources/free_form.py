"""A source-count function that is given by its values at knots."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import guards
from ..types import Floats, Numbers, Real
from .power_law import BrokenPowerLaw

_CUT = 20.0  # the index by which dN/dF falls away beyond the first knot and the last


def checked_knots(name: str, knots: Numbers) -> np.ndarray:
    knots = guards.positive(name, guards.unitless(name, knots))
    if guards.is_traced(knots) or knots.ndim != 1 or knots.size < 3 or (np.diff(knots) <= 0).any():
        raise ValueError(f"{name} must be three or more fixed fluxes, from faint to bright")
    return knots


class FreeFormCounts(BrokenPowerLaw):
    """dN/dF with any values at fixed fluxes, and a power law between each two.

    Beyond the ends it falls as the 20th power, so there are next to no sources there. A
    ``Population`` fits it, with a smoothness prior, as ``form="free_form"``.

    Args:
        knots: the fluxes, from faint to bright.
        values: dN/dF at each, above zero.

    Example:
        >>> counts = cpg.FreeFormCounts([1.0, 10.0, 100.0], [100.0, 1.0, 0.001])
        >>> print(f"{counts.dnds(5.0):.1f} {counts.moment(0, 1.0, 10.0):.1f}")
        4.0 90.0
    """

    def __init__(self, knots: Numbers, values: Numbers) -> None:
        knots, values = checked_knots("knots", knots), guards.positive("values", values)
        if values.shape != knots.shape:
            raise ValueError(f"there are {knots.size} knots, and values has shape {values.shape}")
        indices = -jnp.diff(jnp.log(values)) / np.diff(np.log(knots))
        super().__init__(values[-1], knots[::-1], _with_cuts(indices))

    @classmethod
    def from_bends(
        cls, knots: np.ndarray, total_flux: Real, index: Real, bends: Floats, roughness: Real
    ) -> Self:
        """With a slope that makes a random walk in ln F if the ``bends`` are standard normals.

        ``index`` is the mean slope, and ``roughness`` the walk's step in one e-fold of flux.

        :meta private:
        """
        widths = np.diff(np.log(knots))
        steps = roughness * np.sqrt((widths[1:] + widths[:-1]) / 2) * bends
        walk = jnp.cumsum(jnp.append(0.0, steps))
        indices = _with_cuts(index + walk - walk @ widths / widths.sum())
        unit = cls.unchecked(amplitude=jnp.ones(()), breaks=jnp.array(knots[::-1]), indices=indices)
        return unit.replaced(amplitude=total_flux / unit.total_flux)

    @property
    def knots(self) -> Array:
        """The fluxes, from faint to bright."""
        return self.breaks[::-1]

    def derived(self) -> dict[str, Real]:
        return {f"dnds_{i}": at for i, at in enumerate(self.dnds(self.knots), start=1)}

    def __repr__(self) -> str:
        return f"FreeFormCounts({self.knots}, {self.dnds(self.knots)})"


def _with_cuts(indices: Array) -> Array:
    """All the indices from bright to faint, given those between the knots from faint to bright."""
    return jnp.hstack([_CUT, indices[::-1], -_CUT])
