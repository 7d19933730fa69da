"""The [instrument] table."""

from collections.abc import Callable

from ..files.areas import read_area
from ..files.exposures import common_pointing, exposure_of, read_livetime
from ..files.kinds import kinds_in
from ..files.optics import read_arf, read_vignetting
from ..files.psfs import read_psf
from ..files.tables import each_once
from ..guards import positive
from ..instrument.areas import OffAxisArea
from ..instrument.instrument import Instrument, Pointing
from ..instrument.presets import fermi_lat, nustar, nustar_psf
from ..instrument.profiles import PointedPSF
from ..instrument.psf import PSF, DeltaPSF, GaussianPSF, KingPSF
from ..instrument.varying import GrowingPSF
from ..model.coverage import NO_PSF, NO_VIGNETTING
from ..types import Record
from .data import Data
from .masks import at_center
from .schema.instrument import InstrumentTable, PsfFormula
from .schema.root import ConfigFile
from .schema.table import Entry
from .schema.values import is_a_quantity, parse_quantity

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
_AREAS = {"arf", "matrix", "gadf area", "icecube area"}


def _psf(table: InstrumentTable, data: Data, arguments: Record) -> PSF:
    if not isinstance(formula := table.psf, PsfFormula):
        parts = (arguments.get(key) for key in ("exposure", "effective_area"))
        entry, weights = (
            table.entry("psf"),
            next((p for p in parts if getattr(p, "averaged", None)), None),
        )
        return read_psf(entry.path, band=data.band, exposure=weights, **entry.options)
    build, needed = _PSFS[formula.kind]
    shape, growth = (
        formula.given("sigma", "gamma", "weights"),
        formula.given("off_axis", "radius", "fraction"),
    )
    if growth:
        needed, shape = (
            ["off_axis", "radius", *(key for key in needed if key != "sigma")],
            {"sigma": 1.0} | shape,
        )
    formula.require(*needed)
    with formula.blame():
        return GrowingPSF(build(**shape), **growth) if growth else build(**shape)


def _over_band(table: InstrumentTable, key: str, data: Data) -> object:
    """An ARF or a vignetting file, over [band] or else over the energies beside its name."""
    entry = table.entry(key)
    options = entry.options
    vignetted = {name: options.pop(name) for name in set(options) & {"vignetted"}}
    if data.band is not None and options:
        raise ValueError(
            f"{entry.label} has a band or an index of its own, beside [band]: keep one"
        )
    with table.blame(key):
        if data.band is None:
            return (read_arf if key == "arf" else read_vignetting)(
                entry.path, **options, **vignetted
            )
        return (read_area if key == "arf" else read_vignetting)(entry.path, data.band, **vignetted)


def _number(table: InstrumentTable, entry: Entry, key: str) -> object | None:
    """The number or quantity that it is, unless it is a file."""
    value = entry.value
    if isinstance(value, str) and is_a_quantity(value):
        with table.blame(key):
            value = parse_quantity(value)
    elif not isinstance(value, int | float):
        return None
    positive(entry.label, value)
    return value


def _exposure(table: InstrumentTable, data: Data) -> object:
    entries = table.entries("exposure")
    if len(entries) == 1 and (number := _number(table, entries[0], "exposure")) is not None:
        return number
    paths = [entry.path for entry in entries]
    if len({(entry.path.resolve(), repr(entry.options)) for entry in entries}) < len(entries):
        each_once(paths)  # but the planes of one file may be listed
    are_times = [
        not entry.options and not {"map", "dataset"} & set(kinds_in(entry.path))
        for entry in entries
    ]
    if all(are_times):
        if data.from_tiles and len(paths) > 1:
            raise ValueError(
                "the event lists share photons, so their live times cannot be added: give "
                "instrument.exposure as a number or a map"
            )
        return read_livetime(paths)
    if any(are_times):
        raise ValueError("instrument.exposure must list maps alone, or files of live time alone")
    contents = [data.planes(entry) for entry in entries]
    if len(contents) == 1 and len(contents[0].values) == 1:
        return data.read(entries[0], "mean")
    return exposure_of(contents, data.pixels, data.band, data.pixel_mask, data.from_tiles)


