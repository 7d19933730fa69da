"""What may mislead in a model: priors that decide the answer, and approximations."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..energy.band import STEEPEST
from ..inference.coordinate import Coordinate
from ..instrument.banded import AnyInstrument
from .dataset import Dataset
from .modulation import Formula
from .slots import prior_quantile
from .terms import Term

_DISTINCT_SIGMA = 3.0
_DISTINCT_SHAPE = 1e-3  # of a template's weighted square that the others must leave unexplained
_NEGLIGIBLE_SPILL = 0.01  # at which errors on the flux are half a per cent too small
_NEAR = 1.0  # in photon index: so close to the reference, a response's errors were measured
_OTHER_PSF = 0.1  # the relative change in the radius that holds 68%


def _spectra_of(term: Term, priors: dict[str, Coordinate]) -> np.ndarray:
    """Rows of factors on its bands: a typical one, and then any others that it is free to mix."""
    if (colouring := term.colouring) is None:
        return np.ones((1, 1))
    typical = np.asarray(colouring.at_medians(priors).mean)
    is_free = "fractions" in colouring.slots and colouring.fitted
    return np.vstack([typical, *np.diag(typical)]) if is_free else typical[None]


def degenerate_templates(dataset: Dataset, priors: dict[str, Coordinate]) -> list[str]:
    """Fitted components that those outside their shared flux can mimic."""
    terms = [t for t in dataset.terms if t.is_free and not isinstance(t.modulation, Formula)]
    if len({term.root for term in terms}) < 2:
        return []
    spectra = [_spectra_of(term, priors) for term in terms]
    shapes = np.array([dataset.band_means[term.name].mean(axis=0) for term in terms])
    typical = shapes * np.array([rows[0] for rows in spectra])[..., None]
    totals = typical.sum(axis=(1, 2), keepdims=True) + 1e-300
    shapes /= totals * np.sqrt(np.maximum((typical / totals).mean(axis=0), 1e-300))

    # The inner products between all the cubes that the terms can make.
    owner, factors = np.repeat(range(len(terms)), list(map(len, spectra))), np.vstack(spectra)
    by_band = np.einsum("ieb,jeb->ije", shapes, shapes)[np.ix_(owner, owner)]
    products = np.einsum("ije,ie,je->ij", by_band, factors, factors)
    lengths = np.sqrt(np.maximum(np.diag(products), 1e-300))
    cosines, mimicked = products / np.outer(lengths, lengths), []
    for i, term in enumerate(terms):
        others = np.array([terms[j].root != term.root for j in owner])
        with_others = cosines[np.argmax(owner == i), others]
        mix = np.linalg.lstsq(cosines[np.ix_(others, others)], with_others, rcond=1e-12)[0]
        unexplained = 1 - with_others @ mix
        if (
            unexplained < _DISTINCT_SHAPE
            or unexplained * dataset.observed.sum() < _DISTINCT_SIGMA**2
        ):
            mimicked.append(term.name)
    if not mimicked:
        return []
    return [
        f"The templates of {', '.join(mimicked)} are nearly degenerate with other components, so "
        "the priors may decide how flux is divided. Put them in one SharedFlux."
    ]


def empty_population_trap(dataset: Dataset, coordinates: dict[str, Coordinate]) -> list[str]:
    """Populations that can hide any flux by probably having no sources."""
    found = []
    for term in dataset.terms:
        slot = term.slot("n_sources")
        flux = coordinates.get(str(term.flux[0].slot)) if term.flux else None
        if (
            flux
            and flux.kind == "uniform"
            and slot is not None
            and prior_quantile(slot, coordinates, 0.01) < 1
        ):
            found.append(
                f"N of {term.name} can be below 1 while {flux.name} has a uniform prior, so the "
                "posterior can run to a huge flux in a population with no sources. Keep N above "
                "1, or make the flux prior log-uniform."
            )
    return found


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
    if any(dataset.windows for dataset in datasets):
        causes.append("the bins overlap")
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
