"""Smooth source-count functions on panels: a log-normal, and any formula between two fluxes."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from ..types import Floats
from . import panels
from .gamma import legendre

_NARROWEST = 0.15  # the least σ of a log-normal that the widest panel resolves
_TAIL_TERMS = 8  # of the normal tail's asymptotic series, which is then exact to rounding
_SPAN = 2.0  # in ln F, of the panels that a formula's own range is cut into; the widest in x is 1.8
# The last Legendre coefficients of a formula on one of those may be this share of its mean, and a
# Gauss rule then misses by about the square. Far rarer sources than the commonest need less.
_LAST_TERMS, _UNRESOLVED, _RARE = 3, 1e-7, 1e-14


def log_normal(log_median: Array, sigma: Array, cuts: panels.Cuts) -> panels.OnPanels:
    """For one source. ``log_median`` is ln x at the median flux, for each ε."""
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
    log_flux = ends[:-1, None] + np.diff(ends)[:, None] * panels.POINTS
    whole = density(np.exp(log_flux)) * (ends[1] - ends[0]) * panels.WEIGHTS

    n_panels, (lows, highs) = cuts[-1], np.array([[low], [high]]) + log_eps
    at_nodes = inside(np.exp(panels.nodes(n_panels)) * jnp.exp(-log_eps)) * panels.widths(n_panels)
    sources = jnp.where(panels.is_whole(lows, highs, n_panels), at_nodes, 0.0)
    # Of the four pieces, only the one above the low end and the one below the high end are filled.
    kinks = panels.Kinks.at(jnp.stack([highs, lows]), n_panels, slice(1, 3))
    shares = kinks.shares(inside(jnp.exp(kinks.points - log_eps[:, None]))[None])[0]
    sources += sum(panels.placed(shares[i], kinks.panel[i], n_panels) for i in range(2))
    sums = _integrals(inside, ends, whole, log_eps, cuts)
    return panels.OnPanels(panels.stacked(sums, sources), _is_smooth(whole))


def _integrals(
    density: Callable[[Floats], Array],
    ends: np.ndarray,
    whole: Array,
    log_eps: Array,
    cuts: panels.Cuts,
) -> Array:
    """``panels.integrals``, from the sources at the nodes of the ``whole`` panels between
    ``ends``, and a rule of its own for the part of a panel that each limit leaves."""
    limits = np.append(panels.FIRST_EDGE, [panels.edges(cut)[-1] for cut in cuts])[:, None]
    log_flux = jnp.clip(limits - log_eps, ends[0], ends[-1])
    panel = jnp.sum(log_flux[..., None] > ends[1:-1], axis=-1)
    other_end = jnp.take(ends, panel + (limits > panels.FIRST_EDGE), mode="clip")
    points, weights = (a[:, None, None] for a in legendre(panels.PIECE_NODES))
    log_piece = log_flux + (other_end - log_flux) * points
    piece = density(jnp.exp(log_piece)) * weights * abs(other_end - log_flux)

    place, orders = np.arange(len(whole))[:, None], panels.ORDERS[:, None]
    beyond = jnp.where(place[:, None] > panel[1:], whole.sum(axis=1)[:, None, None], 0.0)
    # A whole panel's moments are taken relative to its upper end, so that none overflows.
    moments = np.exp(panels.ORDERS * (ends[1] - ends[0]) * (panels.POINTS - 1)) @ whole.T
    tops = jnp.exp(orders * jnp.minimum(ends[1:, None] + log_eps, panels.FIRST_EDGE))
    below = jnp.where(place < panel[0], tops * moments[..., None], 0.0).sum(axis=1)
    powers = jnp.exp(orders * jnp.minimum(log_piece[:, 0] + log_eps, 0.0))
    return jnp.vstack(
        [below + (powers * piece[:, 0]).sum(axis=1), beyond.sum(axis=0) + piece[:, 1:].sum(axis=0)]
    )


def _is_smooth(whole: Array) -> Array:
    """Whether a polynomial through each panel's nodes follows the density."""
    degrees = np.arange(panels.NODES - _LAST_TERMS, panels.NODES)
    values = np.polynomial.legendre.legvander(2 * panels.POINTS - 1, degrees[-1])[:, degrees]
    last, number = whole @ (values * (2 * degrees + 1)), whole.sum(axis=1, keepdims=True)
    return jnp.all(abs(last) <= _UNRESOLVED * jnp.sqrt(number * (number + _RARE * number.max())))
