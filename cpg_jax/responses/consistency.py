"""Whether a stored response belongs with the instrument and the template that it is given."""

import numpy as np

from ..instrument.banded import BandedInstrument
from ..instrument.instrument import Instrument
from ..sky.template import Template
from .averages import template_share
from .nptf import mean_exposure
from .sky_response import Origin, SkyResponse

_PROBES = 32  # bins whose exposure is recorded
_ALIKE = 0.01  # relative: an instrument that differs by less calibrates a fit as well
_MOVED = 0.02  # of the template: finding its share of each bin is this exact


def signature(instrument: Instrument | BandedInstrument, origin: Origin) -> dict[str, list[float]]:
    """A few numbers that tell instruments apart: exposures across the bins, and PSF radii."""
    if isinstance(instrument, BandedInstrument):
        return {
            f"{part} in band {e}": values
            for e, one in enumerate(instrument.instruments, start=1)
            for part, values in signature(one, origin).items()
        }
    used = np.flatnonzero(~origin.mask)
    probes = np.zeros(origin.bins.n_bins, bool)
    probes[used[np.linspace(0, used.size - 1, _PROBES).astype(int)]] = True
    return {
        "exposure": mean_exposure(instrument, origin.bins, probes)[probes].tolist(),
        "PSF": [float(instrument.psf.containment(fraction)) for fraction in (0.5, 0.9)],
        "exposure_at": [float(instrument.landing_peak is not None)],
    }


def other_instrument(response: SkyResponse, instrument: Instrument | BandedInstrument) -> str:
    """How the instrument differs from the one on record; empty if it does not, or none is."""
    if (recorded := response.origin.signature) is None:
        return ""
    given = signature(instrument, response.origin)
    if given.keys() != recorded.keys():
        return "its bands differ"
    for part, values in given.items():
        if abs(np.subtract(values, recorded[part])).max() > _ALIKE * max(recorded[part]):
            return f"its {part} differs"
    return ""


def other_template(response: SkyResponse, template: Template) -> str:
    """How the template differs from the one that the response was built from, if it does."""
    share = template_share(template, response.bins, ~response.mask.ravel())
    stored = response.origin.template_share
    if (moved := abs(share - stored).sum()) > _MOVED * share.sum():
        return f"its template differs by {moved / max(share.sum(), stored.sum()):.0%}"
    return ""


def other_brightness(response: SkyResponse, instrument: Instrument | BandedInstrument) -> str:
    """A coarse test for a file with no instrument on record: are the counts within twofold?"""
    if response.origin.signature is not None:
        return ""
    if isinstance(instrument, BandedInstrument):
        return "it has no bands"
    exposure = mean_exposure(instrument, response.bins, ~response.mask.ravel())
    ratio = response.origin.template_share @ exposure / float(response.moment(1).sum())
    if 0.5 < ratio < 2:
        return ""
    return f"this exposure gives {ratio:.2g} times its counts"