def _area(table: InstrumentTable, data: Data) -> object:
    entry = table.entry("effective_area")
    if (number := _number(table, entry, "effective_area")) is not None:
        return number
    options = entry.options
    if not _AREAS & set(kinds_in(entry.path)) and not {"rmf", "vignetted"} & set(options):
        return data.read(entry, "mean")
    if unused := set(options) - {"rmf", "vignetted"}:
        raise ValueError(f"{entry.label} is not a map, so it takes no {min(unused)}")
    if data.band is None:
        raise ValueError(f"{entry.label} changes with energy: add [band], with a photon_index")
    return read_area(entry.path, data.band, **options)


def _vignetting(table: InstrumentTable, data: Data) -> object:
    if table.vignetting is True and table.preset is None:
        raise ValueError("instrument.vignetting = true is for a preset's own: give a file")
    if isinstance(table.vignetting, bool):
        return table.vignetting
    return _over_band(table, "vignetting", data)


def _arguments(table: InstrumentTable, data: Data) -> Record:
    arguments: Record = {"band": data.band}
    if (observation := data.observation) is not None:
        for key in table.given("exposure", "effective_area", "arf", "vignetting", "preset"):
            raise ValueError(f"data.dataset has its own exposure: remove instrument.{key}")
        arguments |= {
            "psf": observation.instrument.psf,
            "exposure": observation.exposure,
            "exposure_at": "source",
        }
    if table.has("exposure"):
        arguments["exposure"] = _exposure(table, data)
    if table.has("effective_area"):
        if table.has("arf"):
            raise ValueError("instrument has both arf and effective_area: keep one")
        arguments["effective_area"] = _area(table, data)
    if table.has("arf"):
        arguments["effective_area"] = _over_band(table, "arf", data)
    if table.has("efficiency"):
        entry = table.entry("efficiency")
        number = _number(table, entry, "efficiency")
        arguments["efficiency"] = data.read(entry, "mean") if number is None else number
    if table.has("psf"):
        arguments["psf"] = _psf(table, data, arguments)
    if table.has("vignetting"):
        arguments["vignetting"] = _vignetting(table, data)
    if table.pointings is not None:
        arguments["pointings"] = [at_center(pointing, Pointing) for pointing in table.pointings]
    return arguments | table.given("field_of_view", "exposure_at", "flux_unit")


def _require_every_part(root: ConfigFile, instrument: Instrument) -> None:
    """A config with a [truth] is of a simulation, which may use a preset's stand-ins."""
    if instrument.stand_ins and not root.truth:
        raise ValueError(
            f"the preset only has a stand-in for {' and '.join(instrument.stand_ins)}, for "
            "simulations, and its area has the vignetting and the aperture of one source in it: "
            "give this image its own, under [instrument]"
        )
    if instrument.lacks_vignetting:
        raise ValueError(NO_VIGNETTING)
    for name, component in root.components.items():
        is_built = component.kind in ("population", "known_sources") and not component.has(
            "response"
        )
        if (is_built or component.has("detections")) and not instrument.psf_is_given:
            raise ValueError(NO_PSF.format(name, 'instrument.psf = { kind = "delta" }'))


def read_instrument(root: ConfigFile, data: Data) -> Instrument:
    table = root.instrument
    if table.preset == "fermi-lat":
        table.require("exposure")
    arguments = _arguments(table, data)
    pointed = [p for p in arguments.values() if isinstance(p, OffAxisArea | PointedPSF)]
    needs_one = pointed and not table.has("pointings") and all(p.center is None for p in pointed)
    if needs_one and (center := common_pointing(data.event_lists)) is not None:
        arguments["pointings"] = [Pointing(center)]
    with table.blame():
        instrument = _PRESETS[table.preset](**arguments)
    _require_every_part(root, instrument)
    if data.is_trimmed:  # the bins' middle is then not the image's
        for pointing in instrument.pointings:
            pointing.center = data.pixels.middle if pointing.center is None else pointing.center
    return instrument
