"""Whether an exposure map acts on a source's photons before the PSF or after it.

A gamma-ray exposure belongs to the direction that a photon came from. An X-ray exposure map has
chip gaps and bad pixels in it, which belong to where the photon lands. For a map that is smooth
across the PSF the two are the same.
"""

from typing import TypeVar

import numpy as np
from astropy import units

from ..guards import one_of, warn
from ..sky.images import WCSBins
from ..sky.maps import SkyMap
from ..sky.noise import nothing_in
from .areas import Livetime
from .psf import PSF

Part = TypeVar("Part")
Other = TypeVar("Other")

_PROBES = 50_000  # pixels at which the map is compared with its blurred self
_SHARP = 0.05  # of the mean exposure: the change by blurring that marks a sharp feature
_EVEN = 1.01  # the most by which a map can vary and plainly have no vignetting
_FEW = 1e-3  # of the probes: sharp features that are rarer move no fit
_CHOOSE = (
    'Give exposure_at="landing" for chip gaps and bad pixels, which act like an efficiency, or '
    '"source" for an exposure by true direction.'
)


def where_it_acts(exposure: object, psf: PSF, given: str | None) -> str:
    """``"source"`` or ``"landing"``: as given, or else by the map, if that is plain."""
    if given is not None:
        given = one_of("exposure_at", given, ["source", "landing"])
        if given == "landing" and callable(exposure):
            raise ValueError('exposure_at="landing" is for a map: give a function as efficiency')
        return given
    if not isinstance(exposure, SkyMap) or not exposure.values.any():
        return "source"
    dead = np.sum(exposure.values <= nothing_in(exposure.values))
    if dead and isinstance(exposure.bins, WCSBins):
        warn(
            f"{exposure.name} is zero in {dead:,} pixels, so this exposure is taken to act where "
            "photons land. Counts in those pixels must be left out: a config does that, and in "
            f"Python dead_pixels finds them. {_CHOOSE}"
        )
        return "landing"
    if _is_sharp(exposure, psf):
        raise ValueError(
            f"{exposure.name} has features sharper than the PSF, so it matters where it acts. "
            + _CHOOSE
        )
    return "source"


def with_gaps_in_exposure(exposure: Part, area: Other) -> tuple[Part | SkyMap, Other | None]:
    """An X-ray map of area that has chip gaps becomes, with its seconds, an exposure in cm² s."""
    is_image = isinstance(area, SkyMap) and isinstance(area.bins, WCSBins)
    is_time = isinstance(exposure, int | float | Livetime) or getattr(exposure, "isscalar", False)
    if not (isinstance(area, SkyMap) and is_image and is_time) or area.averaged:
        return exposure, area
    unit = (area.unit or units.cm**2) * getattr(exposure, "unit", units.s)
    if not unit.is_equivalent("cm2 s") or not np.any(area.values <= nothing_in(area.values)):
        return exposure, area
    product = area.with_values(area.values * getattr(exposure, "value", exposure))
    product.unit = unit
    return product, None


def is_vignetted(exposure: object) -> bool | None:
    """Whether an exposure has the vignetting in it; None for a map that does not say."""
    if not isinstance(exposure, SkyMap):
        return False
    if exposure.is_vignetted is not None:
        return exposure.is_vignetted
    if exposure.unit is not None and exposure.unit.is_equivalent("cm2 s"):
        return True
    low, high = np.nanquantile(exposure.values[exposure.values > 0], [0.02, 0.98])
    return None if high > _EVEN * low else False


def _is_sharp(exposure: SkyMap, psf: PSF) -> bool:
    bins, radius = exposure.known_bins, psf.containment(0.68)
    if radius == 0:
        return False
    pixels = np.random.default_rng(0).permutation(bins.n_bins)[:_PROBES]
    pixels = pixels[np.isfinite(bins.center_points[0, pixels])]
    here, points = exposure.values.reshape(-1)[pixels], bins.center_points[:, pixels]
    bearings = np.exp(2j * np.pi * np.arange(6) / 6)
    around = [bins.space.displace(points, *np.array([z.real, z.imag]) * radius) for z in bearings]
    blurred = np.mean([exposure.at(place) for place in around], axis=0)
    return bool(np.mean(abs(blurred - here) > _SHARP * here.mean()) > _FEW)
