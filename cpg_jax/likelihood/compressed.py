"""Quick stand-ins for a likelihood: weighted sums over a few of its bins, for a sampler to follow.

They give no bound on their error, so a sampler corrects every step by the likelihood itself.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..frozen import Frozen
from ..types import Real
from .colour_grid import ColourGrid
from .flux_grid import FluxGrid
from .likelihood import Likelihood, Source
from .solvers.solution import Estimate


class WeightedBins(Frozen):
    """Any likelihood on some of its bins, with a weight on each one's ln P."""

    likelihood: Likelihood
    weights: Array  # in order of the counts

    @classmethod
    def of(
        cls, whole: Likelihood, bins: np.ndarray, counts: np.ndarray, weights: np.ndarray
    ) -> Self:
        """``bins`` are places among the unmasked ones, in order of their ``counts``."""
        part = whole.approximate(np.atleast_2d(counts).sum(axis=0)[None])
        return cls(part.of_bins(whole, bins, counts), jax.device_put(weights))

    def estimate(self, populations: Sequence[Source], rate: Array, cutoff: Real) -> Estimate:
        terms = self.likelihood.estimate(populations, rate).terms
        return Estimate(terms @ self.weights, jnp.zeros(()), terms)


FewBins = FluxGrid | ColourGrid | WeightedBins


class WithWholeRate(NamedTuple):
    """A compressed likelihood that is given the rate in every bin, as a field needs them all."""

    likelihood: FewBins
    bins: Array

    def estimate(self, populations: Sequence[Source], rate: Array, cutoff: Real) -> Estimate:
        return self.likelihood.estimate(populations, rate[..., self.bins], cutoff)
