"""Catalogues of detected sources."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from ..guards import as_floats, refuse, warn
from ..sky.bins import Bins
from ..sky.maps import bins_of
from ..types import Numbers, Real
from .access import PathLike
from .fits import Hdu, choose_hdu, column_unit, has_columns, is_table, parse_unit, read_column
from .positions import positions
from .tables import first_row, open_tables

Energies = np.ndarray | None  # low and high, unless one column has the whole band


class SourceList(NamedTuple):
    """The sources of a catalogue. Each array has one entry for each source.

    Attributes:
        x, y: positions in degrees, in the frame of the bins.
        flux: in the unit of the model's fluxes.
    """

    x: np.ndarray
    y: np.ndarray
    flux: np.ndarray


def read_catalogue(
    path: PathLike,
    bins: Bins,
    flux: str | Mapping[str, Sequence[float]],
    *,
    band: Sequence[float] | None = None,
    photon_index: str | float | None = None,
    unit: str = "photons / cm² / s",
    columns: Sequence[str] | None = None,
    hdu: int | str | None = None,
    complete: bool = False,
) -> SourceList:
    """The sources of a FITS or text table in ``bins``, to lay over ``plots.number_counts``.

    Args:
        path: a FITS or text table.
        bins: the image's bins, such as a map's ``bins``.
        flux: the column with each source's flux in the image's band. Or several columns of photon
            flux, each with the (low, high) energies that it spans, which together cover ``band``.
        band: the image's (low, high) energies, in the same unit as those.
        photon_index: a column or a number, for the power law by which a column is cut where it
            reaches outside ``band``.
        unit: of the model's fluxes. Columns that state another are converted, or refused.
        columns: the two position columns, as for ``read_events``.
        hdu: the extension, if more than one has the flux.
        complete: refuse a source with no flux, which is otherwise left out with a warning.

    Returns:
        The sources' positions in the bins' frame, and their fluxes.
    """
    bins, spans = bins_of(bins), _spans(flux, band, photon_index)
    with open_tables(path) as hdus:
        having = [i for i, h in enumerate(hdus) if is_table(h) and has_columns(h, list(spans))]
        tables = [i for i, h in enumerate(hdus) if is_table(h)]
        if hdu is None and len(having) < 2:
            hdu = next(iter(having + tables), None)  # a missing column is then named below
        table = choose_hdu(hdus, hdu, is_table, "a catalogue")
        index = read_column(table, photon_index) if isinstance(photon_index, str) else photon_index
        total = np.sum(
            [_fluxes(table, name, unit) * _share(*ends, index) for name, ends in spans.items()], 0
        )
        x, y = positions(table, hdus, bins, columns)
        refuse("the position", x + y, ~np.isfinite(x + y), "known for each source", "row")
        inside = bins.locate(x, y) >= 0
        if not inside.any():
            raise ValueError(f"none of its {inside.size} sources is in the bins: check their frame")
        if (blank := inside & ~np.isfinite(total)).any():
            fault = f"{blank.sum():,} of its sources have no flux, as in {first_row(table, blank)}"
            if complete or blank.sum() == inside.sum():
                raise ValueError(f"{fault}: fill them in, or delete and mask them")
            warn(f"{path}: {fault}. They are left out.")
            inside &= ~blank
        return SourceList(x[inside], y[inside], total[inside])


def _energies(name: str, value: object) -> np.ndarray:
    ends = as_floats(name, value)
    if ends.shape != (2,) or not 0 < ends[0] < ends[1] < np.inf:
        raise ValueError(f"{name} must be two energies, low and high, not {value!r}")
    return ends


def _spans(
    flux: object, band: Numbers | None, photon_index: object
) -> Mapping[str, tuple[Energies, Energies]]:
    """For each column in use, its energies and the part of them that is in the band."""
    if isinstance(flux, str):
        if band is not None or photon_index is not None:
            raise ValueError(
                f"to cut {flux} to a band, give its energies: flux = {{{flux}: [low, high]}}"
            )
        return {flux: (None, None)}
    if not isinstance(flux, Mapping) or band is None:
        raise ValueError("flux must be a column's name, or columns with their energies and a band")
    band = _energies("band", band)
    whole = {name: _energies(f"the band of {name}", ends) for name, ends in flux.items()}
    parts = {name: ends.clip(*band) for name, ends in whole.items()}
    spans: dict[str, tuple[np.ndarray, np.ndarray]] = {
        name: (whole[name], part) for name, part in parts.items() if part[0] < part[1]
    }
    edges = np.hstack([band[0], *sorted(tuple(part) for _, part in spans.values()), band[1]])
    if not np.allclose(edges[::2], edges[1::2], rtol=1e-6, atol=0):
        raise ValueError(
            f"the flux columns must cover {band[0]:g} to {band[1]:g} once, with no gap"
        )
    if photon_index is None and any(np.any(ends != part) for ends, part in spans.values()):
        raise ValueError("a flux column reaches outside the band: give photon_index to cut it")
    if isinstance(photon_index, bool) or not isinstance(photon_index, str | int | float | None):
        raise ValueError(f"photon_index must be a column's name or a number, not {photon_index!r}")
    return spans


def _fluxes(table: Hdu, name: str, unit: str) -> np.ndarray:
    values = read_column(table, name)
    if values.ndim > 1:
        raise ValueError(f"column {name} has several values for each source: name one with one")
    stated = column_unit(table, name)
    found, wanted = parse_unit(stated), parse_unit(unit)
    if not stated or found == wanted:
        return values
    if found is None or wanted is None or not found.is_equivalent(wanted):
        raise ValueError(f"column {name} is in {stated!r}, which is not the unit of flux, {unit!r}")
    return values * found.to(wanted)


def _share(whole: Energies, part: Energies, index: Real | None) -> np.ndarray | float:
    """The share in ``part`` of the photons that a power law E^-index has in ``whole``."""
    if whole is None or part is None or index is None or np.array_equal(whole, part):
        return 1.0

    def integral(low: float, high: float) -> np.ndarray:
        length = np.log(high / low)
        return (low / whole[0]) ** (1.0 - index) * length * exprel((1.0 - index) * length)

    return integral(*part) / integral(*whole)
