"""The [instrument] table."""

import re
from collections.abc import Callable

from ..files.optics import read_arf, read_psf, read_vignetting
from ..guards import positive
from ..instrument.instrument import Instrument, Pointing
from ..instrument.presets import fermi_lat, nustar, nustar_psf
from ..instrument.psf import PSF, DeltaPSF, GaussianPSF, KingPSF
from .data import Data
from .places import at_center
from .schema.data import MapFile
from .schema.instrument import InstrumentTable, PsfFormula
from .schema.values import parse_quantity

_QUANTITY = re.compile(r"[\d.]+(e[-+]?\d+)?[^.\\]*")  # "200 ks", but not "2024 map.fits"
_PRESETS: dict[str | None, Callable[..., Instrument]] = {
    None: Instrument,
    "nustar": nustar,
    "fermi-lat": fermi_lat,
}
_PSFS: dict[str, tuple[Callable[..., PSF], list[str]]] = {  # with the keys that each needs
    "delta": (DeltaPSF, []),
    "gaussian": (GaussianPSF, ["sigma"]),
    "king": (KingPSF, ["sigma", "gamma"]),
    "nustar": (nustar_psf, []),
}


def _psf(table: InstrumentTable) -> PSF:
    if not isinstance(formula := table.psf, PsfFormula):
        entry = table.entry("psf")
        return read_psf(entry.path, **entry.options)
    build, needed = _PSFS[formula.kind]
    formula.require(*needed)
    with formula.blame():
        return build(**formula.given("sigma", "gamma", "weights"))


def _over_band(table: InstrumentTable, key: str, reader: Callable[..., object]) -> object:
    entry = table.entry(key)
    with table.blame(key):
        return reader(entry.path, **entry.options)


def _number_or_map(table: InstrumentTable, key: str, data: Data) -> object:
    entry = table.entry(key)
    value = entry.value
    if isinstance(value, str) and _QUANTITY.fullmatch(value):
        with table.blame(key):
            value = parse_quantity(value)
    elif isinstance(value, str | MapFile):
        return data.read(entry)
    positive(entry.label, value)
    return value


def read_instrument(table: InstrumentTable, data: Data) -> Instrument:
    if table.preset == "fermi-lat":
        table.require("exposure")
    maps = table.given("exposure", "effective_area", "efficiency")
    arguments = {key: _number_or_map(table, key, data) for key in maps}
    if table.has("arf"):
        if table.has("effective_area"):
            raise ValueError("instrument has both arf and effective_area: keep one")
        arguments["effective_area"] = _over_band(table, "arf", read_arf)
        if table.preset is None:
            arguments["flux_unit"] = "photons / cm² / s / keV"
    if table.has("psf"):
        arguments["psf"] = _psf(table)
    if table.has("vignetting"):
        is_off = table.vignetting is False
        arguments["vignetting"] = (
            None if is_off else _over_band(table, "vignetting", read_vignetting)
        )
    if table.pointings is not None:
        arguments["pointings"] = [at_center(pointing, Pointing) for pointing in table.pointings]
    arguments |= table.given("field_of_view", "exposure_at", "flux_unit")
    with table.blame():
        return _PRESETS[table.preset](**arguments)
