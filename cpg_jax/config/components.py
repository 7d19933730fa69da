"""The [components] tables."""

from collections.abc import Callable
from typing import cast

import numpy as np

from ..energy.models import FixedSpectrum, FreeSpectrum, PowerLawSpectrum
from ..files.spectra import read_spectrum
from ..guards import suggestion
from ..likelihood.colours import SpectralModel
from ..likelihood.response import Response
from ..model.components import (
    Component,
    Pattern,
    Poisson,
    Population,
    Shape,
    SharedFlux,
)
from ..model.detections import Detections
from ..model.fields import GaussianField, HarmonicField, SmoothField
from ..model.known import KnownSources
from ..sky.maps import SkyMap
from .poisson import Log, Pending, counts_maps, folded, intensity_in
from .priors import read_prior, read_priors, read_shape
from .schema.components import SOURCE_KEYS, ComponentTable
from .schema.parts import FieldTable, SpectrumTable
from .schema.table import Entry
from .sky import Sky
from .templates import Templates


def _spectrum(table: SpectrumTable) -> SpectralModel:
    if table.kind == "table":
        return FixedSpectrum(read_spectrum(table.entry("file").path, table.unit))
    if table.kind == "power_law":
        table.require("photon_index")
    given = table.given("absorption", "cutoff", "points", "shares")
    given |= read_priors(table, "photon_index", "scatter", "fractions")
    with table.blame():
        return (PowerLawSpectrum if table.kind == "power_law" else FreeSpectrum)(**given)


def _field(table: FieldTable) -> SmoothField:
    kind, key = (GaussianField, "scale") if table.kind == "gaussian" else (HarmonicField, "l_max")
    table.require(key)
    with table.blame():
        return kind(getattr(table, key), read_prior(table.amplitude))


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
        if tables[name].kind in ("poisson", "background", "known_sources"):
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
        self._known: dict[str, Callable[..., KnownSources]] = {}
        self._models: set[str] = set()  # the components that are diffuse models
        self._maps_are_of_the_sky = False  # whether they are, unless they say
        self.detections: dict[str, Detections] = {}

    def read_templates(self, templates: Templates) -> None:
        """Read and check every template's files."""
        self._maps_are_of_the_sky = templates.sky.slices[0].root.instrument.preset == "fermi-lat"
        for name, table in self._tables.items():
            if table.kind == "background":
                if templates.sky.bands:
                    table.require("spectrum")
                self._pending[name] = [lambda *_: templates.background()]
            elif table.kind == "known_sources":
                self._known[name] = templates.catalogue(table)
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

    @property
    def need_whole_bins(self) -> bool:
        """Whether a template knows nothing of holes that are smaller than the bins."""
        return self.need_the_counts or any(table.has("response") for table in self._tables.values())

    def _template(self, name: str, entries: list[Entry], templates: Templates) -> Pending:
        """A component's template, from its entry in the config of each band.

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

    def built_templates(self, log: Log, progress: bool) -> dict[str, list[Pattern | Shape]]:
        return {
            name: [make(log, progress) for make in parts] for name, parts in self._pending.items()
        }

    def assemble(
        self, built: dict[str, list[Pattern | Shape]], exposure: np.ndarray | None = None
    ) -> list[Component]:
        """The components, with a stand-in for any template that is not in ``built``."""
        return [self._component(name, built, exposure) for name in self._roots]

    def _component(
        self, name: str, built: dict[str, list[Pattern | Shape]], exposure: np.ndarray | None
    ) -> Component:
        table = self._tables[name]
        with table.blame():
            if table.kind == "shared_flux":
                table.require("components")
                members = [self._component(m, built, exposure) for m in table.components or []]
                return SharedFlux(
                    name,
                    members,
                    **read_priors(table, "total_flux", "total_luminosity", "fractions"),
                )
            template = read_shape(table, built.get(name))
            spectrum = None if table.spectrum is None else _spectrum(table.spectrum)
            if table.kind == "known_sources":
                given = {"norm": 1.0, "spectrum": spectrum, **read_priors(table, "norm", "factors")}
                if name in self._known:
                    return self._known[name](name, exposure=exposure, **given)
                return Poisson(name, template, given["norm"], spectrum=spectrum)
            if table.kind == "population":
                response = cast(Response | Shape, template)  # Model checks that it is
                return Population(
                    name,
                    response,
                    table.form,
                    spectrum=spectrum,
                    detections=self.detections.get(name),
                    **read_priors(table, *SOURCE_KEYS),
                )
            is_map = table.kind == "poisson" and name not in self._models
            is_known = not is_map or self._maps_are_of_the_sky or bool(table.from_sky)
            if table.from_sky is False or not (is_map or name in self._models):
                exposure = None
            norm = read_priors(table, "norm").get("norm")
            field = None if table.field is None else _field(table.field)
            return Poisson(
                name,
                template,
                norm,
                exposure,
                spectrum=spectrum,
                field=field,
                from_sky=is_known,
                exact=table.exact,
            )


def _entries(table: ComponentTable) -> list[Entry]:
    return table.entries("templates") if table.has("templates") else [table.entry("template")]


def _ready(values: np.ndarray, table: ComponentTable, sky: Sky) -> Pending:
    if sky.bands and len(sky.bands) > 1 and values.shape == sky.data.bins.shape:
        table.require("spectrum")
        return lambda log, progress: SkyMap(values, sky.data.bins)
    return lambda log, progress: values
