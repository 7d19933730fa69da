"""Quick stand-ins for a likelihood: weighted sums over a few of its bins, for a sampler to follow.

Neither bounds its error. A sampler that uses one corrects every step by the likelihood itself.
"""

import math
from collections.abc import Sequence
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..frozen import Frozen
from ..kernels.contour import Contour
from ..sources.base import SourceCounts
from ..types import Real
from .likelihood import Likelihood, Source
from .nodes import share_between_nodes
from .response import Response
from .solvers.contour_plan import where_it_drops
from .solvers.solution import Estimate

MOST_BINS = 128  # of a ``FluxGrid``
_ORDERS = np.arange(-2.0, 4.0)  # of the moments of F on each panel, which is one e-fold wide
_FAINT = 0.3  # counts; below this, e^(-sx) is its Taylor series, with as many terms
_WINGS = 1e-4  # of the largest ε: the panels end where that gives the brightest bin its counts
_POINTS = 64  # in a panel, at least; and two in the width of a bin's Poisson probability
# The e-folds by which a contour sum's errors are down: from aliasing on a circle, and on a line;
# and from the terms and the sources that are left out.
_CIRCLE, _LINE, _LEFT_OUT = 14.0, 10.0, 36.0
_ROWS = 64  # of a matrix that are filled at a time, to bound the memory


class WeightedBins(Frozen):
    """Any likelihood on some of its bins, with a weight on each one's ln P."""

    likelihood: Likelihood
    weights: Array  # in order of the counts

    @classmethod
    def of(
        cls, whole: Likelihood, bins: np.ndarray, counts: np.ndarray, weights: np.ndarray
    ) -> Self:
        """``bins`` are places among the unmasked ones, in order of their ``counts``."""
        part = whole.approximate(np.atleast_2d(counts).sum(axis=0)[None])
        return cls(part.of_bins(whole, bins, counts), jax.device_put(weights))

    def estimate(self, populations: Sequence[Source], rate: Array, cutoff: Real) -> Estimate:
        terms = self.likelihood.estimate(populations, rate).terms
        return Estimate(terms @ self.weights, jnp.zeros(()), terms)


class FluxPanels(Frozen):
    """One population's grid of flux. A dN/dF is then just its moments on each panel.

    The first row is for the sources below the grid, and the last for the number above it.
    """

    orders: Array
    low: Array
    high: Array
    scales: Array  # which bring each moment near to a number of sources

    @classmethod
    def between(cls, faintest: float, n_panels: int) -> Self:
        edges = faintest * np.exp(np.arange(n_panels + 1.0))[:, None]
        orders = np.vstack([1 + np.arange(_ORDERS.size), *[_ORDERS] * n_panels, 0 * _ORDERS])
        scales = np.vstack([edges[:1], edges]) ** -orders
        limits = np.vstack([[0.0], edges]), np.vstack([edges, [np.inf]])
        return cls(*jax.device_put((orders, *limits, scales)))

    def moments(self, population: SourceCounts) -> Array:
        return (population.integral(self.orders, self.low, self.high) * self.scales).ravel()


class FluxGrid(Frozen):
    """Weighted bins in one band, whose ψ is a constant matrix times the populations' moments.

    Each bin has a short contour of its own. So a gradient has no ε nodes, no special functions and
    no loop in it. The error is that of a slightly smoothed dN/dF, and does not grow in the tails.
    """

    panels: list[FluxPanels]  # for each population
    matrix: Array  # from all the moments to Re ψ at every bin's nodes, and then Im ψ
    fixed: Array  # shape (2, nodes): the rest of each term's exponent, but for the rate
    by_rate: Array  # likewise, -s
    owner: Array  # the bin of each node
    first: Array  # each bin's first node, which is real and has the largest term
    weights: Array

    @classmethod
    def of(
        cls,
        responses: Sequence[Sequence[Response]],
        counts: np.ndarray,
        weights: np.ndarray,
        largest: float,
        room: int,
    ) -> Self:
        """For some bins of an image whose ``largest`` count is given.

        ``responses`` has a list for each population, with those bins' response to each of its
        templates. The arrays are padded to ``room`` contour nodes and ``MOST_BINS`` bins, so that
        another choice of bins can share compiled code.
        """
        contours = [_contour(int(count)) for count in counts]
        nodes, grids, blocks = [contour.nodes() for contour in contours], [], []
        for templates in responses:
            eps = np.concatenate([part.eps for part in templates])
            least = max(eps[eps > 0].min(), _WINGS * eps.max())
            faintest = _FAINT / eps.max()
            n_panels = math.ceil(math.log(_reach(largest) / least / faintest))
            grids.append(FluxPanels.between(faintest, n_panels))
            for part in templates:
                x, rows = np.asarray(part.eps) * faintest, np.asarray(part.mu)
                by_bin = zip(nodes, counts, rows, strict=True)
                blocks.append(np.vstack([_to_psi(*own, x, n_panels) for own in by_bin]))
        s, sizes = np.concatenate(nodes), list(map(len, nodes))
        fixed = np.concatenate([_log_factors(*pair) for pair in zip(contours, counts, strict=True)])

        def padded(values: np.ndarray, size: int) -> np.ndarray:
            return np.pad(values, [(0, size - len(values)), *[(0, 0)] * (values.ndim - 1)])

        def parts(values: np.ndarray) -> np.ndarray:
            return np.stack([padded(values.real, room), padded(values.imag, room)])

        matrix = parts(np.hstack([np.zeros((s.size, 0)), *blocks])).reshape(2 * room, -1)
        owner = np.append(np.repeat(np.arange(counts.size), sizes), [MOST_BINS] * (room - s.size))
        first, weights = (padded(a, MOST_BINS) for a in (np.cumsum(sizes) - sizes, weights))
        arrays = matrix, parts(fixed), parts(-s), owner.astype(int), first, weights
        return cls(grids, *jax.device_put(arrays))

    @staticmethod
    def n_nodes(counts: np.ndarray) -> int:
        """How many contour nodes bins with these counts need in all."""
        return sum(_contour(int(count)).n_nodes for count in counts)

    def estimate(self, populations: Sequence[Source], rate: Array, cutoff: Real) -> Estimate:
        """``rate`` has ``MOST_BINS`` entries. A population on several templates has ``weights``."""
        valid, moments = jnp.all(rate >= 0), [jnp.zeros(0)]
        for panels, given in zip(self.panels, cast(list[Any], populations), strict=True):
            is_one = isinstance(given, SourceCounts)
            law, shares = (given, jnp.ones(1)) if is_one else (given.population, given.weights)
            moments.append(jnp.kron(shares, panels.moments(law)))
            valid &= given.is_valid()
        psi = (self.matrix @ jnp.concatenate(moments)).reshape(2, -1)
        size, angle = psi + self.fixed + self.by_rate * rate.at[self.owner].get(mode="clip")
        largest = jax.lax.stop_gradient(size[self.first])
        ratios = jnp.minimum(size - largest.at[self.owner].get(mode="clip"), 1.0)
        sums = jax.ops.segment_sum(jnp.exp(ratios) * jnp.cos(angle), self.owner, MOST_BINS, True)
        terms = jnp.log(jnp.maximum(sums, 1e-300)) + largest
        return Estimate(jnp.where(valid, terms @ self.weights, -jnp.inf), jnp.zeros(()), terms)


