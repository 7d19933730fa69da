"""Smooth source-count functions on panels: a log-normal, and any formula between two fluxes."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr
from numpy.polynomial.legendre import legvander

from ..types import Floats
from . import panels
from .gamma import legendre
from .ties import computed_once

_NARROWEST = 0.15  # the least σ of a log-normal that the widest panel resolves
_TAIL_TERMS = 8  # of the normal tail's asymptotic series, which is then exact to rounding
_SPAN = 1.8  # in ln F, of the panels that a formula's own range is cut into: the widest in x
# A formula's Legendre coefficients on one of those, at the degrees where the rules stop being
# exact, may be this share of its mean. Far rarer sources than the commonest need fewer digits.
_DEGREES, _UNRESOLVED, _RARE = np.arange(48, 51), 1e-11, 1e-14
_POINTS, _WEIGHTS = legendre(64)  # of each, and enough to measure those coefficients
# On a panel in x that is narrower than this, these few points then follow the formula as closely.
_NARROW, _FEWER_NODES = 0.75, 18


def log_normal(log_median: Array, sigma: Array, cuts: panels.Cuts) -> panels.OnPanels:
    """A log-normal source on the panels. ``log_median`` is ln x at the median, for each ε."""
    order, low, high = panels.integrals(cuts)
    centre = log_median + order * sigma**2  # of x^order times the density
    inside = jnp.where(
        order > 0, np.where(order > 0, high, 0) - centre, centre - low * (order == 0)
    )
    sums = jnp.exp(order * (log_median + centre) / 2 + log_ndtr(inside / sigma, _TAIL_TERMS))
    z = (panels.nodes(cuts[-1]) - log_median) / sigma
    sources = jnp.exp(-(z**2) / 2) * (panels.widths(cuts[-1]) / (math.sqrt(2 * np.pi) * sigma))
    return panels.OnPanels(panels.stacked(sums, sources), sigma >= _NARROWEST)


def bounded(
    density: Callable[[Floats], Array], low: float, high: float, log_eps: Array, cuts: panels.Cuts
) -> panels.OnPanels:
    """For F dN/dF = ``density(F)``, which is asked for only at ``low`` ≤ ln F ≤ ``high``."""

    def inside(flux: Floats) -> Array:
        return density(jnp.clip(flux, math.exp(low), math.exp(high)))

    ends = np.linspace(low, high, math.ceil((high - low) / _SPAN) + 1)
    log_flux = ends[:-1, None] + np.diff(ends)[:, None] * _POINTS
    whole = density(np.exp(log_flux)) * (ends[1] - ends[0]) * _WEIGHTS

    n_panels, (lows, highs) = cuts[-1], computed_once(np.array([[low], [high]]) + log_eps)
    at_nodes = _at_nodes(lambda x: inside(x * jnp.exp(-log_eps)), n_panels) * panels.widths(
        n_panels
    )
    sources = jnp.where(panels.is_whole(lows, highs, n_panels), at_nodes, 0.0)
    # Of the four pieces, only the one above the low end and the one below the high end are filled.
    kinks = panels.Kinks.at(jnp.stack([highs, lows]), n_panels, slice(1, 3))
    shares = kinks.shares(inside(jnp.exp(kinks.points - log_eps[:, None]))[None])[0]
    sources += sum(panels.placed(shares[i], kinks.panel[i], n_panels) for i in range(2))
    moments, beyond = _integrals(inside, ends, whole, log_eps, n_panels)
    is_past = np.arange(n_panels).repeat(panels.NODES) >= np.array(cuts)[:, None]
    sums = jnp.vstack([moments, beyond + (1.0 * is_past) @ sources.reshape(-1, len(log_eps))])
    return panels.OnPanels(panels.stacked(sums, sources), _is_smooth(whole))


def _at_nodes(density: Callable[[np.ndarray], Array], n_panels: int) -> Array:
    """``density(x)`` at the panels' nodes. A formula can be slow to evaluate, so across a narrow
    panel it is interpolated from fewer points."""
    edges = panels.edges(n_panels)
    n_wide = int(np.sum(np.diff(edges) > _NARROW))
    points = legendre(_FEWER_NODES)[0]
    log_x = edges[n_wide:-1, None] + np.diff(edges)[n_wide:, None] * points
    values = density(np.exp(np.append(panels.nodes(n_wide), log_x))[:, None])
    wide, narrow = jnp.split(values, [n_wide * panels.NODES])

    old, new = (legvander(2 * t - 1, _FEWER_NODES - 1) for t in (points, panels.POINTS))
    to_nodes = np.tile(new @ np.linalg.inv(old), (len(log_x), 1, 1))  # so that none is transposed
    filled = to_nodes @ narrow.reshape(*log_x.shape, values.shape[1])
    return jnp.vstack([wide.reshape(n_wide, panels.NODES, -1), filled])


def _integrals(
    density: Callable[[Floats], Array],
    ends: np.ndarray,
    whole: Array,
    log_eps: Array,
    n_panels: int,
) -> tuple[Array, Array]:
    """The moments below the first panel, and the number of sources beyond the last.

    They are from the sources at the nodes of the ``whole`` panels between ``ends``, and a rule of
    its own for the part of a panel that each limit leaves.
    """
    limits = panels.edges(n_panels)[[0, -1], None]
    log_flux = panels.held_within(computed_once(limits - log_eps), ends[0], ends[-1])
    panel = jnp.sum(log_flux[..., None] > ends[1:-1], axis=-1)
    other_end = jnp.take(ends, panel + (limits > panels.FIRST_EDGE), mode="clip")
    points, weights = (a[:, None, None] for a in legendre(panels.PIECE_NODES))
    log_piece = log_flux + (other_end - log_flux) * points
    piece = density(jnp.exp(log_piece)) * weights * np.array([[-1], [1]]) * (other_end - log_flux)

    place, orders = np.arange(len(whole))[:, None], panels.ORDERS[:, None]
    beyond = jnp.where(place > panel[1], whole.sum(axis=1)[:, None], 0.0)
    # A whole panel's moments are taken relative to its upper end, so that none overflows.
    moments = np.exp(panels.ORDERS * (ends[1] - ends[0]) * (_POINTS - 1)) @ whole.T
    tops = jnp.exp(orders * jnp.minimum(ends[1:, None] + log_eps, panels.FIRST_EDGE))
    below = jnp.where(place < panel[0], tops * moments[..., None], 0.0).sum(axis=1)
    powers = jnp.exp(orders * jnp.minimum(log_piece[:, 0] + log_eps, 0.0))
    return below + (powers * piece[:, 0]).sum(axis=1), beyond.sum(axis=0) + piece[:, 1].sum(axis=0)


def _is_smooth(whole: Array) -> Array:
    """Whether the rules of the panels in x can integrate the density."""
    values = legvander(2 * _POINTS - 1, _DEGREES[-1])[:, _DEGREES]
    last, number = whole @ (values * (2 * _DEGREES + 1)), whole.sum(axis=1, keepdims=True)
    return jnp.all(abs(last) <= _UNRESOLVED * jnp.sqrt(number * (number + _RARE * number.max())))
