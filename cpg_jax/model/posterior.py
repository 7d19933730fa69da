"""A model as the ``Target`` of inference."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import guards
from ..inference.coordinate import entry_name
from ..inference.coordinates import MeasuredCoordinates
from ..inference.space import Expansion, ParameterSpace
from ..inference.target import BinScores, Compression, Pair, Patches, Target, Tree, once_per_model
from ..likelihood.cumulative import cumulative_probability
from ..likelihood.solvers.solution import Estimate
from ..simulation.images import Simulation
from ..simulation.photons import MAX_CATALOGUE
from ..types import Floats, Numbers, Real, Seed, Values
from . import compression, scores
from .cautions import correlations
from .dataset import Dataset
from .density import Data, Density, Emission
from .measured.reparameterization import MeasuredParameters
from .measured.roles import Roles
from .measured.scales import blank_scales, scales_at
from .parameters import STANDARDIZED, Parameters
from .patches import patches_of
from .scorers import FieldScorer, Scorer
from .simulator import Simulator
from .slots import names_in

# A power law now and then gives a source far brighter than any seen. Its score grows only as the
# logarithm of its counts, so capping them changes little and bounds the cost.
_CAP_OVER_BRIGHTEST, _LOWEST_CAP = 8, 2000


class Posterior(Target):
    """A model as a sampler sees it. Get one from ``model.posterior``.

    A point z is one flat array of ``size`` unbounded numbers, so a sampler meets no edges. The
    paper's priors are standard normals in z. ``constrain`` and the four ``log_`` methods are pure
    JAX functions of one point: use ``jax.jit``, ``jax.grad`` and ``jax.vmap`` on them.
    ``result_from_draws`` makes a ``Result`` of your sampler's draws.

    The functions of the data take it as an optional argument. Pass ``posterior.data`` through your
    own compiled code, and the arrays are not baked into it: it then serves other images too.

    Args:
        parameters, datasets: which a ``Model`` supplies.

    Attributes:
        shapes: of each free parameter, by name; () for one number.
        names: of the entries of z, in order. A vector ``w`` has ``w[0]``, ``w[1]`` and so on.
        size: the number of entries.
        data: the counts, responses and Poisson templates of the unmasked bins, as a pytree.

    Example:
        >>> model = cpg.Model([3, 5], [cpg.Poisson("sky", 1.0, norm=cpg.uniform(0, 20))])
        >>> posterior = model.posterior
        >>> z = posterior.unconstrain({"sky.norm": 4.0})
        >>> print(posterior.shapes, posterior.log_likelihood_bins(z).round(3))
        {'sky.norm': ()} [-1.633 -1.856]
    """

    data: Data

    def __init__(self, parameters: Parameters, datasets: Sequence[Dataset]) -> None:
        space = ParameterSpace(list(parameters.coordinates.values()))
        super().__init__(space, [dataset.arrays for dataset in datasets])
        self.datasets, self.computed = tuple(datasets), parameters.computed
        self._inverses = parameters.inverses
        # A user's functions can tie several images into a hierarchy that no prior shows.
        forms = (term.form for dataset in datasets for term in dataset.terms)
        has_functions = self.computed or any(getattr(form, "is_numpyro", False) for form in forms)
        self.is_hierarchical = parameters.is_hierarchical or bool(has_functions and datasets[1:])
        extra = list(parameters.extra_terms.values())
        self.density = Density(
            space, [d.terms for d in datasets], [d.sizes for d in datasets], extra
        )
        self.has_extra_terms = bool(extra)
        self.simulator = Simulator(self.density, self.datasets)
        self.nuisance = space.entries_of(self.density.nuisance_names)
        amplitudes = [field.amplitude for field in self.density.smooth_fields]
        self.amplitudes = space.entries_of(names_in(amplitudes))
        self.is_sharded = any(arrays.likelihood.is_sharded for arrays in self.data)
        self.has_simulator = self.simulator.has_photons
        self.has_geometry = all(d.bins for d in datasets if any(term.form for term in d.terms))
        self.spill, self.correlations = correlations(datasets)

    def with_counts(self, *counts: Numbers) -> Self:
        """For other images, one for each data set. Compiled code is shared with this one.

        Args:
            *counts: the images, each in the shape of the one that it replaces.
        """
        if len(counts) != len(self.datasets):
            raise ValueError(f"give {len(self.datasets)} image(s), one for each data set")
        return self._of([d.with_counts(c) for d, c in zip(self.datasets, counts, strict=True)])

    def _of(self, datasets: Sequence[Dataset]) -> Self:
        new = copy.copy(self)
        new.stand_in = None
        new.datasets, new.data = tuple(datasets), [dataset.arrays for dataset in datasets]
        return new

    def tempered(self, powers: Sequence[float] | None) -> Self:
        if not powers:
            return self
        return self._of([d.tempered(p) for d, p in zip(self.datasets, powers, strict=True)])

    def free_values(self, values: Mapping[str, Numbers]) -> dict[str, Real]:
        """A user's values, in which a parameter with a dependent prior may stand for its u.

        :meta private:
        """
        found: dict[str, Any] = dict(values)
        for name, inverse in self._inverses.items():
            u = name + STANDARDIZED
            shape = self.computed[name].shape
            entries = [entry_name(name, index) for index in np.ndindex(shape)]
            if u not in values and (name in values or set(entries) <= set(values)):
                parents = [key for key in self.computed[name].parameters if key != u]
                own = (
                    values[name]
                    if name in values
                    else jnp.reshape(jnp.array([values[k] for k in entries]), shape)
                )
                own = jnp.asarray(guards.as_floats(name, own))
                found[u] = inverse(self.space.given(found, parents), own)
        return self.space.given(found)

    def unconstrain(self, values: Mapping[str, Numbers]) -> np.ndarray:
        return super().unconstrain(self.free_values(values))

    def padded_for(self, images: Sequence[Sequence[np.ndarray]]) -> Self:
        """A copy that ``with_unmasked`` can give any of these images without compiling.

        :meta private:
        """
        by_dataset = zip(self.datasets, zip(*images, strict=True), strict=True)
        return self._of([dataset.padded_for(np.array(own)) for dataset, own in by_dataset])

    def with_unmasked(self, counts: Sequence[np.ndarray]) -> Self:
        """``with_counts``, for each data set's unmasked bins.

        :meta private:
        """
        return self.with_counts(
            *(d.image(c, 0) for d, c in zip(self.datasets, counts, strict=True))
        )

    def log_likelihood(self, z: Numbers, data: Data | None = None) -> Array:
        """ln P(counts), with every constant; -inf where the parameters are impossible.

        Args:
            z: one point, of shape (size,).
            data: ``posterior.data``, passed through your own compiled code; by default this one's.
        """
        return self.density.log_likelihood(self.space.values(self.one_point(z)), data or self.data)

    def log_likelihood_bins(self, z: Numbers, data: Data | None = None) -> Array:
        """Its terms: one for each unmasked bin, data set after data set. Those of any
        ``Detections``, and any extra terms, are left out. If bins overlap, each is the tempered
        term of the window at that bin.

        Args:
            z: one point, of shape (size,).
            data: ``posterior.data``, passed through your own compiled code; by default this one's.
        """
        values = self.space.values(self.one_point(z))
        parts = enumerate(data or self.data)
        return jnp.concatenate(
            [
                power * like.log_prob_bins(*self.density.inputs(values, i, maps))
                for i, (like, maps, power) in parts
            ]
        )

    def log_density(self, z: Numbers, data: Data | None = None) -> Array:
        """``log_prior`` plus ``log_likelihood``: what to sample. Its integral is the evidence.

        Args:
            z: one point, of shape (size,).
            data: ``posterior.data``, passed through your own compiled code; by default this one's.
        """
        return self.log_prior(z) + self.log_likelihood(z, data)

    def simulate(self, z: Numbers, seed: Seed = 0) -> list[Simulation]:
        """An image for each data set, photon by photon, as from ``Model.simulate``.

        Args:
            z: one point, of shape (size,).
            seed: of the random numbers. One seed gives one outcome.
        """
        self.require_simulator()
        values = self.space.at(np.asarray(self.one_point(z)))
        return self.simulator.draw(values, np.random.default_rng(seed), MAX_CATALOGUE)

    def __repr__(self) -> str:
        return f"Posterior({self.shapes})"

    def emissions(self, values: Values) -> list[Emission]:
        return self.density.emissions(values, [dataset.maps for dataset in self.datasets])

    # The rest is what a Target must have. Its docstrings are there.

    def estimate(self, x: Array, data: Data, cutoff: Real) -> Estimate:
        values, terms = self.space.split(x), []
        extra, error_bound = self.density.of_extra_terms(values), jnp.zeros(())
        total, cutoff = self.density.of_catalogues(values) + extra, cutoff - jnp.maximum(extra, 0.0)
        for i, (likelihood, maps, power) in enumerate(data):
            own = likelihood.estimate(*self.density.inputs(values, i, maps), cutoff / power)
            total, error_bound = total + power * own.total, error_bound + power * own.error_bound
            terms.append(power * own.terms)
        return Estimate(total, error_bound, jnp.concatenate(terms))

    def extra_terms(self, x: Array) -> Array:
        return self.density.of_extra_terms(self.space.split(x))

    @property
    def gradient_seconds(self) -> float:
        return sum(arrays.likelihood.cost for arrays in self.approximate_data)

    def compressions(self, weights: np.ndarray, old: Compression | None) -> list[Compression]:
        return compression.choices(self.datasets, weights, old)

    def compressed(self, chosen: Compression) -> Data:
        return compression.arrays(self.datasets, chosen)

    def log_likelihoods(self, z: np.ndarray) -> np.ndarray:
        return self.density.at_rows(z, self.data, with_prior=False)

    def is_possible(self, z: np.ndarray) -> np.ndarray:
        return self.density.is_possible(z)

    @property
    def approximate_data(self) -> Data:
        return (
            self.data if self.is_exact else self.stand_in or [d.approximate for d in self.datasets]
        )

    def with_fallback(self, data: Data) -> Data:
        return [
            exact  # whose thinning is far quicker than the series of a fallback
            if exact.likelihood.route.has_outliers
            else arrays._replace(likelihood=arrays.likelihood.with_fallback())
            for arrays, exact in zip(data, self.data, strict=True)
        ]

    def on_devices(self, tree: Tree) -> Tree:
        return self.data[0].likelihood.on_devices(tree)

    def gradient_bytes(self) -> float:
        planned = sum(arrays.likelihood.working_bytes for arrays in self.approximate_data)
        return max(super().gradient_bytes(), planned)

    @property
    def norms(self) -> set[str]:
        terms = [emitter.term for emitter in _reparam(self).roles.emitters if emitter.amount]
        return set(names_in([term.flux for term in terms if not term.form and len(term.flux) == 1]))

    def coordinates(self, z: np.ndarray | None, informative: bool = True) -> MeasuredCoordinates:
        reparam = _reparam(self)
        if z is None:
            return MeasuredCoordinates(reparam, blank_scales(reparam, self.datasets))
        return MeasuredCoordinates(reparam, scales_at(reparam, self.datasets, z, informative))

    @property
    def observed(self) -> list[np.ndarray]:
        return [dataset.fitted for dataset in self.datasets]

    def require_simulator(self) -> None:
        if not self.has_simulator:
            raise ValueError(
                "simulating photons needs each population's instrument and template: make its "
                "response with build_response, or give them to load_response"
            )

    def draw(self, values: Values, rng: np.random.Generator) -> list[np.ndarray]:
        pairs = zip(self.simulator.draw(values, rng), self.datasets, strict=True)
        return [_capped(image.counts, dataset) for image, dataset in pairs]

    def image_scores(self, i: int, at: Expansion, images: np.ndarray, progress: bool) -> Pair:
        found = scores.of_images(self, _scorer(self, i), self.datasets[i], at, images, progress)
        power = float(self.data[i].power)
        return power * found[0], power * found[1]

    def bin_scores(self, i: int, at: Expansion, progress: bool) -> BinScores:
        found = scores.of_bins(self, _scorer(self, i), self.datasets[i], at, progress)
        power = float(self.data[i].power)
        return BinScores(power * found.scores, power * found.squares, found.points)

    def patches(self, i: int, z: np.ndarray) -> Patches | None:
        def rate(point: np.ndarray) -> np.ndarray:
            return np.atleast_2d(self.emissions(self.space.at(point))[i].rate).sum(axis=0)

        return patches_of(self.datasets[i], rate, z, self.space.at(z))

    def other_information(self, x: Floats) -> Floats:
        return self.density.catalogue_information(x)

    def cumulative(self, z: np.ndarray, i: int, bands: Sequence[slice]) -> np.ndarray:
        dataset, values = self.datasets[i], self.space.at(z)
        sources, rate = self.emissions(values)[i]
        laws, responses = [own.dnds for own in sources], dataset.responses_at(values)
        cubes, found = np.atleast_2d(dataset.fitted, np.asarray(rate)), []
        largest = dataset.observed.max()
        for chosen in bands:  # their sum is an image with a likelihood of its own
            counts, mean = (cube[chosen].sum(axis=0) for cube in cubes)
            limits = np.stack([np.maximum(counts - 1, 0), counts])
            summed = [response.of_bands(chosen) for response in responses]
            below, at_most = cumulative_probability(limits, laws, summed, mean, largest)
            found.append([below * (counts > 0), at_most])
        return dataset.image(np.swapaxes(found, 0, 1))


@once_per_model
def _reparam(posterior: Posterior) -> MeasuredParameters:
    return MeasuredParameters(posterior.density, Roles(posterior.density, posterior.datasets))


@once_per_model
def _scorer(posterior: Posterior, i: int) -> Scorer:
    return (FieldScorer if posterior.datasets[i].supports else Scorer)(posterior.density, i)


def _capped(image: np.ndarray, dataset: Dataset) -> np.ndarray:
    """The unmasked counts of a simulated image."""
    most = guards.MAX_COUNT // (len(dataset.windows.members) if dataset.windows else 1)
    cap = np.clip(_CAP_OVER_BRIGHTEST * dataset.observed.max(), _LOWEST_CAP, most)
    counts = image.reshape(*dataset.fitted.shape[:-1], -1)[..., dataset.used]
    if counts.ndim == 1:
        return counts.clip(0, cap).astype(np.int32)
    return (counts * np.minimum(cap / np.maximum(counts.sum(axis=0), 1), 1.0)).astype(np.int32)
