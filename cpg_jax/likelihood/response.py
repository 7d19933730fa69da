"""The detector effect correction μ_B(ε)."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..frozen import Frozen
from ..guards import (
    MAX_EPS_NODES,
    exposure_values,
    is_traced,
    non_negative,
    positive,
    require_x64,
    unitless,
)
from ..types import Floats, Numbers
from .nodes import coarsen, share_between_nodes
from .solvers.coefficients import Nodes

_FLUX_KEPT = 0.05  # by which a ρ(f) that was cut off or sampled may miss conserving flux
_WORTH_FACTORING = 20_000  # entries of mu; a smaller product takes no time anyway


class Response(Frozen):
    """μ_B(ε): the chance that a source gives each bin ε expected counts per unit flux.

    Args:
        eps: the nodes ε, shape (E,), in counts per unit flux (cm² s for a photon flux).
        mu: shape (B, E). ``mu[b, i]`` is the probability mass at ``eps[i]`` in bin b, for one
            source drawn from the template. No entry is needed for ε = 0. An image's bins may
            also be given as (ny, nx, E).
    """

    # mu is _weights, or _weights @ _basis where that is smaller.
    eps: Array
    _weights: Array
    _basis: Array | None

    def __init__(self, eps: Numbers, mu: Numbers) -> None:
        require_x64()
        eps, mu = non_negative("eps", unitless("eps", eps), "node"), non_negative("mu", mu)
        if eps.ndim != 1 or eps.size == 0:
            raise ValueError(f"eps must be a list of nodes, not shape {eps.shape}")
        if eps.size > MAX_EPS_NODES:
            raise ValueError(f"eps has {eps.size:,} nodes: use at most {MAX_EPS_NODES:,}")
        if mu.ndim < 2 or mu.shape[-1] != eps.size:
            raise ValueError(f"mu must have shape (bins, {eps.size}) to match eps, not {mu.shape}")
        self.eps = jnp.asarray(eps)
        self._weights = jnp.asarray(mu.reshape(-1, eps.size))
        self._basis = None

    @classmethod
    def nptf(
        cls,
        template: Numbers,
        f: Numbers,
        weight: Numbers,
        exposure: Numbers = 1.0,
        exposure_step: float = 0.02,
    ) -> Self:
        """The NPTF approximation: ``template[b] * weight[i]`` at ε = ``f[i] * exposure[b]``.

        Args:
            template: T_B, each bin's share of the sources, shape (B,).
            f: fractions of a source's flux that land in a bin, shape (F,).
            weight: ρ(f) df, shape (F,), with ``sum(f * weight) = 1`` to conserve flux.
            exposure: counts per unit flux, one number or shape (B,).
            exposure_step: each bin is shared between two levels this far apart in
                ln(exposure). Its mean is exact, and a source's second moment is high by at most
                ``exposure_step**2 / 4``. Fewer distinct exposures than levels are used exactly.
        """
        require_x64()
        template = non_negative("template", template).reshape(-1)
        f, weight = non_negative("f", f, "entry"), non_negative("weight", weight, "entry")
        exposure = non_negative("exposure", exposure_values("exposure", exposure)).reshape(-1)
        if f.ndim != 1 or f.shape != weight.shape:
            raise ValueError(f"f and weight must be equal lists, not {f.shape} and {weight.shape}")
        if exposure.size not in (1, template.size):
            raise ValueError(f"exposure has {exposure.size} bins and template has {template.size}")
        if not is_traced(f, weight) and weight.any():
            f, weight = f[weight > 0], weight[weight > 0]
            if abs(f @ weight - 1) > _FLUX_KEPT:
                raise ValueError(
                    f"sum(f * weight) is {f @ weight:.3g}, and not 1, so each source would have "
                    "that many times its flux. From NPTFit, weight is f_ary * df_rho_div_f_ary"
                )

        if exposure.size == 1:
            levels, shares = exposure, np.ones((1, 1))
        elif is_traced(exposure):
            raise ValueError("a per-bin exposure sets array shapes, so it cannot be traced")
        else:
            levels, shares = _exposure_levels(
                exposure, float(positive("exposure_step", exposure_step))
            )
        if levels.size * f.size > MAX_EPS_NODES:
            raise ValueError(
                f"{levels.size} exposure levels times {f.size} values of f exceed "
                f"{MAX_EPS_NODES:,} nodes: raise exposure_step or mask bins of low exposure"
            )
        return cls.unchecked(
            eps=jnp.outer(jnp.asarray(levels), jnp.asarray(f)).reshape(-1),
            _weights=jnp.asarray(template[:, None] * shares),
            _basis=jnp.kron(np.eye(levels.size), weight[None]),
        )

    @classmethod
    def mixed(cls, parts: Sequence[Self], weights: Floats) -> "Response":
        """The responses side by side, each times a number or one for each bin.

        :meta private:
        """
        pairs = zip(parts, np.asarray(weights), strict=True)
        mu = np.hstack([np.asarray(part.mu) * np.reshape(own, (-1, 1)) for part, own in pairs])
        return Response(np.hstack([part.eps for part in parts]), mu)

    @property
    def mu(self) -> Array:
        """The masses, shape (B, E)."""
        return self._weights if self._basis is None else self._weights @ self._basis

    @property
    def mask(self) -> np.ndarray | None:
        """True for the bins that a builder was told to skip; None if it was not built."""
        return None

    @property
    def n_bins(self) -> int:
        """The number of bins B."""
        return self._weights.shape[0]

    @property
    def band_means(self) -> Array:
        """The mean counts per unit total flux, shape (bands, B), with one band if it has none."""
        return self.moment(1)[None]

    def moment(self, order: int = 1) -> Array:
        """Σ_i mu[b, i] eps[i]^order per bin. The first is the mean count per unit total flux.

        Args:
            order: the power of ε.

        Returns:
            An array of shape (bins,).
        """
        powers = self.eps**order
        return self._weights @ (powers if self._basis is None else self._basis @ powers)

    def of_bands(self, bands: slice) -> "Response":
        """The response of the image that is the sum of some bands.

        :meta private:
        """
        return self

    def coarsened(self, tolerance: float = 1e-3) -> "Response":
        """The same response on a subset of the nodes, which is quicker to evaluate.

        Each bin's mean count is kept exactly. The second moment of ε, which sets how clumped the
        counts are, grows by a fraction of at most ``tolerance`` on average over the bins.

        Args:
            tolerance: a small fraction, such as the default.

        Returns:
            A new response.
        """
        tolerance = float(non_negative("tolerance", tolerance))
        return Response(*coarsen(np.asarray(self.eps), np.asarray(self.mu), tolerance))

    def _kernel_form(self) -> tuple[Floats, Nodes]:
        """The weights, and ln(eps) with the basis, with any node at ε = 0 switched off."""
        xp = jnp if is_traced(self) else np
        eps, weights = xp.asarray(self.eps), xp.asarray(self._weights)
        used = (eps > 0) & (eps < np.inf)
        log_eps = xp.log(xp.where(used, eps, xp.max(xp.where(used, eps, 1e-30))))
        basis: Floats | None = self._basis
        if basis is None and xp is np and (factors := _rank_one(weights)):
            weights, basis = factors
        if basis is None:
            return weights * used, (log_eps, None)
        return weights, (log_eps, xp.asarray(basis) * used)

    def take(self, bins: np.ndarray) -> "Response":
        """The response for some flat bin numbers, without any geometry.

        Args:
            bins: flat bin numbers, in the order that is wanted.
        """
        # They are left on the host, so that a likelihood can share them out.
        weights = (jnp if is_traced(self._weights, bins) else np).asarray(self._weights)
        return Response.unchecked(eps=self.eps, _weights=weights[bins], _basis=self._basis)

    def lit_only(self, is_lit: np.ndarray) -> Self:
        """The same, with no light in the other bins.

        :meta private:
        """
        return self.replaced(_weights=np.asarray(self._weights) * is_lit[:, None])

    def __repr__(self) -> str:
        return f"Response({self.n_bins} bins, {self.eps.shape[-1]} nodes)"


def _rank_one(mu: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """mu as a column times a row, if it is that to rounding, as an NPTF response's is.

    The product with the table is then a small part of its usual cost.
    """
    if mu.size < _WORTH_FACTORING or not mu.any():
        return None
    b, i = np.unravel_index(mu.argmax(), mu.shape)
    column, row = mu[:, [i]] / mu[b, i], mu[[b]]
    for rows in (slice(None, None, len(mu) // 16 + 1), slice(None)):  # a quick look first
        if not np.allclose(column[rows] * row, mu[rows], rtol=2e-15, atol=0):
            return None
    return column, row


def _exposure_levels(exposure: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The levels in use, and each bin's shares of them, shape (B, levels)."""
    levels = np.unique(exposure[exposure > 0])
    if levels.size == 0:
        raise ValueError("exposure is zero in every bin")
    needed = int(np.ceil(np.log(levels[-1] / levels[0]) / step)) + 1
    if levels.size > needed:
        levels = np.geomspace(levels[0], levels[-1], needed)
    upper, share = share_between_nodes(exposure, levels)
    shares = np.zeros((exposure.size, levels.size + 1))
    rows = np.arange(exposure.size)
    shares[rows, upper], shares[rows, upper + 1] = 1 - share, share
    used = shares[:, 1:].any(axis=0)
    return levels[used], shares[:, 1:][:, used]
