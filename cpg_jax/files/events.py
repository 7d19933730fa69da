"""Event lists."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from ..sky.bins import Bins
from ..sky.units import in_unit
from .access import PathLike
from .fits import choose_hdu, has_columns, is_table, open_fits, parse_unit, read_column

_COLUMNS = {("L", "B"): "galactic", ("GLON", "GLAT"): "galactic", ("RA", "DEC"): "equatorial"}
_ASTROPY = {"galactic": "galactic", "equatorial": "icrs", "ecliptic": "barycentricmeanecliptic"}


def read_events(
    path: PathLike,
    bins: Bins,
    energy: Any = None,
    *,
    columns: Sequence[str] | None = None,
    hdu: int | str | None = None,
) -> np.ndarray:
    """The image of counts that a FITS event list makes in ``bins``.

    Args:
        energy: (low, high), to keep low ≤ E < high: quantities, or numbers in the unit of the
            ENERGY column. NuSTAR's PI channels are read as keV.
        columns: the two position columns, in the frame of ``bins``. By default L and B, RA and
            DEC, or X and Y with their WCS keywords, converted to that frame.
        hdu: the extension, if it is not EVENTS or the only table.
    """
    bins = getattr(bins, "bins", bins)
    if columns is not None and (isinstance(columns, str) or len(columns) != 2):
        raise ValueError(f"columns must name the two position columns, not {columns!r}")
    with open_fits(path) as hdus:
        hdu = "EVENTS" if hdu is None and "EVENTS" in hdus else hdu
        table = choose_hdu(hdus, hdu, is_table, "an event table")
        x, y = _positions(table, bins.frame, columns)
        kept = np.isfinite(x) & np.isfinite(y)
        if energy is not None:
            telescope = table.header.get("TELESCOP", hdus[0].header.get("TELESCOP", ""))
            kept &= _in_band(table, energy, str(telescope))
        if bins.frame == "flat":  # a longitude, taken to within 180° of the grid
            x = x - 360 * np.round((x - bins._middle[0]) / 360)
        counts = bins.histogram(x[kept], y[kept])
        if kept.any() and not counts.any():
            raise ValueError(f"none of its {kept.sum()} events is in the bins: check their frame")
        return counts


def _positions(table: Any, frame: str, columns: Sequence[str] | None) -> tuple[np.ndarray, ...]:
    if columns is not None or frame == "flat":
        return tuple(read_column(table, name, "deg") for name in columns or "XY")
    present = [pair for pair in _COLUMNS if has_columns(table, pair)]
    if present:
        pair = min(present, key=lambda pair: _COLUMNS[pair] != frame)
        (x, y), found = (read_column(table, name, "deg") for name in pair), _COLUMNS[pair]
    elif has_columns(table, "XY"):
        x, y, found = _sky_pixels(table)
    else:
        raise ValueError(f"{table.name} has no columns L and B, RA and DEC, or X and Y")
    if found == frame:
        return x, y
    if frame not in _ASTROPY:
        raise ValueError(f"the events are {found} and the bins {frame}: name the columns to use")
    moved = SkyCoord(x, y, unit="deg", frame=_ASTROPY[found]).transform_to(_ASTROPY[frame])
    return moved.spherical.lon.deg, moved.spherical.lat.deg


def _sky_pixels(table: Any) -> tuple[np.ndarray, np.ndarray, str]:
    """Positions from the sky pixels X and Y of an X-ray event list."""
    pair = [next(c for c in table.columns if c.name.upper() == name) for name in "XY"]
    if not all(column.coord_type and column.coord_inc for column in pair):
        raise ValueError(
            "columns X and Y have no TCTYP and TCDLT keywords to place them on the sky"
        )
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [column.coord_type for column in pair]
    wcs.wcs.crpix = [column.coord_ref_point for column in pair]
    wcs.wcs.crval = [column.coord_ref_value for column in pair]
    wcs.wcs.cdelt = [column.coord_inc for column in pair]
    x, y = (read_column(table, column.name) for column in pair)
    x[(x == pair[0].null) | (y == pair[1].null)] = np.nan
    x, y = wcs.wcs_pix2world(x, y, 1)
    return x, y, "galactic" if pair[0].coord_type.startswith("GLON") else "equatorial"


def _in_band(table: Any, energy: Any, telescope: str) -> np.ndarray:
    if not has_columns(table, ["ENERGY"]) and telescope.strip().lower() == "nustar":
        values, unit = np.round(0.04 * read_column(table, "PI") + 1.6, 9), units.keV
    else:
        values = read_column(table, "ENERGY")
        unit = parse_unit(next(c.unit for c in table.columns if c.name.upper() == "ENERGY"))
    if unit is None and np.iterable(energy) and any(hasattr(limit, "unit") for limit in energy):
        raise ValueError("column ENERGY has no unit: give energy as plain numbers")
    band = in_unit("energy", energy, str(unit or ""))
    if band.shape != (2,) or not band[0] < band[1]:
        raise ValueError(f"energy must be (low, high), not {energy!r}")
    inside = (values >= band[0]) & (values < band[1])
    if values.size and not inside.any():
        raise ValueError(
            f"no event is from {band[0]:g} to {band[1]:g} {unit or ''}: "
            f"they run from {values.min():g} to {values.max():g}"
        )
    return inside
