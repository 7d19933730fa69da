"""A broken power law's segments, from bright to faint, and how its parameters move them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .gamma import FAR


def log_weights(log_weight: Array, log_breaks: Array, indices: Array) -> Array:
    """ln(F dN/dF) at every break, from its value at the first."""
    steps = (1 - indices[1:-1]) * jnp.diff(log_breaks)
    return log_weight + jnp.concatenate([jnp.zeros(1), jnp.cumsum(steps)])


def at_anchors(by_break: Array) -> Array:
    """For each segment, the entry of the break that anchors it: its bright end, if it has one."""
    return lax.concatenate([by_break[:1], by_break], 0)


def segment_limits(log_breaks: Array) -> tuple[Array, Array]:
    """The logs of each segment's faint and bright ends."""
    far = np.full((1, *log_breaks.shape[1:]), FAR)
    return lax.concatenate([log_breaks, -far], 0), lax.concatenate([far, log_breaks], 0)


def _filled(step: Array) -> Array:
    return jnp.zeros(step.shape) if isinstance(step, SymbolicZero) else step


class Law(NamedTuple):
    """A broken power law but for a gain, which stays apart so that it has a derivative at zero.

    Moving a break moves no limit that matters, because dN/dF is continuous there. So each
    segment's share of any integral only rescales, as w (εF)^(n - 1) at its anchor, and tilts.
    """

    log_weights: Array  # ln w = ln(F dN/dF) at each break
    log_breaks: Array
    indices: Array

    def changes(self, gain: Array, d_gain: Array, step: "Law") -> tuple[Array, Array]:
        """For these tangents, the factors on each segment's share and on its derivative by n."""
        d_weights, d_breaks, d_indices = map(_filled, step)
        d_log = at_anchors(d_weights) + (self.indices - 1) * at_anchors(d_breaks)
        return _filled(d_gain) + gain * d_log, gain * d_indices
