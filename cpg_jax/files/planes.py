"""Choosing among a cube's planes, or adding them up."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from astropy.units import UnitBase

from ..guards import EXPOSURE_UNITS, is_word, warn
from ..sky.bins import Bins
from ..sky.maps import Summed
from .fits import has_columns, is_table

_UNSEEN = -1.6375e30  # HEALPix's mark for a pixel with no value
_ENERGY_AXIS = re.compile(r"ENER|E_MIN|FREQ|WAVE")


class Content(NamedTuple):
    """One map as a file holds it."""

    values: np.ndarray
    bins: Bins | None  # if the file says
    unit: UnitBase | None
    plane_sum: Summed | None  # if several planes were added


@dataclass(frozen=True)
class Cube:
    """What a file says of its planes.

    Attributes:
        over_energy: they are energies, and not detectors or observations.
        sampled: they are values *at* energies, as exposures and intensities are, and not in bands.
    """

    name: str
    unit: UnitBase | None = None
    over_energy: bool = False
    sampled: bool = False

    @classmethod
    def described_by(cls, hdus: fits.HDUList, unit: UnitBase | None, labels: list[str]) -> "Cube":
        """``labels`` are the CTYPE of each extra axis, or the names of the planes' columns."""
        tables = [hdu for hdu in hdus if is_table(hdu) and not has_columns(hdu, ["TIME"])]
        in_bands = any(has_columns(t, ["E_MIN"]) or has_columns(t, ["ENERGY_MIN"]) for t in tables)
        at_energies = any(has_columns(table, ["ENERGY"]) for table in tables)
        labelled = any(_ENERGY_AXIS.search(label.upper()) for label in labels)
        bases = getattr(unit, "bases", None) or []
        per_energy = any(base.is_equivalent("keV") for base in bases) and not _is_exposure(unit)
        sampled = per_energy or (at_energies and not in_bands)
        return cls(hdus.name, unit, in_bands or at_energies or labelled, sampled)

    def choose(
        self, planes: np.ndarray, band: int | str | None
    ) -> tuple[np.ndarray, Summed | None]:
        """One map from ``planes``, with NaN for UNSEEN; and a ``Summed`` if several were added."""
        count = len(planes)
        if count == 1 and (band is None or is_word(band, "sum")):
            band = 0
        is_exposure = self.over_energy and _is_exposure(self.unit)
        choose = f"choose band from 0 to {count - 1}"
        if not is_word(band, "sum"):
            if not isinstance(band, int | np.integer) or not 0 <= band < count:
                offer = "" if is_exposure or self.sampled else ', or "sum" if they hold counts'
                raise ValueError(f"it has {count} band(s): {choose}{offer}")
            return _seen(planes[int(band)]), None
        if is_exposure:
            raise ValueError(
                f"its planes are an exposure at {count} energies, and their sum is not one: "
                f"{choose}, or average them over the sources' spectrum"
            )
        if self.sampled:
            warn(
                f"{self.name} holds values at {count} energies, not counts in bands, so their sum "
                "is neither an exposure nor an integral over energy."
            )
        return _seen(planes).sum(axis=0), Summed(count, self.over_energy)


def _is_exposure(unit: UnitBase | None) -> bool:
    return unit is not None and any(map(unit.is_equivalent, (*EXPOSURE_UNITS, "cm2", "cm2 s sr")))


def _seen(values: np.ndarray) -> np.ndarray:
    return np.where(np.isclose(values, _UNSEEN, rtol=1e-4), np.nan, values)
