"""A few bins whose ψ is a constant matrix times the populations' moments on a fixed grid of flux.

A gradient then has no ε nodes, no special functions and no loop in it. The error is that of a
slightly smoothed dN/dF, and does not grow in the tails.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..frozen import Frozen
from ..kernels.contour import Contour
from ..kernels.ties import computed_once
from ..sources.base import SourceCounts
from ..types import Real
from .likelihood import Source
from .nodes import share_between_nodes
from .response import Response
from .solvers.contour_plan import where_it_drops
from .solvers.solution import Estimate

MOST_BINS = 128
_EVEN = 2  # the number of panels is a multiple of this, so that more images share compiled code
_ORDERS = np.arange(-2.0, 4.0)  # of the moments of F on each panel, of at most one e-fold
# A dN/dF may end sharply at the brightest source, and its bin can tell if it has so many counts and
# so many times the median. Some panels about that source's flux are then halved.
_SHARP, _OVER_MEDIAN, _HALVED = 500, 16, 4
_FAINT = 0.3  # counts; below this, e^(-sx) is its Taylor series, with as many terms
_WINGS = 1e-4  # of the largest ε: the panels end where that gives the brightest bin its counts
_POINTS = 64  # in an e-fold, at least; and two in the width of a bin's Poisson probability
# The e-folds by which a contour sum's errors are down: from aliasing on a circle, and on a line;
# and from the terms and the sources that are left out.
_CIRCLE, _LINE, _LEFT_OUT = 14.0, 10.0, 36.0
_ROWS = 64  # of a matrix that are filled at a time, to bound the memory


class FluxPanels(Frozen):
    """One population's grid of flux. A dN/dF is then just its moments on each panel.

    The first row is for the sources below the grid, and the last for the number above it.
    """

    orders: Array
    low: Array
    high: Array
    scales: Array  # which bring each moment near to a number of sources

    @classmethod
    def for_nodes(cls, eps: np.ndarray, image: np.ndarray) -> Self:
        """The grid for these ε, given all the counts of the ``image``."""
        largest = float(image.max())
        least, faintest = max(eps[eps > 0].min(), _WINGS * eps.max()), _FAINT / eps.max()
        n_panels = _EVEN * math.ceil(math.log(_reach(largest) / least / faintest) / _EVEN)
        e_folds = np.arange(n_panels + 1.0)
        if largest >= max(_SHARP, _OVER_MEDIAN * np.median(image)):
            first = min(int(math.log(largest / _FAINT)) - 1, n_panels - _HALVED)
            e_folds = np.union1d(e_folds, first + 0.5 + np.arange(_HALVED))
        edges = faintest * np.exp(e_folds)[:, None]
        orders = np.vstack([1 + np.arange(_ORDERS.size), *[_ORDERS] * len(edges[1:]), 0 * _ORDERS])
        scales = np.vstack([edges[:1], edges]) ** -orders
        limits = np.vstack([[0.0], edges]), np.vstack([edges, [np.inf]])
        return cls(*jax.device_put((orders, *limits, scales)))

    def moments(self, population: SourceCounts, gain: Real = 1.0) -> Array:
        """Those of the population, with every flux multiplied by ``gain``."""
        is_open = jnp.isinf(self.high)
        high = jnp.where(is_open, jnp.inf, jnp.where(is_open, 1.0, self.high) / gain)
        found = population.integral(self.orders, self.low / gain, high)
        return (found * self.scales * gain**self.orders).ravel()

    def matrix(
        self, counts: np.ndarray, mu: np.ndarray, eps: np.ndarray, room: int, photons: bool = False
    ) -> np.ndarray:
        """A row for each moment: Re ψ at every bin's nodes and then Im ψ, each padded to ``room``.

        With ``photons`` it gives -dψ/ds, which is Σ x e^(-sx) over the sources' mean counts x.
        """
        edges = np.asarray(self.high)[:-1, 0]
        x, e_folds = eps * edges[0], np.log(edges / edges[0])
        rows = [_rows(int(k), own, x, e_folds, photons) for k, own in zip(counts, mu, strict=True)]
        return _parts(np.vstack(rows), room).reshape(2 * room, -1).T


class BinContours(Frozen):
    """A short contour for each of some bins, end to end.

    They are padded to a number of nodes and to ``MOST_BINS`` bins, so that another choice of bins
    can share compiled code.
    """

    nodes: Array  # s, shape (2, nodes): its real and imaginary parts
    fixed: Array  # likewise, the part of each term's exponent that no parameter moves
    owner: Array  # the bin of each node
    first: Array  # each bin's first node, which is real and has the largest term
    weights: Array  # on each bin's ln P

    @classmethod
    def of(cls, counts: np.ndarray, weights: np.ndarray, room: int) -> Self:
        contours = [_contour(int(count)) for count in counts]
        s, sizes = np.concatenate([c.nodes() for c in contours]), [c.n_nodes for c in contours]
        fixed = np.concatenate([_log_factors(*pair) for pair in zip(contours, counts, strict=True)])
        owner = np.append(np.repeat(np.arange(counts.size), sizes), [MOST_BINS] * (room - s.size))
        first, weights = (padded(a, MOST_BINS) for a in (np.cumsum(sizes) - sizes, weights))
        arrays = _parts(s, room), _parts(fixed, room), owner.astype(int), first, weights
        return cls(*jax.device_put(arrays))

    @staticmethod
    def n_nodes(counts: np.ndarray) -> int:
        """How many nodes bins with these counts need in all."""
        return sum(_contour(int(count)).n_nodes for count in counts)

    def at_nodes(self, by_bin: Array) -> Array:
        return by_bin.at[self.owner].get(mode="clip")

    def by_bin(self, at_nodes: Array) -> Array:
        """The sums over each bin's nodes, which are on the first axis."""
        return jax.ops.segment_sum(at_nodes, self.owner, MOST_BINS, indices_are_sorted=True)

    def summed(self, psi: Array, rate: Array) -> tuple[Array, Array, Array]:
        """ln P of each bin; and each term's real and imaginary part, over its bin's first."""
        size, angle = psi + self.fixed - self.nodes * self.at_nodes(rate)
        largest = jax.lax.stop_gradient(size[self.first])
        real, imaginary = _complex_exp(jnp.minimum(size - self.at_nodes(largest), 1.0), angle)
        # A smoothed dN/dF rings past a sharp fall, which can make a bright bin's sum negative.
        return jnp.log(jnp.maximum(abs(self.by_bin(real)), 1e-300)) + largest, real, imaginary

    def estimate(self, terms: Array, valid: Array) -> Estimate:
        return Estimate(jnp.where(valid, terms @ self.weights, -jnp.inf), jnp.zeros(()), terms)


