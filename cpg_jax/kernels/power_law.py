"""The table g[j, i] = ∫ dF dN/dF Poisson(j; eps[i] F) of a broken power law.

A segment of index n obeys

    S[j + 1] = (1 - n / (j + 1)) S[j] + [w Poisson(j; x) / (j + 1)] from bright end to faint end

with x = eps F and w = F dN/dF. Each segment is seeded by direct integration and the recurrence is
run only in the directions that damp errors:

- from the rows around j = n - 1 - x, down to j = 1 and upward, if it has a faint end;
- from the last row downward, if it has a bright end.

A middle segment takes the upward result below its centre and the downward one above it.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..types import Real
from .compiling import as_one_step, traced_once
from .gamma import LARGEST_LOG, gamma_integral, log_factorials
from .law import Law, at_anchors, log_weights, segment_limits
from .ties import computed_once

MAX_INDEX = 128  # the run down to j = 1 spans at most this many rows
_LEAST_FACTOR = 1e-150  # a smaller one is never inverted: it is that of the row j = n
Step = Callable[..., tuple[Array, Array]]  # from a row's numbers, its factor and its source


def _row_scale(log_w: Array, log_x: Array, indices: Array, n_rows: int) -> Array:
    """A rough ln of each row's largest entry, capped at zero, and zero for rows 0 and 1.

    It is the peak of each segment's integrand, in the faintest and the brightest columns, which
    are those of ``log_x``, and anywhere between.
    """
    j = np.arange(n_rows)
    low, high, origin = (a.T[..., None] for a in (*segment_limits(log_x), at_anchors(log_x)))
    order = j + 1 - indices[:, None]
    s = jnp.clip(jnp.log(jnp.maximum(order, 1.0)), low, high)
    height = (indices[:, None] - 1) * origin + order * s - jnp.exp(jnp.minimum(s, LARGEST_LOG))
    scale = jnp.max(at_anchors(log_w)[:, None] + height, axis=(0, 1)) - log_factorials(n_rows - 1)
    log_j = np.log(np.maximum(j, 1))
    inside = (log_x[:, :1] < log_j) & (log_j < log_x[:, 1:])
    between = jnp.max(jnp.where(inside, log_w[:, None] - log_j, -jnp.inf), axis=0)
    return computed_once(jnp.where(j < 2, 0.0, jnp.minimum(jnp.maximum(scale, between), 0.0)))


def _seeds(
    log_w: Array, log_x: Array, indices: Array, row_offset: Array
) -> tuple[Array, list[Array]]:
    """Each segment's pivot, and the rows that are integrated directly: row 0 of each segment, the
    pivot and the next if it has a faint end, and the last if it has a bright one."""
    last, m, n = len(row_offset) - 1, len(indices), indices[:, None]
    low, high = segment_limits(log_x)
    pivot = jnp.floor(n[:-1] - 1 - jnp.exp(jnp.minimum(log_x, 10.0)))
    pivot = computed_once(jnp.clip(pivot, 1, last - 1))
    rows = jnp.vstack([np.zeros(low.shape), pivot, pivot + 1, np.full(pivot.shape, last)])

    def of_owners(by_segment: Array) -> Array:
        return lax.concatenate([by_segment, by_segment[:-1], by_segment[:-1], by_segment[1:]], 0)

    offset = of_owners(at_anchors(log_w)[:, None] + (n - 1) * at_anchors(log_x))
    offset += jnp.take(row_offset, rows.astype(np.int32), mode="clip")
    is_first = np.arange(len(rows))[:, None] < m
    limits = of_owners(low), of_owners(high)
    seeds = gamma_integral(offset, rows + 1 - of_owners(n), *limits, is_first)
    return pivot, jnp.split(seeds, [m, 2 * m - 1, 3 * m - 2])


@traced_once
def _segments(log_w: Array, log_x: Array, indices: Array, scale: Array) -> list[Array]:
    """Each segment's share of the table, with row j divided by exp(scale[j])."""
    last, m = len(scale) - 1, len(indices)
    j = np.arange(last + 2.0)  # with one row to spare
    row_offset = -log_factorials(last) - scale
    pivot, (first, at_pivot, past_pivot, final) = _seeds(log_w, log_x, indices, row_offset)
    offsets, x = jnp.append(row_offset, -jnp.inf), jnp.exp(jnp.minimum(log_x, LARGEST_LOG))
    ratios = jnp.exp(-jnp.diff(scale, prepend=0.0, append=0.0))
    factors = (1 - indices[:, None] / np.maximum(j, 1)) * ratios

    def source(s: int, row: Array, offset: Array) -> Array:
        """w Poisson(j - 1; x) / j at the segment's faint end, less that at its bright end."""

        def flow(b: int, log_weight: Array) -> Array:
            return jnp.exp(offset + log_weight + jnp.maximum(row - 1, 0.0) * log_x[b] - x[b])

        if s == 0:
            return flow(0, log_w[0])
        if s == m - 1:
            return -flow(s - 1, log_w[s - 1])
        faint_end = log_w[s - 1] + (1 - indices[s]) * (log_x[s] - log_x[s - 1])
        return flow(s, faint_end) - flow(s - 1, log_w[s - 1])

    def backward(s: int, n_rows: int, above: Real, start: Real, seed: Array) -> Array:
        """Fill the rows past ``above`` by inverting the steps, from ``seed`` in row ``start``."""

        def step(row: Array, offset: Array, inverse: Array) -> tuple[Array, Array]:
            inverse = jnp.where((row > above + 1) & (row <= start), inverse, 0.0)
            return inverse, jnp.where(row == start + 1, seed, -source(s, row, offset) * inverse)

        inverses = 1 / jnp.where(abs(factors[s]) < _LEAST_FACTOR, 1.0, factors[s])
        rows = [jnp.asarray(a)[1 : min(n_rows, last + 1) + 1] for a in (j, offsets, inverses)]
        return linear_recurrence(step, rows, reverse=True)

    def outward(s: int, until: Real) -> Array:
        def step(row: Array, offset: Array, factor: Array) -> tuple[Array, Array]:
            seed = jnp.where(row == pivot[s] + 1, past_pivot[s], 0.0)
            added = jnp.where(row > pivot[s] + 1, source(s, row, offset), seed)
            return jnp.where(row > until, 0.0, factor), added

        up = linear_recurrence(step, [jnp.asarray(a)[:-1] for a in (j, offsets, factors[s])])
        down = backward(s, MAX_INDEX, 0, pivot[s], at_pivot[s])
        return up + jnp.pad(down, ((0, len(up) - len(down)), (0, 0)))

    parts, rows = [outward(0, last)], j[:-1, None]
    for s in range(1, m - 1):
        centre = computed_once(jnp.floor(indices[s] + jnp.sqrt(x[s] * x[s - 1])))
        down = backward(s, last + 1, jnp.maximum(centre, 0.0), last, final[s - 1])
        parts.append(jnp.where(rows > centre, down, outward(s, centre)))
    parts.append(backward(m - 1, last + 1, 0, last, final[-1]))
    return [jnp.where(rows == 0, first[s], part) for s, part in enumerate(parts)]


