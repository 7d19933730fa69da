"""Images drawn from a model."""

from collections.abc import Sequence
from functools import cached_property

import jax
import numpy as np
from jax import Array

from ..likelihood.draws import draw_counts
from ..likelihood.response import Response
from ..responses.sky_response import Origin
from ..simulation.photons import Camera, Catalogue, Simulation
from ..sources.base import SourceCounts
from ..types import Values
from .dataset import Dataset
from .density import Blend, Density

# For a template of weight zero, which keeps its place among the catalogues.
_NO_SOURCES = Catalogue(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0, int), complete=True)


class Simulator:
    """Photon by photon where the instrument is known, and otherwise bin by bin."""

    def __init__(self, density: Density, datasets: Sequence[Dataset]) -> None:
        self._density, self._datasets = density, datasets
        self._origins = [[d.origins(term) for term in d.terms if term.form] for d in datasets]
        self.has_photons = all(
            origin and origin.instrument and origin.template
            for dataset in self._origins
            for population in dataset
            for origin in population
        )

    @cached_property
    def _cameras(self) -> list[list[list[Camera]]]:
        """By data set, population and template."""
        return [[list(map(_camera, parts)) for parts in dataset] for dataset in self._origins]

    def require_photons(self) -> None:
        if not self.has_photons:
            raise ValueError(
                "simulating photons needs each population's instrument and template: make its "
                "response with build_response, or give them to load_response"
            )

    def draw(self, values: Values, rng: np.random.Generator, limit: float = 0) -> list[Simulation]:
        """An image for each data set. Populations of up to ``limit`` sources are listed whole."""
        lightings = self._density.lightings(
            values, [dataset.arrays.maps for dataset in self._datasets]
        )
        simulations = []
        for i, (dataset, (populations, rate)) in enumerate(
            zip(self._datasets, lightings, strict=True)
        ):
            if np.any(np.asarray(rate) < 0) or not _all_valid(populations):
                raise ValueError(f"the parameters are outside their domain: {dict(values)}")
            catalogues = []
            if self.has_photons:
                counts = rng.poisson(rate)
                for cameras, population in zip(self._cameras[i], populations, strict=True):
                    for camera, (part, weight) in zip(cameras, _parts(population), strict=True):
                        catalogue = _NO_SOURCES
                        if weight > 0:
                            image, catalogue = camera.population(rng, part, limit, weight)
                            counts += image[dataset.used]
                        catalogues.append(catalogue)
            else:
                key = jax.random.key(rng.integers(2**32))
                counts = _independent_bins(key, populations, dataset.responses, rate)
            simulations.append(Simulation(dataset.image(counts, 0), tuple(catalogues)))
        return simulations


def _camera(origin: Origin | None) -> Camera:
    assert origin and origin.instrument and origin.template
    return Camera(origin.instrument, origin.bins, origin.template)


@jax.jit
def _all_valid(populations: list[SourceCounts | Blend]) -> Array:
    return jax.numpy.array([population.is_valid() for population in populations]).all()


def _parts(population: SourceCounts | Blend) -> list[tuple[SourceCounts, float]]:
    if isinstance(population, Blend):
        return [(population.population, weight) for weight in np.asarray(population.weights)]
    return [(population, 1.0)]


@jax.jit
def _independent_bins(
    key: Array, populations: list[SourceCounts | Blend], responses: list[Response], rate: Array
) -> Array:
    pairs = [
        (p.population, p.weighted(r)) if isinstance(p, Blend) else (p, r)
        for p, r in zip(populations, responses, strict=True)
    ]
    return draw_counts(key, [pair[0] for pair in pairs], [pair[1] for pair in pairs], rate)
