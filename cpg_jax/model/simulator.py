"""Images drawn from a model."""

from collections.abc import Sequence
from functools import cached_property

import jax
import numpy as np
from jax import Array

from ..instrument.banded import BandedInstrument
from ..likelihood.banded import SpectralPopulation
from ..likelihood.colours import SpectralModel
from ..likelihood.draws import counts_by_node, draw_counts
from ..likelihood.response import Response
from ..responses.sky_response import Origin
from ..simulation.banded import BandedCamera
from ..simulation.images import Simulation
from ..simulation.photons import Camera, Catalogue
from ..sources.base import SourceCounts, Tabulated
from ..types import Real, Values
from .banded_dataset import BandedDataset
from .dataset import Dataset
from .density import Density, LikelihoodInputs, TemplateMixture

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
    def _cameras(self) -> list[list[Camera | BandedCamera]]:
        """For each data set, a camera for each template of each population."""
        return [[_camera(o) for parts in dataset for o in parts] for dataset in self._origins]

    def require_photons(self) -> None:
        if not self.has_photons:
            raise ValueError(
                "simulating photons needs each population's instrument and template: make its "
                "response with build_response, or give them to load_response"
            )

    def draw(self, values: Values, rng: np.random.Generator, limit: float = 0) -> list[Simulation]:
        """An image for each data set. Populations of up to ``limit`` sources are listed whole."""
        all_inputs = self._density.all_inputs(
            values, [dataset.arrays.maps for dataset in self._datasets]
        )
        simulations = []
        for i, (dataset, inputs) in enumerate(zip(self._datasets, all_inputs, strict=True)):
            if np.any(np.asarray(inputs.rate) < 0) or not _all_valid(inputs.populations):
                raise ValueError(f"the parameters are outside their domain: {dict(values)}")
            catalogues = []
            if self.has_photons:
                counts = rng.poisson(inputs.rate)
                parts = [part for population in inputs.populations for part in _parts(population)]
                for camera, part in zip(self._cameras[i], parts, strict=True):
                    image, catalogue = _exposed(camera, part, rng, limit)
                    counts += image[..., dataset.used]
                    catalogues.append(catalogue)
            elif isinstance(dataset, BandedDataset):
                counts = _independent_in_bands(rng, dataset, inputs, values)
            else:
                key = jax.random.key(rng.integers(2**32))
                counts = _independent_bins(key, inputs.populations, dataset.responses, inputs.rate)
            simulations.append(Simulation(dataset.image(counts, 0), tuple(catalogues)))
        return simulations

    def in_place_of(
        self, name: str, sources: SourceCounts, values: Values, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """The photons of ``sources`` alone, with the template and spectrum of a population, in the
        unmasked bins of each data set."""
        images = []
        for dataset, cameras in zip(self._datasets, self._cameras, strict=True):
            counts = np.zeros(dataset.fitted.shape, int)
            parts = [(t, weight) for t in dataset.terms if t.form for weight in t.weights(values)]
            for camera, (term, weight) in zip(cameras, parts, strict=True):
                if term.name == name:
                    spectrum = term.colouring.at(values) if term.colouring else None
                    counts += _exposed(camera, (sources, spectrum, weight), rng, 0)[0][
                        ..., dataset.used
                    ]
            images.append(counts)
        return images


def _camera(origin: Origin | None) -> Camera | BandedCamera:
    assert origin and origin.instrument and origin.template
    if isinstance(origin.instrument, BandedInstrument):
        return BandedCamera(origin.instrument, origin.bins, origin.template)
    return Camera(origin.instrument, origin.bins, origin.template)


@jax.jit
def _all_valid(populations: list[SourceCounts | TemplateMixture | SpectralPopulation]) -> Array:
    laws = [part.counts if isinstance(part, SpectralPopulation) else part for part in populations]
    return jax.numpy.array([law.is_valid() for law in laws]).all()


_Part = tuple[Tabulated, SpectralModel | None, Real]  # with its template's weight


def _parts(population: SourceCounts | TemplateMixture | SpectralPopulation) -> list[_Part]:
    if isinstance(population, TemplateMixture):
        return [(population.population, None, weight) for weight in np.asarray(population.weights)]
    return [population if isinstance(population, SpectralPopulation) else (population, None, 1.0)]


def _exposed(
    camera: Camera | BandedCamera, part: _Part, rng: np.random.Generator, limit: float
) -> tuple[np.ndarray, Catalogue]:
    counts, spectrum, weight = part
    assert isinstance(counts, SourceCounts)
    if not weight > 0:
        return np.zeros(camera.bins.n_bins, int), _NO_SOURCES
    if isinstance(camera, Camera):
        return camera.population(rng, counts, limit, float(weight))
    assert spectrum is not None
    return camera.population(rng, counts, spectrum, limit, float(weight))


def _independent_in_bands(
    rng: np.random.Generator, dataset: BandedDataset, inputs: LikelihoodInputs, values: Values
) -> np.ndarray:
    """The photons from each node in each bin are shared between the bands by its colour."""
    counts, laws = rng.poisson(inputs.rate), dataset.one_for_each_term(inputs)
    for law, response in zip(laws, dataset.coloured_responses(values), strict=True):
        key, eps = jax.random.key(rng.integers(2**32)), np.asarray(response.band_eps).T
        by_node = np.asarray(counts_by_node(key, law, response.of_bands(slice(None))))
        bins, nodes = np.nonzero(by_node)
        colours = eps[nodes] * response.band_gains[bins]
        shares = colours / colours.sum(axis=1, keepdims=True)
        np.add.at(counts.T, bins, rng.multinomial(by_node[bins, nodes], shares))
    return counts


@jax.jit
def _independent_bins(
    key: Array,
    populations: list[SourceCounts | TemplateMixture],
    responses: list[Response],
    rate: Array,
) -> Array:
    pairs = [
        (p.population, p.weighted(r)) if isinstance(p, TemplateMixture) else (p, r)
        for p, r in zip(populations, responses, strict=True)
    ]
    return draw_counts(key, [pair[0] for pair in pairs], [pair[1] for pair in pairs], rate)
