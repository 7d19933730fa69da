"""Built-in telescopes."""

from collections.abc import Callable, Sequence

import numpy as np

from ..energy.band import Band
from ..sky.maps import Varying
from ..types import Numbers
from .areas import AreaPerKeV
from .instrument import Instrument, Pointing
from .psf import PSF, GaussianPSF, KingPSF
from .varying import EllipticalPSF

NUSTAR_FIELD = 12 / 60  # degrees
# In cm² keV for E^-1.5 over 3-10 keV, from one extraction region's ARF.
NUSTAR_AREA = AreaPerKeV(2.68e7 / 2e5)

# Measured from pre-launch ray traces; the vignetting is for 3.5-6 keV.
_OFF_AXIS = np.array([0, 2, 4, 6, 8]) / 60
_AXIS_RATIO = [1.00, 1.15, 1.83, 2.92, 3.83]
_VIGNETTING = [1.00, 0.89, 0.73, 0.51, 0.31]


def nustar_psf(elliptical: bool = True) -> PSF:
    """Two King functions fitted to the in-flight FWHM of 18″ and half-power diameter of 58″."""
    on_axis = KingPSF(np.array([6.41, 27.82]) / 3600, [4.0, 6.0], [0.2375, 0.7625])
    return EllipticalPSF(on_axis, _OFF_AXIS, _AXIS_RATIO) if elliptical else on_axis


def nustar_vignetting(off_axis: np.ndarray) -> np.ndarray:
    """Linear between the measured angles, and falling on exponentially past the last."""
    rate = np.log(_VIGNETTING[-2] / _VIGNETTING[-1]) / (_OFF_AXIS[-1] - _OFF_AXIS[-2])
    beyond = np.maximum(off_axis - _OFF_AXIS[-1], 0)
    return np.interp(off_axis, _OFF_AXIS, _VIGNETTING) * np.exp(-rate * beyond)


def nustar(
    exposure: Varying = 2e5,
    pointings: Sequence[Pointing] | None = None,
    *,
    effective_area: Varying = NUSTAR_AREA,
    psf: PSF | None = None,
    vignetting: Callable[[np.ndarray], Numbers] | None = nustar_vignetting,
    efficiency: Varying = 1.0,
    exposure_at: str | None = None,
    band: Band | None = None,
) -> Instrument:
    """An analytic approximation to one NuSTAR telescope, with a 12′ square field.

    Flux is the spectrum's normalisation at 1 keV, in photons / cm² / s / keV, for a photon index
    of 1.5 and counts in 3-10 keV. ``exposure`` is in seconds. The other arguments replace parts
    of the model, as in ``Instrument``; ``vignetting=None`` turns it off. The default area is for
    simulations: it has the losses of an extraction region in it, so give real data their own.
    With a ``band``, or an area from ``read_area``, flux is as the band says.
    """
    instrument = Instrument(
        psf or nustar_psf(),
        exposure,
        effective_area,
        vignetting=vignetting,
        efficiency=efficiency,
        field_of_view=NUSTAR_FIELD,
        pointings=pointings,
        exposure_at=exposure_at,
        band=band,
    )
    if instrument.band is None:
        instrument.flux_unit = "photons / cm² / s / keV"
    return instrument


def fermi_lat(
    exposure: Varying,
    psf: PSF | None = None,
    *,
    exposure_at: str | None = None,
    band: Band | None = None,
) -> Instrument:
    """Fermi-LAT, from an exposure map in cm² s; flux is in photons / cm² / s, or as ``band`` says.

    The default PSF, a Gaussian of 0.1812°, suits the 2-20 GeV maps published with NPTFit.
    Give ``psf`` for any other selection of events.
    """
    return Instrument(psf or GaussianPSF(0.1812), exposure, exposure_at=exposure_at, band=band)
