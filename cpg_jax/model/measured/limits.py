"""A parameter's logarithm, continued past its prior's limits so that they are not walls."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_sigmoid, sigmoid, softplus

from ...types import Floats, Real

_SMALLEST_GAP = 1e-300  # stands for a value that has rounded to its limit


@dataclass(frozen=True)
class SoftLimits:
    """A bijection from all real t to the values between ``low`` and ``high``.

    Well inside the limits t is ln(value), or the log-odds of a fraction. Each limit is approached
    exponentially, over a range of t set by its entry in ``softness``.

    Attributes:
        below: for a break, the parameter that is the next brighter break. Its value, as the
            ``ceiling``, is an upper limit too.
    """

    low: float
    high: float
    is_fraction: bool = False
    below: str | None = None

    def logarithm(self, value: Real) -> Array:
        return jnp.log(value) - (jnp.log1p(-value) if self.is_fraction else 0.0)

    @property
    def ends(self) -> tuple[float, float]:
        """The limits' logarithms, which may be infinite."""
        limits = np.array([self.low, self.high])
        with np.errstate(divide="ignore"):
            start, end = np.log(limits) - (np.log1p(-limits) if self.is_fraction else 0.0)
        return float(start), float(end)

    def _bends(self, softness: Floats, ceiling: Real | None) -> tuple[float | None, Real | None]:
        """Where the lower and upper bends lie, or None for no limit.

        The lower bend is applied last and shifts everything, so the upper one allows for it.
        """
        start, end = self.ends
        lower = start if np.isfinite(start) else None
        if ceiling is None and np.isinf(end):
            return lower, None
        upper = end if ceiling is None else jnp.minimum(end, jnp.log(ceiling))
        return lower, upper if lower is None else lower + _unbend(upper - lower, softness[0])

    def bent(self, t: Real, softness: Floats, ceiling: Real | None = None) -> tuple[Array, Array]:
        """The value's logarithm, and ln of its slope by t."""
        lower, upper = self._bends(softness, ceiling)
        log_slope = jnp.zeros(())
        if upper is not None:
            log_slope += log_sigmoid((upper - t) / softness[1])
            t = upper - softness[1] * softplus((upper - t) / softness[1])
        if lower is not None:
            log_slope += log_sigmoid((t - lower) / softness[0])
            t = lower + softness[0] * softplus((t - lower) / softness[0])
        return jnp.asarray(t), log_slope

    def value(self, t: Real, softness: Floats, ceiling: Real | None = None) -> tuple[Array, Array]:
        """The value, and ln(d value / dt)."""
        t, log_slope = self.bent(t, softness, ceiling)
        value = sigmoid(t) if self.is_fraction else jnp.exp(t)
        log_slope += log_sigmoid(t) + log_sigmoid(-t) if self.is_fraction else t
        return jnp.clip(value, self.low, self.high), log_slope

    def coordinate(self, value: Real, softness: Floats, ceiling: Real | None = None) -> Array:
        """The inverse of ``value``."""
        lower, upper = self._bends(softness, ceiling)
        largest = 1 - np.finfo(float).epsneg if self.is_fraction else np.inf
        t: Real = self.logarithm(jnp.clip(value, _SMALLEST_GAP, largest))
        if lower is not None:
            t = lower + _unbend(t - lower, softness[0])
        if upper is not None:
            t = upper - _unbend(upper - t, softness[1])
        return jnp.asarray(t)


def _unbend(gap: Real, softness: Floats) -> Floats:
    """The inverse of softness × softplus(· / softness)."""
    scaled = jnp.maximum(gap, np.finfo(float).eps) / softness
    return softness * (scaled + jnp.log(-jnp.expm1(-scaled)))
