"""The posterior density as pure functions of the unbounded coordinates z."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..likelihood.likelihood import Likelihood
from ..likelihood.response import Response
from ..sources.base import SourceCounts
from .priors import Coordinate
from .terms import Term, Values


class Blend(SourceCounts):
    """A population over several responses laid side by side, each with a weight.

    ``sizes`` are their numbers of nodes, or None if they all have the same nodes, when one table
    serves them all.
    """

    _leaves = ("population", "weights")
    _static = ("sizes",)
    population: SourceCounts
    weights: Array
    sizes: tuple[int, ...] | None

    def _is_valid(self) -> Array:
        return self.population._is_valid() & jnp.all(self.weights >= 0)

    def _table(self, log_eps: Array, max_count: int) -> tuple[Array, Array]:
        if self.sizes is None:
            values, scale = self.population._table(
                log_eps[: len(log_eps) // len(self.weights)], max_count
            )
            return jnp.kron(self.weights[None], values), scale
        values, scale = self.population._table(log_eps, max_count)
        return values * jnp.repeat(self.weights, np.array(self.sizes)), scale

    def weighted(self, response: Response) -> Response:
        """The side-by-side response with the weights multiplied in."""
        sizes = np.array(self.sizes or response.eps.size // len(self.weights))
        return Response(response.eps, response.mu * jnp.repeat(self.weights, sizes))


class Arrays(NamedTuple):
    """One data set's unmasked bins, as they are passed to compiled code."""

    likelihood: Likelihood
    maps: Array  # the Poisson templates, shape (templates, bins)


class Density:
    """Everything about a model but its arrays, so that compiled code serves any counts."""

    def __init__(
        self,
        coordinates: Sequence[Coordinate],
        terms: Sequence[Sequence[Term]],
        sizes: Sequence[dict[str, tuple[int, ...] | None]],
    ) -> None:
        self.coordinates, self.terms, self.sizes = list(coordinates), terms, sizes
        self.compiled: dict[Any, Any] = {}  # for the samplers to keep their kernels in

    def __reduce__(self) -> tuple[Any, ...]:
        return Density, (self.coordinates, self.terms, self.sizes)

    def values(self, z: Any) -> dict[str, Array]:
        """The free parameters by name; z has them on its last axis."""
        return {c.name: c.value(z[..., i]) for i, c in enumerate(self.coordinates)}

    def z_at(self, u: np.ndarray) -> np.ndarray:
        """z at points of the priors' unit cube."""
        return np.stack([c.z_at(u[..., i]) for i, c in enumerate(self.coordinates)], axis=-1)

    def log_priors(self, z: Any) -> tuple[Array, Array]:
        """As ``Coordinate.log_densities``, for all parameters together."""
        pairs = [c.log_densities(z[..., i]) for i, c in enumerate(self.coordinates)]
        return sum((p[0] for p in pairs), jnp.zeros(())), sum((p[1] for p in pairs), jnp.zeros(()))

    def arguments(self, values: Values, i: int, maps: Array) -> tuple[list[SourceCounts], Array]:
        """The populations and the Poisson rate of data set i."""
        populations: list[SourceCounts] = []
        norms = [jnp.zeros(0)]
        for term in self.terms[i]:
            if term.form is None:
                norms.append(term.norm(values) * term.weights(values))
            elif term.name in self.sizes[i]:
                populations.append(
                    Blend._unchecked(
                        population=term.population(values),
                        weights=term.weights(values),
                        sizes=self.sizes[i][term.name],
                    )
                )
            else:
                populations.append(term.population(values))
        weights = jnp.concatenate(norms)
        return populations, jnp.where(jnp.all(weights >= 0), weights @ maps, -1.0)

    def log_likelihood(self, z: Array, data: Sequence[Arrays]) -> Array:
        values = self.values(z)
        parts = [
            d.likelihood.log_prob(*self.arguments(values, i, d.maps)) for i, d in enumerate(data)
        ]
        return sum(parts, jnp.zeros(()))

    def log_likelihood_bins(self, z: Array, data: Sequence[Arrays]) -> Array:
        values = self.values(z)
        return jnp.concatenate(
            [
                d.likelihood.log_prob_bins(*self.arguments(values, i, d.maps))
                for i, d in enumerate(data)
            ]
        )

    def log_posterior(self, z: Array, data: Sequence[Arrays], in_z: Any = 1.0) -> Array:
        """The density in z; or with ``in_z`` = 0, the one that MAP maximises."""
        prior, jacobian = self.log_priors(z)
        return self.log_likelihood(z, data) + prior + in_z * jacobian

    @cached_property
    def value_and_grad(self) -> Any:
        """Of ``log_posterior``, compiled once for every optimiser and every image."""
        return jax.jit(jax.value_and_grad(self.log_posterior))

    @cached_property
    def pieces(self) -> Any:
        """``arguments`` for every data set, compiled: a function of the values and the maps."""
        return jax.jit(
            lambda values, maps: [self.arguments(values, *pair) for pair in enumerate(maps)]
        )

    @cached_property
    def is_possible(self) -> Any:
        """For rows of z, whether the parameters are in their domain: breaks in order, and so on."""

        def one(z: Array) -> Array:
            values, terms = self.values(z), [term for terms in self.terms for term in terms]
            signs = [jnp.all(t.weights(values) >= 0) & (t.norm(values) >= 0) for t in terms]
            return jnp.array(
                signs + [t.population(values)._is_valid() for t in terms if t.form]
            ).all()

        return jax.jit(jax.vmap(one))

    @cached_property
    def compiled_log_priors(self) -> Any:
        return jax.jit(self.log_priors)

    @cached_property
    def physical(self) -> Any:
        """``values``, compiled."""
        return jax.jit(self.values)