class FluxGrid(Frozen):
    """Weighted bins in one band."""

    panels: list[FluxPanels]  # for each population
    matrix: Array  # from all their moments
    contours: BinContours

    @classmethod
    def of(
        cls,
        responses: Sequence[Sequence[Response]],
        counts: np.ndarray,
        weights: np.ndarray,
        image: np.ndarray,
        room: int,
    ) -> Self:
        """For some bins of an ``image``, with ``room`` for so many nodes.

        ``responses`` has a list for each population, with one for each of its templates.
        """
        grids, blocks = [], [np.zeros((0, 2 * room))]
        for templates in responses:
            grids.append(FluxPanels.for_nodes(np.hstack([part.eps for part in templates]), image))
            for part in templates:
                mu, eps = np.asarray(part.mu), np.asarray(part.eps)
                blocks.append(grids[-1].matrix(counts, mu, eps, room))
        return cls(grids, jax.device_put(np.vstack(blocks)), BinContours.of(counts, weights, room))

    def estimate(self, populations: Sequence[Source], rate: Array, cutoff: Real) -> Estimate:
        """``rate`` has ``MOST_BINS`` entries. A population on several templates has ``weights``."""
        valid, moments = jnp.all(rate >= 0), [jnp.zeros(0)]
        for panels, given in zip(self.panels, cast(list[Any], populations), strict=True):
            is_one = isinstance(given, SourceCounts)
            law, shares = (given, jnp.ones(1)) if is_one else (given.population, given.weights)
            moments.append(jnp.kron(shares, panels.moments(law)))
            valid &= given.is_valid()
        psi = (jnp.concatenate(moments) @ self.matrix).reshape(2, -1)
        return self.contours.estimate(self.contours.summed(psi, rate)[0], valid)


