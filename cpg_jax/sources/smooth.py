"""Any smooth source-count function, by quadrature, from a subclass or from a user's function."""

import inspect
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .. import guards
from ..kernels import smooth_panels
from ..kernels.gamma import legendre
from ..kernels.panels import Cuts, OnPanels
from ..kernels.powers import with_quick_powers
from ..kernels.quadrature import quadrature_table
from ..types import Floats, Numbers, Real
from .base import SourceCounts, log_limit

FEWEST_NODES = 16  # with fewer, the quadrature's first grid can miss an integrand's peak
_FOR_DRAWS = 128  # times the nodes: the grid on which the cumulative is inverted


class SmoothCounts(SourceCounts):
    """The base class for a source-count function of your own.

    Declare its parameters as fields, set ``flux_range``, and write ``formula``. The moments, the
    random fluxes and the likelihood's table follow by quadrature. The class itself can be a
    ``Population``'s ``form``.

    Attributes:
        flux_range: (least, greatest): fixed fluxes, outside which there are no sources.
        nodes: quadrature points. Raise it for narrow features, until the result holds still.

    Example:
        >>> class Euclidean(cpg.SmoothCounts):
        ...     amplitude: float
        ...     flux_range = (1.0, 1e4)
        ...     def formula(self, flux):
        ...         return self.amplitude * flux**-2.5
        >>> print(f"{Euclidean(30.0).n_sources:.3f}")
        20.000
    """

    flux_range = (0.0, np.inf)  # no quadrature spans this, so a subclass must set it
    nodes = 64

    @abstractmethod
    def formula(self, flux: Array) -> Array:
        """dN/dF for an array of fluxes within ``flux_range``, written in ``jax.numpy``.

        Args:
            flux: in the model's unit of flux; an array of any shape.

        Returns:
            Sources per unit flux, in the shape of ``flux``.
        """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in ("n_sources", "total_flux"):
            if name in inspect.get_annotations(cls):
                raise TypeError(
                    f"{cls.__name__} cannot have a field {name}, which is worked out from its "
                    f"formula. To fit {name}, make the form a function that takes it, and returns "
                    "this class scaled to match."
                )

    def __check_init__(self) -> None:
        guards.require_x64()
        for field in fields(self):
            value = getattr(self, field.name)
            is_setting = field.name in ("flux_range", "nodes") or isinstance(value, str)
            if is_setting and not field.metadata.get("static"):
                raise TypeError(
                    f"{field.name} is a setting, so it cannot be a parameter: give it no "
                    "annotation, or declare it with equinox.field(static=True)"
                )
        limits = guards.positive("flux_range", self.flux_range)
        if limits.shape != (2,) or not limits[0] < limits[1]:
            raise ValueError(f"flux_range must be (least, greatest), not {self.flux_range}")
        guards.whole_number("nodes", self.nodes, FEWEST_NODES)
        values = self._density(self._grid())
        if not guards.is_traced(values) and (bad := guards.not_finite_or_negative(values)).any():
            flux = np.exp(self._grid()[bad.argmax()])
            raise ValueError(
                f"dN/dF's function must be finite and non-negative, but is not at F={flux:g}"
            )

    def _grid(self, refine: int = 4) -> np.ndarray:
        first, last = np.log(self.flux_range)
        return np.linspace(first, last, refine * self.nodes)

    def _density(self, log_flux: ArrayLike) -> Array:
        """F dN/dF."""
        flux = jnp.exp(log_flux)
        return flux * self.formula(flux)

    def dnds(self, flux: ArrayLike) -> Array:
        """dN/dF at ``flux`` (any shape), in sources per unit flux.

        Args:
            flux: in the model's unit of flux; an array of any shape.
        """
        inside = jnp.clip(jnp.asarray(flux, float), *self.flux_range)
        return jnp.where(inside == flux, self.formula(inside), 0.0)

    def _limits(self, low: ArrayLike, high: ArrayLike) -> tuple[Array, Array]:
        first, last = np.log(self.flux_range)
        start = jnp.clip(log_limit(low), first, last)
        return start, jnp.clip(log_limit(high), start, last)

    def integral(self, order: Real, low: ArrayLike, high: ArrayLike) -> Array:
        start, end = self._limits(low, high)
        points, weights = legendre(4 * self.nodes)
        s = start[..., None] + (end - start)[..., None] * points
        powers = jnp.exp(jnp.asarray(order)[..., None] * s)
        return (self._density(s) * powers) @ weights * (end - start)

    def quantile(self, u: Array, order: int, low: ArrayLike, high: ArrayLike) -> Array:
        # Numbers are summed from the bright end and flux from the faint, where each is small.
        sign = 1 if order else -1
        s = self._grid(_FOR_DRAWS)[::sign]
        middles = (s[1:] + s[:-1]) / 2
        area = jnp.append(0.0, jnp.cumsum(self._density(middles) * jnp.exp(order * middles)))
        start, end = (jnp.interp(sign * limit, sign * s, area) for limit in self._limits(low, high))
        return jnp.exp(jnp.interp((start + u * (end - start)) / area[-1], area / area[-1], s))

    def is_valid(self) -> Array:
        return ~guards.not_finite_or_negative(self._density(self._grid())).any()

    def _safe(self) -> tuple[Array, Self]:
        """Whether it is valid, and a copy that has no gradient if not, as that may be NaN."""
        valid = self.is_valid()
        return valid, jax.tree.map(lambda a: jnp.where(valid, a, jax.lax.stop_gradient(a)), self)

    @property
    def has_slow_table(self) -> bool:
        return True

    def on_panels(self, log_eps: Array, cuts: Cuts) -> OnPanels | None:
        if self.nodes > SmoothCounts.nodes:  # it has features that the panels could step over
            return None
        valid, safe = self._safe()

        def density(flux: Floats) -> Array:
            return jnp.where(valid, flux * with_quick_powers(safe.formula, flux), 0.0)

        low, high = np.log(self.flux_range)
        return smooth_panels.bounded(density, low, high, log_eps, cuts)

    def table(self, log_eps: Array, max_count: int) -> tuple[Array, Array]:
        valid, safe = self._safe()

        def log_density(s: Array) -> Array:
            density = safe._density(s)
            present = valid & (density > 1e-300)
            return jnp.where(present, jnp.log(jnp.where(present, density, 1.0)), -1e30)

        low, high = self._limits(0.0, jnp.inf)
        return quadrature_table(log_density, low, high, log_eps, max_count, self.nodes)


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
