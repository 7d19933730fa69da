"""Event lists."""

import re
from collections.abc import Sequence

import numpy as np
from astropy import units
from astropy.io import fits

from ..energy.band import SAME_ENERGY, Band
from ..energy.bands import Bands
from ..guards import warn
from ..sky.bins import Bins
from ..sky.frames import is_convertible, sky_coord
from ..sky.maps import bins_of
from ..sky.units import in_unit
from ..types import Numbers
from .access import PathLike
from .channels import Energies, event_energies
from .fits import Hdu, choose_hdu, has_columns, is_table, parse_unit
from .positions import has_positions, positions
from .tables import each_once, open_tables


def read_events(
    path: PathLike | Sequence[PathLike],
    bins: Bins,
    energy: Numbers | Band | Bands | None = None,
    *,
    columns: Sequence[str] | None = None,
    hdu: int | str | None = None,
    rmf: PathLike | None = None,
) -> np.ndarray:
    """The image of counts that an event list makes in ``bins``.

    Args:
        path: a FITS or text table; or a list of them, whose counts are added.
        energy: a ``Band``, or (low, high), to keep low ≤ E < high. Those are quantities, or numbers
            in the unit of the ENERGY column. PI channels are read as keV. ``Bands`` give a cube.
        columns: the two position columns; by default L and B, RA and DEC, or X and Y. They are
            converted from the frame that their names or WCS keywords state, if they state one.
        hdu: the extension, if it is not EVENTS or the only table with positions.
        rmf: an OGIP response matrix, for the energies of PI channels. Those of XMM-Newton, Chandra,
            Swift, eROSITA and NuSTAR are known without one.
    """
    bins, paths = bins_of(bins), each_once(path)
    each = list(energy) if isinstance(energy, Bands) else [energy]
    counts, n_events, n_kept, missed = np.zeros((len(each), *bins.shape), int), 0, 0, ""
    for one in paths:
        with open_tables(one) as hdus:
            table = event_table(hdus, hdu)
            x, y = positions(table, hdus, bins, columns)
            kept = np.isfinite(x) & np.isfinite(y)
            n_events += kept.size
            if len(paths) == 1:
                _warn_if_past_the_cone(table, hdus.name, bins)
            _warn_of_blanks(table, hdus.name, ~kept, "position")
            in_bands = np.ones((len(each), kept.size), bool)
            if energy is not None and kept.size:
                in_bands, missed = _in_bands(table, hdus, each, rmf)
            for image, chosen in zip(counts, in_bands & kept, strict=True):
                image += bins.histogram(x[chosen], y[chosen])
                n_kept += chosen.sum()
    names = ", ".join(map(str, paths))
    if n_events and missed and not n_kept:
        raise ValueError(f"{names}: {missed}")
    if n_kept and not counts.any():
        raise ValueError(f"{names}: none of its {n_kept} events is in the bins: check their frame")
    return counts if isinstance(energy, Bands) else counts[0]


def event_table(hdus: fits.HDUList, hdu: int | str | None = None) -> Hdu:
    placed = [i for i, table in enumerate(hdus) if is_table(table) and has_positions(table)]
    if hdu is None and "EVENTS" in hdus:
        hdu = "EVENTS"
    elif hdu is None and len(placed) == 1:
        hdu = placed[0]
    return choose_hdu(hdus, hdu, is_table, "an event table")


def is_icecube(table: Hdu) -> bool:
    """Whether these are events as IceCube releases them, with a muon's energy."""
    return has_columns(table, ["LOG10_E", "AngErr"])


def _warn_of_blanks(table: Hdu, name: str, blank: np.ndarray, what: str) -> None:
    """A pipeline marks bad events so, but in text a blank is likelier a slip."""
    if table.name == "TEXT" and blank.any():
        warn(f"{name} has {blank.sum():,} row(s) with no {what}, which are left out.")


def _in_bands(
    table: Hdu, hdus: fits.HDUList, bands: Sequence[Numbers | Band | None], rmf: PathLike | None
) -> tuple[np.ndarray, str]:
    """For each band, true for its events; and what to say if no file has any."""
    found = event_energies(table, hdus, rmf)
    _warn_of_blanks(table, hdus.name, np.isnan(found.values), "energy")
    ends = np.array([_limits(band, found) for band in bands])
    low, high = ends.min(), ends.max()
    _warn_if_cut_before(table, hdus.name, found, low, high)
    if is_icecube(table):
        warn(
            f"{hdus.name} is cut on the muon's reconstructed energy, which is far below the "
            "neutrino's. IceCube's effective areas are for all of the events."
        )
    missed = (
        f"no event is from {low:g} to {high:g} {found.unit or ''}: "
        f"they run from {np.fmin.reduce(found.values):g} to {np.fmax.reduce(found.values):g}"
    )
    return (found.values >= ends[:, :1]) & (found.values < ends[:, 1:]), missed


def _limits(energy: Numbers | Band | None, found: Energies) -> list[float]:
    """In the unit of the events."""
    given = energy.ends * units.keV if isinstance(energy, Band) else energy
    if found.unit is None and np.iterable(given) and any(hasattr(end, "unit") for end in given):
        raise ValueError(f"{found.source} has no unit: give energy as plain numbers")
    band = in_unit("energy", given, str(found.unit or ""))
    if band.shape != (2,) or not band[0] < band[1]:
        raise ValueError(f"energy must be (low, high), not {energy!r}")
    return [float(f"{limit:.12g}") for limit in band]  # 0.3 keV is 300 eV exactly


def _cuts(table: Hdu) -> dict[str, tuple[str, str]]:
    """The value and the unit of each cut that a pipeline recorded in the data subspace."""
    header = table.header
    return {
        str(header[key]).upper(): (
            str(header.get(f"DSVAL{key[5:]}")),
            header.get(f"DSUNI{key[5:]}"),
        )
        for key in header["DSTYP*"]
    }


def _warn_if_cut_before(table: Hdu, name: str, found: Energies, low: float, high: float) -> None:
    value, unit = _cuts(table).get("PI" if found.scale else "ENERGY", ("", ""))
    if not (cut := re.fullmatch(r"([\d.e+]+):([\d.e+]+)", value)):
        return
    ends = first, last = float(cut[1]), float(cut[2])
    if found.scale:  # with a channel to spare at each end
        ends = (
            (first - 1) * found.scale.step + found.scale.start,
            (last + 1) * found.scale.step + found.scale.start,
        )
    elif parse_unit(unit) not in (None, found.unit):
        return
    if low < ends[0] * (1 - SAME_ENERGY) or np.inf > high > ends[1] * (1 + SAME_ENERGY):
        what = "in PI" if found.scale else found.unit
        warn(f"{name} was cut to {cut[1]} to {cut[2]} {what}, so it lacks part of the band.")


def _warn_if_past_the_cone(table: Hdu, name: str, bins: Bins) -> None:
    value, _ = _cuts(table).get("POS(RA,DEC)", ("", ""))
    cone = re.fullmatch(r"CIRCLE\(([-\d.]+),([-\d.]+),([\d.]+)\)", value.upper().replace(" ", ""))
    if cone and is_convertible(bins.frame):
        ra, dec, radius = map(float, cone.groups())
        if outside := bins.mask_disc(radius, sky_coord(ra, dec, "equatorial")).sum():
            warn(
                f"{name} was cut to {radius:g}° about RA {ra:g}, Dec {dec:g}. The {outside:,} bins "
                "beyond that are empty, and must be masked."
            )
