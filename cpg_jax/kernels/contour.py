"""P(k) from a few values of a Laplace transform, with a bound on its error.

A count is Poisson with a random mean X, and E[e^(-sX)] = e^ψ(s). As a function of X, Poisson(k; X)
is a bump of width √k, and so a short sum of exponentials:

    P(k) = (1 / T) Σ_m (1 - s_m)^-(k + 1) e^ψ(s_m),    s_m = σ + 2πi m / T.

For small k, the same sum over a circle in z = 1 - s is shorter. Either way the nodes depend on the
range of the counts alone, so ψ is a product of matrices.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..types import Floats
from . import panels
from .fourier import sine_and_cosine
from .gamma import LARGEST_LOG
from .logsumexp import NOTHING

TOLERANCE = 1e-10  # on ln P, relative to |ln P| between 1 and 10
_QUADRATURE = 1e-14  # the panels' error, as a share of the peak of Poisson(k; X)
_QUARTER_TURN = np.array([0, np.pi / 2])[:, None, None]  # makes a cosine minus a sine
_ROUNDING = 4  # units in the last place of a term, besides those of its exponent
_CHERNOFF = np.array([3.0, 6.0, 9.0])  # tilts over the panels' whole span, for bounds on P(X > T)
_LARGEST_ANGLE = 1e6  # a term that turns farther has lost all its digits


def log_poisson_drop(k: np.ndarray | float, x: np.ndarray | float) -> np.ndarray:
    """The e-folds by which Poisson(k; x) is below its peak, at least, for all means from x on."""
    k = np.maximum(k, 1e-300)
    return np.maximum(x, k) - k - k * np.log(np.maximum(x, k) / k)


class Contour(NamedTuple):
    """The nodes for one range of counts."""

    period: int  # T, which is even
    damping: float  # σT: the e-folds by which means beyond T are kept from aliasing
    n_nodes: int  # those with Im s ≥ 0; the rest are their conjugates
    n_panels: int

    @property
    def is_circle(self) -> bool:
        return self.n_nodes > self.period // 2

    def nodes(self) -> np.ndarray:
        line = (self.damping + 2j * np.pi * np.arange(self.n_nodes)) / self.period
        return -np.expm1(-line) if self.is_circle else line

    def tilts(self) -> np.ndarray:
        """θ, for P(X > T) ≤ e^(ψ(-θ) - θT)."""
        return _CHERNOFF / math.exp(panels.edges(self.n_panels)[-1])

    def matrix(self) -> np.ndarray:
        """From a population's rows to Re ψ at the nodes and the tilts, and then Im ψ."""
        psi = panels.exponentials(np.append(self.nodes(), -self.tilts()), self.n_panels)
        return np.vstack([psi.real, psi.imag]).T

    def _coefficients(self) -> np.ndarray:
        """What a bin's rate, its count and a constant add to each term's exponent, less the
        first's. The tilts have no terms. Shape (3, real or imaginary, nodes and tilts, 1)."""
        s = self.nodes()
        log_z, doubled = np.log(1 - s) - np.log(1 - s[0]), np.full(s.size, math.log(2.0))
        doubled[[0, -1] if self.is_circle else 0] = 0.0  # the others have conjugates
        terms = np.stack([s[0] - s, -log_z, doubled - log_z * (not self.is_circle)])
        terms = np.hstack([terms, np.tile([[0], [0], [NOTHING]], _CHERNOFF.size)])
        return np.stack([terms.real, terms.imag], axis=1)[..., None]

    def constants(self, counts: np.ndarray) -> "Constants":
        k, nodes = np.asarray(counts, float), self.nodes()
        peak, sigma = 1 / np.sqrt(2 * np.pi * k + 1), nodes[0].real
        log_growth = -(k + (not self.is_circle)) * math.log(1 - sigma)
        too_bright = np.exp(-log_poisson_drop(k, math.exp(panels.edges(self.n_panels)[-1])))
        growth = np.exp(np.minimum(log_growth, LARGEST_LOG))
        if self.is_circle:
            shifted, left_out, envelope = 1.0 * (k >= self.period), 0 * k, growth
        else:
            shifted = 2 * np.exp(self.damping - log_poisson_drop(k, self.period))
            steps, envelope = np.maximum(k - 1, 1e-100), growth * peak
            left_out = np.exp(np.minimum(-steps * np.log(abs(1 - nodes[-1])), LARGEST_LOG)) / (
                np.pi * nodes[-1].imag * steps
            )
        return Constants(
            log_first=log_growth - math.log(self.period),
            fixed=peak * (_QUADRATURE + too_bright + shifted),
            aliased=2 * peak * math.exp(-self.damping),
            left_out=left_out,
            rounding=np.finfo(float).eps * envelope,
        )


