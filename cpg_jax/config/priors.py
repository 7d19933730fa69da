"""Priors from their tables, and a component's templates as a fitted shape."""

import math
from collections.abc import Callable
from functools import cache
from typing import cast

import numpy as np
import numpyro.distributions as dist

from ..inference import priors
from ..model.components import (
    Dependent,
    Interpolated,
    Mixture,
    Parameter,
    Pattern,
    Prior,
    Shape,
)
from ..types import Record
from .schema.components import ComponentTable
from .schema.parts import AxisTable, PriorTable
from .schema.table import Table

_PRIORS: dict[str, Callable[..., dist.Distribution]] = {
    "uniform": priors.uniform,
    "log_uniform": priors.log_uniform,
    "uniform_angle": priors.uniform_angle,
    "normal": lambda *numbers: dist.Normal(*numbers, validate_args=True),
    "log_normal": lambda *numbers: dist.LogNormal(*numbers, validate_args=True),
    "beta": lambda *numbers: dist.Beta(*numbers, validate_args=True),
    "gamma": lambda *numbers: dist.Gamma(*numbers, validate_args=True),
}
# The same without their checks, for numbers that are parameters.
_FAMILIES = _PRIORS | {
    "uniform": dist.Uniform,
    "log_uniform": dist.LogUniform,
    "uniform_angle": priors.UniformAngle,
}


@cache
def _stand_in(template: str) -> Pattern:
    """For a template that is yet to be built. Components that will share one share this."""
    return np.ones(())


def read_prior(given: float | PriorTable) -> Prior:
    if not isinstance(given, PriorTable):
        return given
    ((kind, numbers),) = given.kinds.items()
    with given.blame():
        inner = [own for own in numbers if isinstance(own, PriorTable)]
        if any(own.name is None for own in inner):
            raise ValueError("a prior within another needs a name")
        if inner:
            prior = Dependent(_FAMILIES[kind], *map(read_prior, numbers))
        else:
            prior = _PRIORS[kind](*map(float, cast(list[float], numbers)))
        return prior if given.name is None else Parameter(given.name, prior)


def read_priors(table: Table, *keys: str) -> Record:
    """For each of these keys that is given: a number, a prior, or a list of them."""
    return {
        key: list(map(read_prior, value)) if isinstance(value, list) else read_prior(value)
        for key, value in table.given(*keys).items()
    }


def read_shape(table: ComponentTable, parts: list[Pattern | Shape] | None) -> Pattern | Shape:
    keys = table.given("template", "templates", "in_counts", "normalize", "margin")
    stand_in = _stand_in(repr([table.kind in ("population", "diffuse"), keys]))
    if table.templates is None:
        for key in table.given("weights", "knots", "shape", "axes"):
            raise ValueError(f"{table.name_of(key)} needs a list of templates")
        return parts[0] if parts else stand_in
    others = ["weights"] if table.has("knots") else ["shape"]
    others = ["weights", "knots", "shape"] if table.has("axes") else others
    for key in table.given("template", "response", *others):
        raise ValueError(f"{table.name_of(key)} does not go with these templates: remove it")
    parts = parts or [stand_in for _ in table.templates]
    if table.axes is not None:
        return _on_axes(parts, table.axes)
    if table.knots is not None:
        return Interpolated(parts, table.knots, **read_priors(table, "shape"))
    return Mixture(parts, **read_priors(table, "weights"))


def _on_axes(parts: list[Pattern | Shape], axes: list[AxisTable]) -> Interpolated:
    knots = {axis.name: axis.knots for axis in axes}
    sizes = [len(axis.knots) for axis in axes]
    if len(knots) < len(axes) or not axes:
        raise ValueError("axes needs one or more entries, each with its own name")
    if math.prod(sizes) != len(parts):
        raise ValueError(
            f"axes of {sizes} knots need {math.prod(sizes)} templates, not {len(parts)}"
        )
    nested: list = parts
    for size in sizes[:0:-1]:
        nested = [nested[i : i + size] for i in range(0, len(nested), size)]
    priors = {axis.name: read_prior(axis.shape) for axis in axes if axis.shape is not None}
    return Interpolated(nested, knots, priors)
