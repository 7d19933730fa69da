"""Spectra in text."""

import re

import numpy as np
from astropy import units
from astropy.units import UnitBase

from ..energy.axis import EnergyAxis
from ..energy.cubes import MapCube
from ..energy.spectra import TableSpectrum
from ..responses.diffuse import PER_ENERGY
from .access import PathLike
from .fits import Hdu, choose_hdu, column_unit, is_table, parse_unit, read_column
from .tables import open_tables

FERMI_INTENSITY = units.Unit("1 / (cm2 s sr MeV)")
_ENERGY = re.compile(r"E|ENERGY|ENERGIES|E_REF|COL1")
_OTHER_UNIT = re.compile(r"(?<![a-z])([kGTP]?eV|erg)(?![a-z])", re.IGNORECASE)
_DENSITY = re.compile(
    r"DN[/_ ]*DE|(PHOTONS?[_ ]?)?(FLUX|SPECTRUM)(\(E\))?|INTENSITY|VALUE|MODEL|N_?E|N\(E\)|PHI|COL2"
)
_ARBITRARY = re.compile(r"(arb.*|a\.? ?u\.?|rel.*|norm.*|1)?", re.IGNORECASE)
_WEIGHTED = re.compile(r"E\W*2\b|E2DNDE|NU\W*F|\bE\W*F\W*E\b|\bSED\b|EFLUX")


def spectrum_columns(table: Hdu) -> tuple[str, str]:
    """Energy and dN/dE, which is known by its name, or by a unit that is per energy."""
    names = table.columns.names
    energy, density = (
        [n for n in names if kind.fullmatch(n.upper())] for kind in (_ENERGY, _DENSITY)
    )
    density = density or [name for name in names if _is_per_energy(column_unit(table, name))]
    if len(energy) != 1 or len(density) != 1:
        raise ValueError(
            f"a spectrum's columns must be energy and dnde, not {', '.join(names)}. The second "
            "must be dN/dE, photons per unit energy"
        )
    if density[0] == "col2" and len(names) > 3:
        raise ValueError(f"it has {len(names)} columns and no header: name energy and dnde")
    unit = column_unit(table, density[0])
    if not (_is_per_energy(unit) or _ARBITRARY.fullmatch(unit)):
        raise ValueError(f"{density[0]} must be dN/dE, photons per unit energy, and is in {unit}")
    is_vague = not unit and not density[0].upper().startswith("DN")
    if is_vague and (word := _WEIGHTED.search(getattr(table, "title", "").upper())):
        raise ValueError(f"it must be dN/dE, and it speaks of {word[0]}: name energy and dnde")
    return energy[0], density[0]


def _is_per_energy(text: str) -> bool:
    """A rate of counts is not, as it has been through an instrument."""
    if re.search(r"c(oun|n)?ts?\b", text, re.I) and not re.search(r"\bc?m(\b|\d)", text):
        return False
    unit = parse_unit(text)
    powers = zip(getattr(unit, "bases", []), getattr(unit, "powers", []), strict=True)
    return sum(power for base, power in powers if base.is_equivalent("keV")) == -1


def _read(
    path: PathLike, unit: str | None, assumed: str | None
) -> tuple[TableSpectrum, UnitBase | None]:
    with open_tables(path) as hdus:
        table = choose_hdu(hdus, None, is_table, "a spectrum")
        energy, density = spectrum_columns(table)
        if density == "col2" and len(table.columns) > 2 and not assumed:  # as XSPEC's, with widths
            raise ValueError("it has 3 columns and no header: name energy and dnde")
        stated, given = parse_unit(column_unit(table, energy)), parse_unit(unit)
        if stated and given and stated != given:
            raise ValueError(f"its header says the energy is in {stated}, but unit is {unit!r}")
        if not (stated or given) and (word := _OTHER_UNIT.search(getattr(table, "title", ""))):
            raise ValueError(f'it speaks of {word[0]}, but in no header like "energy[keV] dnde"')
        if not (stated or given or assumed):
            raise ValueError('the energy has no unit: head it like "energy_keV", or give unit')
        if given and not given.is_equivalent("keV"):
            raise ValueError(f"unit must be one of energy, not {unit!r}")
        energies = read_column(table, energy, "keV", str(given or assumed or "keV"))
        spectrum = TableSpectrum(energies, read_column(table, density), str(path))
        if (
            assumed
            and stated not in (None, parse_unit(assumed))
            and not column_unit(table, density)
        ):
            raise ValueError(f"its energy is in {stated}, so {density} must state its unit too")
        return spectrum, parse_unit(column_unit(table, density))


def read_spectrum(path: PathLike, unit: str | None = None) -> TableSpectrum:
    """The ``spectrum`` of a ``Band``, from a table of energy and dN/dE in any normalisation.

    It is a power law between rows. ``unit`` is that of the energy, if the header names none.

    Args:
        path: a text or FITS table.
        unit: such as ``"keV"``.

    Returns:
        dN/dE as a function of the energy in keV.
    """
    return _read(path, unit, None)[0]


def read_isotropic(path: PathLike) -> MapCube:
    """Without units, it is in MeV and photons / cm² / s / sr / MeV, as Fermi-LAT's are."""
    spectrum, unit = _read(path, None, "MeV")
    if unit is not None and not unit.is_equivalent(PER_ENERGY):
        raise ValueError(f"{path} is in {unit}, and not in photons / cm² / s / sr / MeV")
    axis = EnergyAxis(spectrum.energies, spectrum.energies)
    return MapCube(np.asarray(spectrum.values), axis, None, unit or FERMI_INTENSITY, str(path))
