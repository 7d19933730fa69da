"""First-order linear recurrences down the rows of a table."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

Step = Callable[..., tuple[Array, Array]]  # from a row's numbers, its factor and its source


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
