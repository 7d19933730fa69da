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
from jax.custom_derivatives import SymbolicZero

from ..types import Floats, SameKind
from . import panels
from .fourier import sine_and_cosine
from .gamma import LARGEST_LOG
from .recursion import NOTHING

QUADRATURE = 1e-14  # the panels' error, as a share of the peak of Poisson(k; X)
_QUARTER_TURN = np.array([0, np.pi / 2])[:, None, None]  # makes a cosine minus a sine
_ROUNDING = 4  # units in the last place of a term, besides those of its exponent
_CHERNOFF = np.array([3.0, 6.0, 9.0])  # tilts over the panels' whole span, for bounds on P(X > T)
_LARGEST_ANGLE = 1e6  # a term that turns farther has lost all its digits
_KNOWN, _HOPELESS = 0.01, -40.0  # a sum with a larger relative error is noise; a ln P below any sum


def log_poisson_drop(k: np.ndarray | float, x: np.ndarray | float) -> np.ndarray:
    """The e-folds by which Poisson(k; x) is below its peak, at least, for all means from x on."""
    k = np.maximum(k, 1e-300)
    return np.maximum(x, k) - k - k * np.log(np.maximum(x, k) / k)


def poisson_peak(k: SameKind) -> SameKind:
    """About the largest Poisson(k; x) over all means x."""
    return (2 * math.pi * k + 1) ** -0.5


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

    def multiplicities(self) -> np.ndarray:
        """How many terms of the whole sum each node stands for: two, if it has a conjugate."""
        found = np.full(self.n_nodes, 2.0)
        found[[0, -1] if self.is_circle else 0] = 1.0
        return found

    def tilts(self) -> np.ndarray:
        """θ, for P(X > T) ≤ e^(ψ(-θ) - θT)."""
        return _CHERNOFF / math.exp(panels.edges(self.n_panels)[-1])

    def matrix(self, cuts: panels.Cuts) -> np.ndarray:
        """From a population's first rows to Re ψ at the nodes and the tilts, and then Im ψ."""
        psi = panels.exponentials(np.append(self.nodes(), -self.tilts()), self.n_panels, cuts)
        return np.vstack([psi.real, psi.imag])

    def photon_matrix(self, cuts: panels.Cuts) -> np.ndarray:
        """From a population's first rows to (1 - s) Σ x e^(-sx), with zeros at the tilts."""
        s = self.nodes()
        sums = (1 - s[:, None]) * panels.photon_exponentials(s, self.n_panels, cuts)
        sums = np.pad(sums, ((0, _CHERNOFF.size), (0, 0)))
        return np.vstack([sums.real, sums.imag])

    def _coefficients(self) -> np.ndarray:
        """What a bin's rate, its count and a constant add to each term's exponent; the last two
        less the first term's. The tilts have no terms. Shape (3, real or imaginary, nodes, 1)."""
        s = self.nodes()
        log_z, doubled = np.log(1 - s) - np.log(1 - s[0]), np.log(self.multiplicities())
        terms = np.stack([-s, -log_z, doubled - log_z * (not self.is_circle)])
        terms = np.hstack([terms, np.tile([[0], [0], [NOTHING]], _CHERNOFF.size)])
        return np.stack([terms.real, terms.imag], axis=1)[..., None]

    def constants(self, counts: np.ndarray) -> "Constants":
        k, nodes = np.asarray(counts, float), self.nodes()
        peak, sigma = poisson_peak(k), nodes[0].real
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
            sigma=np.full(k.shape, sigma),
            log_first=log_growth - math.log(self.period),
            fixed=peak * (QUADRATURE + too_bright + shifted),
            aliased=2 * peak * math.exp(-self.damping),
            left_out=left_out,
            rounding=np.finfo(float).eps * envelope,
        )


class Constants(NamedTuple):
    """What each bin's count and contour settle. All but the first two are errors in P."""

    sigma: Floats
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
    real, imaginary = terms  # a broadcast over the two would make the gradient a slow sum
    d_terms = [real * d_size + imaginary * d_angle, imaginary * d_size - real * d_angle]
    return terms, jnp.stack(d_terms)


class Product(NamedTuple):
    """ψ without the Poisson rate, as ``matrix @ columns``, with a column for each bin.

    XLA's CPU product is slow on a transposed operand, so the gradient is given its own copy.
    """

    matrix: Floats
    transposed: Floats
    columns: Array


