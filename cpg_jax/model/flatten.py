"""From a user's nested components to a list of terms and of free parameters."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist

from ..energy.band import STEEPEST
from ..energy.models import WIDEST_SCATTER, FreeSpectrum, PowerLawSpectrum
from ..inference.coordinate import entry_name
from ..inference.priors import Share, uniform
from ..likelihood.colours import SpectralModel
from ..types import Floats
from .colouring import Colouring
from .components import (
    Component,
    Dependent,
    Interpolated,
    Mixture,
    Parameter,
    Poisson,
    Population,
    SharedFlux,
    Weighted,
)
from .fields import FunctionField, SmoothField, SourceFactors, TemplateField
from .forms import LISTS, MAY_BE_ZERO, choose_form, domain, in_flux, is_built_in, with_defaults
from .modulation import Catalogued, Formula, Modulation, Smooth, Support
from .parameters import Parameters
from .slots import Argument, Slot
from .terms import Factor, Hat, Product, Term, Weight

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


class Flattener(Parameters):
    """Walks components, and collects their parameters."""

    def __init__(self, n_bands: int | None = None) -> None:
        super().__init__()
        self.n_bands = n_bands  # of the data set in hand, if it has any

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
            is_outermost = not flux
            flux = self._flux(f"{name}.total_{part.quantity}", part.total_flux, flux)
            shares = self._fractions(f"{name}.fraction", part.fractions, len(part.components))
            members = []
            for child, share in zip(part.components, shares, strict=True):
                members += self.terms(child, flux + share, root)
            for term, _ in members if is_outermost else ():
                term.quantities.add(part.quantity)
            return members
        if isinstance(part, Poisson):
            term = Term(name, root, None, {}, self._flux(f"{name}.norm", part.norm, flux))
            term.modulation = self._modulation(name, part.field) if part.field else None
            term.from_sky = part.from_sky
        else:
            assert isinstance(part, Population)
            term = self.populations[name] = self._population(part, flux, root)
        term.exposure, term.per_deg2 = part.exposure_factor, part.per_deg2
        if part.area_scale is not None:
            term.gain = self.slot("area_scale", part.area_scale, (0, np.inf), edges=False)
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
                name = given.name if isinstance(given, Parameter) else claimed(key)
                slot = self.slot(name, uniform(*limits) if given is None else given, limits)
                axes.append([Hat(slot, tuple(knots), i) for i in range(len(knots))])
            outer = [Weight(hats=hats) for hats in itertools.product(*axes)]
        elif isinstance(shape, Weighted):
            outer = []
            for i, own in enumerate(shape.weights, start=1):
                outer.append(Weight((Factor(self.slot(f"{owner}.weight_{i}", own, (0, np.inf))),)))
                self.computed.pop(f"{owner}.weight_{i}", None)  # as it is no result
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
        slots = {key: self._argument(owner, field.function, key, own) for key, own in given}
        pair = field.scaled_vector and [str(slots[key]) for key in field.scaled_vector]
        return Formula(field.function, slots, smooth=Smooth(*pair) if pair else None)

    def add_coefficients(self, terms: Sequence[Term], supports: Mapping[str, Support]) -> None:
        """Add the smooth fields' coefficients, whose number is known once they lie on an image."""
        for term in terms:
            if isinstance(term.modulation, Smooth):
                prior = dist.Normal(0.0, 1.0).expand([len(supports[term.name].arrays[0])])
                self.slot(term.modulation.coefficients, prior, (-np.inf, np.inf), vector=True)

    def _population(self, part: Population, flux: Product, root: str) -> Term:
        name = part.name
        own = {key if callable(part.form) else in_flux(key): key for key in part.parameters}
        if len(own) < len(part.parameters):
            raise ValueError(f"{name} has a parameter both as a flux and as a luminosity")
        given: dict[str, object] = {key: part.parameters[called] for key, called in own.items()}
        if flux:
            given.setdefault("total_flux", None)
        given = with_defaults(name, part.form, given)
        form = part.form if callable(part.form) else choose_form(name, part.form, given)
        arguments = {
            key: self._argument(name, form, key, value, own.get(key, key))
            for key, value in given.items()
            if key != "total_flux"
        }
        if "total_flux" in given:
            flux = self._flux(
                f"{name}.{own.get('total_flux', 'total_flux')}", given["total_flux"], flux
            )
        term = Term(name, root, form, arguments, flux)
        if not callable(part.form):
            term.quantities = {
                w for w in ("flux", "luminosity") for key in own.values() if w in key
            }
            term.quantities |= {"flux"} if "pivot" in own else set()
        return term

    def _argument(
        self, owner: str, form: object, key: str, given: object, called: str = ""
    ) -> Argument:
        """One slot; or for a list, one for each item, named ``index_1``, ``index_2`` and so on."""
        name, limits = f"{owner}.{called or key}", partial(domain, form, key)
        prior = given.prior if isinstance(given, Parameter) else given
        may_be_vector = isinstance(prior, Dependent) or (
            isinstance(prior, dist.Distribution) and prior.shape()
        )
        if may_be_vector and not is_built_in(form):
            return self.slot(name, given, limits(), vector=True)
        if key not in LISTS and not isinstance(given, list | tuple):
            if isinstance(given, Floats) and given.ndim == 1 and not is_built_in(form):
                pairs = ((entry_name(name, (i,)), value) for i, value in enumerate(given))
                return tuple(self.slot(*pair, limits()) for pair in pairs)
            return self.slot(name, given, limits(), key in MAY_BE_ZERO or not is_built_in(form))
        is_list = isinstance(given, list | tuple) or np.asarray(given).ndim
        items = list(given) if is_list and isinstance(given, Iterable) else [given]
        stem = f"{owner}.{LISTS[key]}" if key in LISTS else name
        return [
            self.slot(f"{stem}_{i + 1}", item, limits(i, len(items)), edges=False)
            for i, item in enumerate(items)
        ]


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
