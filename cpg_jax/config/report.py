"""The [report] table: flux limits, and a catalogue to compare with."""

from dataclasses import dataclass

from ..files.catalogues import SourceList, read_catalogue
from ..fitting.results.result import check_flux_limits
from ..sky.bins import Bins
from ..types import Record
from .schema.root import ReportTable


@dataclass(frozen=True)
class Report:
    flux_limits: tuple[float, float] | None
    catalogues: dict[str, SourceList]  # by label


def read_report(table: ReportTable, bins: Bins, flux_unit: str, has_sources: bool) -> Report:
    if table.given() and not has_sources:
        raise ValueError("report is about source counts, and no component is a population")
    limits, catalogues = None, {}
    if (given := table.flux_limits) is not None:
        if len(given) != 2 or not all(type(limit) in (int, float) for limit in given):
            raise ValueError(f"{table.name_of('flux_limits')} must be two numbers, not {given}")
        with table.blame("flux_limits"):
            limits = check_flux_limits(*given)
    if table.catalogue is not None:
        entry = table.entry("catalogue")
        options: Record = {"unit": flux_unit} | entry.options
        label = options.pop("label", table.catalogue.label)
        with table.blame("catalogue"):
            catalogues[label] = read_catalogue(entry.path, bins, **options)
    return Report(limits, catalogues)
