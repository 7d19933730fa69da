"""Built-in telescopes."""

from collections.abc import Callable, Sequence

import numpy as np

from ..energy.band import Band
from ..guards import one_of
from ..sky.maps import Varying
from ..types import Numbers
from .areas import AreaPerKeV
from .exposure import is_vignetted
from .instrument import Instrument, Pointing
from .psf import PSF, GaussianPSF, KingPSF
from .varying import EllipticalPSF

NUSTAR_FIELD = 12 / 60  # degrees
_NUSTAR_EXPOSURE = 2e5  # seconds
# In cm² keV for E^-1.5 over 3-10 keV, from one extraction region's ARF.
NUSTAR_AREA = AreaPerKeV(2.68e7 / _NUSTAR_EXPOSURE)
_NPTFIT_NSIDE, _NPTFIT_BAND = 128, (2e6, 2e7)  # of its maps; in keV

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
    exposure: Varying | None = None,
    pointings: Sequence[Pointing] | None = None,
    *,
    effective_area: Varying = NUSTAR_AREA,
    psf: PSF | None = None,
    vignetting: Callable[[np.ndarray], Numbers] | bool | str | None = "auto",
    efficiency: Varying = 1.0,
    exposure_at: str | None = None,
    band: Band | None = None,
) -> Instrument:
    """An analytic approximation to one NuSTAR telescope, with a 12′ square field.

    Flux is the spectrum's normalisation at 1 keV, in photons / cm² / s / keV, for a photon index
    of 1.5 and counts in 3-10 keV. ``exposure`` is in seconds. The other arguments replace parts
    of the model, as in ``Instrument``. With a ``band``, or an area from ``read_area``, flux is as
    the band says.

    The default exposure, 200 ks, and the default area are for simulations on flat bins. A model of
    an image on the sky is refused until it has its own.

    ``vignetting`` is the model's own if true, and none if false or None. By default it is the
    model's own unless the exposure map has it already. A map that does not say needs the choice.

    Args:
        exposure: in seconds: a number, a map or a function of position.
        pointings: the observations; by default one, at the middle of the image.
        effective_area: on the axis, in any form that ``Instrument`` takes.
        psf: in place of the model's own.
        efficiency: from 0 to 1, where a photon lands.
        exposure_at: where an exposure map acts, as for ``Instrument``.
        band: the energies of the counts, and what flux means.
        vignetting: as for ``Instrument``; or true, for the model's own.
    """
    if isinstance(vignetting, str):
        one_of("vignetting", vignetting, ["auto"])
        if (is_in_the_map := is_vignetted(exposure)) is None:
            raise ValueError(
                "the exposure map does not say whether it has the vignetting in it (VIGNAPP): give "
                "vignetting = false if it has, and true if it has not"
            )
        vignetting = not is_in_the_map
    instrument = Instrument(
        psf or nustar_psf(),
        _NUSTAR_EXPOSURE if exposure is None else exposure,
        effective_area,
        vignetting=nustar_vignetting if vignetting is True else vignetting or False,
        efficiency=efficiency,
        field_of_view=NUSTAR_FIELD,
        pointings=pointings,
        exposure_at=exposure_at,
        band=band,
    )
    if instrument.band is None:
        instrument.flux_unit = "photons / cm² / s / keV"
    are_defaults = {"exposure": exposure is None, "effective_area": effective_area is NUSTAR_AREA}
    instrument.stand_ins = tuple(name for name, is_default in are_defaults.items() if is_default)
    return instrument


def fermi_lat(
    exposure: Varying,
    psf: PSF | None = None,
    *,
    exposure_at: str | None = None,
    band: Band | None = None,
) -> Instrument:
    """Fermi-LAT, from an exposure map in cm² s; flux is in photons / cm² / s, or as ``band`` says.

    The default PSF, a Gaussian of 0.1812°, is that of the 2-20 GeV maps published with NPTFit.
    Another band, or an exposure on other pixels, needs its own ``psf``.

    Args:
        exposure: a ``SkyMap`` in cm² s, as from ``read_exposure``.
        psf: the point-spread function.
        exposure_at: as for ``Instrument``.
        band: the energies of the counts, and the sources' spectrum.
    """
    instrument = Instrument(
        psf or GaussianPSF(0.1812), exposure, 1.0, exposure_at=exposure_at, band=band
    )
    pixels = getattr(instrument.exposure_field.source, "bins", None)
    is_other_map = pixels is not None and getattr(pixels, "nside", 0) != _NPTFIT_NSIDE
    is_other_band = instrument.band and not np.allclose(instrument.band.ends, _NPTFIT_BAND, 0.01)
    if psf is None and (is_other_map or is_other_band):
        raise ValueError(
            "the preset's PSF is that of NPTFit's maps, of 2 to 20 GeV at nside 128: give these "
            "data their own psf, as gtpsf writes it"
        )
    return instrument
