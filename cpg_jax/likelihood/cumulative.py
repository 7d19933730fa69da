"""P(count ≤ k), through the same solvers as P(count = k)."""

from collections.abc import Sequence
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..kernels.compiling import quick_jit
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
    """The probability of at most ``counts[..., b]`` in each bin b."""
    bins = np.broadcast_to(np.arange(counts.shape[-1]), counts.shape).ravel()
    everywhere = Response([1.0], np.ones((bins.size, 1)))
    like = Likelihood(
        counts.ravel(), [*(response.take(bins) for response in responses), everywhere]
    )
    rate = np.broadcast_to(rate, counts.shape).ravel()
    log_sums = _compiled()(like, [*populations, _PartialSums()], rate)
    return np.minimum(np.exp(np.asarray(log_sums) + 1), 1.0).reshape(counts.shape)


@cache
def _compiled() -> jax.stages.Wrapped:
    return quick_jit(Likelihood.log_prob_bins, "light")
