"""The parts of an instrument that change with energy, brought to one band."""

from dataclasses import dataclass
from typing import Self, TypeVar, cast

import numpy as np

from ..energy.band import Averaged, Band
from ..energy.cubes import MapCube
from ..guards import warn
from ..sky.gammapy import is_gammapy_map, planes_of
from ..sky.maps import SkyMap, Varying, adopted
from .areas import AreaPerKeV, Livetime, OffAxisArea
from .psf import PSF

Part = TypeVar("Part")

_LEAST_WITH_AREA = 1e5  # cm² s: 100 cm² for a kilosecond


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
        """In ``band``, or else in the one that they were read with."""
        if band is not None and not isinstance(band, Band):
            raise TypeError(f"band must be a cpg_jax.Band, not {band!r}")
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

    def warn_if_one_is_missing(self) -> None:
        """An exposure or an area that is left at 1 puts every flux out by the whole factor."""
        has_no_area, has_no_time = (
            isinstance(p, int | float) and p == 1 for p in (self.area, self.exposure)
        )
        unit = getattr(self.exposure, "unit", None)
        in_seconds = isinstance(self.exposure, Livetime)
        if self.band is not None and unit is not None:
            in_seconds = unit.is_equivalent("s")
        elif self.band is not None and isinstance(self.exposure, SkyMap):
            in_seconds = bool(np.nanmax(self.exposure.values) < _LEAST_WITH_AREA)
        if has_no_area and in_seconds:
            warn(
                "The exposure seems to be in seconds, and there is no effective area, so 1 cm² is "
                "taken. Give effective_area; or flux_unit, if flux is to be a count rate."
            )
        if has_no_time and isinstance(getattr(self.area, "averaged", None), Averaged):
            warn("There is an effective area and no exposure, so 1 s is taken. Give exposure.")

    def for_band(self, band: Band) -> Self:
        units = [getattr(part, "unit", None) for part in (self.exposure, self.area)]
        per_kev = any(unit and unit.is_equivalent(("cm2 keV", "cm2 s keV")) for unit in units)
        if per_kev or isinstance(self.area, AreaPerKeV):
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
