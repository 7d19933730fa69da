"""Event lists."""

from collections.abc import Sequence

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..energy.band import Band, as_energies
from ..energy.bands import Bands, one_or_many, stacked
from ..guards import warn
from ..sky.bins import Bins
from ..sky.maps import bins_of
from ..sky.units import in_unit
from ..types import Numbers, Record
from .access import PathLike
from .channels import Energies, event_energies
from .cuts import cut_bins, require_energies
from .fits import Hdu, choose_hdu, has_columns, is_table, read_column
from .positions import has_positions, positions
from .repeats import Photons
from .tables import each_once, first_row, open_tables
from .wcs import column_wcs


def read_events(
    path: PathLike | Sequence[PathLike],
    bins: Bins,
    energy: Numbers | Band | Bands | None = None,
    *,
    columns: Sequence[str] | None = None,
    hdu: int | str | None = None,
    rmf: PathLike | None = None,
    cuts_masked: bool = False,
) -> np.ndarray:
    """The image of counts that an event list makes in ``bins``.

    A bin of which a list's recorded cuts on position took any part holds NaN, and must be masked.
    A photon that two lists share is counted once, and so is a split event. Positions that were
    rounded to whole pixels are spread over those, in the same way each time.

    Args:
        path: a FITS or text table; or a list of them, whose counts are added.
        bins: into which the events are counted.
        energy: a ``Band``, or (low, high), to keep low ≤ E < high. Those are quantities, or numbers
            in the unit of the ENERGY column. PI channels are read as keV. ``Bands`` give a cube.
        columns: the two position columns; by default L and B, RA and DEC, or X and Y. They are
            converted from the frame that their names or WCS keywords state, if they state one.
        hdu: the extension, if it is not EVENTS or the only table with positions.
        rmf: an OGIP response matrix, for the energies of PI channels. Those of XMM-Newton, Chandra,
            Swift, eROSITA and NuSTAR are known without one.
        cuts_masked: pass over those cuts, because your mask already leaves out what they took.

    Returns:
        Counts in the shape of the bins, with a first axis for any bands.
    """
    options: Record = {"columns": columns, "hdu": hdu, "rmf": rmf, "cuts_masked": cuts_masked}
    return count_events(each_once(path), bins_of(bins), Photons(), energy, **options)


def count_events(
    paths: list[PathLike],
    bins: Bins,
    photons: Photons,
    energy: Numbers | Band | Bands | None,
    *,
    columns: Sequence[str] | None = None,
    hdu: int | str | None = None,
    rmf: PathLike | None = None,
    cuts_masked: bool = False,
) -> np.ndarray:
    """As ``read_events``, without the ``photons`` that have been counted already."""
    bands, each = one_or_many(energy)
    counts, n_events, n_kept, missed = np.zeros((len(each), *bins.shape), int), 0, 0, ""
    cut, n_repeats = np.zeros(bins.shape, bool), photons.n_repeats
    for one in paths:
        with open_tables(one) as hdus:
            table = event_table(hdus, hdu)
            x, y = positions(table, hdus, bins, columns, dither=True)
            kept = np.isfinite(x) & np.isfinite(y)
            n_events += kept.size
            cut |= False if cuts_masked else cut_bins(table, bins)
            _refuse_blanks(table, ~kept, "position")
            in_bands = np.ones((len(each), kept.size), bool)
            if energy is not None and kept.size:
                in_bands, missed = _in_bands(table, hdus, each, rmf)
            rows = np.flatnonzero(kept & in_bands.any(axis=0) & ~_split_partners(table, hdus.name))
            stated = (a[rows] for a in positions(table, hdus, bins, columns))
            n_kept += rows.size
            rows = photons.first_met(table, rows, *stated)
            for image, chosen in zip(counts, in_bands[:, rows], strict=True):
                image += bins.histogram(x[rows[chosen]], y[rows[chosen]])
    names, n_repeats = ", ".join(map(str, paths)), photons.n_repeats - n_repeats
    if n_repeats:
        warn(f"{names}: {n_repeats:,} rows repeat a photon, which is counted once.")
    if n_events and missed and not n_kept:
        raise ValueError(f"{names}: {missed}")
    if n_kept > n_repeats and not counts.any():
        raise ValueError(f"{names}: none of its {n_kept} events is in the bins: check their frame")
    if cut.all():
        raise ValueError(
            f"{names}: no bin lies wholly within the cuts on position of every list. Use smaller "
            "bins; or for a mosaic, mask what its exposure does not describe and give cuts_masked"
        )
    if cut.any():
        warn(f"{names}: {cut.sum():,} bins reach past a cut on position, and are left out as NaN.")
    return stacked(np.where(cut, np.nan, counts) if cut.any() else counts, bands)


