"""When a quick solver's value for a bin is kept."""

import jax.numpy as jnp
from jax import Array

TOLERANCE = 1e-10  # on ln P, relative to |ln P| between 1 and 10


def is_trusted(log_prob: Array, relative_error: Array) -> Array:
    return relative_error < TOLERANCE * jnp.clip(-log_prob, 1.0, 10.0)
