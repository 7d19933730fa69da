"""Making a discrete choice once, so that every expression that depends on it agrees.

XLA copies cheap arithmetic into each kernel that uses its result, and the copies can round
differently. So ``x > seam`` can be true in one kernel and false in the next if x lies on the seam,
as round parameters often make it. Wherever two expressions must agree on such a choice, either
both sides of the seam are right a little way past it, or the choice goes through ``computed_once``.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Arrays = TypeVar("Arrays")  # any pytree of them


def _through_a_loop(arrays: Arrays) -> Arrays:
    """Before JAX 0.12, XLA for CPUs drops a barrier before it makes its kernels. It cannot see
    through a loop whose one pass is hidden behind a barrier."""
    passes = lax.optimization_barrier(jnp.ones((), int))
    return lax.fori_loop(0, passes, lambda *_: arrays, jax.tree.map(jnp.zeros_like, arrays))


@jax.custom_jvp
@jax.jit
def computed_once(arrays: Arrays) -> Arrays:
    """The same arrays, stored in memory, so that all their users read the same bits."""
    return lax.platform_dependent(arrays, cpu=_through_a_loop, default=lax.optimization_barrier)


computed_once.defjvp(
    lambda primals, tangents: (computed_once(*primals), *tangents), symbolic_zeros=True
)