@jax.custom_jvp
def _table(gain: Array, law: Law, log_eps: Array, scale: Array) -> Array:
    log_x = law.log_breaks[:, None] + log_eps
    return gain * sum(_segments(law.log_weights, log_x, law.indices, scale))


@as_one_step
def _with_derivatives(
    log_w: Array, log_x: Array, indices: Array, scale: Array
) -> tuple[list[Array], list[Array]]:
    """One forward pass gives every segment's derivative by its own index."""
    return jax.jvp(
        lambda n: _segments(log_w, log_x, n, scale), (indices,), (jnp.ones_like(indices),)
    )


@partial(_table.defjvp, symbolic_zeros=True)
def _table_jvp(
    primals: tuple[Array, Law, Array, Array], tangents: tuple[Array, Law, Array, Array]
) -> tuple[Array, Array]:
    gain, law, log_eps, scale = primals
    log_x = law.log_breaks[:, None] + log_eps
    parts, by_index = _with_derivatives(law.log_weights, log_x, law.indices, scale)
    rescale, tilt = law.changes(gain, *tangents[:2])
    terms = [part * rescale[s] + by_index[s] * tilt[s] for s, part in enumerate(parts)]
    if not isinstance(tangents[2], SymbolicZero):
        terms += [part * gain * (law.indices[s] - 1) * tangents[2] for s, part in enumerate(parts)]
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
    law = Law(log_weights(jnp.log(unit) + log_breaks[0], log_breaks, indices), log_breaks, indices)
    ends = log_breaks[:, None] + jnp.stack([log_eps.min(), log_eps.max()])
    scale = _row_scale(*lax.stop_gradient((law.log_weights, ends, indices)), max_count + 1)
    return _table(amplitude / unit, law, log_eps, scale), scale


def _sequential(step: Step, reverse: bool, rows: list[Array]) -> Array:
    def advance(previous: Array, row: list[Array]) -> tuple[Array, Array]:
        factor, source = step(*row)
        value = factor * previous + source
        return value, value

    start = jnp.zeros(jax.eval_shape(step, *(a[0] for a in rows))[1].shape)
    return lax.scan(advance, start, rows, reverse=reverse)[1]


def _parallel(step: Step, reverse: bool, rows: list[Array]) -> Array:
    """Each pass doubles the run of steps that every row holds composed."""
    place = jnp.arange(len(rows[0]))[:: -1 if reverse else 1, None]

    def double(level: Array, composed: tuple[Array, Array]) -> tuple[Array, Array]:
        (factor, source), run = composed, 1 << level
        before = [jnp.roll(a, -run if reverse else run, axis=0) for a in composed]
        earlier_factor, earlier_source = (jnp.where(place >= run, a, 0.0) for a in before)
        return earlier_factor * factor, earlier_source * factor + source

    factor, source = jax.vmap(step)(*rows)
    steps = factor.reshape(len(source), -1), source
    return lax.fori_loop(0, (len(source) - 1).bit_length(), double, steps)[1]


def linear_recurrence(step: Step, rows: list[Array], reverse: bool = False) -> Array:
    """y[j] = factor y[j - 1] + source, from y = 0, or with y[j + 1] if ``reverse``.

    ``step`` makes the factor and the source of entry j of each of the ``rows``.

    A CPU runs a plain loop, which stores nothing but y. An accelerator composes the steps in a
    logarithmic number of passes.
    """
    step = jax.jit(step)  # so that it is traced once
    return lax.platform_dependent(
        rows, cpu=partial(_sequential, step, reverse), default=partial(_parallel, step, reverse)
    )
