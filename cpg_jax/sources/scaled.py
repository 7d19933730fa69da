"""A population whose sources are all brighter by one factor."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..guards import instance_of, positive
from ..kernels.panels import Cuts, OnPanels
from ..types import Real
from .base import SourceCounts, scalar


class ScaledCounts(SourceCounts):
    """The same sources with every flux multiplied by a factor, as by an error in the area.

    The fit of a NumPyro model reports the fluxes before that factor.

    Args:
        whole: any source-count function.
        factor: one positive number, which may be traced.

    Example:
        >>> print(cpg.ScaledCounts(cpg.SingleFlux(10.0, 2.0), 1.5).total_flux)
        30.0
    """

    whole: SourceCounts
    factor: Array

    def __init__(self, whole: SourceCounts, factor: ArrayLike) -> None:
        self.whole = instance_of("whole", whole, SourceCounts)
        self.factor = scalar("factor", positive("factor", factor))

    @property
    def _safe(self) -> Array:
        return jnp.where((self.factor > 0) & jnp.isfinite(self.factor), self.factor, 1.0)

    def _own(self, flux: ArrayLike) -> Array:
        """The flux before the factor. An infinite one has no derivative."""
        is_open = jnp.isinf(flux)
        return jnp.where(is_open, jnp.inf, jnp.where(is_open, 1.0, flux) / self._safe)

    def is_valid(self) -> Array:
        return self.whole.is_valid() & (self.factor == self._safe)

    def dnds(self, flux: ArrayLike) -> Array:
        return self.whole.dnds(self._own(flux)) / self._safe

    def integral(self, order: Real, low: ArrayLike, high: ArrayLike) -> Array:
        return self.whole.integral(order, self._own(low), self._own(high)) * self._safe**order

    def quantile(self, u: Array, order: int, low: ArrayLike, high: ArrayLike) -> Array:
        return self.whole.quantile(u, order, self._own(low), self._own(high)) * self._safe

    @property
    def log_typical_flux(self) -> Real:
        return self.whole.log_typical_flux + jnp.log(self._safe)

    @property
    def has_slow_table(self) -> bool:
        return self.whole.has_slow_table

    def table(self, log_eps: Array, max_count: int) -> tuple[Array, Array]:
        return self.whole.table(log_eps + jnp.log(self._safe), max_count)

    def on_panels(self, log_eps: Array, cuts: Cuts) -> OnPanels | None:
        return self.whole.on_panels(log_eps + jnp.log(self._safe), cuts)
