"""Other models of the same image: with a population taken out, replaced, or divided in two."""

import copy
import warnings
from collections.abc import Container, Sequence
from dataclasses import replace

import numpy as np
from numpyro.distributions import Distribution

from .. import guards
from ..guards import ModelWarning
from ..inference.priors import uniform
from ..responses.sky_response import SkyResponse
from ..sky.bins import ON_EDGE
from ..types import Floats, Numbers, Values
from . import clumps
from .catalogues import with_terms
from .components import (
    Component,
    Mixture,
    Parameter,
    Pattern,
    Poisson,
    Population,
    Prior,
    Shape,
    SharedFlux,
    leaves_of,
)
from .cubes import templates_of
from .dataset import Dataset
from .derived import is_luminous, populations
from .detections import CatalogueTerm
from .model import Model

_IDLE = "nothing"  # the one parameter of a model that is left with none, as a fit needs one
SHARE = "share of the first half"  # the name of the parameter that the division adds


def without(model: Model, name: str) -> Model:
    """The same model with no population ``name``. Those that shared its flux now have it all."""
    if any(t.name == name and t.catalogue for d in model.posterior.datasets for t in d.terms):
        raise ValueError(f"{name} has detected sources, so there is no model without it to test")
    return _rebuilt(model, [_removed(parts, name) for parts in model._components], name)


def with_equal_sources(model: Model, name: str, n_sources: Prior, flux: Distribution) -> Model:
    """``without``, and then with sources of one flux, on that population's template and with its
    spectrum. Their parameters are ``"<name>.n_sources"`` and ``"<name>.flux"``."""
    changed = []
    for parts in model._components:
        changed.append(_removed(parts, name))
        if (original := _found(parts, name)) is not None:
            new = copy.copy(original)
            own = Parameter(f"{name}.flux", flux)
            quantity = "luminosity" if is_luminous(model, name) else "flux"
            new.form, new.parameters = "single_flux", {"n_sources": n_sources, quantity: own}
            changed[-1].append(new)
    return _rebuilt(model, changed, name)


def with_blank_image(components: Sequence[Component]) -> Model:
    """A model with no counts, on the bins of its components' responses."""
    leaves = leaves_of(guards.list_of("components", components, Component))
    templates = (
        one
        for part in leaves
        if isinstance(part, Population | Poisson)
        for one in templates_of(part)
    )
    if (built := next((one for one in templates if isinstance(one, SkyResponse)), None)) is None:
        raise ValueError("the components need a response from build_response")
    shape = (len(built.band_means),) * bool(
        built.origin.instrument and built.origin.instrument.bands
    ) + built.bins.shape
    with warnings.catch_warnings(category=ModelWarning, action="ignore"):
        model = Model(np.zeros(shape), components, holes="independent")
    require_own_priors(model)
    return model


def require_own_priors(model: Model) -> None:
    """For a model with no image."""
    if model._defaulted:
        raise ValueError(
            f"defaults are scaled from an image: give {model._defaulted[0]} priors and limits"
        )


def with_exposure(model: Model, factor: float) -> Model:
    """The same model, in which every component gives ``factor`` times the counts."""

    new = _rebuilt(model, [_scaled(parts, factor) for parts in model._components])
    return Model.joint([new], parameters=model._extras.parameters)


def _scaled(
    parts: Sequence[Component], factor: float, only: Container[str] | None = None
) -> list[Component]:
    changed = [copy.copy(part) for part in parts]
    for part in changed:
        if only is None or part.name in only:
            part.exposure_factor *= factor
        if isinstance(part, SharedFlux):
            part.components = _scaled(part.components, factor, only)
    return changed