class Sums(NamedTuple):
    """The parts of a contour sum, with an entry for each bin."""

    total: Array  # of the terms, over the first
    at_first: Array  # ψ(σ)
    log_beyond: Array  # a bound on ln P(X > T)


def sum_up(contour: Contour, psi: Floats, rate: Array, counts: Array) -> tuple[Sums, Array, Array]:
    """The sums, their terms, and the total's derivative by the rate, which ``psi`` is without."""
    psi, (by_rate, by_count, constant) = jnp.asarray(psi), contour._coefficients()
    at_first, fixed = psi[0] + by_rate[0, 0] * rate, lax.stop_gradient(psi)
    shift = np.array([1, 0])[:, None, None] * lax.stop_gradient(at_first)
    whole = psi.reshape(2, -1, len(rate)) + by_rate * rate
    terms = _terms(whole - shift + by_count * counts + constant)
    bounds = [
        fixed[contour.n_nodes + i] + tilt * rate - math.log1p(tilt) * contour.period
        for i, tilt in enumerate(contour.tilts())
    ]
    log_beyond = lax.stop_gradient(functools.reduce(jnp.minimum, bounds, jnp.zeros(())))
    terms, is_real = terms.reshape(psi.shape), np.repeat([1.0, 0.0], len(psi) // 2)
    total, slope = np.stack([is_real, by_rate.ravel()]) @ terms
    return Sums(total, at_first, log_beyond), terms, slope


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def summed(contour: Contour, product: Product, rate: Array, counts: Array) -> Sums:
    """The first term is held still in the ``total``, so that has the whole derivative of P."""
    return sum_up(contour, product.matrix @ product.columns, rate, counts)[0]


@functools.partial(summed.defjvp, symbolic_zeros=True)
def _summed_jvp(
    contour: Contour, primals: tuple[Product, Array, Array], tangents: tuple[Product, Array, Array]
) -> tuple[Sums, Sums]:
    """The terms are also the gradient by ψ."""
    (product, rate, counts), (step, d_rate, _) = primals, tangents
    sums, terms, slope = sum_up(contour, product.matrix @ product.columns, rate, counts)
    d_total = d_first = zero = jnp.zeros_like(rate)
    if not isinstance(step.columns, SymbolicZero):
        d_total += (product.transposed @ terms * step.columns).sum(axis=0)
        d_first += (product.transposed[:, :1] * step.columns).sum(axis=0)
    if not isinstance(step.matrix, SymbolicZero):
        d_psi = step.matrix @ product.columns
        d_total += (terms * d_psi).sum(axis=0)
        d_first += jnp.where(np.arange(len(terms))[:, None] == 0, d_psi, 0.0).sum(axis=0)
    if not isinstance(d_rate, SymbolicZero):
        d_total += slope * d_rate
        d_first -= contour.nodes()[0].real * d_rate
    return sums, Sums(d_total, d_first, zero)


class Values(NamedTuple):
    """ln P in each bin, and bounds on the error in P, which have no derivatives."""

    log_prob: Array
    error: Array
    relative_error: Array  # infinite where the sum is not positive

    @classmethod
    def of(cls, sums: Sums, c: Constants) -> "Values":
        at_first, is_positive = lax.stop_gradient(sums.at_first), sums.total > 1e-30
        value = jnp.log(jnp.where(is_positive, sums.total, 1e-30)) + at_first + c.log_first
        beyond, first = jnp.exp(jnp.stack([sums.log_beyond, at_first]))
        error = c.fixed + c.aliased * beyond
        error += (c.left_out + c.rounding * (_ROUNDING - at_first)) * first
        relative = jnp.where(is_positive, error * jnp.exp(-value), jnp.inf)
        return cls(value, *lax.stop_gradient((error, relative)))

    @property
    def is_known(self) -> Array:
        """Whether each sum is more than noise."""
        return self.relative_error < _KNOWN

    def estimates(self, means: Array, counts: Array) -> tuple[Array, Array]:
        """ln P, and how far the true value can lie above it.

        Where a sum is only noise, a low value stands in that falls as the bin's rough mean parts
        from its count, so that a search for the peak can still find its way.
        """
        known = self.is_known
        apart = jnp.log((jnp.maximum(means, 0.0) + 1e-100) / (counts + 1))
        rough = _HOPELESS - jnp.sqrt(1 + apart**2)
        highest = jnp.minimum(jnp.log(jnp.exp(self.log_prob) + self.error), 0.0)
        error_bound = jnp.where(known, self.relative_error, abs(highest - rough))
        return jnp.where(known, self.log_prob, rough), lax.stop_gradient(error_bound)
