"""The [report] table: flux limits, a catalogue to compare with, and further files."""

from dataclasses import dataclass, field

from ..files.catalogues import SourceList, read_catalogue
from ..fitting.results.result import check_flux_limits
from ..guards import positive
from ..sky.bins import Bins
from ..types import Record
from .schema.root import ReportTable
from .schema.table import Table


@dataclass(frozen=True)
class Report:
    flux_limits: tuple[float, float] | None = None
    catalogues: dict[str, SourceList] = field(default_factory=dict)  # by label
    maps: bool = False
    source_flux: float | None = None
    log_likelihood: bool = False


def read_sources(table: Table, bins: Bins, flux_unit: str) -> SourceList:
    """The sources of a table's ``catalogue`` that are in the bins."""
    entry = table.entry("catalogue")
    options: Record = {"unit": flux_unit} | entry.options
    options.pop("label", None)
    with table.blame("catalogue"):
        return read_catalogue(entry.path, bins, **options)


def read_report(table: ReportTable, bins: Bins, flux_unit: str, has_sources: bool) -> Report:
    if table.given("flux_limits", "catalogue", "source_flux") and not has_sources:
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
    return Report(limits, catalogues, maps, table.source_flux, table.log_likelihood)
