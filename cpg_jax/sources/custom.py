"""A source-count function written by the user."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .. import _checks as checks
from ..kernels.gamma import legendre
from ..kernels.quadrature import quadrature_table
from .base import SourceCounts, log_limit


class CustomCounts(SourceCounts):
    """Any differentiable dN/dF, integrated by quadrature.

    Args:
        function: ``function(flux, **parameters)`` gives dN/dF for an array of fluxes, in
            ``jax.numpy``. Reuse one function object, or each new one is compiled again.
        parameters: its arguments by name; these may be traced and differentiated.
        min_flux, max_flux: fixed limits, outside which there are no sources.
        nodes: quadrature points. Raise it for narrow features, until the result holds still.
    """

    _leaves = ("parameters",)
    _static = ("function", "min_flux", "max_flux", "nodes")
    parameters: dict[str, Array]
    function: Callable[..., Array]
    min_flux: float
    max_flux: float
    nodes: int

    def __init__(
        self,
        function: Callable[..., Array],
        parameters: Mapping[str, Any],
        min_flux: float,
        max_flux: float,
        nodes: int = 64,
    ) -> None:
        checks.require_x64()
        if not checks.positive("min_flux", min_flux) < checks.positive("max_flux", max_flux):
            raise ValueError(f"min_flux ({min_flux:g}) must be below max_flux ({max_flux:g})")
        self._set(
            parameters={k: jnp.asarray(checks.as_floats(k, v)) for k, v in parameters.items()},
            function=function,
            min_flux=float(min_flux),
            max_flux=float(max_flux),
            nodes=checks.whole_number("nodes", nodes, 16),
        )
        values = self._density(self._grid())
        if not checks.is_traced(values) and (bad := checks.not_finite_or_negative(values)).any():
            flux = np.exp(self._grid()[bad.argmax()])
            raise ValueError(f"function must be finite and non-negative, but is not at F={flux:g}")

    def _grid(self, refine: int = 4) -> np.ndarray:
        return np.linspace(np.log(self.min_flux), np.log(self.max_flux), refine * self.nodes)

    def _density(self, log_flux: ArrayLike) -> Array:
        """F dN/dF."""
        flux = jnp.exp(log_flux)
        return flux * self.function(flux, **self.parameters)

    def dnds(self, flux: ArrayLike) -> Array:
        """dN/dF at ``flux`` (any shape), in sources per unit flux."""
        inside = jnp.clip(jnp.asarray(flux, float), self.min_flux, self.max_flux)
        return jnp.where(inside == flux, self.function(inside, **self.parameters), 0.0)

    def _limits(self, low: ArrayLike, high: ArrayLike) -> tuple[Array, Array]:
        first, last = np.log([self.min_flux, self.max_flux])
        start = jnp.clip(log_limit(low), first, last)
        return start, jnp.clip(log_limit(high), start, last)

    def _moment(self, order: Any, low: ArrayLike, high: ArrayLike) -> Array:
        start, end = self._limits(low, high)
        points, weights = legendre(4 * self.nodes)
        s = start[..., None] + (end - start)[..., None] * points
        powers = jnp.exp(jnp.asarray(order)[..., None] * s)
        return (self._density(s) * powers) @ weights * (end - start)

    def _quantile(self, u: Array, order: int, low: ArrayLike, high: ArrayLike) -> Array:
        # Numbers are summed from the bright end and flux from the faint, where each is small.
        sign = 1 if order else -1
        s = self._grid(128)[::sign]
        middles = (s[1:] + s[:-1]) / 2
        area = jnp.append(0.0, jnp.cumsum(self._density(middles) * jnp.exp(order * middles)))
        start, end = (jnp.interp(sign * limit, sign * s, area) for limit in self._limits(low, high))
        return jnp.exp(jnp.interp((start + u * (end - start)) / area[-1], area / area[-1], s))

    def _is_valid(self) -> Array:
        return ~checks.not_finite_or_negative(self._density(self._grid())).any()

    def _table(self, log_eps: Array, max_count: int) -> tuple[Array, Array]:
        # Invalid parameters are cut from the gradient, where the function may give NaN.
        valid = self._is_valid()
        safe = self._replace(
            parameters=jax.tree.map(
                lambda value: jnp.where(valid, value, jax.lax.stop_gradient(value)), self.parameters
            )
        )

        def log_density(s: Array) -> Array:
            density = safe._density(s)
            present = valid & (density > 1e-300)
            return jnp.where(present, jnp.log(jnp.where(present, density, 1.0)), -1e30)

        low, high = self._limits(0.0, jnp.inf)
        return quadrature_table(log_density, low, high, log_eps, max_count, self.nodes)
