"""Whether a fitted spectrum is too far from the one for which a response in bands was built."""

from collections.abc import Mapping

from ...energy.band import STEEPEST
from ...instrument.banded import BandedInstrument
from ...model.posterior import Posterior

_NEAR = 1.0  # in photon index: so close to the reference, a response's errors were measured
_OTHER_PSF = 0.1  # the relative change in the radius that holds 68%


def far_spectra(posterior: Posterior, best: Mapping[str, float]) -> list[str]:
    """An objection for each population whose index would change the PSF within a band."""
    found = {}
    for dataset in posterior.datasets:
        for term in (term for term in dataset.terms if term.form):
            origin, index = dataset.origins(term)[0], best.get(f"{term.name}.photon_index")
            instrument = origin and origin.instrument
            if index is None or not isinstance(instrument, BandedInstrument):
                continue
            if _changes_psf(instrument, index):
                found[term.name] = (
                    f"The photon index of {term.name}, {index:.2g}, is so far from the bands' own "
                    "that its PSF is not the response's. Give the bands that index, and fit again."
                )
    return list(found.values())


def _changes_psf(instrument: BandedInstrument, index: float) -> bool:
    for one, band in zip(instrument.instruments, instrument.bands, strict=True):
        is_near = band.photon_index is not None and abs(index - band.photon_index) <= _NEAR
        if is_near or not abs(index) < STEEPEST or not getattr(one.psf, "averaged", None):
            continue
        theirs = one.for_band(band.with_index(index)).psf.containment(0.68)
        if abs(theirs / one.psf.containment(0.68) - 1) > _OTHER_PSF:
            return True
    return False
