"""Maps with an energy axis: exposures and intensities."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from astropy.units import UnitBase

from ..sky.bins import Bins
from ..sky.gammapy import planes_of
from ..sky.maps import SkyMap
from .acceptance import Acceptance, ByEnergy, Dispersion
from .axis import EnergyAxis, axis_of_gammapy
from .band import Averaged, Band, require_band


@dataclass(frozen=True, eq=False)
class MapCube:
    """``values`` of shape (planes, *bins.shape); or (planes,) with no bins, if it is isotropic."""

    values: np.ndarray
    axis: EnergyAxis
    bins: Bins | None
    unit: UnitBase | None
    name: str

    @classmethod
    def of_gammapy(cls, given: object, name: str) -> Self:
        values, bins, unit, axes = planes_of(given)
        if len(axes) != 1 or not axes[0].unit.is_equivalent("keV"):
            raise ValueError(f"{name} must have one axis besides the sky, of energy")
        return cls(values, axis_of_gammapy(axes[0]), bins, unit, name)

    def on(self, values: np.ndarray, bins: Bins) -> Self:
        return replace(self, values=values, bins=bins)

    def as_exposure(self, band: Band | None, dispersion: Dispersion | None = None) -> SkyMap:
        """The mean over the band's spectrum. A cube that is the same at all energies needs none."""
        band = None if band is None else require_band(band, "the exposure")
        exposure = ByEnergy(self.axis, self.values)
        has_spectrum = band is not None and (band.photon_index, band.spectrum) != (None, None)
        if not has_spectrum and dispersion is None and exposure.is_constant:
            if band is not None:
                self.axis.require(band.ends)
            found = SkyMap(self.values[0], self.bins, self.name)
        else:
            band = require_band(band, "the exposure")
            acceptance = Acceptance(exposure, dispersion)
            found = SkyMap(acceptance.mean(band), self.bins, self.name)
            again = partial(self.as_exposure, dispersion=dispersion)
            found.averaged = Averaged(band, again, acceptance=acceptance.over_places())
        found.unit = self.unit
        return found
