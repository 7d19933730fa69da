"""A broken power law as source counts are published: by N(>F) at a pivot, between two fluxes."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .. import guards
from ..types import Numbers, Real
from .base import scalar
from .power_law import BrokenPowerLaw

# Past a limit the slope is steeper by this, which contour sums can still follow. The edge starts
# 1 / _EDGE of an e-fold early, so that it holds as many sources as a sharp one would.
_EDGE = 27.0


class NumberCounts(BrokenPowerLaw):
    """A broken power law with any slopes, given by its number of sources above a flux.

    Args:
        n_above: N(>F) at the pivot. As a ``Population``'s parameter it is per square degree; here,
            as for every source-count function, it is that of the whole template.
        pivot: that flux.
        indices: the slopes n of dN/dF ∝ F^-n, from bright to faint. N(>F) has the slope n - 1.
        breaks: between them, from bright to faint.
        min_flux: the least flux, which a faint slope of 2 or more needs. The edge is 4% wide.
        max_flux: likewise the greatest, which a bright slope of 1 or less needs.

    Example:
        >>> galaxies = cpg.NumberCounts(100.0, 1.0, [2.2], min_flux=0.01)
        >>> print(f"{galaxies.n_above(0.1):.0f}")
        1585
    """

    _ends: tuple[bool, bool] = eqx.field(static=True)  # whether it has each limit, from bright

    def __init__(
        self,
        n_above: Real,
        pivot: Real,
        indices: Numbers,
        breaks: Numbers = (),
        min_flux: Real | None = None,
        max_flux: Real | None = None,
    ) -> None:
        guards.require_x64()
        slopes = guards.as_floats("indices", indices).reshape(-1)
        knees = guards.as_floats("breaks", guards.unitless("breaks", breaks)).reshape(-1)
        if slopes.size != knees.size + 1:
            raise ValueError(
                f"{slopes.size} indices need {slopes.size - 1} breaks, not {knees.size}"
            )
        all_breaks, all_indices = [knees], [slopes]
        if max_flux is not None:
            all_breaks.insert(0, guards.positive("max_flux", max_flux) * np.exp(-1 / _EDGE))
            all_indices.insert(0, slopes[0] + _EDGE)
        if min_flux is not None:
            all_breaks.append(guards.positive("min_flux", min_flux) * np.exp(1 / _EDGE))
            all_indices.append(slopes[-1] - _EDGE)
        unit = BrokenPowerLaw(1.0, jnp.hstack(all_breaks), jnp.hstack(all_indices))
        number = scalar("n_above", n_above) / unit.n_above(guards.positive("pivot", pivot))
        self.amplitude, self.breaks, self.indices = number, unit.breaks, unit.indices
        self._ends = max_flux is not None, min_flux is not None

    def with_total_flux(self, total_flux: Real) -> Self:
        """The same shape; it is not valid if its flux diverges.

        :meta private:
        """
        own = self.total_flux
        return self.replaced(
            amplitude=jnp.where(jnp.isinf(own), jnp.nan, self.amplitude * total_flux / own)
        )

    def derived(self) -> dict[str, Real]:
        inner = self.breaks[int(self._ends[0]) : len(self.breaks) - self._ends[1]]
        return {f"break_{i}": at for i, at in enumerate(inner, start=1)}
