"""The photon simulator."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import jax
import numpy as np
from jax import Array

from .. import machine
from ..instrument.banded import AnyInstrument
from ..instrument.instrument import Instrument, View
from ..likelihood.colours import SpectralModel
from ..sky.bins import Bins
from ..sky.template import Template
from ..sky.volume import Volume, dilution
from ..sources.base import SourceCounts
from ..sources.scaled import ScaledCounts
from ..types import Record

Dimming = Callable[[np.random.Generator, np.ndarray], tuple[np.ndarray, np.ndarray]]

MAX_CATALOGUE = 2_000_000  # larger populations list only the sources that may be seen
MAX_PHOTONS = 2e9
_CHUNK = 2**19
_PROBES = 20_000  # places at which the largest κ is sought
# The ceiling is this far above the largest κ found at first, and after one has proved too low.
_HEADROOM, _MORE_HEADROOM = 1.05, 1.5
_BYTES_PER_SOURCE = 200
_LARGEST_MEAN = 1e18  # that NumPy's Poisson generator takes


@dataclass(frozen=True)
class Catalogue:
    """The true sources of one population: positions in degrees, fluxes, and counts in the image.

    If ``complete`` is false the population was too numerous to list, and faint sources that sent
    no photon are left out. In bands of energy, sources with a power law have a ``photon_index``.
    Those of a ``Volume`` have a ``distance`` in kpc.
    """

    x: np.ndarray
    y: np.ndarray
    flux: np.ndarray
    counts: np.ndarray
    complete: bool
    photon_index: np.ndarray | None = None
    distance: np.ndarray | None = None


NO_SOURCES = Catalogue(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0, int), complete=True)


@jax.jit
def _sizes(population: SourceCounts, threshold: float) -> tuple[Array, Array, Array]:
    faint_flux = population.integral(1, 0.0, threshold)
    return population.n_sources, population.n_above(threshold), faint_flux


@jax.jit
def _fluxes(population: SourceCounts, u: Array, faint: Array, threshold: float) -> Array:
    return jax.numpy.where(
        faint,
        population.quantile(u, 1, 0.0, threshold),
        population.quantile(u, 0, threshold, np.inf),
    )


def _candidates(
    rng: np.random.Generator, population: SourceCounts, share: float, ceiling: float, limit: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Fluxes from a ``share`` of a population; which were drawn by flux; and whether none was."""
    sizes = np.array(_sizes(population, 1 / ceiling)) * share
    complete = bool(sizes[0] <= limit)
    means = [sizes[0], 0] if complete else [sizes[1], sizes[2] * ceiling]
    machine.require_memory(
        _BYTES_PER_SOURCE * sum(means), "This simulation", "Lower the flux or exposure."
    )
    faint = np.repeat([False, True], rng.poisson(means))
    padding = 0, max(256, 4 ** ((faint.size.bit_length() + 1) // 2)) - faint.size  # few shapes
    u, threshold = np.pad(1 - rng.random(faint.size), padding), 0.0 if complete else 1 / ceiling
    flux = np.asarray(_fluxes(population, u, np.pad(faint, padding), threshold))[: faint.size]
    return flux, faint, complete


class Optics:
    """Sends one template's photons through one band's instrument into bins.

    A source emits photons as if κ had its largest value, ``ceiling``, and each goes to a pointing
    or is lost according to the true κ there.
    """

    def __init__(
        self, instrument: Instrument, bins: Bins, template: Template, ceiling: float = 0.0
    ) -> None:
        bins.require_frame("the template", template.bins)
        self.bins, self.template = bins, template
        self.views: list[View] = instrument.views(bins)
        if not ceiling:
            probes = template.draw(np.random.default_rng(0), _PROBES)
            ceiling = max(_HEADROOM * self.kappas(probes).sum(axis=0).max(), 1e-300)
        self.ceiling = ceiling

    def kappas(self, points: np.ndarray) -> np.ndarray:
        return np.array([view.kappa(points, *view.detector(points)) for view in self.views])

    def expose(
        self, rng: np.random.Generator, points: np.ndarray, chances: np.ndarray, emitted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The counts in each bin and from each source."""
        image, per_source = np.zeros(self.bins.n_bins, int), np.zeros(emitted.size, int)
        left = np.ones(emitted.size)
        for view, chance in zip(self.views, chances, strict=True):
            sent = rng.binomial(emitted, np.minimum(chance / np.maximum(left, 1e-300), 1.0))
            emitted, left = emitted - sent, left - chance
            x, y = view.detector(points)
            ends = np.cumsum(sent)
            for start in range(0, sent.sum(), _CHUNK):
                photons = np.arange(start, min(start + _CHUNK, ends[-1]))
                source = np.searchsorted(ends, photons, side="right")
                offsets = view.instrument.psf.draw(rng, x[source], y[source])
                landed, efficiency = view.land(points[:, source], x[source], y[source], *offsets)
                landing = self.bins.locate_points(landed)
                counted = (landing >= 0) & (rng.random(source.size) < efficiency)
                image += np.bincount(landing[counted], minlength=image.size)
                per_source += np.bincount(source[counted], minlength=per_source.size)
        return image, per_source

    def diffuse(self, rng: np.random.Generator, flux: float, ceiling: float = 0.0) -> np.ndarray:
        """Counts from diffuse emission, in which every photon has its own position."""
        ceiling = ceiling or self.ceiling
        total = rng.poisson(_affordable(flux * self.template.total * ceiling))
        image = np.zeros(self.bins.n_bins, int)
        for start in range(0, total, _CHUNK):
            points = self.template.draw(rng, min(_CHUNK, total - start))
            kappas = self.kappas(points)
            if (highest := kappas.sum(axis=0).max()) > ceiling:
                return self.diffuse(rng, flux, _MORE_HEADROOM * highest)
            image += self.expose(rng, points, kappas / ceiling, np.ones(points.shape[1], int))[0]
        return image


@lru_cache(maxsize=8)
def _ceiling(instrument: Instrument, bins: Bins, template: Template) -> float:
    """Many images share the survey of the instrument. That is safe if it has since been changed,
    because a ceiling that proves too low is raised."""
    return Optics(instrument, bins, template).ceiling


class Camera:
    """Images of one template, of shape (bands, bins), with one band if the instrument has none.

    A source's spectrum sets how many photons it emits and the band of each, whose ``Optics`` then
    send it on. With no bands there is no spectrum. ``dimming`` draws a factor of at most one
    on the flux of each source, and its distance.
    """

    def __init__(
        self,
        instrument: AnyInstrument,
        bins: Bins,
        template: Template,
        dimming: Dimming | None = None,
    ) -> None:
        self.bins, self.template, self._folding = bins, template, instrument.folding
        self._dimming = dimming
        self._optics = [
            Optics(one, bins, template, _ceiling(one, bins, template))
            for one in instrument.instruments
        ]

    def _spectra(self, spectrum: SpectralModel | None) -> tuple[np.ndarray, np.ndarray]:
        """Each spectrum's factor on each band, and the share of the sources that has it."""
        if spectrum is None:
            return np.ones((1, 1)), np.ones(1)
        factors, weights = map(np.asarray, spectrum.sampled(self._folding))
        if factors.shape[1] != len(self._optics) or not np.all(factors >= 0):
            raise ValueError("a spectrum must give each band a finite share that is not negative")
        return factors, weights

    def diffuse(
        self, rng: np.random.Generator, flux: float, spectrum: SpectralModel | None = None
    ) -> np.ndarray:
        """Counts from diffuse emission."""
        factors, weights = self._spectra(spectrum)
        pairs = zip(self._optics, weights @ factors, strict=True)
        return np.array([optics.diffuse(rng, flux * factor) for optics, factor in pairs])

    def population(
        self,
        rng: np.random.Generator,
        population: SourceCounts,
        limit: float,
        spectrum: SpectralModel | None = None,
        weight: float = 1.0,
        ceilings: np.ndarray | None = None,
    ) -> tuple[np.ndarray, Catalogue]:
        """Counts from point sources, all drawn if there are at most ``limit`` of them.

        Otherwise those expecting under one photon are drawn by flux, one for each photon, and kept
        if that photon is their first, which is exact for any N. Such a source has each spectrum as
        often as photons do. ``weight`` multiplies N.
        """
        if ceilings is None:
            ceilings = np.array([optics.ceiling for optics in self._optics])
        factors, weights = self._spectra(spectrum)
        brightness = factors @ ceilings  # photons per unit flux, for each spectrum
        mean, share = weights @ brightness, self.template.total * weight
        flux, faint, complete = _candidates(rng, population, share, mean, limit)
        kind = np.zeros(flux.size, int)
        if spectrum is not None:
            chances = weights, weights * brightness / mean
            by_number, by_light = (rng.choice(weights.size, flux.size, p=p) for p in chances)
            kind = np.where(faint, by_light, by_number)
        time = rng.random(faint.size) * faint
        kept = rng.random(faint.size) < np.exp(-flux * brightness[kind] * time)
        flux, faint, time, kind = flux[kept], faint[kept], time[kept], kind[kept]

        points = self.template.draw(rng, flux.size)
        dimmed, distance = self._dimming(rng, points) if self._dimming else (1.0, None)
        kappas = [optics.kappas(points) * dimmed for optics in self._optics]
        summed = np.array([own.sum(axis=0) for own in kappas])
        if np.any((highest := summed.max(axis=1, initial=0)) > ceilings):
            higher = np.where(highest > ceilings, _MORE_HEADROOM * highest, ceilings)
            return self.population(rng, population, limit, spectrum, weight, higher)
        _affordable(flux @ (factors[kind] * summed.T).sum(axis=1))
        means = np.minimum(flux * brightness[kind] * (1 - time), _LARGEST_MEAN)
        shares = factors * ceilings / brightness[:, None]
        by_band = rng.multinomial(faint + rng.poisson(means), shares[kind])
        exposed = (
            optics.expose(rng, points, kappas[e] / ceilings[e], by_band[:, e])
            for e, optics in enumerate(self._optics)
        )
        images, counts = zip(*exposed, strict=True)
        indices = spectrum.sampled_indices() if spectrum else None
        found = (
            *self.bins.space.coordinates(points),
            flux * dimmed,
            np.sum(counts, axis=0),
            complete,
        )
        return np.array(images), Catalogue(
            *found, None if indices is None else indices[kind], distance
        )


class VolumeCamera:
    """A ``Camera`` for sources that have luminosities. Each layer of distance has its own, so that
    few sources are drawn in vain."""

    def __init__(self, instrument: AnyInstrument, bins: Bins, volume: Volume) -> None:
        self._volume, self._instrument, self._bins = volume, instrument, bins
        self._layers = [
            (
                Camera(instrument, bins, template, partial(self._dimming, shells)),
                self._nearest(shells),
            )
            for template, shells in volume.layers()
        ]

    def _nearest(self, shells: slice) -> float:
        return float(dilution(self._volume.edges[shells.start]))

    def _dimming(
        self, shells: slice, rng: np.random.Generator, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        distance = self._volume.draw_distances(rng, points, shells)
        return dilution(distance) / self._nearest(shells), distance

    def diffuse(
        self, rng: np.random.Generator, luminosity: float, spectrum: SpectralModel | None = None
    ) -> np.ndarray:
        template, flux = self._volume.light
        return Camera(self._instrument, self._bins, template).diffuse(
            rng, luminosity * flux, spectrum
        )

    def population(
        self,
        rng: np.random.Generator,
        population: SourceCounts,
        limit: float,
        spectrum: SpectralModel | None = None,
        weight: float = 1.0,
    ) -> tuple[np.ndarray, Catalogue]:
        scaled = (ScaledCounts(population, nearest) for _, nearest in self._layers)
        pairs = zip(self._layers, scaled, strict=True)
        found = [camera.population(rng, law, limit, spectrum, weight) for (camera, _), law in pairs]
        images, parts = zip(*found, strict=True)
        columns = {key: [vars(part)[key] for part in parts] for key in vars(parts[0])}
        complete = all(columns.pop("complete"))
        joined: Record = {
            k: None if own[0] is None else np.hstack(own) for k, own in columns.items()
        }
        return np.sum(images, axis=0), Catalogue(**joined, complete=complete)


def camera_for(instrument: AnyInstrument, bins: Bins, template: Template) -> Camera | VolumeCamera:
    if isinstance(template, Volume):
        return VolumeCamera(instrument, bins, template)
    return Camera(instrument, bins, template)


def _affordable(photons: float) -> float:
    if photons > MAX_PHOTONS:
        raise ValueError(
            f"the simulation needs {photons:.1e} photons, over the limit of {MAX_PHOTONS:.0e}: "
            "check the flux units, or lower the flux or the exposure"
        )
    return photons