def with_template_errors(model: Model, tested: str, smooth: Model, values: Values) -> Model:
    """The same model, with clumps for the errors of its ``doubtful`` templates, if it has any.

    They follow the light of the ``smooth`` model, which lacks ``tested``, at ``values``.
    """
    changed, datasets = [], model.posterior.datasets
    names = [
        clumps.doubtful(d, own, tested) for d, own in zip(datasets, model._components, strict=True)
    ]
    for i, (own, parts) in enumerate(zip(names, model._components, strict=True)):
        changed.append(_scaled(parts, 1 - clumps.SHARE, own))
        if own:
            label = clumps.NAME + f" {i + 1}" * (len(datasets) > 1)
            changed[-1].append(clumps.clumps_of(smooth.posterior.datasets[i], own, values, label))
    return _rebuilt(model, changed) if any(names) else model


def carried_over(values: Values, old: Model, new: Model) -> Values:
    """The values of those parameters of ``old`` that ``new`` has too, with the same prior."""
    before, after = old.posterior.space.coordinates, new.posterior.space.coordinates
    return {key: values[key] for key in after if str(before.get(key)) == str(after[key])}


def _found(parts: Sequence[Component], name: str) -> Population | None:
    for part in parts:
        if isinstance(part, Population) and part.name == name:
            return part
        if isinstance(part, SharedFlux) and (inner := _found(part.components, name)):
            return inner
    return None


def _removed(parts: Sequence[Component], name: str) -> list[Component]:
    others = (part for part in parts if part.name != name)
    return [
        _shared_without(part, name) if isinstance(part, SharedFlux) else part for part in others
    ]


def _shared_without(shared: SharedFlux, name: str) -> Component:
    members, names = _removed(shared.components, name), [part.name for part in shared.components]
    if len(members) == 1:
        heir, total = copy.copy(members[0]), shared.total_flux
        if total is not None and not isinstance(total, Parameter):
            total = Parameter(
                f"{shared.name}.total_{shared.quantity}", total
            )  # others may share it
        if isinstance(heir, Poisson):
            heir.norm = total
        elif isinstance(heir, SharedFlux):
            heir.total_flux, heir.quantity = total, shared.quantity
        elif isinstance(heir, Population) and total is not None:
            heir.parameters = {**heir.parameters, _key(heir, shared.quantity, "total_"): total}
        return heir
    fractions = shared.fractions
    if fractions is not None and name in names:
        gone = min(names.index(name), len(fractions) - 1)
        fractions = [*fractions[:gone], *fractions[gone + 1 :]]
    smaller = copy.copy(shared)
    smaller.components, smaller.fractions = members, fractions
    return smaller


def _key(population: Population, quantity: str, prefix: str) -> str:
    """A form of the user's own knows only flux."""
    return prefix + ("flux" if callable(population.form) else quantity)


def _rebuilt(model: Model, components: list[list[Component]], name: str = "") -> Model:
    pairs = zip(model.posterior.datasets, components, strict=True)
    try:
        with warnings.catch_warnings(category=ModelWarning, action="ignore"):
            models = [_on_image(dataset, parts, model.flux_unit) for dataset, parts in pairs]
            new = Model.joint(models, extra_terms=model._extras.extra_terms)
    except ValueError as error:
        raise ValueError(
            f"the model cannot do without {name}: {error}" if name else error
        ) from None
    return (
        new if new.parameters else Model.joint([new], parameters=[Parameter(_IDLE, uniform(0, 1))])
    )


def _on_image(dataset: Dataset, parts: list[Component], flux_unit: str) -> Model:
    return Model(
        dataset.image(dataset.fitted, 0),
        parts,
        ~dataset.keeps,
        bins=dataset.bins,
        holes=dataset.remainder or "independent",
        bands=dataset.bands,
        window=dataset.windows or 1,
        method=dataset.arrays.likelihood.method,
        flux_unit=flux_unit,
    )