def _reach(count: float) -> float:
    """The counts from one source past which, to a bin with ``count``, it is infinitely bright."""
    return where_it_drops(max(int(count), 1), _LEFT_OUT)


def _contour(count: int) -> Contour:
    """The shorter of a circle and a line, for this one count."""
    length, period = 2 * math.ceil(0.65 * count + 1), 2 * math.ceil(_reach(count) / 2)
    height = math.sqrt(math.expm1(2 * _LEFT_OUT / (count + 1)))
    n_nodes = math.ceil(height * period / (2 * np.pi)) + 1
    if n_nodes <= length // 2:
        return Contour(period, _LINE, n_nodes, 0)
    return Contour(length, _CIRCLE, length // 2 + 1, 0)


def _log_factors(contour: Contour, count: float) -> np.ndarray:
    """ln of the factor on e^ψ at each node."""
    power = count + (not contour.is_circle)
    return np.log(contour.multiplicities() / contour.period) - power * np.log(1 - contour.nodes())


def _to_psi(
    s: np.ndarray, count: float, mu: np.ndarray, x: np.ndarray, n_panels: int
) -> np.ndarray:
    """From a population's moments to ψ at one bin's nodes s.

    ``x`` is the counts that the grid's faintest flux gives at each ε. The moments of a panel stand
    for the smallest numbers of sources on a lattice in ln F that have them. μ is put on a lattice
    with the same step, so the two convolve.
    """
    n_points, reach = max(_POINTS, math.ceil(2 * math.sqrt(count))), _reach(count)
    mu, x = mu[x > 0], x[x > 0]
    lattice = x.min() * np.exp(np.arange(math.log(x.max() / x.min()) * n_points + 2) / n_points)
    upper, share = share_between_nodes(x, lattice)
    masses = np.bincount(upper, mu * share, lattice.size)
    masses += np.bincount(np.maximum(upper - 1, 0), mu * (1 - share), lattice.size)
    fluxes = np.exp((np.arange(n_points) + 0.5) / n_points)
    sources = np.linalg.pinv(fluxes[:, None] ** _ORDERS)
    spread = np.array([np.convolve(masses, row) for row in sources]).T
    steps = np.arange((n_panels - 1) * n_points + len(spread))
    means = np.minimum(x.min() * np.exp((steps + 0.5) / n_points), reach)

    def of_sources(s: np.ndarray, means: np.ndarray) -> np.ndarray:
        return np.where(means < reach, np.expm1(-np.outer(s, np.minimum(means, reach))), -1.0)

    def of_panels(s: np.ndarray) -> np.ndarray:
        each = of_sources(s, means)
        starts = n_points * np.arange(n_panels)
        return np.hstack([each[:, start : start + len(spread)] @ spread for start in starts])

    orders = 1 + np.arange(_ORDERS.size)
    faint = np.cumprod(-s[:, None] / orders, axis=1) * (mu @ x[:, None] ** orders)
    beyond = np.outer(of_sources(s, x * math.exp(n_panels + 1)) @ mu, orders == 1)
    body = np.vstack([of_panels(s[i : i + _ROWS]) for i in range(0, s.size, _ROWS)])
    return np.hstack([faint, body, beyond])
