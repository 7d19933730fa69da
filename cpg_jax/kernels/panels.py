"""A population as numbers of sources at fixed values of x = εF, the counts that each one gives.

Any function of x that is as smooth as a Poisson probability is then integrated over the population
by one constant row of numbers. Faint bins need fewer panels than bright ones, so there are several
``cuts``: rising numbers of panels. The rows of a population, for each ε, are

- the moments Σ x^p of the sources below ``FIRST_EDGE``, for p = 1..``MOMENTS``;
- the number of sources beyond each cut;
- the sources at each node of the Gauss-Legendre panels.
"""

import math
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..types import Floats
from .gamma import FAR, legendre, log_factorials

Cuts = tuple[int, ...]

FIRST_EDGE = -0.1  # in ln x; not 0, where a round flux at ε = 1 would sit on it
MOMENTS = 20  # Taylor's series of e^(-sx) is then good to 1e-14 for |s| ≤ 2
ORDERS = np.arange(1.0, MOMENTS + 1)[:, None]

# A polynomial through a panel's nodes follows Poisson(k; x) to 1e-12 of its peak, if the panel
# spans no more than this many of its standard deviations √x, and this many e-folds of x.
NODES = 30
_DEVIATIONS, _E_FOLDS = 6.0, 3.0
POINTS, WEIGHTS = legendre(NODES)
PIECE_NODES = 24  # of the rule for each side of a kink
STEEPEST = 31.0  # the largest |slope| of ln(F dN/dF) that it follows across the widest panel
_BARYCENTRIC = 1 / (POINTS[:, None] - POINTS + np.eye(NODES)).prod(axis=1)
_BESIDE = 1e-30  # stands for the distance from a node to itself


class OnPanels(NamedTuple):
    """A population's rows, shape (rows, ε nodes), and whether the panels resolve its dN/dF."""

    rows: Array
    resolved: Array


@cache
def edges(n_panels: int) -> np.ndarray:
    """The panels' edges in ln x. More panels only add to the end."""
    place = np.arange(n_panels + 1)
    log_x = np.full(place.size, 2 * math.log(_DEVIATIONS * place.size))
    for _ in range(40):  # Newton's method, from above a convex function's root
        log_x -= (_panels_below(log_x) - place) / (np.exp(log_x / 2) / _DEVIATIONS + 1 / _E_FOLDS)
    return np.append(FIRST_EDGE, log_x[1:].round(10))


def _panels_below(log_x: np.ndarray) -> np.ndarray:
    deviations = 2 * (np.exp(log_x / 2) - math.exp(FIRST_EDGE / 2))
    return deviations / _DEVIATIONS + (log_x - FIRST_EDGE) / _E_FOLDS


def panels_to(x: float) -> int:
    """How many panels it takes to pass ``x``."""
    return math.ceil(_panels_below(np.log(x)))


def nodes(n_panels: int) -> np.ndarray:
    """ln x, shape (panels, NODES, 1)."""
    ends = edges(n_panels)[:, None, None]
    return ends[:-1] + np.diff(ends, axis=0) * POINTS[:, None]


def widths(n_panels: int) -> np.ndarray:
    """The nodes' weights, in their shape."""
    return np.diff(edges(n_panels))[:, None, None] * WEIGHTS[:, None]


def exponentials(s: np.ndarray, n_panels: int, cuts: Cuts) -> np.ndarray:
    """For each ``s``, the factors on the first rows that give Σ (e^(-sx) - 1) over the sources.

    A source beyond ``n_panels``, one of the cuts, counts as infinitely bright.
    """
    taylor = np.cumprod(-s[:, None] / ORDERS.T, axis=1)
    beyond = np.tile(-1.0 * np.equal(cuts, n_panels), (s.size, 1))
    return np.hstack([taylor, beyond, np.expm1(-np.outer(s, np.exp(nodes(n_panels))))])


def photon_exponentials(s: np.ndarray, n_panels: int, cuts: Cuts) -> np.ndarray:
    """As ``exponentials``, for Σ x e^(-sx) over the sources that are not beyond ``n_panels``."""
    taylor = np.cumprod(np.hstack([np.ones((s.size, 1)), -s[:, None] / ORDERS[:-1].T]), axis=1)
    x = np.exp(nodes(n_panels)).ravel()
    return np.hstack([taylor, np.zeros((s.size, len(cuts))), x * np.exp(-np.outer(s, x))])


