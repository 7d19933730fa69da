"""Sky positions from the columns of a FITS table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from ..sky.bins import Bins
from .fits import has_columns, read_column

_COLUMNS = {
    ("L", "B"): "galactic",
    ("GLON", "GLAT"): "galactic",
    ("RA", "DEC"): "equatorial",
    ("RAJ2000", "DEJ2000"): "equatorial",
}
_ASTROPY = {"galactic": "galactic", "equatorial": "icrs", "ecliptic": "barycentricmeanecliptic"}


def positions(table: Any, bins: Bins, columns: Sequence[str] | None) -> tuple[np.ndarray, ...]:
    """Degrees in the frame of ``bins``. Named ``columns`` are taken to be in that frame."""
    if columns is not None and (np.ndim(columns) != 1 or len(columns) != 2):
        raise ValueError(f"columns must name the two position columns, not {columns!r}")
    x, y = _in_frame(table, bins.frame, columns)
    if bins.frame == "flat":  # a longitude, taken to within 180° of the grid
        x = x - 360 * np.round((x - bins._middle[0]) / 360)
    return x, y


def _in_frame(table: Any, frame: str, columns: Sequence[str] | None) -> tuple[np.ndarray, ...]:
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
        raise ValueError(f"the positions are {found} and the bins {frame}: name the columns to use")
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
