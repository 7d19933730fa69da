"""Redoing by log-sum-exp the bins that a fast solver does not trust."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import recursion

# The coefficients that an accelerator takes at once: about as many as keep it busy for the time
# that it takes to start a kernel.
_TERMS_PER_PASS = 2**18
_by_logs = jax.jit(recursion.solve_in_logs, static_argnums=3)  # so that it is traced once


class Solution(NamedTuple):
    """What a solver found. The last axis is that of the bins."""

    log_ratio: Array  # ln(P(k) / P(0))
    ratios: Array  # exp(scale[j]) P(k - j) / P(k), with a row for each j
    untrusted: Array


def redone(found: Solution, nu: Array, scale: Array, counts: Array, in_bulk: bool) -> Solution:
    """``found``, with its untrusted bins solved again. It has no derivative.

    Each pass takes one bin, or thousands if ``in_bulk``: an accelerator waits for the host between
    passes. Under ``vmap`` the untrusted bins of all the points share the passes, so that a point
    with none costs nothing.
    """

    @jax.custom_batching.custom_vmap
    def of_points(found: Solution, nu: Array, scale: Array, counts: Array) -> Solution:
        """Every array has a first axis of points."""
        n_points, size, n_bins = nu.shape
        width = min(max(_TERMS_PER_PASS // size, 1), n_points * n_bins) if in_bulk else 1

        def one_pass(found: Solution) -> Solution:
            # JAX cannot lower a 64-bit argmax in a program that has only a scope of 64 bits.
            places = lax.argmax(found.untrusted.ravel(), 0, jnp.int32)[None].astype(int)
            if width > 1:  # the first is repeated to fill the last pass
                places = jnp.flatnonzero(found.untrusted, size=width, fill_value=places[0])
            p, b = lax.div(places, n_bins), lax.rem(places, n_bins)
            # With one bin in all, XLA would see that no pass differs, and solve it before the loop.
            wanted = counts[p, b] * found.untrusted[p, b]
            log_ratio, ratios = _by_logs(nu[p, :, b].T, scale[p], wanted, in_bulk)
            return Solution(
                found.log_ratio.at[p, b].set(log_ratio),
                found.ratios.at[p, :, b].set(ratios.T),
                found.untrusted.at[p, b].set(False),
            )

        return lax.while_loop(lambda found: found.untrusted.any(), one_pass, found)

    @of_points.def_vmap
    def of_batch(size: int, batched: list[object], *given: object) -> tuple[Solution, Solution]:
        def as_points(array: Array, is_batched: bool) -> Array:
            return lax.collapse(array if is_batched else lax.broadcast(array, (size,)), 0, 2)

        found = of_points(*jax.tree.map(as_points, list(given), batched))
        found = jax.tree.map(lambda array: array.reshape(size, -1, *array.shape[1:]), found)
        return found, jax.tree.map(lambda _: True, found)

    as_one_point = jax.tree.map(lambda array: array[None], (found, nu, scale, counts))
    return jax.tree.map(lambda array: array[0], of_points(*as_one_point))
