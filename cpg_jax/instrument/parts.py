"""The parts of an instrument that change with energy, brought to one band."""

from dataclasses import dataclass
from typing import Self, TypeVar, cast

import numpy as np

from ..energy.band import FLUX_UNITS, Averaged, Band
from ..energy.cubes import MapCube
from ..guards import instance_of
from ..sky.gammapy import is_gammapy_map, planes_of
from ..sky.maps import Varying, adopted
from .areas import AreaPerKeV, Livetime, OffAxisArea
from .psf import PSF

Part = TypeVar("Part")

_LONGEST_TIME = 1e7  # seconds: more than any pointed telescope has spent on one field


@dataclass(frozen=True, eq=False)
class Parts:
    psf: PSF
    exposure: Varying
    area: Varying | OffAxisArea
    band: Band | None

    @classmethod
    def of(
        cls, psf: PSF, exposure: Varying, area: Varying | OffAxisArea, band: Band | None
    ) -> Self:
        """The parts in ``band``, or else in the band that they were read with."""
        instance_of("band", band, Band | None)
        if band is None and (averages := cls(psf, exposure, area, None).averages):
            band = averages[0].band
            if any(other.band != band for other in averages):
                raise ValueError(
                    "the PSF, exposure and area were read with different bands or spectra: give "
                    "the instrument the band that is meant"
                )
        parts = cls(psf, _of_gammapy(exposure, band), _of_gammapy(area, band), band)
        return parts if band is None else parts.for_band(band)

    @property
    def averages(self) -> list[Averaged]:
        found = (getattr(part, "averaged", None) for part in (self.psf, self.exposure, self.area))
        return [averaged for averaged in found if isinstance(averaged, Averaged)]

    @property
    def _seems_to_hold_an_area(self) -> bool:
        """Whether the exposure is in cm² s, or has no unit and is too large to be a time."""
        if (unit := getattr(self.exposure, "unit", None)) is not None and str(unit):
            return not unit.is_equivalent("s")
        if callable(self.exposure) or isinstance(self.exposure, Livetime):
            return False
        return bool(np.nanmax(np.asarray(self.exposure, float), initial=0) > _LONGEST_TIME)

    def require_one_area(self) -> None:
        is_one = isinstance(self.area, int | float) and self.area == 1
        if self._seems_to_hold_an_area and not is_one:
            raise ValueError(
                "the exposure already includes the area, or is too large to be in seconds: leave "
                'the effective area out, or give the exposure the unit "s"'
            )

    def flux_unit(self, has_area: bool) -> str:
        """What a flux is in. With no area it is no flux of photons, but a count or a count rate."""
        if self._is_per_kev:
            return "photons / cm² / s / keV"
        if has_area or self._seems_to_hold_an_area:
            return self.band.flux_unit if self.band else FLUX_UNITS["photons"]
        if self.band is not None and self.band.flux != "photons":
            raise ValueError(
                f"flux in {self.band.flux} needs an effective area, or an exposure in cm² s"
            )
        if isinstance(self.exposure, Livetime) or getattr(self.exposure, "unit", None):
            return "counts / s"
        is_one = isinstance(self.exposure, int | float) and self.exposure == 1
        return "counts" if is_one else "counts / exposure"

    @property
    def _is_per_kev(self) -> bool:
        units = [getattr(part, "unit", None) for part in (self.exposure, self.area)]
        per_kev = any(unit and unit.is_equivalent(("cm2 keV", "cm2 s keV")) for unit in units)
        return per_kev or isinstance(self.area, AreaPerKeV)

    def for_band(self, band: Band) -> Self:
        if self._is_per_kev:
            raise ValueError(
                "this area is in cm² keV, for flux per keV, and does not go with a band: give "
                "effective_area in cm², or read it with read_area"
            )
        psf, exposure = in_band(self.psf, band), in_band(self.exposure, band)
        return type(self)(psf, exposure, in_band(self.area, band), band)


def in_band(part: Part, band: Band) -> Part:
    """Averaged again, if it was read from a table in energy."""
    averaged = getattr(part, "averaged", None)
    if not isinstance(averaged, Averaged) or averaged.band == band:
        return part
    return cast(Part, averaged.again(band))


def _of_gammapy(part: Part, band: Band | None) -> Part:
    """A Gammapy ``Map`` as a ``SkyMap``, averaged over any axis of energy."""
    if is_gammapy_map(part) and len(planes_of(part).values) > 1:
        return cast(Part, MapCube.of_gammapy(part, "the Gammapy map").as_exposure(band))
    return cast(Part, adopted(part))
