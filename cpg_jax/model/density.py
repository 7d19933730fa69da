"""The likelihood as pure functions of the parameters' values and of the data's arrays."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial, reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import machine
from ..kernels.compiling import in_blocks, quick_jit
from ..kernels.panels import Cuts, OnPanels
from ..likelihood.banded import Shining
from ..likelihood.doubt import NEGLIGIBLE
from ..likelihood.likelihood import Likelihood
from ..likelihood.response import Response
from ..sources.base import SourceCounts, Tabulated
from ..types import Floats, Real, Values
from .space import ParameterSpace
from .terms import Term


class Blend(Tabulated):
    """A population over several responses laid side by side, each with a weight.

    ``sizes`` are their numbers of nodes, or None if they all have the same nodes, when one table
    serves them all.
    """

    population: SourceCounts
    weights: Array
    sizes: tuple[int, ...] | None = eqx.field(static=True)

    def is_valid(self) -> Array:
        return self.population.is_valid() & jnp.all(self.weights >= 0)

    def _own(self, log_eps: Array) -> Array:
        """The nodes at which the population is needed."""
        return log_eps if self.sizes else log_eps[: len(log_eps) // len(self.weights)]

    def _spread(self, values: Array) -> Array:
        """From a column for each of those nodes, to the weighted columns of every response."""
        if self.sizes is None:
            return jnp.kron(self.weights[None], values)
        return values * jnp.repeat(self.weights, np.array(self.sizes))

    def table(self, log_eps: Array, max_count: int) -> tuple[Array, Array]:
        values, scale = self.population.table(self._own(log_eps), max_count)
        return self._spread(values), scale

    @property
    def has_slow_table(self) -> bool:
        return self.population.has_slow_table

    def on_panels(self, log_eps: Array, cuts: Cuts) -> OnPanels | None:
        found = self.population.on_panels(self._own(log_eps), cuts)
        return found and found._replace(rows=self._spread(found.rows))

    def weighted(self, response: Response) -> Response:
        """The side-by-side response with the weights multiplied in."""
        sizes = np.array(self.sizes or response.eps.size // len(self.weights))
        return Response(response.eps, response.mu * jnp.repeat(self.weights, sizes))


class Arrays(NamedTuple):
    """One data set's unmasked bins, as they are passed to compiled code."""

    likelihood: Likelihood
    maps: Floats  # the Poisson templates, shape (templates, bins) or (templates, bands, bins)


Data = Sequence[Arrays]  # for each data set


class Lighting(NamedTuple):
    """How one data set's bins are lit: the arguments of its ``Likelihood.log_prob``."""

    populations: Sequence[SourceCounts | Blend | Shining]
    rate: Array


def exact_near(log_posterior: Real, log_prior: Real, data: Data) -> Data:
    """The data for a point with this prior, whose value matters only if it can rival the given
    ``log_posterior``. See ``Likelihood.exact_above``."""
    if not any(d.likelihood.heeds_a_floor for d in data):
        return data
    floor = log_posterior - NEGLIGIBLE - log_prior
    return [d._replace(likelihood=d.likelihood.exact_above(floor)) for d in data]


