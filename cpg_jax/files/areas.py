"""Effective areas in cm², averaged over a band."""

from functools import partial

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits

from ..energy.acceptance import Acceptance, ByEnergy, Matrix
from ..energy.axis import EnergyAxis
from ..energy.band import Averaged, Band, require_band
from ..guards import non_negative
from ..instrument.areas import Area, DeclinationArea, OffAxisArea
from . import gadf
from .access import PathLike
from .channels import mission_of
from .fits import (
    Hdu,
    column_unit,
    flag,
    has_columns,
    is_table,
    keyword,
    open_fits,
    parse_unit,
    read_column,
    table_with,
)
from .matrices import has_area, read_matrix, true_energies
from .tables import open_tables

ICECUBE_COLUMNS = ["LOG10_E_min", "LOG10_E_max", "Dec_nu_min", "Dec_nu_max", "A_Eff"]
APERTURE_COLUMNS = ("CORRPSF", "PSF_FRAC")  # eROSITA's and Chandra's: the PSF's share in a region
# These keep the detector's quantum efficiency in the matrix, so an ARF alone is no effective area.
_EFFICIENCY_IN_MATRIX = [("SWIFT", "XRT"), ("SUZAKU", "XIS"), ("ASCA", "")]


def read_area(
    path: PathLike, band: Band, *, rmf: PathLike | None = None, vignetted: bool | None = None
) -> Area | OffAxisArea | DeclinationArea:
    """An instrument's ``effective_area``: its counts in ``band`` per photon / cm² in that band.

    Args:
        path: an OGIP ``.arf`` or ``.rsp``, which gives a number of cm²; a Cherenkov telescope's
            GADF file, which gives an area with its vignetting and energy dispersion; or one of
            IceCube's public tables, which gives the area by declination for all of its events.
        band: the energies of the counts, and the sources' spectrum.
        rmf: the response matrix that goes with an ARF. Without one, energies are taken as exact.
            Swift's XRT, Suzaku's XIS and ASCA need one.
        vignetted: for an ARF that records its source's vignetting, as eROSITA's do. True keeps
            that, for an exposure that lacks it. False takes it out, for a vignetted exposure.
    """
    band = require_band(band, "an effective area")
    matrix = None
    if rmf is not None:
        with open_fits(rmf) as hdus:
            matrix = read_matrix(hdus)
    with open_tables(path) as hdus:
        tables = [hdu for hdu in hdus if is_table(hdu)]
        if any(has_columns(table, ["SPECRESP"]) for table in tables):
            area = _on_axis(Acceptance(arf_areas(hdus, matrix, vignetted), matrix), band)
            area.is_vignetted = bool(vignetted)
            return area
        if rmf is not None or vignetted is not None:
            raise ValueError("it is not an ARF, so it takes no rmf and no vignetted")
        if any(has_columns(table, ["F_CHAN"]) for table in tables):
            return _on_axis(_of_rsp(read_matrix(hdus)), band)
        if tables and has_columns(tables[0], ICECUBE_COLUMNS):
            return _by_declination(*icecube_areas(tables[0]), band)
        if (found := gadf.read_acceptance(hdus)) is None:
            raise ValueError(
                "it is not an ARF, an RSP, a GADF table with EFFAREA, or IceCube's table of A_Eff "
                "by log10(E_nu/GeV) and Dec_nu"
            )
        gadf.require_safe_band(hdus, band)
        return _off_axis(*found, gadf.pointing_of(hdus), band)


