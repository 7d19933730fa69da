"""The [report] table: flux limits, and a catalogue to compare with."""

from dataclasses import dataclass

from ..files.catalogues import SourceList, read_catalogue
from ..fitting.result import check_flux_limits
from ..sky.bins import Bins
from .section import Section

_CATALOGUE_KEYS = ("flux", "band", "photon_index", "unit", "columns", "hdu", "label")


@dataclass(frozen=True)
class Report:
    flux_limits: tuple[float, float] | None
    catalogues: dict[str, SourceList]  # by label


def read_report(section: Section, bins: Bins, flux_unit: str, has_sources: bool) -> Report:
    section.allow(["flux_limits", "catalogue"])
    if section.values and not has_sources:
        raise ValueError(f"{section.name} is about source counts, and no component is a population")
    limits, catalogues = section.get("flux_limits", list, None), {}
    if limits is not None:
        if len(limits) != 2 or not all(type(limit) in (int, float) for limit in limits):
            raise ValueError(f"{section.label('flux_limits')} must be two numbers, not {limits}")
        with section.blame("flux_limits"):
            limits = check_flux_limits(*limits)
    if "catalogue" in section:
        table = section.table("catalogue")
        path, options = section.file("catalogue", _CATALOGUE_KEYS)
        label = table.get("label", str, "catalogue")
        options.pop("label", None)
        options |= {"flux": table.get("flux"), "unit": table.get("unit", str, flux_unit)}
        with section.blame("catalogue"):
            catalogues[label] = read_catalogue(path, bins, **options)
    return Report(limits, catalogues)
