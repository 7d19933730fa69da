"""A model with one population taken out, or with other sources in its place."""

import copy
import warnings
from collections.abc import Sequence

from ..guards import ModelWarning
from ..types import Values
from .components import Component, Parameter, Poisson, Population, Prior, SharedFlux
from .coordinate import Coordinate
from .dataset import Dataset
from .model import Model
from .posterior import Posterior
from .priors import uniform
from .space import ParameterSpace

_IDLE = "nothing"  # the one parameter of a model that is left with none, as a fit needs one


def without(model: Model, name: str) -> Model:
    """The same model with no population ``name``. Those that shared its flux now have it all."""
    if any(t.name == name and t.catalogue for d in model.posterior.datasets for t in d.terms):
        raise ValueError(f"{name} has detected sources, so there is no model without it to test")
    return _rebuilt(model, [_removed(parts, name) for parts in model._components], name)


def with_equal_sources(model: Model, name: str, n_sources: Prior, flux: Prior) -> Model:
    """``without``, and then with sources of one flux, on that population's template and with its
    spectrum. Their parameters are ``"<name>.n_sources"`` and ``"<name>.flux"``."""
    changed = []
    for parts in model._components:
        changed.append(_removed(parts, name))
        if (original := _found(parts, name)) is not None:
            new = copy.copy(original)
            new.form, new.parameters = "single_flux", {"n_sources": n_sources, "flux": flux}
            changed[-1].append(new)
    return _rebuilt(model, changed, name)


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
            total = Parameter(f"{shared.name}.total_flux", total)  # which other models may share
        if isinstance(heir, Poisson):
            heir.norm = total
        elif isinstance(heir, SharedFlux):
            heir.total_flux = total
        elif isinstance(heir, Population) and total is not None:
            heir.parameters = {**heir.parameters, "total_flux": total}
        return heir
    fractions = shared.fractions
    if fractions is not None and name in names:
        gone = min(names.index(name), len(fractions) - 1)
        fractions = [*fractions[:gone], *fractions[gone + 1 :]]
    return SharedFlux(shared.name, members, shared.total_flux, fractions)


def _rebuilt(model: Model, components: list[list[Component]], name: str) -> Model:
    pairs = zip(model.posterior.datasets, components, strict=True)
    try:
        with warnings.catch_warnings(category=ModelWarning, action="ignore"):
            models = [_on_image(dataset, parts, model.flux_unit) for dataset, parts in pairs]
            new = models[0] if len(models) == 1 else Model.joint(models)
    except ValueError as error:
        raise ValueError(f"the model cannot do without {name}: {error}") from None
    if not new.parameters:
        space = ParameterSpace([Coordinate(_IDLE, uniform(0, 1))])
        new._posterior = Posterior(space, new.posterior.datasets)
    return new


def _on_image(dataset: Dataset, parts: list[Component], flux_unit: str) -> Model:
    return Model(
        dataset.image(dataset.fitted, 0),
        parts,
        ~dataset.keeps,
        bins=dataset.bins,
        holes=dataset.remainder or "independent",
        bands=dataset.bands,
        method=dataset.arrays.likelihood.method,
        flux_unit=flux_unit,
    )