def event_table(hdus: fits.HDUList, hdu: int | str | None = None) -> Hdu:
    placed = [i for i, table in enumerate(hdus) if is_table(table) and has_positions(table)]
    if hdu is None and "EVENTS" in hdus:
        hdu = "EVENTS"
    elif hdu is None and len(placed) == 1:
        hdu = placed[0]
    return choose_hdu(hdus, hdu, is_table, "an event table")


def physical_frame(path: PathLike, hdu: int | str | None) -> WCS | None:
    """The WCS of a list's sky pixels, X and Y, if it has one."""
    with open_tables(path) as hdus:
        table = event_table(hdus, hdu)
        return column_wcs(table, ["X", "Y"]) if has_columns(table, "XY") else None


def is_icecube(table: Hdu) -> bool:
    """Whether these are events as IceCube releases them, with a muon's energy."""
    return has_columns(table, ["LOG10_E", "AngErr"])


def _split_partners(table: Hdu, name: str) -> np.ndarray:
    """eSASS lists each pixel of an event, with a negative energy in all but the brightest."""
    partners = np.zeros(len(table.data), bool)
    for column in ("PI", "ENERGY"):
        if has_columns(table, [column]) and not getattr(table, "faults", {}).get(column):
            partners |= read_column(table, column) < 0
    if partners.any():
        warn(f"{name}: {partners.sum():,} rows have a negative energy, and are no photons.")
    return partners


def _refuse_blanks(table: Hdu, blank: np.ndarray, what: str) -> None:
    """A pipeline marks bad events so, but in text a blank is likelier a slip."""
    if table.name == "TEXT" and blank.any():
        raise ValueError(
            f"it has {blank.sum():,} row(s) with no {what}, as in "
            f"{first_row(table, blank)}: fill them in, or delete them"
        )


def _in_bands(
    table: Hdu, hdus: fits.HDUList, bands: Sequence[Numbers | Band | None], rmf: PathLike | None
) -> tuple[np.ndarray, str]:
    """For each band, true for its events; and what to say if no file has any."""
    found = event_energies(table, hdus, rmf)
    _refuse_blanks(table, np.isnan(found.values), "energy")
    ends = np.array([_limits(band, found) for band in bands])
    low, high = ends.min(), ends.max()
    require_energies(table, found, low, high)
    if is_icecube(table):
        raise ValueError(
            "its energies are the muons', which are far below the neutrinos', and IceCube's "
            "effective areas are for all of the events: give no energy"
        )
    missed = (
        f"no event is from {low:g} to {high:g} {found.unit or ''}: "
        f"they run from {np.fmin.reduce(found.values):g} to {np.fmax.reduce(found.values):g}"
    )
    return (found.values >= ends[:, :1]) & (found.values < ends[:, 1:]), missed


def _limits(energy: Numbers | Band | None, found: Energies) -> list[float]:
    """The ends of an energy range, in the unit of the events' energies."""
    given = as_energies(energy)
    if found.unit is None and np.iterable(given) and any(hasattr(end, "unit") for end in given):
        raise ValueError(f"{found.source} has no unit: give energy as plain numbers")
    band = in_unit("energy", given, str(found.unit or ""))
    if band.shape != (2,) or not band[0] < band[1]:
        raise ValueError(f"energy must be (low, high), not {energy!r}")
    return [float(f"{limit:.12g}") for limit in band]  # 0.3 keV is 300 eV exactly
