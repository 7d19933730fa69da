"""A source-count function written by the user."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .. import guards
from ..types import Numbers
from .smooth import FEWEST_NODES, SmoothCounts


class CustomCounts(SmoothCounts):
    """Any differentiable dN/dF, from a function in place of a subclass of ``SmoothCounts``.

    Args:
        function: ``function(flux, **parameters)`` gives dN/dF for an array of fluxes, in
            ``jax.numpy``. Reuse one function object, or each new one is compiled again.
        parameters: its arguments by name; these may be traced and differentiated.
        min_flux, max_flux: fixed limits, outside which there are no sources.
        nodes: quadrature points. Raise it for narrow features, until the result holds still.
    """

    parameters: dict[str, Array]
    function: Callable[..., Array] = eqx.field(static=True)
    flux_range: tuple[float, float] = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[..., Array],
        parameters: Mapping[str, Numbers],
        min_flux: float,
        max_flux: float,
        nodes: int = 64,
    ) -> None:
        guards.require_x64()
        if not guards.positive("min_flux", min_flux) < guards.positive("max_flux", max_flux):
            raise ValueError(f"min_flux ({min_flux:g}) must be below max_flux ({max_flux:g})")
        self.parameters = {k: jnp.asarray(guards.as_floats(k, v)) for k, v in parameters.items()}
        self.function = function
        self.flux_range = float(min_flux), float(max_flux)
        self.nodes = guards.whole_number("nodes", nodes, FEWEST_NODES)

    @property
    def min_flux(self) -> float:
        return self.flux_range[0]

    @property
    def max_flux(self) -> float:
        return self.flux_range[1]

    def formula(self, flux: Array) -> Array:
        return self.function(flux, **self.parameters)
