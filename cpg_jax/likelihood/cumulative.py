"""P(count ≤ k), through the same solvers as P(count = k)."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..sources.base import Tabulated
from .likelihood import Likelihood
from .response import Response


class _PartialSums(Tabulated):
    """Multiplies a generating function by 1 / (e (1 - z)) = exp(Σ z^j / j - 1).

    That is at ε = 1. Thinning turns 1 - z into ε (1 - z), as it does for real sources.
    """

    def is_valid(self) -> Array:
        return jnp.ones((), bool)

    def table(self, log_eps: Array, max_count: int) -> tuple[Array, Array]:
        values = jnp.append(-1 - log_eps, 1 / np.arange(1, max_count + 1))
        return values[:, None], jnp.zeros(max_count + 1)


def cumulative_probability(
    counts: np.ndarray,
    populations: Sequence[Tabulated],
    responses: Sequence[Response],
    rate: ArrayLike,
) -> np.ndarray:
    """The probability of at most ``counts[b]`` in each bin."""
    like = Likelihood(counts, [*responses, Response([1.0], np.ones((counts.size, 1)))])
    return np.minimum(np.exp(like.log_prob_bins([*populations, _PartialSums()], rate) + 1), 1.0)