class Constants(NamedTuple):
    """What each bin's count and contour settle. All but the first are errors in P."""

    log_first: Floats  # ln of the first term, less ψ(σ)
    fixed: Floats  # from the panels, and from the bump's copy at X + T
    aliased: Floats  # from its copy at X - T, per unit of P(X > T)
    left_out: Floats  # the terms past the last node, per unit of e^ψ(σ)
    rounding: Floats  # of one unit in the last place of every term, likewise


@jax.custom_jvp
def _terms(exponents: Array) -> Array:
    """The conjugate of a complex exponential. Real parts lie above imaginary ones."""
    angle = jnp.clip(exponents[1], -_LARGEST_ANGLE, _LARGEST_ANGLE) + _QUARTER_TURN
    size = jnp.exp(jnp.minimum(exponents[0], 1.0))  # no term is over twice the first
    return size * sine_and_cosine(angle)[1]


@_terms.defjvp
def _terms_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    terms, (d_size, d_angle) = _terms(*primals), tangents[0]
    return terms, terms * d_size + jnp.stack([terms[1], -terms[0]]) * d_angle


def _exponents(contour: Contour, psi: Array, rate: Array, counts: Array) -> Array:
    by_rate, by_count, constant = contour._coefficients()
    psi = psi.reshape(2, -1, psi.shape[1])
    relative = psi - np.array([1, 0])[:, None, None] * lax.stop_gradient(psi[0, 0])
    return relative + by_rate * rate + by_count * counts + constant


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _total(contour: Contour, psi: Array, rate: Array, counts: Array) -> Array:
    """The sum of the terms, over the first."""
    return _terms(_exponents(contour, psi, rate, counts))[0].sum(axis=0)


@_total.defjvp
def _total_jvp(
    contour: Contour, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """The terms are also the gradient by ψ."""
    d_psi, d_rate, _ = tangents
    terms = _terms(_exponents(contour, *primals)).reshape(d_psi.shape)
    by_rate = contour._coefficients()[0].ravel()
    total, slope = np.stack([np.repeat([1.0, 0.0], by_rate.size // 2), by_rate]) @ terms
    return total, (terms * d_psi).sum(axis=0) + slope * d_rate


def summed(contour: Contour, psi: Array, rate: Array, counts: Array) -> Array:
    """For each bin: the sum over its first term, ψ(σ), and a bound on ln P(X > T).

    ``psi`` has a column for each bin, and a row for each column of ``contour.matrix()``.
    """
    fixed = lax.stop_gradient(psi)
    bounds = [
        fixed[contour.n_nodes + i] + tilt * rate - math.log1p(tilt) * contour.period
        for i, tilt in enumerate(contour.tilts())
    ]
    at_first = fixed[0] - contour.nodes()[0].real * rate
    total = _total(contour, psi, rate, counts)
    return jnp.stack([total, at_first, jnp.minimum(functools.reduce(jnp.minimum, bounds), 0.0)])


def judged(sums: Array, constants: Constants) -> tuple[Array, Array]:
    """ln P from ``summed``, and whether its error is known to be small."""
    (total, at_first, log_beyond), c = sums, constants
    is_positive = total > 1e-30
    value = jnp.log(jnp.where(is_positive, total, 1.0)) + at_first + c.log_first
    error = (c.fixed + c.aliased * jnp.exp(log_beyond)) * jnp.exp(-value)
    error += (c.left_out + c.rounding * (_ROUNDING - at_first)) * jnp.exp(at_first - value)
    return value, is_positive & (error < TOLERANCE * jnp.clip(-value, 1.0, 10.0))