@jax.custom_jvp
def _complex_exp(real: Array, imaginary: Array) -> tuple[Array, Array]:
    """A complex exponential's two parts, which its derivative reuses."""
    size = computed_once(jnp.exp(real))
    return computed_once(size * jnp.cos(imaginary)), computed_once(size * jnp.sin(imaginary))


@_complex_exp.defjvp
def _complex_exp_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    (a, b), (dx, dy) = _complex_exp(*primals), tangents
    return (a, b), (a * dx - b * dy, b * dx + a * dy)


def padded(values: np.ndarray, size: int) -> np.ndarray:
    """With zeros, along the first axis."""
    return np.pad(values, [(0, size - len(values)), *[(0, 0)] * (values.ndim - 1)])


def _parts(values: np.ndarray, room: int) -> np.ndarray:
    return np.stack([padded(values.real, room), padded(values.imag, room)])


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


def _rows(
    count: int, mu: np.ndarray, x: np.ndarray, e_folds: np.ndarray, photons: bool
) -> np.ndarray:
    """One bin's part of ``FluxPanels.matrix``, with a row for each of its nodes.

    ``x`` is the counts that the grid's faintest flux gives at each ε, and the panels' edges are
    ``e_folds`` above that. The moments of a panel stand for the smallest numbers of sources on a
    lattice in ln F that have them. μ is put on a lattice with the same step, so the two convolve.
    """
    n_points, reach = max(_POINTS, 2 * math.ceil(math.sqrt(count))), _reach(count)
    s, mu, x = _contour(count).nodes(), mu[x > 0], x[x > 0]
    lattice = x.min() * np.exp(np.arange(math.log(x.max() / x.min()) * n_points + 2) / n_points)
    upper, share = share_between_nodes(x, lattice)
    masses = np.bincount(upper, mu * share, lattice.size)
    masses += np.bincount(np.maximum(upper - 1, 0), mu * (1 - share), lattice.size)
    edges = np.rint(e_folds * n_points).astype(int)
    fluxes = np.exp((np.arange(edges[-1] + masses.size - 1) + 0.5) / n_points)
    means = np.minimum(x.min() * fluxes, reach)

    @cache
    def spread(width: int) -> np.ndarray:
        sources = np.linalg.pinv(fluxes[:width, None] ** _ORDERS)
        return np.array([np.convolve(masses, row) for row in sources]).T

    def of_sources(s: np.ndarray, means: np.ndarray) -> np.ndarray:
        found = np.where(means < reach, np.expm1(-np.outer(s, np.minimum(means, reach))), -1.0)
        return (found + 1) * means if photons else found

    def of_panels(s: np.ndarray) -> np.ndarray:
        each, further = of_sources(s, means), masses.size - 1
        return np.hstack([each[:, a : b + further] @ spread(b - a) for a, b in pairwise(edges)])

    orders = 1 + np.arange(_ORDERS.size)
    faint = np.cumprod(-s[:, None] / orders, axis=1) * (mu @ x[:, None] ** orders)
    faint *= -orders / s[:, None] if photons else 1.0
    beyond = np.outer(of_sources(s, x * math.exp(e_folds[-1] + 1)) @ mu, orders == 1)
    body = np.vstack([of_panels(s[i : i + _ROWS]) for i in range(0, s.size, _ROWS)])
    return np.hstack([faint, body, beyond])
