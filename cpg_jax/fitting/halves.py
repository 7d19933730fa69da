"""The paper's diagnostic for a wrong template: a separate N for each half of the image."""

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks as checks
from ..likelihood.response import Response
from ..model.components import Component, Mixture, Parameter, Poisson, SharedFlux
from ..model.dataset import Dataset
from ..model.derived import populations
from ..model.model import Model, ModelWarning
from ..model.priors import uniform
from ..sky.bins import ON_EDGE
from . import godambe
from .calibrate import simulate_images
from .optimize import minimize, objective, prior_scales
from .result import Result

_SHARE = "share of the first half"


@dataclass(frozen=True)
class Halves:
    """A population's N as each half of the image would have it.

    Attributes:
        n_sources: the whole population's N, judged from the first half and from the second.
        ratio: the first over the second, which should be near one.
        sigma: how many standard deviations the halves are apart. Beyond 3, doubt the template.
    """

    n_sources: tuple[float, float]
    ratio: float
    sigma: float


def compare_halves(
    result: Result, name: str, split: Any = "y", simulations: int = 200, *, progress: bool = True
) -> Halves:
    """Refit with a separate N for the population ``name`` in each half of the image.

    Args:
        split: ``"y"`` or ``"x"`` cuts at the median of the unmasked bins' coordinate, with the
            upper half first. A map of booleans marks the first half itself.
        simulations: for the error, which allows for correlated bins if the instrument is known.
    """
    model = result._model
    if len(model._datasets) > 1:
        raise ValueError("compare_halves takes the fit of a single data set")
    term = populations(model)[checks.known_name("name", name, populations(model))]
    dataset, values = model._datasets[0], model._density.physical(result._center)
    parts = zip(dataset.templates[name], np.asarray(term.weights(values)), strict=True)
    eps, mu = map(
        np.hstack,
        zip(*((r.eps, w * np.asarray(r._take(dataset.used).mu)) for r, w in parts), strict=True),
    )
    first = _first_half(dataset, split)[dataset.used, None]
    halves = [Response(eps, 2 * mu * half) for half in (first, ~first)]
    mixture = Mixture(halves, [Parameter(_SHARE, uniform(0, 1))])
    with warnings.catch_warnings(category=ModelWarning, action="ignore"):
        components = [_unmasked(part, dataset, name, mixture) for part in model._components[0]]
        divided = Model(dataset.observed, components, method=dataset.arrays.likelihood.method)

    fitted = dict(zip(model.parameters, result._center, strict=True))
    even = np.array([fitted.get(parameter, 0.0) for parameter in divided.parameters])
    at_fit = np.tile(
        result._center, (checks.whole_number("simulations", simulations, 12 + 2 * even.size), 1)
    )
    images = simulate_images(model, at_fit, result.info["seed"], progress)
    information = godambe.information(
        divided, divided._density.expansion(even, 1.0), images, progress
    )
    sandwich = godambe.Sandwich(*information, np.diag(prior_scales(divided) ** -2.0))
    before, after = sandwich.before(), sandwich.after

    # The likelihood ratio, scaled by the inflation, holds up better than an error bar far from 1.
    function, i = objective(divided, in_z=True), divided.parameters.index(_SHARE)
    peak, depth = minimize(function, even, np.linalg.cholesky(before))
    _, even_depth = minimize(
        function, even, np.delete(np.diag(np.sqrt(np.diag(before))), i, axis=1)
    )
    sigma = np.sqrt(2 * max(even_depth - depth, 0) * before[i, i] / after[i, i])
    values = divided._density.physical(peak)
    share, number = (
        float(values[_SHARE]),
        float(populations(divided)[name].population(values).n_sources),
    )
    return Halves((2 * share * number, 2 * (1 - share) * number), share / (1 - share), float(sigma))


def _first_half(dataset: Dataset, split: Any) -> np.ndarray:
    if isinstance(split, str):
        axis = "xy".index(checks.one_of("split", split, ["x", "y"]))
        if dataset.bins is None:
            place = np.indices(np.atleast_2d(dataset.counts).shape)[1 - axis].ravel()
        else:
            place = dataset.bins.centers[axis].ravel()
            if axis == 0 and dataset.bins.frame != "flat":  # about the region's own middle
                turn = np.exp(1j * np.radians(place))
                place = np.angle(turn / turn[dataset.used].mean())
        first = place > np.median(place[dataset.used]) + ON_EDGE  # keeps a row or ring whole
    else:
        first = dataset._shaped("split", checks.as_mask("split", split)).ravel()
    if np.ptp(first[dataset.used].astype(int)) == 0:
        raise ValueError(
            "split leaves one half empty: give a map of booleans that divides the bins"
        )
    return first


def _unmasked(part: Component, dataset: Dataset, name: str, template: Mixture) -> Component:
    """The component on the unmasked bins alone, with ``template`` for the one called ``name``."""
    new: Any = copy.copy(part)
    if isinstance(part, SharedFlux):
        new.components = [_unmasked(child, dataset, name, template) for child in part.components]
        return new
    if isinstance(part, Poisson):
        parts, new.exposure = list(dataset.means[part.name]), None
    else:
        parts = [response._take(dataset.used) for response in dataset.templates[part.name]]
    if len(parts) > 1:
        new.template = copy.copy(new.template)
        new.template.templates = tuple(parts)
    if part.name == name or len(parts) == 1:
        new.template = template if part.name == name else parts[0]
    return new
