"""The broken power law, in standard and natural coordinates."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..guards import as_floats, is_traced, positive, refuse, require_x64, unitless
from ..kernels import panels, segments
from ..kernels.gamma import FAR, power_integral
from ..kernels.law import Law, at_anchors, log_weights, segment_limits
from ..kernels.power_law import MAX_INDEX, power_law_table
from ..kernels.ties import computed_once
from ..types import Numbers, Real
from .base import FAINTEST, SourceCounts, log_limit, scalar


def _vector(name: str, value: np.ndarray) -> np.ndarray:
    if value.ndim > 1:
        raise ValueError(f"{name} must be a list, not shape {value.shape}; batch with jax.vmap")
    return value.reshape(-1)


def _checked_indices(
    indices: Numbers, n_breaks: int, first_above: int, last_below: int
) -> np.ndarray:
    indices = _vector("indices", as_floats("indices", indices))
    if len(indices) != n_breaks + 1:
        raise ValueError(
            f"indices must have {n_breaks + 1} entries for {n_breaks} break(s), not {len(indices)}"
        )
    position = np.arange(len(indices))
    for bad, rule in [
        (~(abs(indices) <= MAX_INDEX), f"between -{MAX_INDEX} and {MAX_INDEX}"),
        ((position == 0) & (indices <= first_above), f"above {first_above} at the bright end"),
        ((position == n_breaks) & (indices >= last_below), f"below {last_below} at the faint end"),
    ]:
        refuse("indices", indices, bad, rule, "segment")
    return indices


def _unit_moments(log_breaks: Array, indices: Array) -> Array:
    """N and the total flux, where the amplitude and the first break are one."""
    orders = np.array([[0.0], [1.0]])
    heights = log_weights(jnp.zeros(()), log_breaks, indices) + orders * log_breaks
    slopes = orders + 1 - indices
    middle = power_integral(heights[:, :-1], slopes[:, 1:-1], jnp.diff(log_breaks), 0.0)
    return jnp.exp(heights[:, -1]) / slopes[:, -1] - 1 / slopes[:, 0] + middle.sum(axis=1)


@jax.jit
def _from_natural(number: Array, flux: Array, indices: Array, ratios: Array) -> tuple[Array, ...]:
    """The amplitude, which is NaN if these are not valid, the breaks and the indices."""
    valid = (indices[0] > 2) & (indices[-1] < 1) & (number > 0) & (flux >= 0)
    valid &= jnp.all(jnp.isfinite(jnp.hstack([number, flux, indices])))
    valid = computed_once(valid & jnp.all((ratios > 0) & (ratios < 1)))
    breaks = jnp.append(1.0, jnp.cumprod(jnp.where(valid, ratios, 0.5)))
    indices = jnp.where(valid, indices, np.linspace(3.0, 0.0, len(indices)))
    unit_number, unit_flux = _unit_moments(jnp.log(breaks), indices)

    filled = valid & (flux > 0)
    weight = jnp.where(filled, number, 1.0) / unit_number
    first = jnp.where(filled, jnp.where(filled, flux, 1.0) / (weight * unit_flux), FAINTEST)
    empty = jnp.where(valid & ~filled, flux, 0.0) / unit_flux * FAINTEST**-2
    amplitude = jnp.where(filled, weight / jnp.where(filled, first, 1.0), empty)
    return jnp.where(valid, amplitude, jnp.nan), first * breaks, indices


class BrokenPowerLaw(SourceCounts):
    """A continuous power law dN/dF ∝ F^-n with any number of breaks.

    Args:
        amplitude: A, the value of dN/dF at ``breaks[0]``, in sources per unit flux.
        breaks: F_b, shape (m - 1,), from bright to faint.
        indices: n, shape (m,), from bright to faint, with n₁ > 1 and n_m < 2.

    Values outside these ranges raise ``ValueError``, or give a likelihood of -inf when traced.
    """

    amplitude: Array
    breaks: Array
    indices: Array

    def __init__(self, amplitude: ArrayLike, breaks: Numbers, indices: Numbers) -> None:
        require_x64()
        amplitude = scalar("amplitude", amplitude)
        breaks = _vector("breaks", positive("breaks", unitless("breaks", breaks), "break"))
        if len(breaks) == 0:
            raise ValueError("breaks must hold at least one flux")
        if not is_traced(breaks):
            rising = np.diff(breaks, prepend=np.inf) >= 0
            refuse("breaks", breaks, rising, "decreasing, from bright to faint", "break")
        indices = _checked_indices(indices, len(breaks), 1, 2)
        self.amplitude = amplitude
        self.breaks = jnp.asarray(breaks)
        self.indices = jnp.asarray(indices)

    @classmethod
    def from_natural(
        cls,
        n_sources: ArrayLike,
        total_flux: ArrayLike,
        indices: Numbers,
        break_ratios: Numbers = (),
    ) -> Self:
        """Build from the paper's natural coordinates.

        Args:
            n_sources: N, the mean number of sources.
            total_flux: F_PS, their mean total flux. Zero gives an empty population.
            indices: n = tan ψ, shape (m,). N and F_PS are finite only if n₁ > 2 and n_m < 1.
            break_ratios: β, shape (m - 2,): each break over the one before, in (0, 1).
        """
        require_x64()
        number = scalar("n_sources", positive("n_sources", n_sources))
        flux = scalar("total_flux", total_flux)
        ratios = _vector("break_ratios", positive("break_ratios", break_ratios))
        refuse("break_ratios", ratios, ratios >= 1, "below 1", "entry")
        indices = _checked_indices(indices, len(ratios) + 1, 2, 1)

        amplitude, breaks, slopes = _from_natural(number, flux, indices, ratios)
        return cls.unchecked(amplitude=amplitude, breaks=breaks, indices=slopes)

    @property
    def break_ratios(self) -> Array:
        """β, each break over the one before."""
        return self.breaks[1:] / self.breaks[:-1]

    @property
    def angles(self) -> Array:
        """ψ = arctan n, in radians."""
        return jnp.arctan(self.indices)

    def __repr__(self) -> str:
        return f"BrokenPowerLaw({self.amplitude}, {self.breaks}, {self.indices})"

    def dnds(self, flux: ArrayLike) -> Array:
        """dN/dF at ``flux`` (any shape), in sources per unit flux.

        Args:
            flux: in the model's unit of flux; an array of any shape.
        """
        return self._dnds(jnp.asarray(flux, float))

    @jax.jit  # one small compilation is quicker than one for each operation
    def _dnds(self, flux: Array) -> Array:
        s = log_limit(flux) - jnp.log(self.breaks[0])
        log_breaks = jnp.log(self.breaks / self.breaks[0])
        segment = jnp.sum(s[..., None] < log_breaks, axis=-1)
        anchor = jnp.maximum(segment - 1, 0)
        at_breaks = log_weights(jnp.zeros(()), log_breaks, self.indices) - log_breaks
        fall = self.indices[segment] * (s - log_breaks[anchor])
        return self.amplitude * jnp.exp(at_breaks[anchor] - fall)

    def _pieces(self, order: Real, low: ArrayLike, high: ArrayLike) -> tuple[Array, ...]:
        """Per segment, in s = ln(F / breaks[0]): the moment in units of A F_b^(order + 1), the
        log-slope of its integrand, and its limits."""
        first = jnp.log(self.breaks[0])
        log_breaks = jnp.log(self.breaks) - first
        low, high = log_limit(low)[..., None] - first, log_limit(high)[..., None] - first
        log_breaks, low, high = computed_once((log_breaks, low, high))  # a limit may be a break
        faint, bright = segment_limits(log_breaks)
        faint, bright = jnp.where(low >= faint, low, faint), jnp.where(high <= bright, high, bright)
        log_w = at_anchors(log_weights(jnp.zeros(()), log_breaks, self.indices))
        slope = jnp.asarray(order)[..., None] + 1 - self.indices
        diverges = (bright > faint) & (
            ((bright > FAR / 2) & (slope >= 0)) | ((faint < -FAR / 2) & (slope <= 0))
        )
        offset = log_w + (self.indices - 1) * at_anchors(log_breaks)
        mass = power_integral(offset, slope, faint, jnp.where(diverges, faint, bright))
        return jnp.where(diverges, jnp.inf, mass), slope, *jnp.broadcast_arrays(faint, bright)

    def integral(self, order: Real, low: ArrayLike, high: ArrayLike) -> Array:
        return self._integral(*(jnp.asarray(a, float) for a in (order, low, high)))

    @jax.jit
    def _integral(self, order: Array, low: Array, high: Array) -> Array:
        mass = self._pieces(order, low, high)[0].sum(axis=-1)
        mass = jnp.where(jnp.isinf(mass) & (self.amplitude == 0), 0.0, mass)
        return self.amplitude * self.breaks[0] ** (order + 1) * mass

    def quantile(self, u: Array, order: int, low: ArrayLike, high: ArrayLike) -> Array:
        mass, slope, faint, bright = self._pieces(order, low, high)
        edges = jnp.cumsum(mass, axis=-1)
        target = (u * edges[..., -1])[..., None]
        reached = (target <= edges) & (mass > 0)
        segment = jax.lax.argmax(reached, reached.ndim - 1, jnp.int32)[..., None]
        share = jnp.clip((edges - target) / mass, 0.0, 1 - 1e-16)
        # Distance from the segment's heavier end, by inverting a truncated exponential.
        rate, length = jnp.maximum(abs(slope), 1e-100), bright - faint
        distance = -jnp.log1p(share * jnp.expm1(-rate * length)) / rate
        s = jnp.where(slope > 0, bright - distance, faint + distance)
        return self.breaks[0] * jnp.exp(jnp.take_along_axis(s, segment, axis=-1)[..., 0])

    @property
    def log_typical_flux(self) -> Real:
        first = self.breaks[0]
        return self._log_flux_about(first) if len(self.breaks) == 1 else jnp.log(first)

    def derived(self) -> dict[str, Real]:
        breaks = {f"break_{i}": at for i, at in enumerate(self.breaks, start=1)}
        return {"amplitude": self.amplitude, **breaks}

    def is_valid(self) -> Array:
        return (
            jnp.isfinite(self.amplitude * self.breaks[0])
            & (self.amplitude >= 0)
            & (self.breaks[-1] > 0)
            & jnp.all(jnp.diff(self.breaks) < 0)
            & jnp.all(abs(self.indices) <= MAX_INDEX)
            & (self.indices[0] > 1)
            & (self.indices[-1] < 2)
        )

    def _safe(self) -> tuple[Array, Array, Array]:
        """A, the logs of the breaks, and the indices; those of no sources if they are not valid."""
        valid = self.is_valid()
        breaks = jnp.where(valid, self.breaks, 0.5 ** np.arange(len(self.breaks)))
        indices = jnp.where(valid, self.indices, 1.5)
        return jnp.where(valid, self.amplitude, 0.0), jnp.log(breaks), indices

    def table(self, log_eps: Array, max_count: int) -> tuple[Array, Array]:
        return power_law_table(*self._safe(), log_eps, max_count)

    def on_panels(self, log_eps: Array, cuts: panels.Cuts) -> panels.OnPanels | None:
        amplitude, log_breaks, indices = self._safe()
        law = Law(log_weights(jnp.zeros(()), log_breaks, indices), log_breaks, indices)
        rows = segments.rows(amplitude * jnp.exp(log_breaks[0]), law, log_eps, cuts)
        return panels.OnPanels(rows, jnp.all(abs(1 - indices) <= panels.STEEPEST))
