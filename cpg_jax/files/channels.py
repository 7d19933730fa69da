"""Events' energies: from a column of them, or from PI channels."""

from typing import NamedTuple

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.units import UnitBase

from .access import PathLike
from .fits import Hdu, column_unit, has_columns, keyword, open_fits, parse_unit, read_column
from .matrices import read_channels


class Scale(NamedTuple):
    """keV = ``step`` × PI + ``start``."""

    step: float
    start: float
    instruments: tuple[str, ...] = ("",)  # how INSTRUME begins, if it is there


# NuSTAR's and Swift's are of a channel's lower edge, by which those missions quote bands. Chandra's
# channel 1 begins at zero, and is taken at its middle.
SCALES = {
    "NUSTAR": Scale(0.04, 1.6),
    "CHANDRA": Scale(0.0146, -0.0073, ("ACIS",)),
    "AXAF": Scale(0.0146, -0.0073, ("ACIS",)),
    "SWIFT": Scale(0.01, 0.0, ("XRT",)),
    "XMM": Scale(0.001, 0.0),
    "EROSITA": Scale(0.001, 0.0),
}
_FINEST = 0.001  # keV: a PI with this step is an energy, and no matrix's channel
_FEWEST_CHANNELS, _MOST_CHANNELS = 1024, 4096
_LEAST_EV = 100  # a list that runs from below this to under 1 keV is not in eV
SURVEYS = ("GLAST", "EROSITA")  # which scan the sky
_ALIASES = {"XMM-NEWTON": "XMM", "SRG": "EROSITA", "SRG/EROSITA": "EROSITA"}


class Energies(NamedTuple):
    values: np.ndarray
    unit: UnitBase | None
    source: str  # in words
    scale: Scale | None = None  # if they are from channels by one


def mission_of(table: Hdu, hdus: fits.HDUList) -> str:
    name = str(keyword("TELESCOP", table, hdus) or "").strip().upper()
    return _ALIASES.get(name, name)


def event_energies(table: Hdu, hdus: fits.HDUList, rmf: PathLike | None) -> Energies:
    named = next((name for name in ("ENERGY", "E", "LOG10_E") if has_columns(table, [name])), None)
    if not named and has_columns(table, ["SIGNAL"]) and column_unit(table, "SIGNAL"):  # SIXTE's
        named = "SIGNAL" if is_energy_unit(parse_unit(column_unit(table, "SIGNAL"))) else None
    if named and (rmf is None or not has_columns(table, ["PI"])):
        values, unit = read_column(table, named), parse_unit(column_unit(table, named))
        return Energies(10**values if named == "LOG10_E" else values, unit, f"column {named}")
    if not has_columns(table, ["PI"]):
        raise ValueError(f"it has no column ENERGY or PI, only {', '.join(table.columns.names)}")
    channels, unit = read_column(table, "PI"), parse_unit(column_unit(table, "PI"))
    mission, detector = mission_of(table, hdus), str(keyword("INSTRUME", table, hdus) or "").upper()
    scale = SCALES.get(mission)
    if scale and detector.strip() and not detector.strip().startswith(scale.instruments):
        scale = None
    if scale and scale.step <= _FINEST and _says_channels(table, mission):
        scale = None
    if unit is not None and is_energy_unit(unit):
        scale = Scale(unit.to("keV"), 0.0)
    # A PI that is in eV is finer than the channels of its mission's matrices.
    is_energy = scale is not None and (scale.step <= _FINEST or unit == units.keV)
    if rmf is not None and not is_energy:
        return Energies(_through_matrix(channels, rmf, mission), units.keV, f"PI, through {rmf}")
    if scale is None:
        raise ValueError(
            f"it has PI and no ENERGY, and the channels of {mission or 'its telescope'} {detector} "
            "are not known: give rmf"
        )
    words = f"PI, as {scale.step * 1e3:g} eV a channel"
    return Energies(np.round(scale.step * channels + scale.start, 9), units.keV, words, scale)


def is_energy_unit(unit: UnitBase | None) -> bool:
    return unit is not None and unit.is_equivalent("keV")


def _says_channels(table: Hdu, mission: str) -> bool:
    """Whether a PI is in channels, as a simulator's is, though its mission's pipeline writes eV."""
    unit, number = (
        column_unit(table, "PI").upper(),
        table.columns.names.index(table.columns["PI"].name),
    )
    last = table.header.get(f"TLMAX{number + 1}")
    if isinstance(last, int | float) and last <= _MOST_CHANNELS:
        return True
    values = read_column(table, "PI")
    if values.size and np.nanmin(values) < _LEAST_EV and np.nanmax(values) <= _FEWEST_CHANNELS:
        return True
    return unit == "ADU" or (unit.startswith("CHAN") and mission != "XMM")  # whose MOS says CHAN


def _through_matrix(channels: np.ndarray, rmf: PathLike, mission: str) -> np.ndarray:
    """The middle of each channel. One that the matrix lacks is in no band."""
    with open_fits(rmf) as hdus:
        numbers, energies = read_channels(hdus)
        theirs = next(filter(None, (mission_of(hdu, hdus) for hdu in hdus)), "")
        if mission and theirs and SCALES.get(mission, mission) != SCALES.get(theirs, theirs):
            raise ValueError(f"it is for {theirs}, and the events are from {mission}")
        is_known = (channels >= numbers[0]) & (channels <= numbers[-1])
        if np.mean(channels > numbers[-1] + 1) > 0.01:
            raise ValueError(
                f"its channels end at {numbers[-1]}, and PI at {np.nanmax(channels):g}"
            )
    middles = (energies.low + energies.high) / 2
    return np.where(
        is_known, middles[np.where(is_known, channels - numbers[0], 0).astype(int)], np.nan
    )
