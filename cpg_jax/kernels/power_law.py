"""The table g[j, i] = ∫ dF dN/dF Poisson(j; eps[i] F) of a broken power law.

A segment of index n obeys

    S[j + 1] = (1 - n / (j + 1)) S[j] + [w Poisson(j; x) / (j + 1)] from bright end to faint end

with x = eps F and w = F dN/dF. Each segment is seeded by direct integration and the recurrence is
run only in the directions that damp errors:

- from the rows around j = n - 1 - x, down to j = 1 and upward, if it has a faint end;
- from the last row downward, if it has a bright end.

A middle segment takes the upward result below its centre and the downward one above it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .gamma import FAR, LARGEST_LOG, gamma_integral, log_factorials
from .recurrence import linear_recurrence
from .tracing import traced_once

MAX_INDEX = 128  # the run down to j = 1 spans at most this many rows


def log_weights(log_weight: Array, log_breaks: Array, indices: Array) -> Array:
    """ln(F dN/dF) at every break, from its value at the first."""
    steps = (1 - indices[1:-1]) * jnp.diff(log_breaks)
    return log_weight + jnp.concatenate([jnp.zeros(1), jnp.cumsum(steps)])


def segment_limits(log_breaks: Array) -> tuple[np.ndarray, Array, Array]:
    """For each segment: which break anchors it, and the logs of its faint and bright ends."""
    far = jnp.full_like(log_breaks[:1], FAR)
    anchor = np.maximum(np.arange(len(log_breaks) + 1) - 1, 0)
    return anchor, jnp.concatenate([log_breaks, -far]), jnp.concatenate([far, log_breaks])


def _row_scale(log_w: Array, log_x: Array, indices: Array, n_rows: int) -> Array:
    """A rough ln of each row's largest entry, capped at zero, and zero for rows 0 and 1.

    It is the peak of each segment's integrand, in the faintest and the brightest columns and
    anywhere between.
    """
    anchor, low, high = segment_limits(log_x)
    j = np.arange(n_rows)
    order = j + 1 - indices[:, None]
    peak = jnp.log(jnp.maximum(order, 1.0))
    ends = jnp.stack([jnp.argmin(log_x[0]), jnp.argmax(log_x[0])])
    low, high, origin = (a[:, ends].T[..., None] for a in (low, high, log_x[anchor]))
    s = jnp.clip(peak, low, high)
    height = (indices[:, None] - 1) * origin + order * s - jnp.exp(jnp.minimum(s, LARGEST_LOG))
    scale = jnp.max(log_w[anchor, None] + height, axis=(0, 1)) - log_factorials(n_rows - 1)
    log_j = np.log(np.maximum(j, 1))
    inside = (log_x[:, ends[0], None] < log_j) & (log_j < log_x[:, ends[1], None])
    between = jnp.max(jnp.where(inside, log_w[:, None] - log_j, -jnp.inf), axis=0)
    return jnp.where(j < 2, 0.0, jnp.minimum(jnp.maximum(scale, between), 0.0))


@traced_once
def _segments(log_w: Array, log_x: Array, indices: Array, scale: Array) -> list[Array]:
    """Each segment's share of the table, with row j divided by exp(scale[j])."""
    last = len(scale) - 1
    j = np.arange(last + 1)[:, None]
    row_offset = -log_factorials(last) - scale
    anchor, low, high = segment_limits(log_x)
    n = indices[:, None]
    origin = log_x[anchor]
    x = jnp.exp(jnp.minimum(log_x, LARGEST_LOG))

    pivot = jnp.clip(jnp.floor(n - 1 - jnp.exp(jnp.minimum(low, 10.0))), 1, last - 1).astype(int)
    # Seeds: row 0 of each segment, two pivot rows if it has a faint end, the last if a bright one.
    m = len(indices)
    owner = np.concatenate([np.arange(m), np.arange(m - 1), np.arange(m - 1), np.arange(1, m)])
    rows = jnp.concatenate([0 * pivot, pivot[:-1], pivot[:-1] + 1, 0 * pivot[1:] + last])
    offset = (log_w[anchor, None] + (n - 1) * origin)[owner] + row_offset[rows]
    seeds = gamma_integral(offset, rows + 1 - n[owner], low[owner], high[owner], rows == 0)
    first, at_pivot, past_pivot, final = jnp.split(seeds, [m, 2 * m - 1, 3 * m - 2])

    ratio = jnp.exp(-jnp.diff(scale, prepend=0.0))[:, None]

    def flow(b: int, log_weight: Array) -> Array:
        """Row j is w Poisson(j - 1; x) / j at break b, with one row to spare."""
        offset = jnp.append(row_offset, -jnp.inf)[:, None] + log_weight
        return jnp.exp(offset + np.arange(-1.0, last + 1).clip(0)[:, None] * log_x[b] - x[b])

    def backward(
        factor: Array, source: Array, rows: Array | np.ndarray, start: Array, seed: Array
    ) -> Array:
        """Fill ``rows`` by inverting the recurrence, from ``seed`` in row ``start``."""
        factor = jnp.roll(factor, -1, axis=0)[: len(rows)]
        inverse = jnp.where(rows, 1 / jnp.where(rows, factor, 1.0), 0.0)
        source = jnp.where(j[: len(rows)] == start, seed, -source[1 : len(rows) + 1] * inverse)
        return linear_recurrence(inverse, source, reverse=True)

    def outward(s: int, factor: Array, source: Array) -> Array:
        below = (j[:MAX_INDEX] > 0) & (j[:MAX_INDEX] < pivot[s])
        down = backward(factor, source, below, pivot[s], at_pivot[s])
        seed = jnp.where(j == pivot[s] + 1, past_pivot[s], 0.0)
        up = linear_recurrence(factor, jnp.where(j > pivot[s] + 1, source[:-1], seed))
        return up + jnp.pad(down, ((0, len(up) - len(down)), (0, 0)))

    flows = [flow(b, log_w[b]) for b in range(len(log_x))]
    inner, end = jnp.asarray((j > 0) & (j < last)), jnp.asarray(last)
    parts = []
    for s in range(len(indices)):
        factor = (1 - indices[s] / np.maximum(j, 1)) * ratio
        if s == 0:
            part = outward(s, factor, flows[0])
        elif s == len(flows):
            part = backward(factor, -flows[-1], inner, end, final[s - 1])
        else:
            faint_end = log_w[s - 1] + (1 - indices[s]) * (log_x[s] - log_x[s - 1])
            source = flow(s, faint_end) - flows[s - 1]
            above = j > indices[s] + jnp.sqrt(x[s] * x[s - 1])
            part = jnp.where(
                above,
                backward(factor, source, above & inner, end, final[s - 1]),
                outward(s, jnp.where(above, 0.0, factor), source),
            )
        parts.append(jnp.where(j == 0, first[s], part))
    return parts


