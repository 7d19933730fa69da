"""From a user's nested components to a list of terms and of free parameters."""

import itertools
from collections.abc import Iterable, Mapping, Sequence

import jax
import numpy as np
import numpyro.distributions as dist

from ..energy.band import STEEPEST
from ..energy.models import WIDEST_SCATTER, FreeSpectrum, PowerLawSpectrum
from ..inference.coordinate import Coordinate, entry_name
from ..inference.priors import Share, uniform
from ..likelihood.colours import SpectralModel
from ..types import Floats
from .colouring import Colouring
from .components import Component, Interpolated, Mixture, Parameter, Poisson, Population, SharedFlux
from .fields import FunctionField, SmoothField, SourceFactors, TemplateField
from .forms import LISTS, MAY_BE_ZERO, choose_form, domain, is_built_in, with_defaults
from .modulation import Catalogued, Formula, Modulation, Smooth, Support
from .slots import Argument, Slot
from .terms import Factor, Hat, Product, Term, Weight

Limits = tuple[float, float]

_FAR_TAIL = 1e-3  # of a prior, which may lie outside a parameter's domain
# What a component's other parameters and its derived quantities are called.
_OWN_NAMES = ("norm", "total_flux", "counts", "intensity", "flux_fraction", "photon_index", "field")


def _broken_stick(fractions: Sequence[Slot]) -> list[Product]:
    """Each share takes its fraction of what the earlier ones left; the last takes the rest."""
    shares: list[Product] = []
    left: Product = ()
    for fraction in fractions:
        shares.append((*left, Factor(fraction)))
        left = (*left, Factor(fraction, is_rest=True))
    return [*shares, left]


