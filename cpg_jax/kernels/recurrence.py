"""First-order linear recurrences down the rows of a table."""

import jax.numpy as jnp
from jax import Array, lax


def _sequential(factor: Array, source: Array, reverse: bool) -> Array:
    def step(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value = row[0] * previous + row[1]
        return value, value

    return lax.scan(step, jnp.zeros_like(source[0]), (factor, source), reverse=reverse)[1]


def _parallel(factor: Array, source: Array, reverse: bool) -> Array:
    def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return first[0] * then[0], first[1] * then[0] + then[1]

    return lax.associative_scan(compose, (factor, source), reverse=reverse)[1]


def linear_recurrence(factor: Array, source: Array, reverse: bool = False) -> Array:
    """y[j] = factor[j] y[j - 1] + source[j] from y = 0, or with y[j + 1] if ``reverse``.

    A CPU runs a plain loop. An accelerator composes the steps in a tree of logarithmic depth.
    """
    return lax.platform_dependent(
        factor,
        source,
        cpu=lambda a, b: _sequential(a, b, reverse),
        default=lambda a, b: _parallel(a, b, reverse),
    )
