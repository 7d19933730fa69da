"""A broken power law on panels."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import panels
from .gamma import LARGEST_LOG, power_integral
from .law import Law, at_anchors, segment_limits
from .tracing import traced_once


def _shares(law: Law, log_eps: Array, cuts: panels.Cuts) -> Array:
    """Each segment's rows, and then their derivatives by its index: (2 segments, rows, ε nodes)."""
    n_panels, breaks = cuts[-1], law.log_breaks[:, None] + log_eps
    # On a segment, ln(F dN/dF) is height + slope × (ln x - origin).
    height, slope = at_anchors(law.log_weights)[:, None], 1 - law.indices[:, None]
    origin, (faint, bright) = at_anchors(breaks), segment_limits(breaks)

    order, low, high = panels.integrals(cuts)
    limits = jnp.maximum(faint[:, None], low), jnp.minimum(bright[:, None], high)

    def integrals(slope: Array) -> Array:
        return power_integral((height - slope * origin)[:, None], order + slope[:, None], *limits)

    sums = jnp.concatenate(jax.jvp(integrals, (slope,), (-jnp.ones_like(slope),)))

    def of_pieces(by_segment: Array) -> Array:
        return jnp.concatenate([by_segment[:-1], by_segment[1:]])[..., None]

    kinks = panels.Kinks.at(breaks, n_panels)
    distance = kinks.points - of_pieces(origin)
    density = _bounded_exp(of_pieces(height) + of_pieces(slope) * distance)
    in_pieces = kinks.shares(jnp.stack([density, -distance * density]))

    # Across a whole panel a power law is a height times a shape, so few exponentials are taken.
    nodes, by_panel = panels.nodes(n_panels), np.s_[:, None, None]
    middles = nodes.mean(axis=1, keepdims=True)
    heights = _bounded_exp(height[by_panel] + slope[by_panel] * (middles - origin[by_panel]))
    heights = jnp.where(panels.is_whole(faint[by_panel], bright[by_panel], n_panels), heights, 0.0)
    shapes = jnp.exp(slope[by_panel] * (nodes - middles)) * panels.widths(n_panels)
    is_derivative = np.array([False, True])[:, None, None, None, None]
    sources = heights * shapes * jnp.where(is_derivative, origin[by_panel] - nodes, 1.0)

    # The piece above a break is its own segment's, and the one below is the next segment's.
    n_breaks = len(breaks)
    for pieces, padding in [(np.s_[:n_breaks], (0, 1)), (np.s_[n_breaks:], (1, 0))]:
        panel = jnp.pad(kinks.panel[pieces], (padding, (0, 0)), constant_values=-1)
        own = jnp.pad(in_pieces[:, pieces], ((0, 0), padding, (0, 0), (0, 0)))
        sources += panels.placed(own[:, :, None], panel[by_panel], n_panels)
    return jnp.concatenate([sums, sources.reshape(len(sums), -1, len(log_eps))], axis=1)


def _bounded_exp(exponent: Array) -> Array:
    return jnp.exp(jnp.minimum(exponent, LARGEST_LOG))


_traced_shares = traced_once(_shares, static="cuts")


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def rows(gain: Array, law: Law, log_eps: Array, cuts: panels.Cuts) -> Array:
    """Those that ``panels`` describes."""
    return gain * _traced_shares(law, log_eps, cuts)[: len(law.indices)].sum(axis=0)


@partial(rows.defjvp, symbolic_zeros=True)
def _rows_jvp(
    cuts: panels.Cuts, primals: tuple[Array, Law, Array], tangents: tuple[Array, Law, Array]
) -> tuple[Array, Array]:
    gain, law, log_eps = primals
    shares, m = _traced_shares(law, log_eps, cuts), len(law.indices)
    by_law = (jnp.concatenate(law.changes(gain, *tangents[:2]))[:, None, None] * shares).sum(0)
    return gain * sum(shares[:m]), by_law + law.by_eps(gain, shares[:m], tangents[2])
