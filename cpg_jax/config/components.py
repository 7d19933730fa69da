"""The [components] tables."""

from typing import Any

import numpyro.distributions as dist

from .._checks import suggestion
from ..model import priors
from ..model.components import (
    Component,
    Interpolated,
    Mixture,
    Parameter,
    Poisson,
    Population,
    SharedFlux,
)
from ..model.forms import FORMS
from .section import Section
from .templates import SKY_KEYS, Log, Pending, Templates

_PRIORS: dict[str, Any] = {
    "uniform": priors.uniform,
    "log_uniform": priors.log_uniform,
    "uniform_angle": priors.uniform_angle,
    "normal": lambda *numbers: dist.Normal(*numbers, validate_args=True),
    "log_normal": lambda *numbers: dist.LogNormal(*numbers, validate_args=True),
    "beta": lambda *numbers: dist.Beta(*numbers, validate_args=True),
    "gamma": lambda *numbers: dist.Gamma(*numbers, validate_args=True),
}
_SOURCE_KEYS = list(
    dict.fromkeys(k for variants in FORMS.values() for keys, _ in variants for k in keys)
)
_TEMPLATE_KEYS = ["template", "templates", "weights", "knots", "shape"]
_KEYS = {
    "population": ["form", "response", *_TEMPLATE_KEYS, *SKY_KEYS, *_SOURCE_KEYS],
    "poisson": ["norm", *_TEMPLATE_KEYS],
    "diffuse": ["norm", *_TEMPLATE_KEYS, *SKY_KEYS],
    "background": ["norm"],
    "shared_flux": ["components", "total_flux", "fractions"],
}


def read_prior(section: Section, key: str) -> Any:
    """None, a number, a prior such as {uniform = [0, 2]}, or a list of them."""
    given = section.get(key, default=None)
    if isinstance(given, list):
        return [read_prior(*entry) for entry in section.each(key)]
    if not isinstance(given, dict):
        return section.get(key, float, None)
    table = section.table(key).allow([*_PRIORS, "name"])
    kinds = [kind for kind in table.values if kind != "name"]
    numbers = table.get(kinds[0], list) if len(kinds) == 1 else []
    if len(numbers) != 2 or not all(type(number) in (int, float) for number in numbers):
        raise ValueError(
            f"{table.name} must be one prior with two numbers, like {{uniform = [0, 2]}}"
        )
    with table.blame():
        prior = _PRIORS[kinds[0]](*map(float, numbers))
        return Parameter(table.get("name", str), prior) if "name" in table else prior


class Components:
    """The components, first without their templates so that they can be checked quickly."""

    def __init__(self, section: Section) -> None:
        self._sections = {name: section.table(name) for name in section.values}
        if not self._sections:
            raise ValueError("the config has no components: add a table like [components.sources]")
        members: list[str] = []
        for table in self._sections.values():
            if "kind" not in table:
                table.allow(["kind", *sum(_KEYS.values(), [])])
            table.allow(["kind", *_KEYS[table.choice("kind", _KEYS)]])
            for member in table.get("components", list, []):
                if not isinstance(member, str) or member not in self._sections:
                    hint = suggestion(member, self._sections)
                    raise ValueError(f"{table.label('components')} names {member!r}. {hint}")
                if member in members:
                    raise ValueError(f"{table.label('components')}: {member} shares a flux already")
                members.append(member)
        self._roots = [name for name in self._sections if name not in members]
        self._pending: dict[str, list[Pending]] = {}
        reached = list(self._roots)
        for name in reached:
            reached += self._sections[name].get("components", list, [])
        if looped := set(self._sections) - set(reached):
            raise ValueError(f"components.{min(looped)} is in a shared flux that contains itself")
        for name in members:
            if self._sections[name].get("kind") in ("poisson", "background"):
                raise ValueError(
                    f'components.{name} is in counts and cannot share a flux: use kind = "diffuse"'
                )

    def read_templates(self, templates: Templates) -> None:
        """Read and check every template's files."""
        for name, table in self._sections.items():
            kind = table.get("kind")
            if kind == "background":
                self._pending[name] = [lambda *_: templates.background()]
            elif "response" in table:
                self._pending[name] = [templates.stored_response(table)]
            elif kind != "shared_flux":
                places = table.each("templates") if "templates" in table else [(table, "template")]
                method = "auto" if kind == "diffuse" else None
                self._pending[name] = [
                    _ready(templates.counts_map(section, key))
                    if kind == "poisson"
                    else templates.response(table, section, key, method)
                    for section, key in places
                ]

    def built_templates(self, log: Log, progress: bool) -> dict[str, list[Any]]:
        return {
            name: [make(log, progress) for make in parts] for name, parts in self._pending.items()
        }

    def assemble(self, built: dict[str, list[Any]], exposure: Any = None) -> list[Component]:
        """The components, with None for any template that is not in ``built``."""
        return [self._component(name, built, exposure) for name in self._roots]

    def _component(self, name: str, built: dict[str, list[Any]], exposure: Any) -> Component:
        table = self._sections[name]
        kind = table.get("kind")
        with table.blame():
            if kind == "shared_flux":
                members = [
                    self._component(m, built, exposure) for m in table.get("components", list)
                ]
                return SharedFlux(
                    name, members, *(read_prior(table, k) for k in ("total_flux", "fractions"))
                )
            template = _shape(table, built.get(name))
            if kind != "population":
                return Poisson(
                    name,
                    template,
                    read_prior(table, "norm"),
                    exposure if kind == "poisson" else None,
                )
            parameters = {key: read_prior(table, key) for key in _SOURCE_KEYS if key in table}
            return Population(
                name, template, table.choice("form", FORMS, "broken_power_law"), **parameters
            )


def _ready(values: Any) -> Pending:
    return lambda log, progress: values


def _shape(table: Section, parts: list[Any] | None) -> Any:
    if "templates" not in table:
        for key in {"weights", "knots", "shape"} & set(table.values):
            raise ValueError(f"{table.label(key)} needs a list of templates")
        return parts[0] if parts else None
    used = "weights" if "knots" in table else "shape"
    for key in {"template", "response", used} & set(table.values):
        raise ValueError(f"{table.label(key)} does not go with these templates: remove it")
    parts = parts or [None] * len(table.get("templates", list))
    if "knots" in table:
        return Interpolated(parts, table.get("knots", list), read_prior(table, "shape"))
    return Mixture(parts, read_prior(table, "weights"))
