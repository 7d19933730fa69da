"""A population as numbers of sources at fixed values of x = εF, the counts that each one gives.

Any function of x that is as smooth as a Poisson probability is then integrated over the population
by one constant row of numbers. The rows of a population, for each ε, are

- the moments Σ x^p of the sources below ``FIRST_EDGE``, for p = 1..``MOMENTS``;
- the number of sources above it, which serves only as a check;
- the number beyond the last panel;
- the sources at each node of some Gauss-Legendre panels.
"""

import functools
import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .gamma import FAR, legendre

FIRST_EDGE = -0.1  # in ln x; not 0, where a round flux at ε = 1 would sit on it
MOMENTS = 20  # Taylor's series of e^(-sx) is then good to 1e-14 for |s| ≤ 2
ORDERS = np.arange(1.0, MOMENTS + 1)[:, None]

# A polynomial through a panel's nodes follows Poisson(k; x) to 1e-12 of its peak, if the panel
# spans no more than this many of its standard deviations √x, and this many e-folds of x.
NODES = 30
_DEVIATIONS, _E_FOLDS = 6.0, 3.0
_POINTS, _WEIGHTS = legendre(NODES)
_PIECE_NODES = 20  # of the rule for each side of a kink
_BARYCENTRIC = 1 / (_POINTS[:, None] - _POINTS + np.eye(NODES)).prod(axis=1)
_BESIDE = 1e-30  # stands for the distance from a node to itself
_MISCOUNT = 1e-11  # relative: the most by which the nodes may miss the number of sources


class OnPanels(NamedTuple):
    """A population's rows, shape (rows, ε nodes), and whether the panels resolve its dN/dF."""

    rows: Array
    resolved: Array


@cache
def edges(n_panels: int) -> np.ndarray:
    """In ln x. More panels only add to the end."""
    log_x, place = (
        np.full(n_panels + 1, 2 * math.log(_DEVIATIONS * (n_panels + 1))),
        np.arange(n_panels + 1),
    )
    for _ in range(40):  # Newton's method, from above a convex function's root
        root = np.exp(log_x / 2) / _DEVIATIONS
        here = (
            2 * root - 2 * math.exp(FIRST_EDGE / 2) / _DEVIATIONS + (log_x - FIRST_EDGE) / _E_FOLDS
        )
        log_x -= (here - place) / (root + 1 / _E_FOLDS)
    return np.append(FIRST_EDGE, log_x[1:].round(10))


def panels_to(x: float) -> int:
    """How many panels it takes to pass ``x``."""
    roots = 2 * (math.sqrt(x) - math.exp(FIRST_EDGE / 2)) / _DEVIATIONS
    return math.ceil(roots + (math.log(x) - FIRST_EDGE) / _E_FOLDS)


def nodes(n_panels: int) -> np.ndarray:
    """ln x, shape (panels, NODES)."""
    ends = edges(n_panels)[:, None]
    return ends[:-1] + np.diff(ends, axis=0) * _POINTS


def exponentials(s: np.ndarray, n_panels: int) -> np.ndarray:
    """The rows that give Σ (e^(-sx) - 1) over the sources, one for each ``s``.

    A source beyond the panels counts as infinitely bright.
    """
    taylor = np.cumprod(-s[:, None] / ORDERS.T, axis=1)
    body = np.exp(-np.outer(s, np.exp(nodes(n_panels)))) - 1
    return np.hstack([taylor, np.tile([0, -1], (s.size, 1)), body])


def integrals(n_panels: int) -> np.ndarray:
    """The order, and the two limits in ln x, of each integral that ``Rule.rows`` is given: the
    moments, then the numbers of sources past the first edge and the last. Shape (3, rows, 1)."""
    first, last = edges(n_panels)[[0, -1]]
    moments = [(order, -FAR, first) for order in ORDERS[:, 0]]
    return np.array([*moments, (0, first, FAR), (0, last, FAR)]).T[..., None]


