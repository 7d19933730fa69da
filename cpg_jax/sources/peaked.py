"""Populations gathered around one flux."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike

from ..guards import positive, require_x64
from ..kernels import smooth_panels
from ..kernels.gamma import log_factorials
from ..kernels.panels import Cuts, OnPanels
from ..kernels.quadrature import log_kernel, quadrature_table, scaled_rows
from ..types import Real
from .base import FAINTEST, SourceCounts, log_limit, scalar

_REACH = 60  # standard deviations: a very bright bin draws on fluxes far out in the tail
_NODES = 48  # enough for an integrand with one smooth peak


def _gain_and_flux(valid: Array, number: Array, flux: Array) -> tuple[Array, Array]:
    """The factor on a table for one source, and the positive flux at which to take it."""
    number, flux = jnp.where(valid, number, 0.0), jnp.where(valid, flux, 1.0)
    dark = flux == 0
    return number * jnp.where(dark, flux / FAINTEST, 1.0), jnp.where(dark, FAINTEST, flux)


class SingleFlux(SourceCounts):
    """Sources that all have the same flux.

    Args:
        n_sources: N, their mean number.
        flux: the flux of each.
    """

    _number: Array
    flux: Array

    def __init__(self, n_sources: ArrayLike, flux: ArrayLike) -> None:
        require_x64()
        self._number = scalar("n_sources", n_sources)
        self.flux = scalar("flux", flux)

    def __repr__(self) -> str:
        return f"SingleFlux({self._number}, {self.flux})"

    def dnds(self, flux: ArrayLike) -> Array:
        """A delta function: inf at the sources' flux and zero elsewhere.

        Args:
            flux: in the model's unit of flux; an array of any shape.
        """
        return jnp.where(jnp.equal(flux, self.flux), jnp.inf, 0.0)

    def integral(self, order: Real, low: ArrayLike, high: ArrayLike) -> Array:
        return self._number * self.flux**order * ((self.flux > low) & (self.flux <= high))

    def quantile(self, u: Array, order: int, low: ArrayLike, high: ArrayLike) -> Array:
        return jnp.full_like(u, self.flux)

    @property
    def log_typical_flux(self) -> Real:
        return jnp.log(self.flux)

    def is_valid(self) -> Array:
        return (self._number >= 0) & (self.flux >= 0) & jnp.isfinite(self._number * self.flux)

    def table(self, log_eps: Array, max_count: int) -> tuple[Array, Array]:
        gain, flux = _gain_and_flux(self.is_valid(), self._number, self.flux)
        j = jnp.arange(max_count + 1.0)
        log_terms = log_kernel(j[:, None], log_eps + jnp.log(flux))
        values, scale = scaled_rows(log_terms - log_factorials(max_count)[:, None], j)
        return gain * values, scale


class LogNormal(SourceCounts):
    """Sources whose ln F is normally distributed.

    Args:
        n_sources: N, their mean number.
        median_flux: the median flux of one source.
        sigma: the standard deviation of ln F.
    """

    _number: Array
    median_flux: Array
    sigma: Array

    def __init__(self, n_sources: ArrayLike, median_flux: ArrayLike, sigma: ArrayLike) -> None:
        require_x64()
        self._number = scalar("n_sources", n_sources)
        self.median_flux = scalar("median_flux", median_flux)
        self.sigma = scalar("sigma", positive("sigma", sigma))

    def __repr__(self) -> str:
        return f"LogNormal({self._number}, {self.median_flux}, {self.sigma})"

    def dnds(self, flux: ArrayLike) -> Array:
        """dN/dF at ``flux`` (any shape), in sources per unit flux.

        Args:
            flux: in the model's unit of flux; an array of any shape.
        """
        s = log_limit(flux)
        z = (s - log_limit(self.median_flux)) / self.sigma
        return self._number * jnp.exp(-(z**2) / 2 - s) / (np.sqrt(2 * np.pi) * self.sigma)

    def _range(self, order: Real, low: ArrayLike, high: ArrayLike) -> tuple[Array, ...]:
        """F^order dN/dF is log-normal too: its centre, and the limits' tail areas on the side
        (``sign``) where they do not round to one."""
        centre = log_limit(self.median_flux) + order * self.sigma**2
        start, end = ((log_limit(limit) - centre) / self.sigma for limit in (low, high))
        sign = jnp.where(start > 0, -1.0, 1.0)
        return centre, sign, ndtr(sign * start), ndtr(sign * end)

    def integral(self, order: Real, low: ArrayLike, high: ArrayLike) -> Array:
        _, sign, start, end = self._range(order, low, high)
        whole = self._number * self.median_flux**order * jnp.exp((order * self.sigma) ** 2 / 2)
        return whole * sign * (end - start)

    def quantile(self, u: Array, order: int, low: ArrayLike, high: ArrayLike) -> Array:
        centre, sign, start, end = self._range(order, low, high)
        return jnp.exp(centre + sign * self.sigma * ndtri(start + u * (end - start)))

    @property
    def log_typical_flux(self) -> Real:
        return self._log_flux_about(self.median_flux * jnp.exp(self.sigma**2))

    def is_valid(self) -> Array:
        finite = jnp.isfinite(self._number * self.median_flux * self.sigma)
        return finite & (self._number >= 0) & (self.median_flux >= 0) & (self.sigma > 0)

    def _safe(self) -> tuple[Array, Array, Array]:
        """The factor on one source, and the mean and width of ln F; no sources if not valid."""
        gain, median = _gain_and_flux(self.is_valid(), self._number, self.median_flux)
        return gain, jnp.log(median), jnp.where(self.is_valid(), self.sigma, 1.0)

    @property
    def has_slow_table(self) -> bool:
        return True

    def on_panels(self, log_eps: Array, cuts: Cuts) -> OnPanels | None:
        gain, centre, sigma = self._safe()
        rows, resolved = smooth_panels.log_normal(centre + log_eps, sigma, cuts)
        return OnPanels(gain * rows, resolved)

    def table(self, log_eps: Array, max_count: int) -> tuple[Array, Array]:
        gain, centre, sigma = self._safe()

        def log_density(s: Array) -> Array:
            return -(((s - centre) / sigma) ** 2) / 2 - jnp.log(np.sqrt(2 * np.pi) * sigma)

        low, high = lax.stop_gradient((centre - _REACH * sigma, centre + _REACH * sigma))
        values, scale = quadrature_table(log_density, low, high, log_eps, max_count, _NODES)
        return gain * values, scale
