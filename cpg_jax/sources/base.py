"""What every source-count function provides."""

from abc import abstractmethod

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..frozen import Frozen
from ..guards import as_floats, is_traced, non_negative, refuse, unitless
from ..kernels.gamma import FAR
from ..kernels.panels import Cuts, OnPanels
from ..types import Real

# A flux of zero is evaluated as none of this flux, so that the derivative there is Poisson's.
FAINTEST = 1e-35


def scalar(name: str, value: ArrayLike) -> Array:
    """One finite, non-negative number."""
    number = non_negative(name, unitless(name, value), "entry")
    if number.ndim:
        raise ValueError(
            f"{name} must be one number, not shape {number.shape}; batch with jax.vmap"
        )
    return jnp.asarray(number)


def log_limit(flux: ArrayLike) -> Array:
    """ln(flux), with ∓FAR for 0 and inf."""
    inside = jnp.greater(flux, 0) & jnp.isfinite(flux)
    beyond = jnp.where(jnp.greater(flux, 0), FAR, -FAR)
    return jnp.where(inside, jnp.log(jnp.where(inside, flux, 1.0)), beyond)


class Tabulated(Frozen):
    """All that a likelihood asks of a population."""

    @abstractmethod
    def table(self, log_eps: Array, max_count: int) -> tuple[Array, Array]:
        """∫ dF dN/dF (Poisson(j; eps[i] F) - [j = 0]) as ``values[j, i] * exp(scale[j])``.

        The rows j run from 0 to ``max_count``. ``scale`` has no derivative, is at most zero, and
        is zero for j < 2. The result is finite even when the parameters are not valid.
        """

    @abstractmethod
    def is_valid(self) -> Array:
        """Whether the parameters, which may be traced, are in their domain."""

    @property
    def has_slow_table(self) -> bool:
        """Whether a table is made far sooner from ``on_panels`` than by ``table``.

        :meta private:
        """
        return False

    def on_panels(self, log_eps: Array, cuts: Cuts) -> OnPanels | None:
        """The population as contour sums need it; None if it has only a ``table``.

        That is a row for each of ``panels.integrals`` and ``panels.nodes``, with a column for each
        ε; ``smooth_panels`` makes them from F dN/dF. It is ``resolved`` if the panels follow dN/dF
        to rounding: the slope of ln(F dN/dF) is within ``panels.STEEPEST`` wherever it matters.

        :meta private:
        """
        return None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "table" in vars(cls) and "on_panels" not in vars(cls):
            # A new table is a new dN/dF, which the parent's panels know nothing of.
            type.__setattr__(cls, "on_panels", Tabulated.on_panels)


class SourceCounts(Tabulated):
    """A source-count function dN/dF: the base class of those that a likelihood accepts.

    Flux F is in any unit such that ``eps * F`` is a number of counts. It is an Equinox module,
    whose fields are its parameters.

    To add one, subclass ``SmoothCounts``, which needs only the formula. Subclass this if you have
    closed forms for ``dnds``, ``integral``, ``quantile``, ``table`` and ``is_valid``.
    """

    @abstractmethod
    def dnds(self, flux: ArrayLike) -> Array:
        """dN/dF at ``flux`` (any shape), in sources per unit flux.

        Args:
            flux: in the model's unit of flux; an array of any shape.
        """

    @property
    def log_typical_flux(self) -> Real:
        """ln of a flux that stays put when a slope changes, as the mean flux and a break do not.

        A built-in form with an ``n_sources`` must give it, as that is sampled by it. Zero says that
        the scale of flux has no such role.

        :meta private:
        """
        return 0.0

    def _log_flux_about(self, knee: Real) -> Array:
        """The second moment over the first, both cut off at ten times the knee."""
        flux, square = self.integral(np.array([1.0, 2.0]), 0.0, 10.0 * knee)
        return jnp.log(square / flux)

    def derived(self) -> dict[str, Real]:
        """What a result reports besides N and the total flux, by name.

        :meta private:
        """
        return {}

    def moment(self, order: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = np.inf) -> Array:
        """∫ F^order dN/dF dF over low < F ≤ high; inf where it diverges.

        Order 0 is the mean number of sources between the two fluxes, and order 1 their mean total
        flux. The arguments broadcast against each other, and may be traced and differentiated.

        Args:
            order: the power of F.
            low: the least flux, in the model's unit.
            high: the greatest flux.
        """
        power, start, end = jnp.broadcast_arrays(
            as_floats("order", order),
            as_floats("low", unitless("low", low)),
            as_floats("high", unitless("high", high)),
        )
        refuse("order", power, ~jnp.isfinite(power), "finite", "entry")
        refuse("low", start, ~(start >= 0), "zero or more", "entry")
        refuse("high", end, ~(end >= start), "at least low", "entry")
        return jnp.where(end > start, self.integral(power, start, end), 0.0)

    @abstractmethod
    def integral(self, order: Real, low: ArrayLike, high: ArrayLike) -> Array:
        """``moment`` without its checks. ``order`` is a number, or has the limits' shape.

        Args:
            order: the power of F.
            low: an array of the least fluxes.
            high: the greatest fluxes, in the same shape.
        """

    @abstractmethod
    def quantile(self, u: Array, order: int, low: ArrayLike, high: ArrayLike) -> Array:
        """Fluxes that follow F^order dN/dF on (low, high] when ``u`` is uniform on (0, 1).

        Args:
            u: numbers between 0 and 1, of any shape.
            order: the power of F.
            low: the least flux, in the model's unit.
            high: the greatest flux.

        Returns:
            Fluxes in the shape of ``u``.
        """

    @property
    def n_sources(self) -> Array:
        """The mean number of sources N; inf where it diverges."""
        return self.integral(0, 0.0, jnp.inf)

    @property
    def total_flux(self) -> Array:
        """The mean total flux F_PS; inf where it diverges."""
        return self.integral(1, 0.0, jnp.inf)

    def n_above(self, flux: ArrayLike) -> Array:
        """N(>F), the mean number of sources brighter than ``flux`` (any shape).

        Args:
            flux: in the model's unit of flux; an array of any shape.
        """
        return self.integral(0, jnp.asarray(flux, float), jnp.inf)

    def sample(self, key: Array, shape: int | tuple[int, ...] = (), min_flux: float = 0.0) -> Array:
        """Random fluxes of sources brighter than ``min_flux``, from a JAX random key.

        Args:
            key: a JAX random key.
            shape: of the array of fluxes that is returned.
            min_flux: in the model's unit of flux.
        """
        number = self.n_above(min_flux)
        if not is_traced(number) and jnp.isinf(number):
            raise ValueError("the number of faint sources diverges: give min_flux above zero")
        shape = (shape,) if isinstance(shape, int) else shape
        return self.quantile(jax.random.uniform(key, shape, minval=1e-300), 0, min_flux, jnp.inf)