class Density:
    """Everything about a model but its arrays, so that compiled code serves any counts."""

    def __init__(
        self,
        space: ParameterSpace,
        terms: Sequence[Sequence[Term]],
        sizes: Sequence[dict[str, tuple[int, ...] | None]],
    ) -> None:
        self.space, self.terms, self.sizes = space, terms, sizes

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Density, (self.space, self.terms, self.sizes)  # without the compiled code

    def lighting(self, values: Values, i: int, maps: Floats) -> Lighting:
        """Of data set i, whose Poisson templates are ``maps``."""
        if maps.ndim > 2:
            return self._in_bands(values, i, maps)
        populations: list[SourceCounts | Blend] = []
        norms: list[Floats] = [jnp.zeros(0)]
        for term in self.terms[i]:
            if term.form is None:
                norms.append(term.norm(values) * term.weights(values))
            elif term.name in self.sizes[i]:
                sizes = self.sizes[i][term.name]
                populations.append(Blend(term.population(values), term.weights(values), sizes))
            else:
                populations.append(term.population(values))
        weights = jnp.concatenate(norms)
        return Lighting(populations, jnp.where(jnp.all(weights >= 0), weights @ maps, -1.0))

    def _in_bands(self, values: Values, i: int, maps: Floats) -> Lighting:
        """A population shines once for each of its templates."""
        populations, norms = [], [jnp.zeros((0, maps.shape[1]))]
        for term in self.terms[i]:
            assert term.colouring is not None
            weights = term.weights(values)
            if term.form:
                counts, spectrum = term.population(values), term.colouring.at(values)
                populations += [Shining(counts, spectrum, weight) for weight in weights]
            else:
                factors = term.colouring.colours(values).mean
                norms.append(jnp.outer(weights, factors) * term.norm(values))
        by_band = jnp.concatenate(norms)
        rates = sum(
            (row[:, None] * maps[t] for t, row in enumerate(by_band)), jnp.zeros(maps.shape[1:])
        )
        return Lighting(populations, jnp.where(jnp.all(by_band >= 0), rates, -1.0))

    def _lightings(self, values: Values, maps: Sequence[Floats]) -> list[Lighting]:
        return [self.lighting(values, i, own) for i, own in enumerate(maps)]

    def log_likelihood(self, x: Array, data: Data) -> Array:
        lightings = self._lightings(self.space.split(x), [d.maps for d in data])
        parts = [d.likelihood.log_prob(*e) for d, e in zip(data, lightings, strict=True)]
        return sum(parts, jnp.zeros(()))

    def log_likelihood_bins(self, x: Array, data: Data) -> Array:
        lightings = self._lightings(self.space.split(x), [d.maps for d in data])
        parts = [d.likelihood.log_prob_bins(*e) for d, e in zip(data, lightings, strict=True)]
        return jnp.concatenate(parts)

    def estimate(self, x: Array, data: Data) -> tuple[Array, Array]:
        """As ``Likelihood.estimate``, for all the data sets."""
        lightings = self._lightings(self.space.split(x), [d.maps for d in data])
        parts = [d.likelihood.estimate(*e) for d, e in zip(data, lightings, strict=True)]
        values, doubts = zip(*parts, strict=True)
        return reduce(jnp.add, values), reduce(jnp.add, doubts)

    @cached_property
    def likelihood_gradient(self) -> jax.stages.Wrapped:
        """``estimate`` and its gradient, compiled once for all coordinates and images."""
        return quick_jit(jax.value_and_grad(self.estimate, has_aux=True))

    @cached_property
    def lightings(self) -> Callable[[Values, Sequence[Floats]], list[Lighting]]:
        """``lighting`` for every data set, compiled: a function of the values and the maps."""
        return quick_jit(self._lightings, "light")

    @cached_property
    def is_possible(self) -> Callable[[np.ndarray], np.ndarray]:
        """For rows of z, whether the parameters are in their domain: breaks in order, and so on."""

        def one(z: Array) -> Array:
            values, terms = self.space.values(z), [term for terms in self.terms for term in terms]
            signs = [jnp.all(t.weights(values) >= 0) & (t.norm(values) >= 0) for t in terms]
            valid = [t.population(values).is_valid() for t in terms if t.form]
            valid += [t.colouring.colours(values).is_valid() for t in terms if t.colouring]
            return jnp.array(signs + valid).all()

        return partial(in_blocks, quick_jit(jax.vmap(one), "light"))

    def _likelihood_and_prior(self, z: Array, data: Data) -> Array:
        prior = jnp.zeros(())
        for name, value in self.space.values(z).items():
            coordinate = self.space.coordinates[name]
            prior += coordinate.prior.log_prob(coordinate.clipped(value)).sum()
        return jnp.stack([self.log_likelihood(self.space.vector(z), data), prior])

    @cached_property
    def _one_and_batched(self) -> tuple[Callable[[np.ndarray, Data], Array], ...]:
        function = self._likelihood_and_prior
        return jax.jit(function), jax.jit(jax.vmap(function, (0, None)))

    def at_rows(self, z: np.ndarray, data: Data, with_prior: bool) -> np.ndarray:
        """The log-likelihood, ``with_prior`` plus the log prior of x; -inf where z is not finite.

        An accelerator takes the batch at once. On a CPU, a point for each core is quicker.
        """
        points = z.reshape(-1, self.space.size)
        inside = np.isfinite(points).all(axis=1)
        one, batched = self._one_and_batched
        parts = np.full((len(points), 2), -np.inf)
        if machine.on_accelerator():
            parts[inside] = np.asarray(batched(np.nan_to_num(points), data))[inside]
        elif inside.sum() > 1 and not any(d.likelihood.is_sharded for d in data):
            with ThreadPoolExecutor(machine.n_cores()) as pool:
                parts[inside] = list(pool.map(lambda p: np.asarray(one(p, data)), points[inside]))
        else:
            for i in np.flatnonzero(inside):
                parts[i] = one(points[i], data)
        total = parts.sum(axis=1) if with_prior else parts[:, 0]
        return np.where(np.isnan(total), -np.inf, total).reshape(z.shape[:-1])[()]
