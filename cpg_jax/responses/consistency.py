"""Whether a stored response belongs with the instrument and the template that it is given."""

import numpy as np

from ..instrument.banded import AnyInstrument
from ..sky.template import Template
from ..sky.volume import Volume
from .averages import template_share
from .nptf import mean_exposure
from .sky_response import Origin, SkyResponse

_PROBES = 32  # bins whose exposure is recorded
_ALIKE = 0.01  # relative: an instrument that differs by less calibrates a fit as well
_MOVED = 0.02  # of the template: finding its share of each bin is this exact


def signature(instrument: AnyInstrument, origin: Origin) -> dict[str, list[float]]:
    """A few numbers that tell instruments apart: exposures across the bins, and PSF radii."""
    used = np.flatnonzero(~origin.mask)
    probes = np.zeros(origin.bins.n_bins, bool)
    probes[used[np.linspace(0, used.size - 1, _PROBES).astype(int)]] = True
    found = {}
    for e, one in enumerate(instrument.instruments, start=1):
        where = f" in band {e}" if instrument.bands else ""
        found[f"exposure{where}"] = mean_exposure(one, origin.bins, probes)[probes].tolist()
        found[f"PSF{where}"] = [float(one.psf.containment(fraction)) for fraction in (0.5, 0.9)]
        found[f"exposure_at{where}"] = [float(one.landing_peak is not None)]
    return found


def difference(
    response: SkyResponse, instrument: AnyInstrument | None, template: Template | None
) -> str:
    """How either differs from what the response was built from; empty if neither does."""
    found = other_instrument(response, instrument) if instrument else ""
    found = found or (other_template(response, template) if template else "")
    return found or (_other_brightness(response, instrument) if instrument else "")


def other_instrument(response: SkyResponse, instrument: AnyInstrument) -> str:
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
    if (depth := response.origin.depth) or isinstance(template, Volume):
        if not (depth and isinstance(template, Volume)):
            return "only one of their templates is a Volume"
        if not np.isclose(depth.whole @ depth.dilutions, template.light[1], _MOVED, 0):
            return "its sources lie at other distances"
    share = template_share(template, response.bins, ~response.mask.ravel())
    stored = response.origin.template_share
    if (moved := abs(share - stored).sum()) > _MOVED * share.sum():
        return f"its template differs by {moved / max(share.sum(), stored.sum()):.0%}"
    return ""


def _other_brightness(response: SkyResponse, instrument: AnyInstrument) -> str:
    """A coarse test for a file with no instrument on record: are the counts within twofold?"""
    if response.origin.signature is not None:
        return ""
    if instrument.bands:
        return "it has no bands"
    exposure = mean_exposure(instrument.instruments[0], response.bins, ~response.mask.ravel())
    ratio = response.origin.template_share @ exposure / float(response.moment(1).sum())
    if 0.5 < ratio < 2:
        return ""
    return f"this exposure gives {ratio:.2g} times its counts"
