"""A model in which one population has a separate N in each of two parts of the image."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..guards import ModelWarning
from ..types import Values
from .catalogues import with_terms
from .components import (
    Component,
    Mixture,
    Parameter,
    Pattern,
    Poisson,
    Population,
    Shape,
    SharedFlux,
)
from .dataset import Dataset
from .detections import CatalogueTerm
from .model import Model
from .priors import uniform

SHARE = "share of the first half"  # the name of the parameter that the division adds


def divided_model(model: Model, name: str, values: Values, first: np.ndarray) -> Model:
    """``model`` on its unmasked bins, with the population ``name`` shared between two halves.

    ``first`` is true for the unmasked bins of the first half. At a share of 0.5 the likelihood is
    the model's own, with the population's template held at its shape for ``values``.
    """
    (dataset,) = model.posterior.datasets
    weights = next(term for term in dataset.terms if term.name == name).weights(values)
    halves = [dataset.weighted_response(name, np.outer(weights, 2 * h)) for h in (first, ~first)]
    mixture = Mixture(halves, [Parameter(SHARE, uniform(0, 1))])
    parts = with_terms(model._components[0], _halved_catalogues(dataset, name, values))
    components = [_on_unmasked(part, dataset, {name: mixture}) for part in parts]
    method = dataset.arrays.likelihood.method
    with warnings.catch_warnings(category=ModelWarning, action="ignore"):
        return Model(dataset.fitted, components, bands=dataset.bands, method=method)


def _halved_catalogues(dataset: Dataset, name: str, values: Values) -> dict[str, CatalogueTerm]:
    """A catalogue's sources are not divided, so each half has the whole template's share."""
    term = next(term for term in dataset.terms if term.name == name)
    if (old := term.catalogue) is None:
        return {}
    share = np.full(2, term.weights(values) @ old.shares[name])
    return dict.fromkeys(old.shares, replace(old, shares={**old.shares, name: share}))


def _on_unmasked(part: Component, dataset: Dataset, new_templates: dict[str, Shape]) -> Component:
    """A copy of the component whose templates have only the unmasked bins."""
    part = copy.copy(part)
    if isinstance(part, SharedFlux):
        part.components = [_on_unmasked(c, dataset, new_templates) for c in part.components]
    elif isinstance(part, Poisson):
        part.template = _like(part.template, dataset.unmasked_templates(part.name))
        part.exposure = None
        if part.field:
            part.field = copy.copy(part.field)
            part.field.laid_out = dataset.supports[part.name].arrays
    elif isinstance(part, Population):
        own = _like(part.template, dataset.unmasked_responses(part.name))
        part.template = new_templates.get(part.name, own)
    return part


def _like(original: object, templates: Sequence[Pattern]) -> Pattern | Shape:
    """The templates, in the same ``Mixture`` or ``Interpolated`` if the original is one."""
    if not isinstance(original, Shape):
        return templates[0]
    shape = copy.copy(original)
    shape.templates = tuple(templates)
    return shape
