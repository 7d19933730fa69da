"""The posterior density as pure functions of the parameters x, and of the priors' coordinates z."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..likelihood.likelihood import Likelihood
from ..likelihood.response import Response
from ..sources.base import SourceCounts
from .compiling import in_blocks, quick_jit
from .priors import Coordinate
from .terms import Term, Values

_NEGLIGIBLE = 100.0  # e-folds of posterior density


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


def exact_near(log_posterior: Any, log_prior: Any, data: Sequence[Arrays]) -> Sequence[Arrays]:
    """The data for a point with this prior, whose value matters only if it can rival the given
    ``log_posterior``. See ``Likelihood._exact_above``."""
    if not any(d.likelihood._outlying for d in data):
        return data
    floor = log_posterior - _NEGLIGIBLE - log_prior
    return [d._replace(likelihood=d.likelihood._exact_above(floor)) for d in data]


class Expansion(NamedTuple):
    """The parameters' values and the log prior at a point of some coordinates, with gradients."""

    x: Any
    log_prior: Any
    jacobian: Any  # of x, shape (parameters, coordinates)
    prior_gradient: Any

    def posterior(self, log_likelihood: Any, gradient: Any) -> tuple[Any, Any]:
        """The log-posterior and its gradient, given the likelihood's at x."""
        return log_likelihood + self.log_prior, gradient @ self.jacobian + self.prior_gradient


def expand(values_and_prior: Callable[..., Any], point: Array, *arguments: Any) -> Expansion:
    def twice(point: Array) -> tuple[Any, Any]:
        return (values_and_prior(point, *arguments),) * 2

    gradients, values = jax.jacfwd(twice, has_aux=True)(point)
    return Expansion(*values, *gradients)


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

    def vector(self, z: Any) -> Array:
        """x, the free parameters' values in order, on the last axis."""
        return jnp.stack(list(self.values(z).values()), axis=-1)

    def named(self, x: Any) -> dict[str, Array]:
        return {c.name: x[..., i] for i, c in enumerate(self.coordinates)}

    def z_of(self, x: np.ndarray) -> np.ndarray:
        """The inverse of ``vector``; NaN outside the priors."""
        return np.stack([c.z(x[..., i]) for i, c in enumerate(self.coordinates)], axis=-1)

    def log_likelihood(self, x: Array, data: Sequence[Arrays]) -> Array:
        values = self.named(x)
        parts = [
            d.likelihood.log_prob(*self.arguments(values, i, d.maps)) for i, d in enumerate(data)
        ]
        return sum(parts, jnp.zeros(()))

    def log_likelihood_bins(self, x: Array, data: Sequence[Arrays]) -> Array:
        values = self.named(x)
        return jnp.concatenate(
            [
                d.likelihood.log_prob_bins(*self.arguments(values, i, d.maps))
                for i, d in enumerate(data)
            ]
        )

    @cached_property
    def likelihood_gradient(self) -> Any:
        """``log_likelihood`` and its gradient, compiled once for all coordinates and images."""
        return quick_jit(jax.value_and_grad(self.log_likelihood))

    @cached_property
    def expansion(self) -> Any:
        """An ``Expansion`` in z. With ``in_z`` = 0 its prior is the one that MAP maximises."""

        def values_and_prior(z: Array, in_z: Array) -> tuple[Array, Array]:
            prior, jacobian = self.log_priors(z)
            return self.vector(z), prior + in_z * jacobian

        return quick_jit(partial(expand, values_and_prior))

    def value_and_grad(self, z: Any, data: Sequence[Arrays], in_z: float) -> tuple[Any, Any]:
        """The log-posterior in z, and its gradient."""
        return self.log_posterior(self.expansion(z, in_z), data)

    def log_posterior(self, at: Expansion, data: Sequence[Arrays]) -> tuple[Any, Any]:
        """The log-posterior and its gradient in the coordinates of ``at``, on the host."""
        at = jax.device_get(at)
        with np.errstate(invalid="ignore", over="ignore"):
            return at.posterior(*jax.device_get(self.likelihood_gradient(at.x, data)))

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

        return partial(in_blocks, jax.jit(jax.vmap(one)))

    @cached_property
    def compiled_log_priors(self) -> Any:
        return partial(in_blocks, jax.jit(self.log_priors))

    @cached_property
    def physical(self) -> Any:
        """``values``, compiled."""
        return partial(in_blocks, jax.jit(self.values))
