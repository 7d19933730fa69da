"""The responses of Cherenkov telescopes, in the gamma-astro-data-formats. Gammapy reads them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.utils.exceptions import AstropyWarning

from ..energy.acceptance import Acceptance, ByEnergy
from ..energy.axis import EnergyAxis, axis_of_gammapy
from ..energy.band import SAME_ENERGY, Band
from ..guards import import_extra
from ..instrument.profiles import Profiles
from ..sky.bins import Bins
from ..sky.gammapy import planes_of
from ..sky.regrid import regridded
from .fits import Hdu, has_columns, is_table, parse_unit, read_column

# Gammapy's class for each kind of table, by the columns that mark it.
PSFS = {
    "PSF3D": ["RPSF", "RAD_LO", "THETA_LO"],
    "EnergyDependentMultiGaussPSF": ["SIGMA_1", "THETA_LO"],
    "PSFKing": ["GAMMA", "SIGMA", "THETA_LO"],
}
AREAS = {"EffectiveAreaTable2D": ["EFFAREA", "THETA_LO"]}
DISPERSIONS = {"EnergyDispersion2D": ["MATRIX", "MIGRA_LO"]}
BACKGROUNDS = {"Background3D": ["DETX_LO", "DETY_LO"], "Background2D": ["BKG", "THETA_LO"]}

_TEV = 1e9  # keV
_PER_DECADE, _OFF_AXIS_STEP = 50, 0.1  # of the grids that the tables are evaluated on
_RADII = np.append(0, np.geomspace(1e-4, 90, 500))  # degrees, for a PSF that is a formula
_WIDEST_FIELD = 20.0  # degrees from the axis: a table that goes further is by zenith angle
_BACKGROUND_SIDE, _BACKGROUND_PER_DECADE = 160, 20  # pixels and energies of the map that is made


@contextmanager
def gammapy(module: str) -> Iterator[ModuleType]:
    """One of its modules, used without its warnings of what astropy has deprecated."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        for kind in (AstropyWarning, DeprecationWarning, PendingDeprecationWarning):
            warnings.simplefilter("ignore", kind)
        yield import_extra(f"gammapy.{module}")


def tables_of(hdus: fits.HDUList, kinds: dict[str, list[str]]) -> list[tuple[str, Hdu]]:
    tables = [hdu for hdu in hdus if is_table(hdu)]
    return [(kind, t) for t in tables for kind, columns in kinds.items() if has_columns(t, columns)]


def _read(hdus: fits.HDUList, kinds: dict[str, list[str]], hdu: int | str | None = None) -> Any:
    """Gammapy's object for the one such table, or None."""
    found = [(kind, t) for kind, t in tables_of(hdus, kinds) if hdu is None or t is hdus[hdu]]
    if not found:
        return None
    if len(found) > 1:
        names = ", ".join(table.name for _, table in found)
        raise ValueError(f"it has several responses of one kind ({names}): keep one to a file")
    ((kind, table),) = found
    if str(table.header.get("HDUCLAS3", "")).upper().startswith("POINT"):
        raise ValueError(
            "its responses are point-like, for a cut about one source: use full-enclosure ones"
        )
    _require_off_axis(table)
    with gammapy("irf") as irf:
        columns = Table.read(table, unit_parse_strict="silent").copy()  # Gammapy writes to it
        columns.rename_columns(columns.colnames, [name.upper() for name in columns.colnames])
        for column in table.columns:
            columns[column.name.upper()].unit = parse_unit(column.unit)
        return getattr(irf, kind).from_table(columns)


def _require_off_axis(table: Hdu) -> None:
    if not has_columns(table, ["THETA_HI"]):
        return
    widest = read_column(table, "THETA_HI", "deg").max()
    if widest > _WIDEST_FIELD or str(table.header.get("OBS_MODE")).upper() == "DRIFT":
        raise ValueError(
            f"its THETA reaches {widest:.3g}°, so it is a zenith angle, and not the angle from a "
            "pointing. Such a response must be summed over the sky's drift: give a Gammapy "
            "MapDataset, or a map of exposure"
        )


def pointing_of(hdus: fits.HDUList) -> SkyCoord | None:
    for header in (hdu.header for hdu in hdus):
        with suppress(KeyError, TypeError, ValueError):
            return SkyCoord(float(header["RA_PNT"]), float(header["DEC_PNT"]), unit="deg")
    return None


def _grids(response: Any) -> tuple[EnergyAxis, np.ndarray]:
    """Narrow bands of true energy across a table, and angles from the axis out to its edge."""
    low, high = response.axes["energy_true"].edges.to_value("keV")[[0, -1]]
    edges = np.geomspace(low, high, int(_PER_DECADE * np.log10(high / low)) + 2)
    widest = response.axes["offset"].edges.to_value("deg")[-1] * (1 - 1e-6)
    return EnergyAxis.of_edges(edges), np.append(np.arange(0, widest, _OFF_AXIS_STEP), widest)


def _values(response: Any, axis: EnergyAxis, off_axis: np.ndarray, **last: Any) -> Any:
    """A quantity of shape (energies, angles, the last axis or 1)."""
    with gammapy("irf"):
        values = response.evaluate(
            energy_true=axis.middles[:, None, None] * units.keV,
            offset=off_axis[:, None] * units.deg,
            **last,
        )
    return np.maximum(np.nan_to_num(values, posinf=0), 0)