def _lagrange(t: Array) -> tuple[Array, Array]:
    """Each node's Lagrange polynomial at ``t``, from 0 to 1, as numerators and one denominator."""
    nodes, weights = (a.reshape(-1, *[1] * t.ndim) for a in (_POINTS, _BARYCENTRIC))
    numerators = weights / jnp.where(t == nodes, _BESIDE, t - nodes)
    return numerators, numerators.sum(axis=0)


class Rule(NamedTuple):
    """Where to take F dN/dF, and how to make a population's rows of it.

    In a panel where it bends or jumps, each smooth piece is integrated by itself, and moved to the
    nodes so as to keep its moments.
    """

    points: list[Array]  # ln x at the nodes, and in the pieces; the last axis is that of ε
    widths: np.ndarray  # the nodes' weights
    panel: Array  # of each kink
    weights: Array  # of the pieces' points
    to_nodes: Array  # each node's share of those

    @classmethod
    def about(cls, kinks: Array, n_panels: int) -> "Rule":
        """For these values of ln x, shape (kinks, ε nodes), in rising order.

        A kink takes the piece below it, and the one above if no other kink ends that.
        """
        ends = edges(n_panels)
        panel = jnp.sum(kinks[..., None] >= ends, axis=-1) - 1
        start, end = (jnp.take(side, panel, mode="clip") for side in (ends[:-1], ends[1:]))
        here = jnp.where((panel >= 0) & (panel < n_panels), kinks, start)
        shared = jnp.pad(panel[1:] == panel[:-1], ((1, 1), (0, 0)))
        low = jnp.where(shared[:-1], jnp.roll(here, 1, axis=0), start)
        high = jnp.where(shared[1:], here, end)

        points, weights = (np.tile(a, 2)[:, None, None] for a in legendre(_PIECE_NODES))
        is_above = np.arange(2 * _PIECE_NODES)[:, None, None] >= _PIECE_NODES
        span = jnp.where(is_above, high, low) - here
        log_x, widths = here + span * points, span * np.where(is_above, weights, -weights)
        to_nodes, total = _lagrange((log_x - start) / (end - start))
        return cls(
            [jnp.asarray(nodes(n_panels)[..., None]), log_x],
            np.diff(ends)[:, None, None] * _WEIGHTS[:, None],
            panel,
            widths / total,
            to_nodes,
        )

    def rows(self, densities: Sequence[Array], sums: Array) -> Array:
        """From F dN/dF at the ``points``, and the ``integrals``. It is linear in both."""
        sources, shares = (
            densities[0] * self.widths,
            (self.to_nodes * (self.weights * densities[1])).sum(axis=1),
        )
        is_kinked = [panel == np.arange(len(sources))[:, None, None] for panel in self.panel]
        sources = jnp.where(functools.reduce(jnp.logical_or, is_kinked), 0.0, sources)
        for i, at_kink in enumerate(is_kinked):
            sources += jnp.where(at_kink, shares[:, i], 0.0)
        return jnp.vstack([sums, sources.reshape(-1, sums.shape[1])])


def checked(rows: Array, gain: Array) -> OnPanels:
    """The rows times ``gain``, and whether the nodes hold as many sources as the integrals say."""
    signs = np.r_[np.zeros(MOMENTS), -1, np.ones(len(rows) - MOMENTS - 1)]
    missed = abs(signs @ rows)
    return OnPanels(gain * rows, jnp.all(missed <= _MISCOUNT * (rows[MOMENTS] + rows[0])))


def shortened(rows: Array, n_rows: int) -> Array:
    """The rows for fewer panels, in which the sources of the others lie beyond the last."""
    if n_rows == len(rows):
        return rows
    place = np.arange(len(rows))
    is_beyond = place == MOMENTS + 1
    # A select keeps jaxlib 0.10.2 from fusing this with a product's gradient, which can crash it.
    return jnp.where(
        is_beyond[:n_rows, None], 1.0 * (is_beyond | (place >= n_rows)) @ rows, rows[:n_rows]
    )
