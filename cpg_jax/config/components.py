"""The [components] tables."""

from collections.abc import Callable
from typing import cast

import numpy as np
import numpyro.distributions as dist

from ..energy.models import FixedSpectrum, FreeSpectrum, PowerLawSpectrum
from ..files.spectra import read_spectrum
from ..guards import suggestion
from ..likelihood.colours import SpectralModel
from ..likelihood.response import Response
from ..model import priors
from ..model.components import (
    Component,
    Interpolated,
    Mixture,
    Parameter,
    Pattern,
    Poisson,
    Population,
    Prior,
    Shape,
    SharedFlux,
)
from ..sky.maps import SkyMap
from ..types import Record
from .poisson import Log, Pending, counts_maps, folded, intensity_in
from .schema.components import SOURCE_KEYS, ComponentTable, PriorTable, SpectrumTable
from .schema.table import Entry, Table
from .sky import Sky
from .templates import Templates

_STAND_IN = 1.0  # for a template that is yet to be built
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


def _priors(table: Table, *keys: str) -> Record:
    """For each of these keys that is given: a number, a prior, or a list of them."""
    return {
        key: list(map(read_prior, value)) if isinstance(value, list) else read_prior(value)
        for key, value in table.given(*keys).items()
    }


def _spectrum(table: SpectrumTable) -> SpectralModel:
    if table.kind == "table":
        return FixedSpectrum(read_spectrum(table.entry("file").path, table.unit))
    if table.kind == "power_law":
        table.require("photon_index")
    given = table.given("absorption", "cutoff", "points", "shares")
    given |= _priors(table, "photon_index", "scatter", "fractions")
    with table.blame():
        return (PowerLawSpectrum if table.kind == "power_law" else FreeSpectrum)(**given)


def _outermost(tables: dict[str, ComponentTable]) -> list[str]:
    """The components that are in no shared flux, after checking those that are."""
    members: list[str] = []
    for table in tables.values():
        for member in table.components or []:
            if not isinstance(member, str) or member not in tables:
                hint = suggestion(member, tables)
                raise ValueError(f"{table.name_of('components')} names {member!r}. {hint}")
            if member in members:
                raise ValueError(f"{table.name_of('components')}: {member} shares a flux already")
            members.append(member)
    roots = [name for name in tables if name not in members]
    reached = list(roots)
    for name in reached:
        reached += tables[name].components or []
    if looped := set(tables) - set(reached):
        raise ValueError(f"components.{min(looped)} is in a shared flux that contains itself")
    for name in members:
        if tables[name].kind in ("poisson", "background"):
            raise ValueError(
                f'components.{name} is in counts and cannot share a flux: use kind = "diffuse"'
            )
    return roots


