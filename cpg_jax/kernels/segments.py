"""A broken power law on panels."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from . import panels
from .compiling import as_one_step, traced_once
from .gamma import LARGEST_LOG, power_integral
from .law import Law, at_anchors, segment_limits
from .ties import computed_once


class _Parts(NamedTuple):
    """What a power law's rows are made of. The last axis is that of ε.

    A first axis of two holds a value, and then its derivative by its segment's index.
    """

    sums: Array  # the integrals: (2, segments, rows, ε)
    whole: Array  # the sources in panels with no break: (panels, nodes, ε)
    at_middles: Array  # 1 for a panel's own segment, and the derivative of ln(whole) in its middle
    pieces: Array  # the sources in the other panels: (2, above or below, breaks, nodes, ε)
    panel: Array  # of each break


def _bounded_exp(exponent: Array) -> Array:
    return jnp.exp(jnp.minimum(exponent, LARGEST_LOG))


def _beside_breaks(by_segment: Array) -> Array:
    """The entries of the segment above each break, and of the one below."""
    return jnp.stack([by_segment[:-1], by_segment[1:]])


def _middles(n_panels: int) -> tuple[np.ndarray, np.ndarray]:
    """ln x in the middle of each panel, and each node's distance from there."""
    nodes = panels.nodes(n_panels)
    middles = nodes.mean(axis=1, keepdims=True)
    return middles, nodes - middles


@partial(traced_once, static="cuts")
def _parts(law: Law, log_eps: Array, cuts: panels.Cuts) -> _Parts:
    n_panels, breaks = cuts[-1], computed_once(law.log_breaks[:, None] + log_eps)
    # On a segment, ln(F dN/dF) is height + slope × (ln x - origin).
    height, slope = at_anchors(law.log_weights)[:, None], 1 - law.indices[:, None]
    origin, (faint, bright) = at_anchors(breaks), segment_limits(breaks)

    order, low, high = panels.integrals(cuts)
    limits = jnp.maximum(faint[:, None], low), jnp.minimum(bright[:, None], high)

    def integrals(slope: Array) -> Array:
        return power_integral((height - slope * origin)[:, None], order + slope[:, None], *limits)

    sums = jnp.stack(jax.jvp(integrals, (slope,), (-jnp.ones_like(slope),)))

    def of_pieces(by_segment: Array) -> Array:
        return _beside_breaks(by_segment).reshape(2 * len(breaks), -1, 1)

    kinks = panels.Kinks.at(breaks, n_panels)
    distance = kinks.points - of_pieces(origin)
    density = _bounded_exp(of_pieces(height) + of_pieces(slope) * distance)
    pieces = kinks.shares(jnp.stack([density, -distance * density]))

    # Across a whole panel a power law is a height times a shape, so few exponentials are taken.
    (middles, steps), by_panel = _middles(n_panels), np.s_[:, None, None]
    is_own = panels.is_whole(faint[by_panel], bright[by_panel], n_panels)
    distance = middles - origin[by_panel]
    log_heights = jnp.where(is_own, height[by_panel] + slope[by_panel] * distance, 0.0)
    heights = jnp.where(is_own, _bounded_exp(reduce(jnp.add, log_heights)), 0.0)
    shapes = jnp.exp(slope * steps.ravel()) * panels.widths(n_panels).ravel()
    shapes = shapes.reshape(-1, *steps.shape)
    return _Parts(
        sums,
        reduce(jnp.add, map(jnp.multiply, heights, shapes)),
        jnp.stack([1.0 * is_own, jnp.where(is_own, -distance, 0.0)]),
        pieces.reshape(2, 2, len(breaks), *pieces.shape[2:]),
        kinks.panel[: len(breaks)],
    )


def _combined(factors: Array, terms: Array) -> Array:
    """The sum over the factors' axes, in a form whose gradient XLA does not transpose."""
    return (factors.ravel() @ terms.reshape(factors.size, -1)).reshape(terms.shape[factors.ndim :])


def _joined(sums: Array, whole: Array, pieces: Array, panel: Array) -> Array:
    for shares, own in zip(pieces[0] + pieces[1], panel, strict=True):
        whole += panels.placed(shares, own, len(whole))
    return panels.stacked(sums, whole)


def _value(gain: Array, parts: _Parts) -> Array:
    return gain * _joined(reduce(jnp.add, parts.sums[0]), parts.whole, parts.pieces[0], parts.panel)


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def rows(gain: Array, law: Law, log_eps: Array, cuts: panels.Cuts) -> Array:
    """A power law's rows on the panels, which ``panels`` describes."""
    return _value(gain, _parts(law, log_eps, cuts))


@partial(rows.defjvp, symbolic_zeros=True)
def _rows_jvp(
    cuts: panels.Cuts, primals: tuple[Array, Law, Array], tangents: tuple[Array, Law, Array]
) -> tuple[Array, Array]:
    gain, law, log_eps = primals
    parts = as_one_step(lambda law, log_eps: _parts(law, log_eps, cuts))(law, log_eps)
    steps = _middles(cuts[-1])[1]

    def change(rescale: Array, tilt: Array) -> Array:
        """For these factors on each segment's share, and on its derivative by its index."""
        factors = jnp.stack([rescale, tilt])
        own_tilt = _combined(tilt, parts.at_middles[0])
        whole = parts.whole * (_combined(factors, parts.at_middles) - own_tilt * steps)
        pieces = jax.vmap(_beside_breaks)(factors)[..., None, None] * parts.pieces
        sums = _combined(factors, parts.sums)
        return _joined(sums, whole, pieces[0] + pieces[1], parts.panel)

    d_rows = change(*law.changes(gain, *tangents[:2]))
    if not isinstance(tangents[2], SymbolicZero):
        d_rows += change(gain * (law.indices - 1), 0 * law.indices) * tangents[2]
    return _value(gain, parts), d_rows
