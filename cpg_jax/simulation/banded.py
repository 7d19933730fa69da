"""Photons in bands of energy, from sources that each have a spectrum."""

import numpy as np

from ..instrument.banded import BandedInstrument
from ..likelihood.colours import SpectralModel
from ..sky.bins import Bins
from ..sky.template import Template
from ..sources.base import SourceCounts
from .photons import MORE_HEADROOM, Catalogue, camera_for, candidates, emitted_by


class BandedCamera:
    """As a ``Camera``. A source's spectrum sets how many photons it emits, and the band of each,
    whose own camera then sends it on."""

    def __init__(self, instrument: BandedInstrument, bins: Bins, template: Template) -> None:
        self.bins, self.template, self._folding = bins, template, instrument.folding
        self._cameras = [camera_for(one, bins, template) for one in instrument.instruments]

    def _spectra(self, spectrum: SpectralModel) -> tuple[np.ndarray, np.ndarray]:
        factors, weights = map(np.asarray, spectrum.sampled(self._folding))
        if factors.shape[1] != len(self._cameras) or not np.all(factors >= 0):
            raise ValueError("a spectrum must give each band a finite share that is not negative")
        return factors, weights

    def diffuse(self, rng: np.random.Generator, flux: float, spectrum: SpectralModel) -> np.ndarray:
        """Counts from diffuse emission, shape (bands, bins)."""
        factors, weights = self._spectra(spectrum)
        pairs = zip(self._cameras, weights @ factors, strict=True)
        return np.array([camera.diffuse(rng, flux * factor) for camera, factor in pairs])

    def population(
        self,
        rng: np.random.Generator,
        population: SourceCounts,
        spectrum: SpectralModel,
        limit: float,
        weight: float = 1.0,
        ceilings: np.ndarray | None = None,
    ) -> tuple[np.ndarray, Catalogue]:
        """Counts from point sources, shape (bands, bins). A faint source that is drawn for one of
        its photons has each spectrum as often as photons do."""
        if ceilings is None:
            ceilings = np.array([camera.ceiling for camera in self._cameras])
        factors, weights = self._spectra(spectrum)
        brightness = factors @ ceilings  # photons per unit flux, for each spectrum
        mean = weights @ brightness
        flux, faint, complete = candidates(
            rng, population, self.template.total * weight, mean, limit
        )
        by_number, by_light = (
            rng.choice(weights.size, flux.size, p=p) for p in (weights, weights * brightness / mean)
        )
        kind, time = np.where(faint, by_light, by_number), rng.random(faint.size) * faint
        kept = rng.random(faint.size) < np.exp(-flux * brightness[kind] * time)
        flux, faint, time, kind = flux[kept], faint[kept], time[kept], kind[kept]

        points = self.template.draw(rng, flux.size)
        kappas = [camera.kappas(points) for camera in self._cameras]
        summed = np.array([own.sum(axis=0) for own in kappas])
        if np.any((highest := summed.max(axis=1, initial=0)) > ceilings):
            higher = np.where(highest > ceilings, MORE_HEADROOM * highest, ceilings)
            return self.population(rng, population, spectrum, limit, weight, higher)
        seen = flux @ (factors[kind] * summed.T).sum(axis=1)
        emitted = emitted_by(rng, faint, flux * brightness[kind] * (1 - time), seen)
        by_band = rng.multinomial(emitted, (factors * ceilings / brightness[:, None])[kind])
        images, counts = zip(
            *(
                camera.expose(rng, points, kappas[e] / ceilings[e], by_band[:, e])
                for e, camera in enumerate(self._cameras)
            ),
            strict=True,
        )
        indices = spectrum.sampled_indices()
        found = *self.bins.space.coordinates(points), flux, np.sum(counts, axis=0), complete
        return np.array(images), Catalogue(*found, None if indices is None else indices[kind])
