"""From a NumPyro model function to a ``Model`` with the same posterior.

Every value is worked out by the user's own function. What is recognised of its structure, such as
which site is a population's total flux, only chooses the coordinates in which it is sampled.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, Normal

from ... import guards
from ...energy.models import FreeSpectrum, PowerLawSpectrum
from ...inference.coordinate import Coordinate, entry_name
from ...likelihood.colours import Factors, SpectralModel
from ...sources.base import SourceCounts
from ...sources.scaled import ScaledCounts
from ...sources.selection import Unlisted
from ..components import Dependent, Parameter, Poisson, Population, Weighted
from ..fields import FunctionField
from ..model import Model
from ..parameters import Parameters
from ..slots import value_of
from .distribution import CPGCounts, Sources
from .program import Key, Program, inputs_of

_MOST_ENTRIES = 100  # of a deterministic site that is reported, and of the norms in a rate
_ROLES = ("n_sources", "total_flux", "amplitude", "flux", "median_flux", "breaks")
_PROBES = (0.43, 0.58)  # quantiles of the priors, at which a site is tried for a role


def from_numpyro(function: Callable[..., object], /, *args: object, **kwargs: object) -> Model:
    """The ``Model`` of a NumPyro model function that observes one or more ``CPGCounts``.

    ``fit`` does this itself. Its parameters are the function's latent sites. One whose prior
    depends on others is sampled through standard normals, ``"<site>.standardized"``, and reported
    beside them, as deterministic sites of up to 100 entries are. Every other observation or factor
    is an extra term.

    Args:
        function: with continuous latent sites, and a site for each image.
        *args: its arguments, such as the counts and the responses.
        **kwargs: those by name.
    """
    guards.require_x64()
    return _Translation(Program(partial(function, *args, **kwargs))).model()


class _Form:
    """A population's dN/dF, from the values of its sites under the keys that stand for them."""

    is_numpyro = True
    __name__ = "numpyro"

    def __init__(self, function: Callable[..., SourceCounts], keys: list[str]) -> None:
        self._function, self._keys = function, keys

    def __call__(self, **given: Any) -> SourceCounts:
        values = (given[key][0] if key == "breaks" else given[key] for key in self._keys)
        return self._function(*values)


def _is_plain(name: str, prior: Any) -> bool:
    """Whether a prior that depends on nothing can be a parameter's own."""
    try:
        coordinate = Coordinate(name, prior)
        return bool(coordinate.entries and np.isfinite(coordinate.values_at(_PROBES)).all())
    except (ValueError, NotImplementedError):
        return False


