"""Whole simulated images."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import guards
from ..energy.bands import Bands, stacked
from ..instrument.banded import AnyInstrument
from ..likelihood.colours import SpectralModel, as_spectrum
from ..sky.bins import Bins
from ..sky.maps import mean_counts
from ..sky.template import Template
from ..sources.base import SourceCounts
from ..types import Numbers, Seed
from .photons import MAX_CATALOGUE, Catalogue, camera_for

Sources = tuple[SourceCounts, Template] | tuple[SourceCounts, Template, SpectralModel | Numbers]
Diffuse = tuple[float, Template] | tuple[float, Template, SpectralModel | Numbers]


@dataclass(frozen=True)
class Simulation:
    """An image of ``counts``, shaped like the bins, and a catalogue for each population.

    In bands of energy, the counts have a first axis for those.

    Attributes:
        counts: whole numbers, in the shape of the bins.
        catalogues: the true sources, for each population.
    """

    counts: np.ndarray
    catalogues: tuple[Catalogue, ...]


def simulate(
    instrument: AnyInstrument,
    bins: Bins,
    populations: Sequence[Sources] = (),
    *,
    diffuse: Sequence[Diffuse] = (),
    rate: Numbers = 0.0,
    seed: Seed = 0,
) -> Simulation:
    """Simulate an image, photon by photon.

    With a ``BandedInstrument``, a spectrum may follow each template, as in ``BandedLikelihood``;
    and ``rate`` has a number or a map for each band.

    Args:
        instrument: an ``Instrument``, or a ``BandedInstrument``.
        bins: the image's bins, such as a map's ``bins``.
        populations: a (source-count function, template) pair for each population. On a ``Volume``
            that function is dN/dL, and a diffuse emitter has a luminosity.
        diffuse: a (total flux, template) pair for each diffuse emitter seen through the optics.
        rate: mean counts per bin that bypass the optics, such as a scaled ``background_map``.
        seed: a whole number or a NumPy generator. One seed gives one image.

    Example:
        >>> bins = cpg.FlatBins(4, 0.5)
        >>> population = cpg.SingleFlux(n_sources=30, flux=5.0), cpg.Template(1.0, bins)
        >>> image = cpg.simulate(cpg.Instrument(cpg.GaussianPSF(0.1)), bins, [population])
        >>> print(image.counts.shape, image.counts.sum() == image.catalogues[0].counts.sum())
        (4, 4) True
    """
    guards.require_x64()
    rng, bands = np.random.default_rng(seed), instrument.bands

    def spectrum(given: Sequence[object]) -> SpectralModel | None:
        if given and not bands:
            raise ValueError("a spectrum needs bands: give a BandedInstrument")
        return as_spectrum("a spectrum", next(iter(given), None), len(bands)) if bands else None

    counts, catalogues = rng.poisson([_rate(one, bins) for one in _by_band(rate, bins, bands)]), []
    for population, template, *rest in populations:
        camera = camera_for(instrument, bins, template)
        image, catalogue = camera.population(rng, population, MAX_CATALOGUE, spectrum(rest))
        counts += image
        catalogues.append(catalogue)
    for flux, template, *rest in diffuse:
        flux = float(guards.non_negative("a diffuse flux", flux))
        counts += camera_for(instrument, bins, template).diffuse(rng, flux, spectrum(rest))
    return Simulation(stacked(counts.reshape(-1, *bins.shape), bands), tuple(catalogues))


def _by_band(rate: Numbers, bins: Bins, bands: Bands | None) -> Sequence[Numbers]:
    if not bands:
        return [rate]
    rates = list(rate) if np.iterable(rate) else [rate] * (1 if np.any(rate) else len(bands))
    if len(rates) != len(bands) or (np.shape(rate) == bins.shape and len(bins.shape) > 1):
        raise ValueError(f"rate must have a number or a map for each of the {len(bands)} bands")
    return rates


def _rate(rate: Numbers, bins: Bins) -> np.ndarray:
    bins.require_same("rate", rate)
    rate = guards.non_negative("rate", mean_counts("rate", rate, bins))
    return bins.shaped("rate", rate).reshape(-1) if rate.ndim else np.full(bins.n_bins, rate)
