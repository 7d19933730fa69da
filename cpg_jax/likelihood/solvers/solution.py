"""What every solver returns, and when an approximate value is good enough for a fit."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import guards
from ...types import Floats, Real

NEGLIGIBLE = 100.0  # e-folds of posterior density, from the point in hand down to a cutoff
TOLERANCE = 1e-6  # on the bound on a posterior density's error, over the density beside it


class Accuracy(NamedTuple):
    """How far an approximate solver's values can be believed, in each bin."""

    trusted: Array  # whether ln P is as good as an exact solver's
    estimate: Array  # of ln P, which is finite even where the solver's own value is only noise
    error_bound: Array  # the most by which the true ln P can lie above that estimate


class Solution(NamedTuple):
    """ln P in each bin, in order of the counts.

    Attributes:
        parts: those values in consecutive runs, which may lie on different devices.
        accuracy: None if every value is exact.
    """

    parts: Sequence[Array]
    accuracy: Accuracy | None = None

    @property
    def log_prob(self) -> Array:
        return jnp.concatenate([jnp.zeros(0), *self.parts])

    def after(self, exact: Array) -> "Solution":
        """With the exact ln P of some fainter bins in front of its own."""
        known = Accuracy(jnp.ones(exact.shape, bool), exact, jnp.zeros(exact.shape))
        accuracy = self.accuracy and Accuracy(*map(jnp.append, known, self.accuracy))
        return Solution([exact, *self.parts], accuracy)


class Estimate(NamedTuple):
    """A log-likelihood as a fit takes it."""

    total: Array
    error_bound: Array  # the most by which the true total can lie above it
    terms: Array  # ln P in each bin, in order of the counts, with nothing redone


def is_too_rough(error_bound: Real, log_posterior: Real, reference: Real) -> Floats:
    """Whether a ``Likelihood.estimate`` is too rough for a point whose log-posterior matters only
    as far as it nears a ``reference``. Nothing nears +inf, and everything nears -inf."""
    xp = jnp if guards.is_traced(error_bound, log_posterior, reference) else np
    with np.errstate(all="ignore"):
        weight = xp.exp(xp.minimum(log_posterior + error_bound - reference, 0.0))
        return error_bound * weight > TOLERANCE
