"""A cube's planes: their energies, and choosing among them or adding them up."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from astropy.io import fits
from astropy.units import UnitBase

from ..energy.axis import EnergyAxis
from ..energy.band import Band, as_energies, limits
from ..guards import EXPOSURE_UNITS, is_word
from ..sky.bins import Bins
from ..sky.maps import Summed
from .cuts import Cut, recorded, require_in_kev
from .fits import Hdu, column_unit, has_columns, is_table, parse_unit, read_column

# A plane, "sum", a list of planes, or energies.
Planes: TypeAlias = int | str | Sequence[int] | Sequence[str] | Band | None

EVERY = "\0every"  # keeps the planes apart, along a first axis
_UNSEEN = -1.6375e30  # HEALPix's mark for a pixel with no value
_ENERGY_AXIS = re.compile(r"ENER|E_MIN|FREQ|WAVE")
_EDGES = [("E_MIN", "E_MAX"), ("ENERGY_MIN", "ENERGY_MAX"), ("ENERGY_TRUE_MIN", "ENERGY_TRUE_MAX")]
_NODES = ["ENERGY", "ENERGY_TRUE"]
_USUAL_UNITS = {"EBOUNDS": "keV", "ENERGIES": "MeV"}  # OGIP's and the Fermi tools'


class Content(NamedTuple):
    """One map, or every plane of a cube, as a file holds it."""

    values: np.ndarray
    bins: Bins | None  # if the file says
    cube: "Cube"
    plane_sum: Summed | None = None  # if several planes were added
    energies: tuple[float, float] | None = None  # of the planes that were chosen

    @property
    def name(self) -> str:
        return self.cube.name

    @property
    def unit(self) -> UnitBase | None:
        return self.cube.unit

    @property
    def axis(self) -> EnergyAxis | None:
        return self.cube.axis


@dataclass(frozen=True)
class Cube:
    """What a file says of its planes.

    Attributes:
        over_energy: they are energies, and not detectors or observations.
        sampled: they are values *at* energies, as exposures and intensities are, and not in bands.
        axis: those energies, if they are known.
        is_vignetted: whether an exposure has the vignetting in it, as HEASoft records.
        cuts: those that were made on its events.
    """

    name: str
    unit: UnitBase | None = None
    over_energy: bool = False
    sampled: bool = False
    axis: EnergyAxis | None = None
    is_vignetted: bool | None = None
    cuts: tuple[Cut, ...] = ()

    @classmethod
    def described_by(
        cls, hdu: Hdu, hdus: fits.HDUList, unit: UnitBase | None, labels: list[str], count: int
    ) -> "Cube":
        """``labels`` are the CTYPE of each extra axis, or the names of the planes' columns."""
        tables = [hdu for hdu in hdus if is_table(hdu) and not has_columns(hdu, ["TIME"])]
        in_bands = any(has_columns(t, ["E_MIN"]) or has_columns(t, ["ENERGY_MIN"]) for t in tables)
        at_energies = any(has_columns(table, ["ENERGY"]) for table in tables)
        labelled = any(_ENERGY_AXIS.search(label.upper()) for label in labels)
        cuts = recorded(hdu.header) or recorded(hdus[0].header)
        if (axis := energy_axis(hdu, hdus, count)) is not None:
            return replace(cls.along(hdus.name, unit, axis), cuts=cuts)
        sampled = _is_per_energy(unit) or (at_energies and not in_bands)
        return cls(hdus.name, unit, in_bands or at_energies or labelled, sampled, cuts=cuts)

    @classmethod
    def along(cls, name: str, unit: UnitBase | None, axis: EnergyAxis) -> "Cube":
        return cls(name, unit, True, axis.is_sampled or _is_per_energy(unit), axis)

    def choose(self, planes: np.ndarray, band: Planes, bins: Bins | None = None) -> Content:
        """One map from ``planes``, or ``EVERY`` one, with NaN for UNSEEN."""
        if is_word(band, EVERY):
            return Content(_seen(planes), bins, self)
        chosen = self._chosen(len(planes), band)
        energies = self.axis and self.axis.span(chosen)
        if chosen.size == 1:
            return Content(_seen(planes[chosen[0]]), bins, self, None, energies or None)
        if self.over_energy and is_exposure_unit(self.unit):
            raise ValueError(
                f"its planes are an exposure at {chosen.size} energies, and their sum is not one: "
                f"choose band from 0 to {len(planes) - 1}, or average them over the sources' "
                "spectrum with read_exposure, or [band] in a config"
            )
        if self.sampled:
            raise ValueError(
                f"it holds values at {chosen.size} energies, not counts in bands, so their sum is "
                "neither an exposure nor an integral over energy: choose one plane, or use "
                "read_exposure or read_diffuse, or [band] in a config"
            )
        total = sum(_seen(planes[i]) for i in chosen)
        return Content(
            np.asarray(total), bins, self, Summed(chosen.size, self.over_energy), energies or None
        )

    def _chosen(self, count: int, band: object) -> np.ndarray:
        if is_word(band, "sum") or (band is None and count == 1):
            return np.arange(count)
        band = as_energies(band)
        listed = list(band) if np.iterable(band) and not isinstance(band, str) else [band]
        if len(listed) == 2 and all(isinstance(end, str) or hasattr(end, "unit") for end in listed):
            return self._between(count, limits("band", listed))
        whole = all(isinstance(i, int | np.integer) and 0 <= i < count for i in listed)
        if not listed or not whole or len(set(listed)) < len(listed):
            holds_counts = not (self.sampled or (self.over_energy and is_exposure_unit(self.unit)))
            offer = ', a list of those, two energies with units, or "sum" if they hold counts'
            raise ValueError(
                f"it has {self.axis or f'{count} band(s)'}: choose band from 0 to {count - 1}"
                + offer * holds_counts
            )
        return np.array(listed, int)

    def _between(self, count: int, ends: tuple[float, float]) -> np.ndarray:
        require_in_kev(self.cuts, *ends)
        if count == 1 and (self.axis is None or self.axis.is_sampled):
            return np.arange(1)
        if self.axis is None:
            raise ValueError(
                f"it does not say the energies of its {count} planes: give band as a list of them"
            )
        if self.sampled or is_exposure_unit(self.unit):
            raise ValueError(
                f"it has {self.axis}, which hold no counts to add up: use read_exposure for an "
                "exposure, and read_diffuse for an intensity"
            )
        return self.axis.planes_in(ends)


def _is_per_energy(unit: UnitBase | None) -> bool:
    bases = getattr(unit, "bases", None) or []
    return any(base.is_equivalent("keV") for base in bases) and not is_exposure_unit(unit)


def is_exposure_unit(unit: UnitBase | None) -> bool:
    return unit is not None and any(map(unit.is_equivalent, (*EXPOSURE_UNITS, "cm2", "cm2 s sr")))


def _seen(values: np.ndarray) -> np.ndarray:
    marked = values < _UNSEEN * (1 - 1e-4)
    return (
        np.where(marked & (values > _UNSEEN * (1 + 1e-4)), np.nan, values)
        if marked.any()
        else values
    )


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