class Flattener:
    """Walks components, collecting their free parameters and checking priors against domains."""

    def __init__(self, n_bands: int | None = None) -> None:
        self.n_bands = n_bands  # of the data set in hand, if it has any
        self.coordinates: dict[str, Coordinate] = {}
        self.fixed: dict[str, float] = {}

    def slot(
        self, name: str, given: object, limits: Limits, edges: bool = True, vector: bool = False
    ) -> Slot:
        """The slot for a number, a prior or a ``Parameter``.

        ``edges`` says whether a fixed value may be one of the limits themselves, and ``vector``
        whether a prior may have a shape.
        """
        if isinstance(given, Parameter):
            name, given = given.name, given.prior
        if not isinstance(given, dist.Distribution):
            value = _fixed_value(name, given, limits, edges)
            self._require_one_setting(name, value)
            self.fixed[name] = value
            return value
        if given.shape() and not vector:
            raise ValueError(
                f"{name} needs a continuous prior on one number, not one of shape {given.shape()}: "
                "only a form of your own takes a vector"
            )
        coordinate = Coordinate(name, given, limits)
        _check_prior(coordinate, *limits)
        self._require_one_setting(name, str(coordinate))
        self.coordinates.setdefault(name, coordinate)
        return name

    def _require_one_setting(self, name: str, setting: str | float) -> None:
        known = str(self.coordinates[name]) if name in self.coordinates else self.fixed.get(name)
        if known is not None and known != setting:
            raise ValueError(f"{name} is shared, but is set to both {known} and {setting}")

    def _fractions(self, name: str, given: object, n_parts: int) -> list[Product]:
        return _broken_stick(self._fraction_slots(name, given, n_parts))

    def _fraction_slots(self, name: str, given: object, n_parts: int) -> list[Slot]:
        if given is None:
            given = [Share(n) if n > 1 else uniform(0, 1) for n in range(n_parts - 1, 0, -1)]
        items = given if isinstance(given, list | tuple) else [given]
        if len(items) != n_parts - 1:
            raise ValueError(f"{name}s needs {n_parts - 1} entries, one for each but the last")
        numbered = enumerate(items, start=1)
        return [self.slot(f"{name}_{i}", item, (0, 1)) for i, item in numbered]

    def _flux(self, name: str, given: object, inherited: Product) -> Product:
        if inherited and given is not None:
            raise ValueError(f"{name} comes from the shared flux: leave it out")
        return inherited or (Factor(self.slot(name, given, (0, np.inf))),)

    def terms(
        self, part: Component, flux: Product = (), root: str = ""
    ) -> list[tuple[Term, Population | Poisson]]:
        """Each term under ``part``, with the component that it came from."""
        name, root = part.name, root or part.name
        if isinstance(part, SharedFlux):
            flux = self._flux(f"{name}.total_flux", part.total_flux, flux)
            shares = self._fractions(f"{name}.fraction", part.fractions, len(part.components))
            members = []
            for child, share in zip(part.components, shares, strict=True):
                members += self.terms(child, flux + share, root)
            return members
        if isinstance(part, Poisson):
            term = Term(name, root, None, {}, self._flux(f"{name}.norm", part.norm, flux))
            term.modulation = self._modulation(name, part.field) if part.field else None
            term.from_sky = part.from_sky
        else:
            assert isinstance(part, Population)
            term = self._population(part, flux, root)
        taken = {*term.arguments, *getattr(term.modulation, "arguments", ()), *_OWN_NAMES}
        term.shape = self._weights(name, part.template, taken - {"shape", "weight"})
        if part.spectrum is not None:
            term.colouring = self._colouring(term, part.spectrum)
        return [(term, part)]

    def _colouring(self, term: Term, spectrum: SpectralModel) -> Colouring:
        name, slots = term.name, dict[str, Slot | list[Slot]]()
        if self.n_bands is None:
            raise ValueError(
                f"{name} has a spectrum, and the model has no bands of energy: build its responses "
                "from a BandedInstrument, or give bands (band.edges in a config)"
            )
        if isinstance(spectrum, PowerLawSpectrum):
            if spectrum.points != 1 and not term.form:
                raise ValueError(f"{name} is not a population, so its index has no scatter")
            index, widest = spectrum.photon_index, (0, WIDEST_SCATTER)
            slots["photon_index"] = self.slot(f"{name}.photon_index", index, (-STEEPEST, STEEPEST))
            slots["scatter"] = self.slot(f"{name}.index_scatter", spectrum.scatter, widest)
        elif isinstance(spectrum, FreeSpectrum) and spectrum.shares is None:
            stem = f"{name}.band_fraction"
            slots["fractions"] = self._fraction_slots(stem, spectrum.fractions, self.n_bands)
        return Colouring(spectrum.replaced(**dict.fromkeys(slots)), slots)

    def _weights(self, owner: str, shape: object, taken: set[str]) -> list[Weight]:
        """Of each template in a shape. Its parameters' names are added to those ``taken``."""

        def claimed(key: str) -> str:
            if key in taken:
                raise ValueError(
                    f"{owner} has two parameters called {key}: give each set of knots its own "
                    "name, and mix templates in one Mixture"
                )
            taken.add(key)
            return f"{owner}.{key}"

        if isinstance(shape, Mixture):
            shares = self._fractions(claimed("weight"), shape.weights, len(shape.parts))
            outer = [Weight(share) for share in shares]
        elif isinstance(shape, Interpolated):
            axes = []
            for key, (knots, given) in shape.axes.items():
                limits = knots[0], knots[-1]
                slot = self.slot(claimed(key), uniform(*limits) if given is None else given, limits)
                axes.append([Hat(slot, tuple(knots), i) for i in range(len(knots))])
            outer = [Weight(hats=hats) for hats in itertools.product(*axes)]
        else:
            return [Weight()]
        return [
            Weight(own.shares + inner.shares, own.hats + inner.hats)
            for own, part in zip(outer, shape.parts, strict=True)
            for inner in self._weights(owner, part, taken)
        ]

    def _modulation(self, owner: str, field: TemplateField) -> Modulation:
        if isinstance(field, SmoothField):
            amplitude = self.slot(f"{owner}.field_amplitude", field.amplitude, (0, np.inf))
            return Smooth(amplitude, f"{owner}.field")
        if isinstance(field, SourceFactors):
            name = self.slot(f"{owner}.factors", field.prior, (0, np.inf), vector=True)
            return Catalogued(str(name))
        assert isinstance(field, FunctionField)
        if clash := set(field.parameters) & set(_OWN_NAMES):
            raise ValueError(f"the field of {owner} cannot have a parameter called {min(clash)}")
        given = field.parameters.items()
        return Formula(
            field.function, {k: self._argument(owner, field.function, k, v) for k, v in given}
        )

    def add_coefficients(self, terms: Sequence[Term], supports: Mapping[str, Support]) -> None:
        """Add the smooth fields' coefficients, whose number is known once they lie on an image."""
        for term in terms:
            if isinstance(term.modulation, Smooth):
                prior = dist.Normal(0.0, 1.0).expand([len(supports[term.name].arrays[0])])
                self.slot(term.modulation.coefficients, prior, (-np.inf, np.inf), vector=True)

    def _population(self, part: Population, flux: Product, root: str) -> Term:
        name = part.name
        given: dict[str, object] = dict(part.parameters)
        if flux:
            given.setdefault("total_flux", None)
        given = with_defaults(name, part.form, given)
        form = part.form if callable(part.form) else choose_form(name, part.form, given)
        arguments = {
            key: self._argument(name, form, key, value)
            for key, value in given.items()
            if key != "total_flux"
        }
        if "total_flux" in given:
            flux = self._flux(f"{name}.total_flux", given["total_flux"], flux)
        return Term(name, root, form, arguments, flux)

    def _argument(self, owner: str, form: object, key: str, given: object) -> Argument:
        """One slot; or for a list, one for each item, named ``index_1``, ``index_2`` and so on."""
        prior = given.prior if isinstance(given, Parameter) else given
        if isinstance(prior, dist.Distribution) and prior.shape() and not is_built_in(form):
            return self.slot(f"{owner}.{key}", given, domain(form, key), vector=True)
        if key not in LISTS and not isinstance(given, list | tuple):
            if isinstance(given, Floats) and given.ndim == 1 and not is_built_in(form):
                names = (entry_name(f"{owner}.{key}", (i,)) for i in range(len(given)))
                pairs = zip(names, given, strict=True)
                return tuple(self.slot(name, value, domain(form, key)) for name, value in pairs)
            edges = key in MAY_BE_ZERO or not is_built_in(form)
            return self.slot(f"{owner}.{key}", given, domain(form, key), edges)
        is_list = isinstance(given, list | tuple) or np.asarray(given).ndim
        items = list(given) if is_list and isinstance(given, Iterable) else [given]
        stem = f"{owner}.{LISTS.get(key, key)}"
        return [
            self.slot(f"{stem}_{i + 1}", item, domain(form, key, i, len(items)), edges=False)
            for i, item in enumerate(items)
        ]