class Components:
    """The components, first without their templates so that they can be checked quickly."""

    def __init__(self, tables: dict[str, ComponentTable]) -> None:
        if not tables:
            raise ValueError("the config has no components: add a table like [components.sources]")
        self._tables, self._roots = tables, _outermost(tables)
        self._pending: dict[str, list[Pending]] = {}
        self._models: set[str] = set()  # the components that are diffuse models

    def read_templates(self, templates: Templates) -> None:
        """Read and check every template's files."""
        for name, table in self._tables.items():
            if table.kind == "background":
                if templates.sky.bands:
                    table.require("spectrum")
                self._pending[name] = [lambda *_: templates.background()]
            elif table.has("response"):
                self._pending[name] = [templates.stored_response(table)]
            elif table.kind != "shared_flux":
                by_slice = [_entries(part.root.components[name]) for part in templates.sky.slices]
                if len(set(map(len, by_slice))) > 1:
                    raise ValueError(f"{table.name_of('templates')} must have as many in each band")
                self._pending[name] = [
                    self._template(name, list(entries), templates)
                    for entries in zip(*by_slice, strict=True)
                ]

    @property
    def need_the_counts(self) -> bool:
        """Whether a template is made from them."""
        tables = [table for table in self._tables.values() if table.given("template", "templates")]
        return any(entry.says("scrambled") for table in tables for entry in _entries(table))

    def _template(self, name: str, entries: list[Entry], templates: Templates) -> Pending:
        """From its entry in each slice.

        A diffuse model has a flux of its own, so in either kind its norm is a factor on that.
        """
        table, sky, entry = self._tables[name], templates.sky, entries[0]
        is_smooth = table.kind != "population"
        cubes = [cube for e in entries if is_smooth and (cube := intensity_in(e, sky.data))]
        if len(cubes) < len(entries):
            if table.kind == "poisson" and not cubes:
                return _ready(counts_maps(entries, sky), table, sky)
            if len({repr(e.value) for e in entries}) > 1:
                raise ValueError(
                    f"{entry.label} may differ by band only if all are maps of counts, with kind = "
                    '"poisson", or all are diffuse models'
                )
            return templates.response(table, entry, "auto" if is_smooth else None)
        if name not in self._roots:
            raise ValueError(f"{entry.label} is a diffuse model, and cannot share a flux")
        if table.in_counts or table.has("margin") or (table.has("normalize") and table.normalize):
            raise ValueError(
                f"{entry.label} is a diffuse model, whose norm is a factor on it: remove "
                "in_counts, margin and normalize"
            )
        self._models.add(name)
        return folded(cubes, entry.label, sky, templates.accuracy)

    def built_templates(self, log: Log, progress: bool) -> dict[str, list[Pattern]]:
        return {
            name: [make(log, progress) for make in parts] for name, parts in self._pending.items()
        }

    def assemble(
        self, built: dict[str, list[Pattern]], exposure: np.ndarray | None = None
    ) -> list[Component]:
        """The components, with a stand-in for any template that is not in ``built``."""
        return [self._component(name, built, exposure) for name in self._roots]

    def _component(
        self, name: str, built: dict[str, list[Pattern]], exposure: np.ndarray | None
    ) -> Component:
        table = self._tables[name]
        with table.blame():
            if table.kind == "shared_flux":
                table.require("components")
                members = [self._component(m, built, exposure) for m in table.components or []]
                return SharedFlux(name, members, **_priors(table, "total_flux", "fractions"))
            template = _shape(table, built.get(name))
            spectrum = None if table.spectrum is None else _spectrum(table.spectrum)
            if table.kind == "population":
                response = cast(Response | Shape, template)  # Model checks that it is
                return Population(
                    name, response, table.form, spectrum=spectrum, **_priors(table, *SOURCE_KEYS)
                )
            exposure = exposure if table.kind == "poisson" or name in self._models else None
            return Poisson(
                name, template, exposure=exposure, spectrum=spectrum, **_priors(table, "norm")
            )


def _entries(table: ComponentTable) -> list[Entry]:
    return table.entries("templates") if table.has("templates") else [table.entry("template")]


def _ready(values: np.ndarray, table: ComponentTable, sky: Sky) -> Pending:
    if sky.bands and len(sky.bands) > 1 and values.shape == sky.data.bins.shape:
        table.require("spectrum")
        return lambda log, progress: SkyMap(values, sky.data.bins)
    return lambda log, progress: values


def _shape(table: ComponentTable, parts: list[Pattern] | None) -> Pattern | Shape:
    if table.templates is None:
        for key in table.given("weights", "knots", "shape"):
            raise ValueError(f"{table.name_of(key)} needs a list of templates")
        return parts[0] if parts else _STAND_IN
    for key in table.given("template", "response", "weights" if table.has("knots") else "shape"):
        raise ValueError(f"{table.name_of(key)} does not go with these templates: remove it")
    parts = parts or [_STAND_IN for _ in table.templates]
    if table.knots is not None:
        return Interpolated(parts, table.knots, **_priors(table, "shape"))
    return Mixture(parts, **_priors(table, "weights"))