def poisson_rows(size: int, n_panels: int) -> np.ndarray:
    """As ``exponentials`` with one cut, for Σ (Poisson(j; x) - [j = 0]) at j < ``size``."""
    j, orders, log_x = np.arange(size)[:, None], np.arange(1, MOMENTS + 1), nodes(n_panels).ravel()
    log_factorial = log_factorials(max(size, MOMENTS))
    taylor = (-1.0) ** (orders - j) * np.exp(-log_factorial[j] - log_factorial[abs(orders - j)])
    poisson = np.exp(j * log_x - np.exp(log_x) - log_factorial[j])
    return np.hstack([taylor * (orders >= j), -1.0 * (j == 0), poisson - (j == 0)])


def integrals(cuts: Cuts) -> np.ndarray:
    """The order, and the two limits in ln x, of each row before the nodes. Shape (3, rows, 1)."""
    moments = [(order, -FAR, FIRST_EDGE) for order in ORDERS[:, 0]]
    return np.array([*moments, *((0, edges(cut)[-1], FAR) for cut in cuts)]).T[..., None]


def stacked(sums: Array, sources: Array) -> Array:
    """The rows, from the ``integrals`` and the sources at the ``nodes``."""
    return jnp.vstack([sums, sources.reshape(-1, sums.shape[1])])


def held_within(values: Array, low: Floats, high: Floats) -> Array:
    """Clipped to low < value ≤ high. Unlike ``jnp.clip``, it shares no derivative at a tie."""
    return jnp.where(values > high, high, jnp.where(values > low, values, low))


class Kinks(NamedTuple):
    """The rule for the panels in which F dN/dF bends or jumps.

    Each smooth piece is integrated by itself, and moved to the nodes so as to keep its moments.
    Pieces lie along the first axis: those above each kink, and then those below.
    """

    points: Array  # ln x, shape (pieces, ε nodes, PIECE_NODES)
    panel: Array  # that holds each piece
    weights: Array  # of the points
    to_nodes: Array  # each node's share of those, on a last axis

    @classmethod
    def at(cls, kinks: Array, n_panels: int, wanted: slice = slice(None)) -> "Kinks":
        """The kinks at these values of ln x, shape (kinks, ε nodes), in falling order.

        Between two kinks in one panel, the piece is the one below the upper kink. The kinks must
        be ``computed_once``, so that ``is_whole`` agrees on the panel that holds each.
        """
        ends, kinks = edges(n_panels), lax.concatenate([kinks, kinks], 0)
        panel = jnp.sum(kinks > ends[:, None, None], axis=0) - 1
        start, end = (jnp.take(side, panel, mode="clip") for side in (ends[:-1], ends[1:]))
        here, is_above = held_within(kinks, start, end), np.arange(len(kinks)) < len(kinks) // 2
        far = jnp.where(is_above[:, None], end, start)
        if len(kinks) > 2:
            pieces = np.arange(len(kinks))
            other = np.where(is_above, pieces - 1, pieces + 1) % len(kinks)
            has_other = (is_above == is_above[other])[:, None] & (panel == panel[other])
            far = jnp.where(has_other, jnp.where(is_above[:, None], here, here[other]), far)

        start, end, here, far = (a[wanted, :, None] for a in (start, end, here, far))
        points, weights = legendre(PIECE_NODES)
        log_x = here + (far - here) * points
        # Lagrange's polynomials in their barycentric form, which is stable.
        t = ((log_x - start) / (end - start))[..., None]
        to_nodes = _BARYCENTRIC / jnp.where(t == POINTS, _BESIDE, t - POINTS)
        total = to_nodes @ np.ones(NODES)
        width = np.where(is_above, 1.0, -1.0)[wanted, None, None] * (far - here)
        return cls(log_x, panel[wanted], width * weights / total, to_nodes)

    def shares(self, densities: Array) -> Array:
        """Each piece's sources at its panel's nodes, for some F dN/dF at the ``points``.

        The shape goes from (densities, *points) to (densities, pieces, NODES, ε nodes).
        """
        return jnp.einsum("dpeq,peqn->dpne", self.weights * densities, self.to_nodes)


def placed(shares: Array, panel: Array, n_panels: int) -> Array:
    """One piece's ``shares``, shape (NODES, ε nodes), among the nodes of all the panels."""
    return jnp.where(panel == np.arange(n_panels)[:, None, None], shares, 0.0)


def is_whole(low: Floats, high: Floats, n_panels: int) -> Array:
    """Whether each panel lies between two kinks and holds neither. Shape (panels, 1, ε nodes)."""
    ends = edges(n_panels)[:, None, None]
    return jnp.less_equal(low, ends[:-1]) & jnp.greater(high, ends[1:])