def _fixed_value(name: str, given: object, limits: Limits, edges: bool) -> float:
    low, high = limits
    if given is None:
        raise ValueError(f"{name} needs a prior or a fixed value")
    if hasattr(given, "unit") or (value := np.asarray(given)).ndim or value.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a number or a NumPyro distribution, not {given!r}")
    if not low <= value <= high:
        raise ValueError(f"{name} must be from {low:g} to {high:g}, not {given}")
    if not edges and value in limits:
        raise ValueError(f"{name} must be strictly between {low:g} and {high:g}")
    return float(value)


def _check_prior(coordinate: Coordinate, low: float, high: float) -> None:
    """Refuse a prior that leaves the domain, unless it is only a far tail that does."""
    start, end = coordinate.low, coordinate.high
    if not coordinate.kind and (start < low or end > high):
        start, end = coordinate.values_at([_FAR_TAIL, 1 - _FAR_TAIL])
    if start < low or end > high:
        raise ValueError(
            f"the prior of {coordinate.name}, {coordinate}, reaches outside its domain: "
            f"keep it from {low:g} to {high:g}"
        )


def _names(components: Sequence[Component]) -> list[str]:
    inner = [_names(part.components) for part in components if isinstance(part, SharedFlux)]
    return [part.name for part in components] + sum(inner, [])


def flatten(
    components: Sequence[Component], flattener: Flattener
) -> list[tuple[Term, Population | Poisson]]:
    """The components' terms, after every check that needs no data."""
    names = _names(components)
    if not names:
        raise ValueError("a model needs at least one component")
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ValueError(f"two components are named {repeated.pop()!r}")
    terms = [term for part in components for term in flattener.terms(part)]
    for term, _ in terms:
        if term.form:
            _check_shapes(term, flattener)
    return terms


def _check_shapes(term: Term, flattener: Flattener) -> None:
    """Trace the source-count function once, so that wrong lists fail here."""
    try:
        jax.eval_shape(
            term.population, {name: np.ones(c.shape) for name, c in flattener.coordinates.items()}
        )
    except ValueError as error:
        raise ValueError(f"{term.name}: {error}") from None
