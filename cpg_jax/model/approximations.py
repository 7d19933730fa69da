"""Where a model's likelihood departs from the truth: in taking bins and photons as independent,
and in using one PSF for every spectrum."""

from collections.abc import Mapping, Sequence

from ..energy.band import STEEPEST
from ..instrument.banded import AnyInstrument
from .dataset import Dataset

_NEGLIGIBLE_SPILL = 0.01  # at which errors on the flux are half a per cent too small
_NEAR = 1.0  # in photon index: so close to the reference, a response's errors were measured
_OTHER_PSF = 0.1  # the relative change in the radius that holds 68%


def correlations(datasets: Sequence[Dataset]) -> tuple[float, list[str]]:
    """The largest chance that two of a source's photons land in different bins, among the responses
    that record one; and in plain words, why bins or photons are not independent."""
    terms = [(dataset, term) for dataset in datasets for term in dataset.terms if term.form]
    origins = [origin for d, term in terms if d.used.size > 1 for origin in d.origins(term)]
    spill, causes = max((origin.spill for origin in origins if origin), default=0.0), []
    if not all(origins):
        causes.append("a response does not say how far the PSF spills between them")
    elif spill > _NEGLIGIBLE_SPILL:
        causes.append(f"two photons from one source land in different bins {spill:.0%} of the time")
    if any(len(dataset.cube) > 1 for dataset, _ in terms):
        causes.append("a bin's photons in different bands may share a source")
    return spill, causes


def far_spectra(datasets: Sequence[Dataset], best: Mapping[str, float]) -> list[str]:
    """An objection for each population whose index would change the PSF within a band."""
    found = {}
    for dataset in datasets:
        for term in (term for term in dataset.terms if term.form):
            origin, index = dataset.origins(term)[0], best.get(f"{term.name}.photon_index")
            instrument = origin and origin.instrument
            if index is None or not (instrument and instrument.bands):
                continue
            if _changes_psf(instrument, index):
                found[term.name] = (
                    f"The photon index of {term.name}, {index:.2g}, is so far from the bands' own "
                    "that its PSF is not the response's. Give the bands that index, and fit again."
                )
    return list(found.values())


def _changes_psf(instrument: AnyInstrument, index: float) -> bool:
    for one, band in zip(instrument.instruments, instrument.bands or (), strict=True):
        is_near = band.photon_index is not None and abs(index - band.photon_index) <= _NEAR
        if is_near or not abs(index) < STEEPEST or not getattr(one.psf, "averaged", None):
            continue
        theirs = one.for_band(band.with_index(index)).psf.containment(0.68)
        if abs(theirs / one.psf.containment(0.68) - 1) > _OTHER_PSF:
            return True
    return False