def divided_model(model: Model, name: str, z: np.ndarray, split: str | Numbers) -> Model:
    """``model`` on its unmasked bins, with the population ``name`` shared between two halves.

    ``split`` is as in ``compare_halves``. At a share of 0.5 the likelihood is the model's own, with
    the population's template held at its shape for z.
    """
    if len(model.posterior.datasets) > 1:
        raise ValueError("compare_halves takes the fit of a single data set")
    guards.known_name("name", name, populations(model))
    (dataset,), values = model.posterior.datasets, model.posterior.space.at(z)
    first = _first_half(dataset, split)[dataset.used]
    weights = next(term for term in dataset.terms if term.name == name).weights(values)
    halves = [dataset.weighted_response(name, np.outer(weights, 2 * h)) for h in (first, ~first)]
    mixture = Mixture(halves, [Parameter(SHARE, uniform(0, 1))])
    parts = with_terms(model._components[0], _halved_catalogues(dataset, name, values))
    components = [_on_unmasked(part, dataset, {name: mixture}, weights) for part in parts]
    method = dataset.arrays.likelihood.method
    with warnings.catch_warnings(category=ModelWarning, action="ignore"):
        return Model(
            dataset.fitted,
            components,
            bands=dataset.bands,
            method=method,
            **model._extras._asdict(),
        )


def share_and_number(divided: Model, name: str, z: np.ndarray) -> tuple[float, float]:
    """The first half's share of a divided population at z, and the N of both."""
    values = divided.posterior.space.at(z)
    return float(values[SHARE]), float(populations(divided)[name].population(values).n_sources)


def _halved_catalogues(dataset: Dataset, name: str, values: Values) -> dict[str, CatalogueTerm]:
    """A catalogue's sources are not divided, so each half has the whole template's share."""
    term = next(term for term in dataset.terms if term.name == name)
    if (old := term.catalogue) is None:
        return {}
    share = np.full(2, term.weights(values) @ old.shares[name])
    return dict.fromkeys(old.shares, replace(old, shares={**old.shares, name: share}))


def _on_unmasked(
    part: Component, dataset: Dataset, new_templates: dict[str, Shape], weights: Floats
) -> Component:
    """A copy of the component whose templates have only the unmasked bins. ``weights`` are those
    of the templates that the new ones replace."""
    part = copy.copy(part)
    part.is_cut_down = True
    if isinstance(part, SharedFlux):
        part.components = [
            _on_unmasked(c, dataset, new_templates, weights) for c in part.components
        ]
    elif isinstance(part, Poisson):
        part.template = _like(part.template, dataset.unmasked_templates(part.name))
        part.exposure = None
        if part.field:
            part.field = copy.copy(part.field)
            part.field.laid_out = dataset.supports[part.name].arrays
    elif isinstance(part, Population):
        own = _like(part.template, dataset.unmasked_responses(part.name))
        part.template = new_templates.get(part.name, own)
        if part.name in new_templates and part.per_deg2 is not None:
            part.per_deg2 = np.full(2, weights @ part.per_deg2)
    return part


def _like(original: object, templates: Sequence[Pattern]) -> Pattern | Shape:
    """The templates, in the same ``Mixture`` or ``Interpolated`` if the original is one."""
    if not isinstance(original, Shape):
        return templates[0]
    shape = copy.copy(original)
    shape.templates = tuple(templates)
    return shape


def _first_half(dataset: Dataset, split: str | Numbers) -> np.ndarray:
    if isinstance(split, str):
        axis = "xy".index(guards.one_of("split", split, ["x", "y"]))
        if dataset.bins is None:
            place = np.indices(np.atleast_2d(dataset.counts).shape)[1 - axis].ravel()
        else:
            place = dataset.bins.centers[axis].ravel()
            if axis == 0 and dataset.bins.frame != "flat":  # about the region's own middle
                turn = np.exp(1j * np.radians(place))
                place = np.angle(turn / turn[dataset.used].mean())
        first = place > np.median(place[dataset.used]) + ON_EDGE  # keeps a row or ring whole
    else:
        first = dataset.shaped("split", guards.as_mask("split", split)).ravel()
    if np.ptp(first[dataset.used].astype(int)) == 0:
        raise ValueError(
            "split leaves one half empty: give a map of booleans that divides the bins"
        )
    return first
