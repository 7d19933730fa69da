"""Priors from their tables."""

from collections.abc import Callable

import numpyro.distributions as dist

from ..model import priors
from ..model.components import (
    Parameter,
    Prior,
)
from ..types import Record
from .schema.parts import PriorTable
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


def read_prior(given: float | PriorTable) -> Prior:
    if not isinstance(given, PriorTable):
        return given
    ((kind, numbers),) = given.kinds.items()
    with given.blame():
        prior = _PRIORS[kind](*map(float, numbers))
        return prior if given.name is None else Parameter(given.name, prior)


def read_priors(table: Table, *keys: str) -> Record:
    """For each of these keys that is given: a number, a prior, or a list of them."""
    return {
        key: list(map(read_prior, value)) if isinstance(value, list) else read_prior(value)
        for key, value in table.given(*keys).items()
    }
