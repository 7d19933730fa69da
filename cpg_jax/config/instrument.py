"""The [instrument] table."""

import re
from typing import Any

from .._checks import positive
from ..files.calibration import read_arf, read_psf, read_vignetting
from ..instrument.instrument import Instrument, Pointing
from ..instrument.presets import fermi_lat, nustar, nustar_psf
from ..instrument.psf import PSF, DeltaPSF, GaussianPSF, KingPSF
from .data import Data
from .section import Section

_QUANTITY = re.compile(r"[\d.]+(e[-+]?\d+)?[^.\\]*")  # "200 ks", but not "2024 map.fits"
_COMMON = ["preset", "exposure", "psf", "exposure_at"]
_OPTICS = ["effective_area", "vignetting", "efficiency", "pointings"]
_PRESETS: dict[str | None, tuple[Any, list[str]]] = {
    None: (Instrument, [*_COMMON, *_OPTICS, "field_of_view", "flux_unit"]),
    "nustar": (nustar, _COMMON + _OPTICS),
    "fermi-lat": (fermi_lat, _COMMON),
}
_PSFS: dict[str, Any] = {
    "delta": (DeltaPSF, [], []),
    "gaussian": (GaussianPSF, ["sigma"], []),
    "king": (KingPSF, ["sigma", "gamma"], ["weights"]),
    "nustar": (nustar_psf, [], []),
}


def _psf(instrument: Section) -> PSF:
    given = instrument.get("psf")
    if isinstance(given, str) or (isinstance(given, dict) and "file" in given):
        path, options = instrument.file("psf", ["unit", "hdu"])
        return read_psf(path, **options)
    section = instrument.table("psf").allow(["kind", "file", "sigma", "gamma", "weights"])
    build, required, optional = _PSFS[section.choice("kind", _PSFS)]
    return section.call(build, required, optional, also=["kind"])


def _over_band(instrument: Section, key: str, reader: Any) -> Any:
    path, options = instrument.file(key, ["band", "photon_index"])
    with instrument.blame(key):
        return reader(path, **{name: instrument.table(key).quantity(name) for name in options})


def _number_or_map(instrument: Section, key: str, data: Data) -> Any:
    given = instrument.get(key)
    if isinstance(given, str) and _QUANTITY.fullmatch(given):
        value = instrument.quantity(key)
    elif isinstance(given, str | dict):
        return data.read(instrument, key)
    else:
        value = instrument.get(key, float)
    positive(instrument.label(key), value)
    return value


def read_instrument(section: Section, data: Data) -> Instrument:
    preset = section.choice("preset", ["nustar", "fermi-lat"], None)
    build, keys = _PRESETS[preset]
    section.allow([*keys, "arf"] if "effective_area" in keys else keys)
    if preset == "fermi-lat":
        section.get("exposure")
    arguments = {
        key: _number_or_map(section, key, data)
        for key in ("exposure", "effective_area", "efficiency")
        if key in section
    }
    if "arf" in section:
        if "effective_area" in section:
            raise ValueError("instrument has both arf and effective_area: keep one")
        arguments["effective_area"] = _over_band(section, "arf", read_arf)
        if preset is None:
            arguments["flux_unit"] = "photons / cm² / s / keV"
    if "psf" in section:
        arguments["psf"] = _psf(section)
    if "vignetting" in section:
        off = section.get("vignetting") is False
        arguments["vignetting"] = (
            None if off else _over_band(section, "vignetting", read_vignetting)
        )
    if "field_of_view" in section:
        arguments["field_of_view"] = section.quantity("field_of_view")
    if "exposure_at" in section:
        arguments["exposure_at"] = section.choice("exposure_at", ["source", "landing"])
    if "flux_unit" in section:
        arguments["flux_unit"] = section.get("flux_unit", str)
    if "pointings" in section:
        arguments["pointings"] = [
            entries.table(key).call_at_center(Pointing, [], ["roll", "weight"])
            for entries, key in section.each("pointings")
        ]
    with section.blame():
        return build(**arguments)
