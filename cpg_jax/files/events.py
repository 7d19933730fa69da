"""Event lists."""

from collections.abc import Sequence

import numpy as np
from astropy import units

from ..sky.bins import Bins
from ..sky.units import in_unit
from ..types import Numbers
from .access import PathLike
from .fits import Hdu, choose_hdu, has_columns, is_table, open_fits, parse_unit, read_column
from .positions import positions

_NUSTAR_STEP, _NUSTAR_START = 0.04, 1.6  # keV: a PI channel's width, and the energy of channel 0


def read_events(
    path: PathLike,
    bins: Bins,
    energy: Numbers | None = None,
    *,
    columns: Sequence[str] | None = None,
    hdu: int | str | None = None,
) -> np.ndarray:
    """The image of counts that a FITS event list makes in ``bins``.

    Args:
        energy: (low, high), to keep low ≤ E < high: quantities, or numbers in the unit of the
            ENERGY column. NuSTAR's PI channels are read as keV.
        columns: the two position columns; by default L and B, RA and DEC, or X and Y. They are
            converted from the frame that their names or WCS keywords state, if they state one.
        hdu: the extension, if it is not EVENTS or the only table.
    """
    bins = getattr(bins, "bins", bins)
    with open_fits(path) as hdus:
        hdu = "EVENTS" if hdu is None and "EVENTS" in hdus else hdu
        table = choose_hdu(hdus, hdu, is_table, "an event table")
        x, y = positions(table, hdus, bins, columns)
        kept = np.isfinite(x) & np.isfinite(y)
        if energy is not None:
            telescope = table.header.get("TELESCOP", hdus[0].header.get("TELESCOP", ""))
            kept &= _in_band(table, energy, str(telescope))
        counts = bins.histogram(x[kept], y[kept])
        if kept.any() and not counts.any():
            raise ValueError(f"none of its {kept.sum()} events is in the bins: check their frame")
        return counts


def _in_band(table: Hdu, energy: Numbers, telescope: str) -> np.ndarray:
    if not has_columns(table, ["ENERGY"]) and telescope.strip().lower() == "nustar":
        values, unit = (
            np.round(_NUSTAR_STEP * read_column(table, "PI") + _NUSTAR_START, 9),
            units.keV,
        )
    else:
        values = read_column(table, "ENERGY")
        unit = parse_unit(next(c.unit for c in table.columns if c.name.upper() == "ENERGY"))
    if unit is None and np.iterable(energy) and any(hasattr(limit, "unit") for limit in energy):
        raise ValueError("column ENERGY has no unit: give energy as plain numbers")
    band = in_unit("energy", energy, str(unit or ""))
    if band.shape != (2,) or not band[0] < band[1]:
        raise ValueError(f"energy must be (low, high), not {energy!r}")
    band = np.array([float(f"{limit:.12g}") for limit in band])  # 0.3 keV is 300 eV exactly
    inside = (values >= band[0]) & (values < band[1])
    if values.size and not inside.any():
        raise ValueError(
            f"no event is from {band[0]:g} to {band[1]:g} {unit or ''}: "
            f"they run from {np.nanmin(values):g} to {np.nanmax(values):g}"
        )
    return inside
