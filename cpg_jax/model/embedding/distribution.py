"""The counts as a NumPyro distribution."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from ... import guards
from ...likelihood.banded import BandedLikelihood, SpectralPopulation
from ...likelihood.banded_response import BandedResponse
from ...likelihood.colours import SpectralModel, as_spectrum
from ...likelihood.draws import draw_counts, draw_in_bands
from ...likelihood.likelihood import Likelihood, Source
from ...likelihood.response import Response
from ...sources.base import SourceCounts
from ...types import Numbers, Real
from ..components import Interpolated, Mixture, Shape, Weighted
from ..density import TemplateMixture
from ..holes import Remainder


class Sources(NamedTuple):
    """One population of a ``CPGCounts``."""

    law: SourceCounts
    spectrum: SpectralModel | None  # None if there are no bands
    templates: list[Response]
    weights: Array | None  # of the templates, if there are several


def _weights_of(shape: object) -> Array:
    """Of each template in a shape whose parameters are numbers. They are negative, and so give no
    likelihood, outside its knots."""
    if isinstance(shape, Mixture):
        given = shape.weights if isinstance(shape.weights, list | tuple) else [shape.weights]
        fractions = jnp.hstack([*(guards.as_floats("weights", own) for own in given), 1.0])
        if fractions.size != len(shape.parts):
            raise ValueError(f"weights needs {len(shape.parts) - 1} entries: all but the last")
        outer = fractions * jnp.cumprod(jnp.append(1.0, 1 - fractions[:-1]))
    elif isinstance(shape, Interpolated):
        outer = jnp.ones(1)
        for key, (knots, value) in shape.axes.items():
            at = guards.as_floats(key, value)
            inside = (at >= knots[0]) & (at <= knots[-1])
            guards.refuse(key, at, ~inside, f"within its knots, {knots[0]:g} to {knots[-1]:g}")
            hats = jnp.array([jnp.interp(at, knots, peak) for peak in np.eye(knots.size)])
            outer = jnp.where(inside & (outer.min() >= 0), jnp.kron(outer, hats), -1.0)
    elif isinstance(shape, Weighted):
        outer = jnp.asarray(shape.weights)
    else:
        return jnp.ones(1)
    return jnp.hstack([outer[i] * _weights_of(part) for i, part in enumerate(shape.parts)])


def _sources(name: str, given: object, shape: Response | Shape) -> Sources:
    is_shaped = isinstance(shape, Shape)
    templates = list(shape.templates) if isinstance(shape, Shape) else [shape]
    templates = guards.list_of("responses", cast(list[Response], templates), Response)
    law, spectrum = given if isinstance(given, list | tuple) else (given, None)
    guards.list_of("populations", [law], SourceCounts)
    if isinstance(given, list | tuple) and (n_bands := getattr(templates[0], "n_bands", 0)):
        spectrum = as_spectrum(f"the spectrum of {name}", spectrum, n_bands)
    elif spectrum is not None:
        raise ValueError(f"{name} has a spectrum, and its response has no bands of energy")
    weights = _weights_of(shape) if is_shaped else None
    return Sources(cast(SourceCounts, law), spectrum, templates, weights)


class CPGCounts(Distribution):
    """The counts in B independent bins; the batch shape is (B,).

    If the populations have spectra, the event shape is (bands,) and counts have the shape
    (B, bands): give a cube as ``cube.reshape(len(cube), -1).T``. Without spectra, responses in
    bands are those of the summed image.

    Args:
        populations: one source-count function per response; or a mapping to those from the names
            that results are to show. In bands, each is a pair of that and a spectrum, which is
            None for the bands' reference.
        responses: μ_B(ε) for each population; or a ``Mixture`` or ``Interpolated`` of several,
            whose weights or shape are numbers that may be traced.
        rate: the Poisson mean in counts: one number, or shape (B,). In bands, shape (B, bands), or
            one number for each band.
        mask: true excludes a bin, whose ``log_prob`` is then zero. By default, the mask that the
            responses were built with. NumPyro's ``mask``, where true *keeps* a bin, works too.
        method: as in ``Likelihood``.
        max_count: needed only if the observed counts are traced, as when they are an argument
            of a jitted function or are subsampled: a bound on them.
        holes: as in ``Model``, for ``fit``.
        validate_args: as for any NumPyro distribution.

    Draws have each bin's exact distribution but not the correlations that a PSF makes between
    bins; ``cpg_jax.simulate`` has those.
    """

    arg_constraints = {"rate": constraints.nonnegative}
    pytree_data_fields = ("sources", "rate")
    pytree_aux_fields = ("names", "method", "max_count", "holes", "_excluded")

    def __init__(
        self,
        populations: Sequence[Source] | Mapping[str, Source] = (),
        responses: Sequence[Response | Shape] = (),
        rate: Numbers = 0.0,
        mask: Numbers | None = None,
        *,
        method: str = "auto",
        max_count: int | None = None,
        holes: str | Remainder | None = None,
        validate_args: bool | None = None,
    ) -> None:
        guards.require_x64()
        if not isinstance(populations, Mapping):
            listed = guards.list_of("populations", populations, object, "SourceCounts")
            suffix = "_{}" if len(listed) > 1 else ""
            populations = {f"sources{suffix.format(i)}": one for i, one in enumerate(listed, 1)}
        if len(populations) != len(guards.list_of("responses", responses, object, "Response")):
            raise ValueError(f"got {len(populations)} populations and {len(responses)} responses")
        self.names = tuple(populations)
        self.sources = list(map(_sources, populations, populations.values(), responses))
        self.rate = guards.non_negative("rate", rate)
        self.method, self.max_count, self.holes = method, max_count, holes
        super().__init__(*self._shapes(), validate_args=validate_args)
        self._excluded = bytes(math.prod(self.batch_shape))  # hashable, as JAX needs
        built = [one.mask for own in self.sources for one in own.templates]
        for excluded in [mask] if mask is not None else built:
            if excluded is not None:
                self._exclude(guards.as_mask("mask", excluded))

    def _shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Of the batch and of an event."""
        templates = [one for own in self.sources for one in own.templates]
        bands = {
            getattr(one, "n_bands", 0) * bool(own.spectrum)
            for own in self.sources
            for one in own.templates
        }
        if len(bands) > 1:
            raise ValueError("in bands, every population needs a spectrum and the same bands")
        event = tuple(bands - {0})
        if event and self.rate.shape[-1:] != event and (self.rate.ndim or self._has_rate):
            raise ValueError(f"rate must have the {event[0]} bands on its last axis")
        of_rate = self.rate.shape[: max(self.rate.ndim - len(event), 0)]
        shapes = {(one.n_bins,) for one in templates} | {of_rate} - {()}
        if len(shapes) > 1:
            raise ValueError(f"rate and responses disagree on the bins: {sorted(shapes)}")
        return shapes.pop() if shapes else (), event

    @property
    def _has_rate(self) -> bool:
        return guards.is_traced(self.rate) or bool(self.rate.any())

    @constraints.dependent_property(is_discrete=True)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.nonnegative_integer, len(self.event_shape))

    @property
    def excluded(self) -> np.ndarray:
        """True for each bin that is masked."""
        return np.frombuffer(self._excluded, bool)

    def _parts(self) -> list[tuple[Sources, Response, Real]]:
        """Each population with each of its templates, and the weight of that."""
        return [
            (own, one, 1.0 if own.weights is None else own.weights[i])
            for own in self.sources
            for i, one in enumerate(own.templates)
        ]

    def _exclude(self, mask: np.ndarray) -> None:
        if mask.size != len(self._excluded):
            raise ValueError(
                f"mask has {mask.size} bins and the distribution {len(self._excluded)}"
            )
        self._excluded = (self.excluded | mask.reshape(-1)).tobytes()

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
        value, event = guards.as_floats("counts", value), self.event_shape
        try:
            whole = np.broadcast_shapes(value.shape, self.shape())
        except ValueError:
            raise ValueError(
                f"counts has shape {value.shape} and the distribution has {self.shape()}"
            ) from None
        shape = whole[: len(whole) - len(event)]
        bins = np.arange(math.prod(self.batch_shape)).reshape(self.batch_shape)
        bins = np.broadcast_to(bins, shape).reshape(-1)
        excluded, counts = self.excluded[bins], (value + np.zeros(whole)).reshape(-1, *event).T
        rate = (self.rate + np.zeros(self.shape())).reshape(-1, *event)[bins].T
        populations: list[Source] = []
        responses: list[Any] = []
        for own, one, weight in self._parts():
            responses.append(one if shape == self.batch_shape else one.take(bins))
            if own.spectrum:
                populations.append(SpectralPopulation(own.law, own.spectrum, weight))
            elif own.weights is None:
                populations.append(own.law)
            else:
                populations.append(TemplateMixture(own.law, jnp.reshape(weight, 1), None))
        kind = BandedLikelihood if event else Likelihood
        like = kind(counts, responses, excluded, self.method, max_count=self.max_count)
        values = like.log_prob_bins(populations, rate)
        return jnp.zeros(bins.size).at[np.flatnonzero(~excluded)].set(values).reshape(shape)

    def _nodes(self) -> list[tuple[SourceCounts, Array, Array]]:
        """For each template: dN/dF, ε of shape (bands, nodes × spectra), and μ."""
        found = []
        for own, one, weight in self._parts():
            eps, mu = one.eps[None], one.mu * weight
            if own.spectrum:
                eps = cast(BandedResponse, one).band_eps
                factors, shares = own.spectrum.colours(getattr(one, "folding", None))
                eps = (factors.T[:, :, None] * eps[:, None]).reshape(len(eps), -1)
                mu = jnp.kron(shares[None], mu)
            found.append((own.law, jnp.asarray(eps), jnp.asarray(mu)))
        return found

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Random counts, shape ``sample_shape + (B,)``, and then any bands.

        They are all -1 if a traced parameter is outside its domain, where no image is possible.

        Args:
            key: a JAX random key.
            sample_shape: the leading shape of the draws.
        """
        is_valid = self._is_valid()
        rate = jnp.broadcast_to(jnp.where(is_valid, self.rate, 0.0), self.shape())
        keys, nodes = jax.random.split(key, math.prod(sample_shape)), self._nodes()
        if self.event_shape:
            draws = jax.lax.map(lambda k: draw_in_bands(k, nodes, rate), keys)
        else:
            laws = [law for law, _, _ in nodes]
            responses = [Response(eps[0], mu) for _, eps, mu in nodes]
            draws = jax.lax.map(lambda k: draw_counts(k, laws, responses, rate.reshape(-1)), keys)
        return jnp.where(is_valid, draws.reshape(*sample_shape, *self.shape()), -1)

    def _is_valid(self) -> Array:
        nodes = self._nodes()
        arrays = jax.tree.leaves([self.rate, [part[1:] for part in nodes]])
        are_sound = [~guards.not_finite_or_negative(array).any() for array in arrays]
        return jnp.array([*are_sound, *(law.is_valid() for law, _, _ in nodes)]).all()

    def _factorial_cumulant(self, order: int) -> Array:
        total = jnp.zeros(self.shape())
        for law, eps, mu in self._nodes():
            seen = (mu @ eps.T**order).reshape(self.shape())
            total += seen * jnp.where(seen > 0, law.integral(order, 0.0, jnp.inf), 0.0)
        return jnp.where(self._is_valid(), total, jnp.nan)

    @property
    def mean(self) -> Array:
        """The mean count per bin; inf where n₁ ≤ 2."""
        return self.rate + self._factorial_cumulant(1)

    @property
    def variance(self) -> Array:
        """The variance per bin; inf where n₁ ≤ 3."""
        return self.mean + self._factorial_cumulant(2)
