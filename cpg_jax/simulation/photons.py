"""The photon simulator."""

from dataclasses import dataclass
from functools import lru_cache

import jax
import numpy as np
from jax import Array

from .. import machine
from ..instrument.instrument import Instrument, View
from ..sky.bins import Bins
from ..sky.template import Template
from ..sources.base import SourceCounts

MAX_CATALOGUE = 2_000_000  # larger populations list only the sources that may be seen
MAX_PHOTONS = 2e9
_CHUNK = 2**19
_PROBES = 20_000  # places at which the largest κ is sought
# The ceiling is this far above the largest κ found at first, and after one has proved too low.
_HEADROOM, MORE_HEADROOM = 1.05, 1.5
_BYTES_PER_SOURCE = 200
_LARGEST_MEAN = 1e18  # that NumPy's Poisson generator takes


@dataclass(frozen=True)
class Catalogue:
    """The true sources of one population: positions in degrees, fluxes, and counts in the image.

    If ``complete`` is false the population was too numerous to list, and faint sources that sent
    no photon are left out. In bands of energy, sources with a power law have a ``photon_index``.
    """

    x: np.ndarray
    y: np.ndarray
    flux: np.ndarray
    counts: np.ndarray
    complete: bool
    photon_index: np.ndarray | None = None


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


def candidates(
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


def emitted_by(
    rng: np.random.Generator, faint: np.ndarray, means: np.ndarray, seen: float
) -> np.ndarray:
    """Each source's photons, of which about ``seen`` in all will have to be followed."""
    _affordable(seen)
    return faint + rng.poisson(np.minimum(means, _LARGEST_MEAN))


class Camera:
    """Sends one template's photons through an instrument into bins.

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

    def _positions(
        self, rng: np.random.Generator, n: int, ceiling: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Sources, their κ over the ceiling, and a higher ceiling to start again with if needed."""
        points = self.template.draw(rng, n)
        kappas = self.kappas(points)
        highest = kappas.sum(axis=0).max(initial=0)
        return points, kappas / ceiling, MORE_HEADROOM * highest if highest > ceiling else 0.0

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
            points, chances, higher = self._positions(rng, min(_CHUNK, total - start), ceiling)
            if higher:
                return self.diffuse(rng, flux, higher)
            image += self.expose(rng, points, chances, np.ones(points.shape[1], int))[0]
        return image

    def population(
        self,
        rng: np.random.Generator,
        population: SourceCounts,
        limit: float,
        weight: float = 1.0,
        ceiling: float = 0.0,
    ) -> tuple[np.ndarray, Catalogue]:
        """Counts from point sources, all drawn if there are at most ``limit`` of them.

        Otherwise those expecting under one photon are drawn by flux, one for each photon, and
        kept if that photon is their first, which is exact for any N. ``weight`` multiplies N.
        """
        ceiling = ceiling or self.ceiling
        share = self.template.total * weight
        flux, faint, complete = candidates(rng, population, share, ceiling, limit)
        time = rng.random(faint.size) * faint
        kept = rng.random(faint.size) < np.exp(-flux * ceiling * time)
        flux, faint, time = flux[kept], faint[kept], time[kept]

        points, chances, higher = self._positions(rng, flux.size, ceiling)
        if higher:
            return self.population(rng, population, limit, weight, higher)
        seen = flux @ chances.sum(axis=0) * ceiling
        emitted = emitted_by(rng, faint, flux * ceiling * (1 - time), seen)
        image, counts = self.expose(rng, points, chances, emitted)
        return image, Catalogue(*self.bins.space.coordinates(points), flux, counts, complete)


@lru_cache(maxsize=8)
def _ceiling(instrument: Instrument, bins: Bins, template: Template) -> float:
    return Camera(instrument, bins, template).ceiling


def camera_for(instrument: Instrument, bins: Bins, template: Template) -> Camera:
    """Many images share the survey of the instrument. That is safe if it has since been changed,
    because a camera raises a ceiling that proves too low."""
    return Camera(instrument, bins, template, _ceiling(instrument, bins, template))


def _affordable(photons: float) -> float:
    if photons > MAX_PHOTONS:
        raise ValueError(
            f"the simulation needs {photons:.1e} photons, over the limit of {MAX_PHOTONS:.0e}: "
            "check the flux units, or lower the flux or the exposure"
        )
    return photons