@dataclass(frozen=True, eq=False)
class _Migration:
    """``below``: the chance that measured / true energy is under each of ``ratios``."""

    true: EnergyAxis
    ratios: np.ndarray
    below: np.ndarray  # shape (energies, angles, ratios)

    def __call__(self, band: Band) -> ByEnergy:
        places = np.interp(
            np.outer(band.ends, 1 / self.true.middles), self.ratios, np.arange(self.ratios.size)
        )
        step, rows = places.astype(int).clip(0, self.ratios.size - 2), np.arange(len(self.true))
        share = (places - step)[..., None]
        low, high = self.below[rows, :, step] * (1 - share) + self.below[rows, :, step + 1] * share
        return ByEnergy(self.true, np.maximum(high - low, 0))


def read_acceptance(
    hdus: fits.HDUList, off_axis: np.ndarray | None = None
) -> tuple[Acceptance, np.ndarray] | None:
    """The area in cm² with any dispersion, and the angles that they are at."""
    if (area := _read(hdus, AREAS)) is None:
        return None
    axis, own = _grids(area)
    off_axis = own if off_axis is None else off_axis
    areas = ByEnergy(axis, _values(area, axis, off_axis)[..., 0].to_value("cm2"))
    if (dispersion := _read(hdus, DISPERSIONS)) is None:
        return Acceptance(areas), off_axis
    ratios = dispersion.axes["migra"]
    density = np.asarray(_values(dispersion, axis, off_axis, migra=ratios.center))
    below = np.cumsum(np.pad(density * ratios.bin_width.value, [(0, 0), (0, 0), (1, 0)]), axis=2)
    below /= np.maximum(below[..., -1:], 1e-300)  # files differ in how they are normalised
    return Acceptance(areas, _Migration(axis, ratios.edges.value, below)), off_axis


def safe_range(hdus: fits.HDUList) -> tuple[float, float]:
    """The energies in keV between which the effective area says that it can be trusted."""
    header = tables_of(hdus, AREAS)[0][1].header
    return _TEV * float(header.get("LO_THRES", 0)), _TEV * float(header.get("HI_THRES", np.inf))


def require_safe_band(hdus: fits.HDUList, band: Band) -> None:
    low, high = safe_range(hdus)
    if band.ends[0] < low * (1 - SAME_ENERGY) or band.ends[1] > high * (1 + SAME_ENERGY):
        raise ValueError(
            f"it is safe only from {low / _TEV:.3g} to {high / _TEV:.3g} TeV: narrow the band"
        )


def read_profiles(hdus: fits.HDUList, hdu: int | str | None) -> Profiles:
    psf = _read(hdus, PSFS, hdu)
    if psf is None:
        raise ValueError(f"extension {hdu!r} does not hold a PSF")
    (axis, off_axis), radius = _grids(psf), _RADII
    if "rad" in psf.axes.names:
        edges = psf.axes["rad"].edges.to_value("deg") * (1 - 1e-9)
        radius = np.unique(np.linspace(edges[:-1], edges[1:], 3).round(9))
    density = _values(psf, axis, off_axis, rad=radius * units.deg).to_value("sr-1")
    held = np.trapezoid(2 * np.pi * density * np.sin(np.radians(radius)), np.radians(radius))
    density = density / np.maximum(held, 1e-300)[..., None]  # as Gammapy's kernels are
    found = read_acceptance(hdus, off_axis)
    acceptance = found[0] if found else Acceptance(ByEnergy(axis, np.ones((len(axis), 1))))
    return Profiles(radius, ByEnergy(axis, density), acceptance, off_axis, pointing_of(hdus))


def background_counts(
    hdus: fits.HDUList, events: fits.HDUList, pixels: Bins, band: Band
) -> np.ndarray:
    """A run's, in each pixel. Gammapy makes the map, as it knows how each telescope's is turned."""
    if not (tables := tables_of(hdus, BACKGROUNDS)):
        raise ValueError("it has no GADF table of background")
    _require_off_axis(tables[0][1])
    if "EVENTS" not in events or (center := pointing_of(events)) is None:
        raise ValueError(
            "a background is placed by a run's events, with RA_PNT and DEC_PNT, and "
            f"{events.name} has none: give events"
        )
    with gammapy("data") as data, gammapy("maps") as maps, gammapy("makers") as makers:
        run = data.Observation.read(events.name, hdus.name)
        axes = run.bkg.axes
        axis_of_gammapy(axes["energy"]).require(band.ends, "its background")
        reach = abs(axes[-1].edges.to_value("deg")).max()
        steps = int(_BACKGROUND_PER_DECADE * np.log10(band.ends[1] / band.ends[0])) + 1
        energies = maps.MapAxis.from_energy_bounds(*band.ends, steps, unit="keV")
        size = 3 * reach / _BACKGROUND_SIDE  # which holds its corners, however it is turned
        geometry = maps.WcsGeom.create(
            _BACKGROUND_SIDE, size, proj="TAN", skydir=center, axes=[energies]
        )
        counts, grid, *_ = planes_of(makers.MapDatasetMaker().make_background(geometry, run))
    density = np.nan_to_num(counts).sum(axis=0) / grid.areas
    return (
        np.nan_to_num(regridded(density[None], grid, pixels, False, True, hdus.name)[0])
        * pixels.areas
    )