@jax.custom_jvp
def _table(gain: Array, log_w: Array, log_x: Array, indices: Array, scale: Array) -> Array:
    return gain * sum(_segments(log_w, log_x, indices, scale))


@_table.defjvp
def _table_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Moving a break moves no limit that matters, because dN/dF is continuous there.

    So each segment only rescales, as w x^(n - 1) at its anchor, and changes slope. One forward
    pass gives every segment's derivative by its own index.
    """
    gain, log_w, log_x, indices, scale = primals
    d_gain, d_log_w, d_log_x, d_indices, _ = tangents
    parts, slopes = jax.jvp(
        lambda n: _segments(log_w, log_x, n, scale), (indices,), (jnp.ones_like(indices),)
    )
    terms = []
    for s, (part, slope) in enumerate(zip(parts, slopes, strict=True)):
        b = max(s - 1, 0)
        rescale = d_gain + gain * (d_log_w[b] + (indices[s] - 1) * d_log_x[b])
        terms.append(part * rescale + slope * (gain * d_indices[s]))
    return gain * sum(parts), sum(terms[1:], start=terms[0])


def power_law_table(
    amplitude: Array, log_breaks: Array, indices: Array, log_eps: Array, max_count: int
) -> tuple[Array, Array]:
    """The table for j = 0..max_count (at least 2), as ``values[j, i] * exp(scale[j])``.

    Row 0 holds ∫ dF dN/dF (e^(-eps F) - 1). ``scale`` keeps the rows of steep, dim populations
    from underflowing, and has no derivative.
    """
    # The amplitude stays a plain factor, so that its derivative exists at zero.
    unit = lax.stop_gradient(jnp.where(amplitude > 0, amplitude, jnp.exp(-log_breaks[0])))
    log_w = log_weights(jnp.log(unit) + log_breaks[0], log_breaks, indices)
    log_x = log_breaks[:, None] + log_eps
    scale = _row_scale(*lax.stop_gradient((log_w, log_x, indices)), max_count + 1)
    return _table(amplitude / unit, log_w, log_x, indices, scale), scale
