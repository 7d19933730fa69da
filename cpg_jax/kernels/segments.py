"""A broken power law on panels.

Its segments lie along the first axis, from bright to faint. On each, ln(F dN/dF) is
``offset + slope × ln x``. The offsets and the ``breaks``, in ln x, have a column for each ε.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from . import panels
from .gamma import FAR, LARGEST_LOG, power_integral


def _line(offset: Array, slope: Array, breaks: Array, log_x: Array) -> Array:
    """The piecewise linear function at ``log_x``, whose last axis is that of ε."""
    value = offset[0] + slope[0] * log_x
    for i, below in enumerate(breaks, start=1):
        value = jnp.where(log_x < below, offset[i] + slope[i] * log_x, value)
    return value


def _integrals(offset: Array, slope: Array, breaks: Array, n_panels: int) -> Array:
    """Each segment's share of ``panels.integrals``."""
    order, low, high = panels.integrals(n_panels)
    ends = jnp.pad(breaks, ((1, 1), (0, 0)), constant_values=((FAR, -FAR), (0, 0)))[:, None]
    limits = jnp.maximum(ends[1:], low), jnp.minimum(ends[:-1], high)
    return power_integral(offset[:, None], order + slope[:, None, None], *limits)


def _densities(offset: Array, slope: Array, breaks: Array, rule: panels.Rule) -> list[Array]:
    return [jnp.exp(jnp.minimum(_line(offset, slope, breaks, x), LARGEST_LOG)) for x in rule.points]


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def rows(offset: Array, slope: Array, breaks: Array, n_panels: int) -> Array:
    """Those of ``panels.Rule.rows``."""
    rule = panels.Rule.about(breaks[::-1], n_panels)
    densities = _densities(offset, slope, breaks, rule)
    return rule.rows(densities, _integrals(offset, slope, breaks, n_panels).sum(axis=0))


@rows.defjvp
def _rows_jvp(
    n_panels: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Moving a break moves no limit that matters, because dN/dF is continuous there."""
    (offset, slope, breaks), (d_offset, d_slope, _) = primals, tangents
    rule = panels.Rule.about(breaks[::-1], n_panels)
    densities = _densities(offset, slope, breaks, rule)
    changes = [
        d * _line(d_offset, d_slope, breaks, x) for d, x in zip(densities, rule.points, strict=True)
    ]
    shares, by_slope = jax.jvp(
        lambda s: _integrals(offset, s, breaks, n_panels), (slope,), (jnp.ones_like(slope),)
    )
    d_shares = shares * d_offset[:, None] + by_slope * d_slope[:, None, None]
    return rule.rows(densities, shares.sum(axis=0)), rule.rows(changes, d_shares.sum(axis=0))
