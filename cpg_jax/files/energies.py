"""What a FITS file says of the energies of its planes."""

import re

import numpy as np
from astropy.io import fits
from astropy.units import UnitBase

from ..energy.axis import EnergyAxis
from .fits import Hdu, column_unit, has_columns, is_table, parse_unit, read_column

_EDGES = [("E_MIN", "E_MAX"), ("ENERGY_MIN", "ENERGY_MAX"), ("ENERGY_TRUE_MIN", "ENERGY_TRUE_MAX")]
_NODES = ["ENERGY", "ENERGY_TRUE"]
_USUAL_UNITS = {"EBOUNDS": "keV", "ENERGIES": "MeV"}  # OGIP's and the Fermi tools'


def energy_axis(hdu: Hdu, hdus: fits.HDUList, count: int) -> EnergyAxis | None:
    """For an HDU with ``count`` planes: by the table that has a row for each, or else its WCS."""
    names = hdu.header.get("BANDSHDU"), f"{hdu.name}_BANDS", "EBOUNDS", "ENERGIES", "BANDS"
    tables = [hdus[name] for name in names if name and name in hdus and is_table(hdus[name])]
    for table in tables:
        if (
            "AXCOLS2" not in table.header
            and len(table.data) == count
            and (axis := _of_table(table))
        ):
            return axis if np.all(axis.high >= axis.low) and axis.high.min() > 0 else None
    return None if tables or is_table(hdu) else _of_header(hdu.header, count)


def _of_table(table: Hdu) -> EnergyAxis | None:
    stated = [name.strip() for name in str(table.header.get("AXCOLS1", "")).upper().split(",")]
    choices = [*_EDGES, *((name, name) for name in _NODES)]
    choices.sort(key=lambda pair: set(pair) != set(stated))
    pair = next((pair for pair in choices if has_columns(table, pair)), None)
    assumed = _USUAL_UNITS.get(table.name.upper())
    if pair is None or not (assumed or column_unit(table, pair[0])):
        return None
    low, high = (read_column(table, name, "keV", assumed).ravel() for name in pair)
    return EnergyAxis(low, high)


def _of_header(header: fits.Header, count: int) -> EnergyAxis | None:
    """A linear third axis. The Fermi tools call a logarithmic one linear, so theirs is not used."""
    unit: UnitBase | None = parse_unit(header.get("CUNIT3"))
    is_energy = re.fullmatch(r"ENER(GY)?", header.get("CTYPE3", "")) and unit is not None
    is_stated = "CDELT3" in header and header.get("NAXIS3") == count
    if not (is_energy and is_stated and unit and unit.is_equivalent("keV")):
        return None
    if str(header.get("TELESCOP")).strip().upper() == "GLAST":
        return None
    steps = np.arange(count + 1) + 0.5 - header.get("CRPIX3", 0.0)
    edges = (header.get("CRVAL3", 0.0) + steps * header["CDELT3"]) * unit.to("keV")
    return EnergyAxis(np.minimum(edges[:-1], edges[1:]), np.maximum(edges[:-1], edges[1:]))
