"""The counts as a NumPyro distribution."""

import copy
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from .. import guards
from ..likelihood.draws import draw_counts
from ..likelihood.likelihood import Likelihood
from ..likelihood.response import Response
from ..sources.base import SourceCounts
from ..types import Numbers


class CPGCounts(Distribution):
    """The counts in B independent bins; the batch shape is (B,).

    Args:
        populations: one source-count function per response.
        responses: μ_B(ε) for each population.
        rate: the Poisson mean in counts: one number, or shape (B,).
        mask: true excludes a bin, whose ``log_prob`` is then zero. By default, the mask that the
            responses were built with. NumPyro's ``mask``, where true *keeps* a bin, works too.
        method: as in ``Likelihood``.
        max_count: needed only if the observed counts are traced, as when they are an argument
            of a jitted function or are subsampled: a bound on them.
        validate_args: as for any NumPyro distribution.

    Draws have each bin's exact distribution but not the correlations that a PSF makes between
    bins; ``cpg_jax.simulate`` has those.
    """

    arg_constraints = {"rate": constraints.nonnegative}
    support = constraints.nonnegative_integer
    pytree_data_fields = ("populations", "responses", "rate")
    pytree_aux_fields = ("method", "max_count", "_excluded")

    def __init__(
        self,
        populations: Sequence[SourceCounts] = (),
        responses: Sequence[Response] = (),
        rate: Numbers = 0.0,
        mask: Numbers | None = None,
        *,
        method: str = "auto",
        max_count: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        guards.require_x64()
        self.populations = guards.list_of("populations", populations, SourceCounts)
        self.responses = guards.list_of("responses", responses, Response)
        if len(self.populations) != len(self.responses):
            raise ValueError(f"got {len(populations)} populations and {len(responses)} responses")
        self.rate = guards.non_negative("rate", rate)
        shapes = {(response.n_bins,) for response in responses} | {self.rate.shape} - {()}
        if len(shapes) > 1:
            raise ValueError(f"rate and responses disagree on the bins: {sorted(shapes)}")
        self.method, self.max_count = method, max_count
        super().__init__(shapes.pop() if shapes else (), validate_args=validate_args)
        self._excluded = bytes(math.prod(self.batch_shape))  # hashable, as JAX needs
        for excluded in [mask] if mask is not None else [r.mask for r in responses]:
            if excluded is not None:
                self._exclude(guards.as_mask("mask", excluded))

    def _exclude(self, mask: np.ndarray) -> None:
        if mask.size != len(self._excluded):
            raise ValueError(
                f"mask has {mask.size} bins and the distribution {len(self._excluded)}"
            )
        self._excluded = (np.frombuffer(self._excluded, bool) | mask.reshape(-1)).tobytes()

    def mask(self, mask: Numbers) -> Distribution:
        """The distribution without some bins. NumPyro's own method would make the counts traced.

        Args:
            mask: true for the bins to keep, as is NumPyro's convention.
        """
        if guards.is_traced(mask) or np.shape(mask) != self.batch_shape or not self.batch_shape:
            return super().mask(mask)
        masked = copy.copy(self)
        masked._exclude(~np.asarray(mask, bool))
        return masked

    def log_prob(self, value: Numbers, intermediates: object = None) -> Array:
        """ln P(value) per bin; ``value`` broadcasts against the batch shape.

        Args:
            value: counts, with the bins on the last axis.
            intermediates: part of NumPyro's interface, and not used.
        """
        value = guards.as_floats("counts", value)
        try:
            shape = np.broadcast_shapes(value.shape, self.batch_shape)
        except ValueError:
            raise ValueError(
                f"counts has shape {value.shape} and the distribution has {self.batch_shape}"
            ) from None
        bins = np.arange(math.prod(self.batch_shape)).reshape(self.batch_shape)
        bins = np.broadcast_to(bins, shape).reshape(-1)
        responses = self.responses
        if shape != self.batch_shape:
            responses = [response.take(bins) for response in responses]
        excluded = np.frombuffer(self._excluded, bool)[bins]
        like = Likelihood(
            value + np.zeros(shape), responses, excluded, self.method, max_count=self.max_count
        )
        rate = self.rate.reshape(-1)[bins] if self.rate.ndim else self.rate
        values = like.log_prob_bins(self.populations, rate)
        return jnp.zeros(bins.size).at[np.flatnonzero(~excluded)].set(values).reshape(shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Random counts, shape ``sample_shape + (B,)``.

        They are all -1 if a traced parameter is outside its domain, where no image is possible.

        Args:
            key: a JAX random key.
            sample_shape: the leading shape of the draws.
        """
        is_valid = self._is_valid()
        rate = jnp.broadcast_to(jnp.where(is_valid, self.rate, 0.0), self.batch_shape).reshape(-1)
        keys = jax.random.split(key, math.prod(sample_shape))
        draws = jax.lax.map(lambda k: draw_counts(k, self.populations, self.responses, rate), keys)
        return jnp.where(is_valid, draws.reshape(*sample_shape, *self.batch_shape), -1)

    def _is_valid(self) -> Array:
        arrays = jax.tree.leaves([self.rate, [(r.eps, r.mu) for r in self.responses]])
        are_sound = [~guards.not_finite_or_negative(array).any() for array in arrays]
        return jnp.array([*are_sound, *(law.is_valid() for law in self.populations)]).all()

    def _factorial_cumulant(self, order: int) -> Array:
        total = jnp.zeros(self.batch_shape)
        for population, response in zip(self.populations, self.responses, strict=True):
            seen = response.moment(order)
            total += seen * jnp.where(seen > 0, population.integral(order, 0.0, jnp.inf), 0.0)
        return jnp.where(self._is_valid(), total, jnp.nan)

    @property
    def mean(self) -> Array:
        """The mean count per bin; inf where n₁ ≤ 2."""
        return self.rate + self._factorial_cumulant(1)

    @property
    def variance(self) -> Array:
        """The variance per bin; inf where n₁ ≤ 3."""
        return self.mean + self._factorial_cumulant(2)
