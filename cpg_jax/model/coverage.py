"""Which of an image's bins its instruments describe, and whether those are stated in full."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from ..instrument.banded import AnyInstrument
from ..instrument.instrument import Instrument
from ..responses.averages import bin_average
from ..responses.nptf import mean_exposure
from ..sky.bins import Bins
from ..sky.maps import SkyMap
from ..sky.noise import nothing_in
from .terms import Term

UNEXPOSED = "{:,} counts are left out, as the exposure is zero in their bins."
NO_PSF = (
    "the instrument has no psf, without which the sources of {} would seem fainter and more "
    "numerous: give one, or {} if every photon lands in its source's bin"
)
NO_VIGNETTING = (
    "the exposure map says that it has no vignetting in it (VIGNAPP): give the instrument its "
    "vignetting, or false if there is none"
)


def require_stated(term: Term, instrument: Instrument, bins: Bins) -> None:
    """Refuse to fit with a part of an instrument that nobody has stated."""
    if term.form and not instrument.psf_is_given:
        raise ValueError(NO_PSF.format(term.name, "DeltaPSF()"))
    if instrument.lacks_vignetting:
        raise ValueError(NO_VIGNETTING)
    if instrument.stand_ins and bins.frame != "flat":
        raise ValueError(
            f"the preset only has a stand-in for {' and '.join(instrument.stand_ins)}, "
            "for simulations on flat bins: give this image its own"
        )


def dead_bins(instruments: Iterable[AnyInstrument], bins: Bins, keeps: np.ndarray) -> np.ndarray:
    """For each bin that is kept, whether an exposure that acts at landing is zero in any band."""
    dead = np.zeros(keeps.sum(), bool)
    for in_band in zip(*(whole.instruments for whole in instruments), strict=False):
        if all(one.dead_pixels(bins.as_pixels[0]).any() for one in in_band):
            exposure = np.sum([mean_exposure(one, bins, keeps) for one in in_band], axis=0)
            dead |= exposure[keeps] <= nothing_in(exposure)
    return dead


def exposures_with_gaps(
    instruments: Sequence[Instrument], bins: Bins, keeps: np.ndarray
) -> list[np.ndarray]:
    """In the bins that are kept, each exposure map that is zero in places, unless its instrument
    was told where it acts."""
    fields = (one.exposure_field for one in instruments if not one.exposure_at_is_given)
    return [
        bin_average(partial(field.at, space=bins.space), bins, keeps)[keeps]
        for field in fields
        if isinstance(field.source, SkyMap)
        and field.source.values.min() <= nothing_in(field.source.values)
    ]
