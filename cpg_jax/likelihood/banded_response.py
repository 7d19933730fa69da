"""A response whose nodes have an ε in each band of energy."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from ..guards import is_traced, non_negative, unitless
from ..types import Floats, Numbers
from .colours import BandFactors, Folding
from .nodes import coarsen_in_bands
from .response import Response
from .solvers.coefficients import Nodes


class BandedResponse(Response):
    """The chance that a source gives each bin a vector of ε, with an entry for each band.

    ``build_response`` makes one from a ``BandedInstrument``. A spectrum multiplies each band's ε
    by a factor. With none, it is the ``Response`` of the summed image, whose ``eps`` it has.

    Args:
        eps: the nodes, shape (bands, Q), in counts per unit flux.
        mu: shape (B, Q): the probability mass at each node in each bin, as in ``Response``.

    Attributes:
        band_eps: the nodes, as they were given.
    """

    band_eps: Array
    _means: Array | None  # see band_means; None if the nodes give them exactly
    folding: Folding | None = eqx.field(static=True)

    def __init__(self, eps: Numbers, mu: Numbers) -> None:
        eps = non_negative("eps", unitless("eps", eps))
        if eps.ndim != 2 or eps.size == 0:
            raise ValueError(f"eps must have shape (bands, nodes), not {eps.shape}")
        super().__init__(eps.sum(axis=0), mu)
        self.band_eps, self._means, self.folding = jnp.asarray(eps), None, None

    @classmethod
    def with_means(
        cls, eps: Floats, mu: Floats, means: Floats | None, folding: Folding | None
    ) -> "BandedResponse":
        """One whose nodes only come near each bin's mean in each band, which is ``means``.

        :meta private:
        """
        exact = None if means is None else jnp.asarray(means)
        return BandedResponse(eps, mu).replaced(_means=exact, folding=folding)

    @classmethod
    def mixed(cls, parts: Sequence[Self], weights: Floats) -> "BandedResponse":
        mu, pairs = super().mixed(parts, weights).mu, zip(parts, np.asarray(weights), strict=True)
        means = np.sum([np.asarray(part.band_means) * w for part, w in pairs], axis=0)
        return cls.with_means(np.hstack([p.band_eps for p in parts]), mu, means, parts[0].folding)

    @property
    def n_bands(self) -> int:
        """The number of bands."""
        return len(self.band_eps)

    @property
    def band_means(self) -> Array:
        return self.band_eps @ self.mu.T if self._means is None else self._means

    def _gains(self) -> tuple[Floats, Floats] | None:
        """The nodes' own means, and the factors that make them exact, with a row for each bin."""
        if self._means is None:
            return None
        xp = jnp if is_traced(self) else np
        rough, exact = xp.asarray(self.mu) @ xp.asarray(self.band_eps).T, xp.asarray(self._means).T
        if xp is np and np.allclose(rough, exact, 1e-10, 0):
            return None
        return rough, exact / xp.where(rough > 0, rough, 1.0)

    @property
    def band_gains(self) -> np.ndarray:
        """The factors that make each bin's mean in each band exact, shape (B, bands).

        :meta private:
        """
        gains = self._gains()
        return np.ones((self.n_bins, self.n_bands)) if gains is None else np.asarray(gains[1])

    def coloured(self, colours: BandFactors) -> "BandedResponse":
        """The response to sources with these spectra: each node becomes one for each spectrum.

        :meta private:
        """
        factors, weights = (np.asarray(part) for part in colours)
        eps = (factors.T[:, :, None] * np.asarray(self.band_eps)[:, None]).reshape(self.n_bands, -1)
        mu = np.kron(weights[None], np.asarray(self.mu))
        means = np.asarray(self.band_means) * (weights @ factors)[:, None]
        return self.with_means(eps, mu, means, None)

    def of_bands(self, bands: slice) -> Response:
        eps, mu = np.asarray(self.band_eps)[bands].sum(axis=0), np.asarray(self.mu)
        rough, exact = mu @ eps, np.asarray(self.band_means)[bands].sum(axis=0)
        return Response(eps, mu * (exact / np.where(rough > 0, rough, 1.0))[:, None])

    def coarsened(self, tolerance: float = 1e-3) -> Self:
        """The same response on fewer nodes, with each bin's mean in each band kept exactly.

        Args:
            tolerance: as for ``Response.coarsened``.

        Returns:
            A new response.
        """
        tolerance = float(non_negative("tolerance", tolerance))
        mass = sparse.csc_array(np.asarray(self.mu))
        eps, mu = coarsen_in_bands(np.asarray(self.band_eps), mass, tolerance)
        return self.replaced(**vars(self.with_means(eps, mu, self.band_means, self.folding)))

    def _kernel_form(self) -> tuple[Floats, Nodes]:
        """Never factored, as each node has its own colour."""
        xp = jnp if is_traced(self) else np
        eps = xp.asarray(self.eps)
        log_eps = xp.log(xp.where(eps > 0, eps, xp.maximum(eps.max(), 1e-30)))
        return xp.asarray(self._weights) * (eps > 0), (log_eps, None)

    def take(self, bins: np.ndarray) -> "BandedResponse":
        means: Floats | None = self._means
        if means is not None:
            means = (jnp if is_traced(means, bins) else np).asarray(means)[:, bins]
        own = {"band_eps": self.band_eps, "_means": means, "folding": self.folding}
        return BandedResponse.unchecked(**vars(super().take(bins)), **own)

    def lit_only(self, is_lit: np.ndarray) -> Self:
        return super().lit_only(is_lit).replaced(_means=np.asarray(self.band_means) * is_lit)

    def __repr__(self) -> str:
        return f"BandedResponse({self.n_bands} bands, {self.n_bins} bins, {self.eps.size} nodes)"