class _Translation:
    def __init__(self, program: Program) -> None:
        self._program, self._sites = program, program.sites
        if not self._sites.images:
            raise ValueError("the model function must observe at least one CPGCounts")
        self._parameters: dict[str, Parameter] = {}
        for name, prior in self._sites.priors.items():
            is_plain = not guards.is_traced(prior) and _is_plain(name, prior)
            own = prior if is_plain else self._dependent(("prior", name))
            self._parameters[name] = Parameter(name, own)
        self._probes = self._typical_values()

    def _typical_values(self) -> list[dict[str, np.ndarray]]:
        """Two values for each latent site, which no two sites share by chance."""
        found, rng, probes = Parameters(), np.random.default_rng(0), []
        slots = {
            k: found.slot(k, p, (-np.inf, np.inf), vector=True) for k, p in self._parameters.items()
        }
        for level in _PROBES:
            priors = found.coordinates.items()
            free = {k: c.values_at([level + 0.01 * rng.random()])[0] for k, c in priors}
            probes.append({k: np.asarray(value_of(slot, free)) for k, slot in slots.items()})
        return probes

    def _function(self, key: Key) -> tuple[Callable[..., Any], list[Parameter]]:
        names = self._program.inputs[key]
        return partial(self._program.piece, key, names), [self._parameters[k] for k in names]

    def _dependent(self, key: Key, part: Callable[[Any], Any] = lambda whole: whole) -> Dependent:
        function, inputs = self._function(key)
        return Dependent(lambda *values: part(function(*values)), *inputs)

    def _at_probes(self, key: Key) -> list[Any]:
        return [self._program.piece(key, list(own), *own.values()) for own in self._probes]

    def model(self) -> Model:
        models = [self._image(site, *pair) for site, pair in self._sites.images.items()]
        reported = [
            Parameter(name, self._dependent(("value", name)))
            for name, value in self._sites.deterministic.items()
            if np.size(value) <= _MOST_ENTRIES
        ]
        terms = {name: self._dependent(("other", name)) for name in self._sites.others}
        return Model.joint(
            models, extra_terms=terms, parameters=[*self._parameters.values(), *reported]
        )

    def _image(self, site: str, image: CPGCounts, observed: Any) -> Model:
        if guards.is_traced(observed):
            raise ValueError(f"the counts of {site} must not depend on a latent site")
        counts = guards.as_floats(site, observed)
        if counts.shape != image.shape():
            raise ValueError(
                f"{site} has counts of shape {counts.shape} and a distribution of {image.shape()}: "
                "give each image a site of its own, with a rate or a response for each of its bins"
            )
        prefix = f"{site}." if len(self._sites.images) > 1 else ""
        named = zip(image.names, image.sources, strict=True)
        populations = [self._population(site, name, prefix, own) for name, own in named]
        rates = list(self._rate(site, f"{prefix}rate"))
        return Model(
            counts.T, [*populations, *rates], image.excluded, holes=image.holes, method=image.method
        )

    def _population(self, site: str, name: str, prefix: str, own: Sources) -> Population:
        if guards.is_traced(own.templates):
            raise ValueError(
                f"the response of {name} depends on a latent site, so it cannot be simulated or "
                "compressed: give CPGCounts an Interpolated or a Mixture of fixed responses"
            )
        if isinstance(own.law, Unlisted):
            raise ValueError(f"{name} has detections: fit its Model itself, with any extra_terms")
        response: Any = own.templates[0]
        if hasattr(response, "n_bands") and not own.spectrum:
            raise ValueError(
                f"the response of {name} is in bands: give it a spectrum and counts in bands, or "
                "build a response for their sum"
            )
        if own.weights is not None:
            key, places = ("weights", site, name), range(len(own.templates))
            response = Weighted(
                own.templates, [self._dependent(key, itemgetter(i)) for i in places]
            )
        function, inputs = self._function(("law", site, name))
        roles = self._roles(("law", site, name))
        keys = [roles.get(one.name, f"input_{i}") for i, one in enumerate(inputs, start=1)]
        given: dict[str, Any] = {
            k: [p] if k == "breaks" else p for k, p in zip(keys, inputs, strict=True)
        }
        spectrum = self._spectrum(("spectrum", site, name), own.spectrum)
        found = Population(
            prefix + name, response, _Form(function, keys), spectrum=spectrum, **given
        )
        if isinstance(own.law, ScaledCounts):
            found.area_scale = Parameter(
                f"{found.name}.area_scale", self._dependent(("gain", site, name))
            )
        return found

    def _roles(self, key: Key) -> dict[str, str]:
        """The sites that are a standard parameter of a population, with that parameter's name."""
        found: dict[str, str] = {}
        laws = self._at_probes(key)
        for role in (
            role for role in _ROLES if hasattr(type(laws[0]), role) or hasattr(laws[0], role)
        ):
            if (
                role in ("amplitude", "breaks", "flux", "median_flux")
                and "total_flux" in found.values()
            ):
                break
            theirs = np.ravel([getattr(law, role) for law in laws])
            for name in self._program.inputs[key]:
                own = np.ravel([probe[name] for probe in self._probes])
                is_it = own.shape == theirs.shape == (len(laws),) and np.allclose(
                    own, theirs, 1e-9, 0
                )
                if is_it and name not in found and self._is_positive(name):
                    found[name] = role
        return found

    def _is_positive(self, name: str) -> bool:
        prior = self._sites.priors[name]
        while not hasattr(prior.support, "lower_bound") and hasattr(
            prior, "reinterpreted_batch_ndims"
        ):
            prior = prior.base_dist
        low = getattr(prior.support, "lower_bound", -1.0)
        return not guards.is_traced(low) and bool(np.all(np.asarray(low) >= 0))

    def _spectrum(self, key: Key, given: SpectralModel | None) -> SpectralModel | None:
        def field(name: str, value: object, part: Callable[[Any], Any] = lambda a: a) -> object:
            if not guards.is_traced(value):
                return value
            return self._dependent(key, lambda whole: part(getattr(whole, name)))

        if isinstance(given, PowerLawSpectrum):
            return given.replaced(
                **{k: field(k, getattr(given, k)) for k in ("photon_index", "scatter")}
            )
        if isinstance(given, FreeSpectrum) and given.fractions is not None:
            numbered = enumerate(given.fractions)
            return given.replaced(
                fractions=[field("fractions", a, itemgetter(i)) for i, a in numbered]
            )
        if guards.is_traced(given):
            raise ValueError(
                f"the spectrum of {key[-1]} depends on a latent site, so for fit it must be a "
                "PowerLawSpectrum, or a FreeSpectrum with fractions"
            )
        return (
            None if isinstance(given, Factors) and np.all(np.asarray(given.values) == 1) else given
        )

    def _rate(self, site: str, name: str) -> Iterator[Poisson]:
        """A component for each norm, if the rate is a sum of fixed maps; and otherwise just one."""
        (function, inputs), rates = self._function(("rate", site)), self._at_probes(("rate", site))
        if (maps := self._linear_parts(("rate", site), rates)) is None:
            given = {f"input_{i}": one for i, one in enumerate(inputs, start=1)}
            field = FunctionField(lambda **values: function(*map(values.get, given)), **given)
            keys = {one.name: key for key, one in given.items()}
            pair = self._scaled_vector(("rate", site), rates[0])
            field.scaled_vector = pair and (keys[pair[0]], keys[pair[1]])
            yield Poisson(name, np.ones(rates[0].shape), 1.0, field=field)
            return
        fixed, by_site = maps
        if fixed.any():
            yield Poisson(name, fixed, 1.0)
        for parameter in inputs:
            slopes = by_site[parameter.name]
            for index in np.ndindex(slopes.shape[fixed.ndim :]):
                if (template := slopes[(..., *index)]).any():
                    label = entry_name(parameter.name, index) if index else parameter.name
                    norm = Dependent(itemgetter(index), parameter) if index else parameter
                    yield Poisson(f"{name}_of_{label}", template, norm)

    def _scaled_vector(self, key: Key, rate: Array) -> tuple[str, str] | None:
        """A positive site and a normal vector of which the rate has only the product."""
        probe, names = self._probes[0], self._program.inputs[key]
        plain = {
            k: Coordinate(k, p)
            for k in names
            if isinstance(p := self._parameters[k].prior, Distribution)
        }
        vectors = [k for k, c in plain.items() if len(c.shape) == 1 and type(c.prior) is Normal]
        for number, vector in itertools.product(
            [k for k, c in plain.items() if not c.shape and c.low >= 0], vectors
        ):
            wavy = probe | {vector: np.cos(np.arange(probe[vector].size))}
            traded = wavy | {number: 2 * wavy[number], vector: wavy[vector] / 2}
            one, other = (
                self._program.piece(key, list(own), *own.values()) for own in (wavy, traded)
            )
            if np.allclose(one, other, 1e-9, 0) and not np.allclose(one, rate, 1e-9, 0):
                return number, vector
        return None

    def _linear_parts(
        self, key: Key, rates: list[Array]
    ) -> tuple[np.ndarray, dict[str, np.ndarray]] | None:
        """The rate with all its sites at zero, and its slope by each; None unless those are fixed
        maps, and neither they nor the sites can be negative."""
        program, names = self._program, self._program.inputs[key]
        n_entries = sum(math.prod(program.blank[name].shape) for name in names)
        if n_entries > _MOST_ENTRIES or not all(map(self._is_positive, names)):
            return None

        def slopes(values: dict[str, Array]) -> dict[str, Array]:
            own = {name: values[name] for name in names}
            return jax.jacfwd(lambda own: program.pieces(values | own)[key])(own) if own else {}

        if any(inputs_of(slopes, program.blank)[0]):
            return None
        maps = jax.device_get(jax.jit(slopes)(program.blank))
        fixed = np.asarray(program.piece(key, names, *(0 * program.blank[name] for name in names)))
        for probe, rate in zip(self._probes, rates, strict=True):  # a step has no slope either
            parts = (np.tensordot(maps[name], probe[name], probe[name].ndim) for name in names)
            if not np.allclose(sum(parts, fixed), rate, 1e-12, 0):
                return None
        return (fixed, maps) if all(np.all(a >= 0) for a in (fixed, *maps.values())) else None
