"""What a config asks for besides the fit: tests of its populations, and the [report] table."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..files.catalogues import SourceList, read_catalogue
from ..fitting.detection.significance import FEWEST_SIMULATIONS, SIMULATIONS
from ..fitting.results.bands import checked_counts
from ..fitting.results.result import check_flux_limits
from ..guards import positive, whole_number
from ..model.forms import choose_form
from ..sky.bins import Bins
from ..sources.base import SourceCounts
from ..types import Record
from .schema.components import ComponentTable
from .schema.root import ReportTable
from .schema.table import Table


@dataclass(frozen=True)
class Report:
    flux_limits: tuple[float, float] | None = None
    catalogues: dict[str, SourceList] = field(default_factory=dict)  # by label
    maps: bool = False
    source_flux: float | None = None
    log_likelihood: bool = False
    published: dict[str, np.ndarray] = field(default_factory=dict)  # by label


def read_sources(table: Table, bins: Bins, flux_unit: str) -> SourceList:
    """The sources of a table's ``catalogue`` that are in the bins."""
    entry = table.entry("catalogue")
    options: Record = {"unit": flux_unit} | entry.options
    options.pop("label", None)
    with table.blame("catalogue"):
        return read_catalogue(entry.path, bins, **options)


def read_report(table: ReportTable, bins: Bins, flux_unit: str, has_sources: bool) -> Report:
    if table.given("flux_limits", "catalogue", "source_flux", "published") and not has_sources:
        raise ValueError("report is about source counts, and no component is a population")
    limits, catalogues = None, {}
    if (given := table.flux_limits) is not None:
        if len(given) != 2 or not all(type(limit) in (int, float) for limit in given):
            raise ValueError(f"{table.name_of('flux_limits')} must be two numbers, not {given}")
        with table.blame("flux_limits"):
            limits = check_flux_limits(*given)
    if table.catalogue is not None:
        catalogues[table.catalogue.label] = read_sources(table, bins, flux_unit)
    if table.source_flux is not None:
        positive(table.name_of("source_flux"), table.source_flux)
    maps = table.maps or table.source_flux is not None
    published = {}
    for own in table.published or []:
        with own.blame():
            published[own.label] = checked_counts(
                own.label, list(own.given("flux", "n_above", "error").values())
            )
    return Report(limits, catalogues, maps, table.source_flux, table.log_likelihood, published)


class Tests(NamedTuple):
    """The tests that a config asks for, by the name of the population."""

    simulations: dict[str, int]  # for its significance
    injections: dict[str, SourceCounts]


def read_tests(tables: dict[str, ComponentTable]) -> Tests:
    tests = Tests({}, {})
    for name, table in tables.items():
        if table.significance is not False:
            wanted = SIMULATIONS if table.significance is True else table.significance
            label = table.name_of("significance")
            tests.simulations[name] = whole_number(label, wanted, FEWEST_SIMULATIONS)
        if table.inject is not None:
            given = {key: value for key, value in table.inject.given().items() if key != "form"}
            with table.inject.blame():
                form = choose_form(table.inject.name_of(), table.inject.form, given)
                tests.injections[name] = form(**given)
    return tests
