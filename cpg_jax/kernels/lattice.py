"""The table g[j, i] of a population that is given as numbers of sources on a lattice in ln F.

Its sources' counts x = εF are shared onto a lattice of the same step, keeping their number and
their mean. The table is then one constant matrix of Poisson probabilities times those numbers, all
of which are positive. Sharing smooths dN/dF by under 1% in flux.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .gamma import log_factorials
from .ties import computed_once

STEP = 0.02  # in ln F and ln x
_FAINTEST = 1e-4  # counts: sources that give fewer add to the Poisson rate
_SIGMAS, _FURTHER = 9.0, 40.0  # past the largest count, beyond which a source is infinitely bright


def lattice_table(numbers: Array, log_first: float, log_eps: Array, max_count: int) -> Array:
    """For ``numbers[q]`` sources at ln F = ``log_first`` + q ``STEP``. Shape (rows, ε nodes)."""
    reach = max_count + _SIGMAS * math.sqrt(max_count) + _FURTHER
    log_x = np.arange(math.log(_FAINTEST), math.log(reach), STEP)
    j = np.arange(max_count + 1)[:, None]
    poisson = np.exp(j * log_x - np.exp(log_x) - log_factorials(max_count)[:, None])
    poisson[0] = np.expm1(-np.exp(log_x))

    shift = (log_first + log_eps - log_x[0]) / STEP
    steps = computed_once(jnp.floor(lax.stop_gradient(shift)))
    raised = jnp.expm1(STEP * (shift - steps)) / math.expm1(STEP)
    shared = jnp.outer(jnp.pad(numbers, (0, 1)), 1 - raised)
    shared += jnp.outer(jnp.pad(numbers, (1, 0)), raised)

    place = np.arange(len(shared))[:, None] + steps  # of each entry, on the lattice in x
    faint_counts = jnp.where(place < 0, shared * jnp.exp(STEP * jnp.minimum(place, 0)), 0.0)
    rate = _FAINTEST * faint_counts.sum(axis=0)
    beyond = jnp.where(place >= log_x.size, shared, 0.0).sum(axis=0)
    source = np.arange(log_x.size)[:, None] - steps.astype(int)
    is_filled = (source >= 0) & (source < len(shared))
    inside = jnp.where(is_filled, jnp.take_along_axis(shared, source, axis=0, mode="clip"), 0.0)
    return (poisson @ inside).at[:2].add(jnp.stack([-rate - beyond, rate]))