def arf_areas(hdus: fits.HDUList, matrix: Matrix | None, vignetted: bool | None) -> ByEnergy:
    """An ARF's, without the losses that it records, and that the response applies for itself."""
    table = table_with(hdus, "SPECRESP")
    if matrix is not None and has_area(matrix):
        raise ValueError("rmf has an area in it already: read that file alone")
    mission, detector = mission_of(table, hdus), str(keyword("INSTRUME", table, hdus)).upper()
    needs_matrix = any(mission == m and detector.startswith(d) for m, d in _EFFICIENCY_IN_MATRIX)
    if needs_matrix and matrix is None:
        raise ValueError(
            f"{mission} keeps its quantum efficiency in the response matrix: give that as rmf, "
            "beside this file in read_area or effective_area"
        )
    is_recorded = has_columns(table, ["CORRVIGN"])
    if is_recorded and not isinstance(vignetted, bool):
        raise ValueError(
            "it has its source's vignetting in it. Give vignetted = false if the exposure map has "
            "the vignetting too, and true if it lacks it or is scaled to the time at that source"
        )
    if not is_recorded and not vignetted and flag("VIGNAPP", table, hdus):
        raise ValueError(
            "it has its source's vignetting in it (VIGNAPP), and no column by which to take that "
            "out. Make it without, or give vignetted = true if nothing else has the vignetting"
        )
    if vignetted is False and not is_recorded:
        raise ValueError("it has no column CORRVIGN, by which to take the vignetting out")
    areas = non_negative("SPECRESP", read_column(table, "SPECRESP", "cm2").ravel(), "row")
    for name in [*APERTURE_COLUMNS, *(["CORRVIGN"] if vignetted is False else [])]:
        if has_columns(table, [name]):
            kept = read_column(table, name).ravel()
            areas = np.divide(areas, kept, out=np.zeros(areas.shape), where=kept > 0)
    return ByEnergy(true_energies(table), areas)


def _of_rsp(matrix: Matrix) -> Acceptance:
    if not has_area(matrix):
        raise ValueError("it is a matrix with no area in it: name the ARF, and give this as rmf")
    return Acceptance(ByEnergy(matrix.true, np.ones(len(matrix.true))), matrix)


def icecube_areas(table: Hdu) -> tuple[ByEnergy, np.ndarray]:
    """The area by true energy and declination, and the edges of the declinations."""
    unit = parse_unit(column_unit(table, ICECUBE_COLUMNS[0]))
    assert unit is not None  # it is in the column's name
    low, high = (10 ** read_column(table, name) * unit.to("keV") for name in ICECUBE_COLUMNS[:2])
    south, north = (read_column(table, name, "deg") for name in ICECUBE_COLUMNS[2:4])
    values = non_negative("A_Eff", read_column(table, "A_Eff", "cm2"), "row")
    (energies, row), (zones, column) = (
        np.unique(pair, axis=1, return_inverse=True) for pair in ([low, high], [south, north])
    )
    areas = np.full((energies.shape[1], zones.shape[1]), np.nan)
    areas[row.ravel(), column.ravel()] = values
    if np.isnan(areas).any() or areas.size != values.size or np.any(zones[0, 1:] != zones[1, :-1]):
        raise ValueError("it must have one row for each energy at each declination, with no gap")
    return ByEnergy(EnergyAxis(*energies), areas), np.append(zones[0], zones[1, -1])


def _seen(areas: np.ndarray) -> np.ndarray:
    if not np.any(areas > 0):
        raise ValueError("its area is zero throughout the band")
    return areas


def _on_axis(acceptance: Acceptance, band: Band) -> Area:
    averaged = Averaged(band, partial(_on_axis, acceptance), acceptance=acceptance.over_places())
    return Area(float(_seen(acceptance.mean(band))), averaged)


def _off_axis(
    acceptance: Acceptance, off_axis: np.ndarray, center: SkyCoord | None, band: Band
) -> OffAxisArea:
    again = partial(_off_axis, acceptance, off_axis, center)
    averaged = Averaged(band, again, acceptance=acceptance.over_places())
    return OffAxisArea(off_axis, _seen(acceptance.mean(band)), center, averaged)


def _by_declination(areas: ByEnergy, edges: np.ndarray, band: Band) -> DeclinationArea:
    """Every neutrino that is detected counts, whatever its energy."""
    everything = ByEnergy(areas.axis, np.ones(len(areas.axis)))
    acceptance, again = (
        Acceptance(areas, lambda _: everything),
        partial(_by_declination, areas, edges),
    )
    averaged = Averaged(band, again, is_additive=False, acceptance=acceptance.over_places())
    return DeclinationArea(edges, _seen(acceptance.mean(band)), averaged)
