"""A model in which one population has a separate N in each of two parts of the image."""

import copy
import warnings
from collections.abc import Sequence

import numpy as np

from ..guards import ModelWarning
from ..likelihood.response import Response
from ..types import Values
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
from .model import Model
from .priors import uniform

SHARE = "share of the first half"  # the name of the parameter that the division adds


def divided_model(model: Model, name: str, values: Values, first: np.ndarray) -> Model:
    """``model`` on its unmasked bins, with the population ``name`` shared between two halves.

    ``first`` is true for the unmasked bins of the first half. At a share of 0.5 the likelihood is
    the model's own, with the population's template held at its shape for ``values``.
    """
    (dataset,) = model.posterior.datasets
    whole = _response_at(dataset, name, values)
    halves = [Response(whole.eps, 2 * whole.mu * half[:, None]) for half in (first, ~first)]
    mixture = Mixture(halves, [Parameter(SHARE, uniform(0, 1))])
    components = [_on_unmasked(part, dataset, {name: mixture}) for part in model._components[0]]
    with warnings.catch_warnings(category=ModelWarning, action="ignore"):
        return Model(dataset.observed, components, method=dataset.arrays.likelihood.method)


def _response_at(dataset: Dataset, name: str, values: Values) -> Response:
    """A population's responses side by side, each times its weight."""
    term = next(term for term in dataset.terms if term.name == name)
    parts, weights = dataset.unmasked_responses(name), np.asarray(term.weights(values))
    weighted = [weight * np.asarray(part.mu) for part, weight in zip(parts, weights, strict=True)]
    return Response(np.hstack([part.eps for part in parts]), np.hstack(weighted))


def _on_unmasked(part: Component, dataset: Dataset, new_templates: dict[str, Shape]) -> Component:
    """A copy of the component whose templates have only the unmasked bins."""
    part = copy.copy(part)
    if isinstance(part, SharedFlux):
        part.components = [_on_unmasked(c, dataset, new_templates) for c in part.components]
    elif isinstance(part, Poisson):
        part.template, part.exposure = _like(part.template, list(dataset.means[part.name])), None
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
