"""The one interface between a model and everything that fits it."""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import wraps
from typing import Concatenate, ParamSpec, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import guards
from ..likelihood.solvers.solution import is_too_rough
from ..simulation.images import Simulation
from ..simulation.photons import MAX_CATALOGUE
from ..types import Numbers, Seed, Values
from .dataset import Dataset
from .density import Data, Density, LikelihoodInputs, exact_near
from .simulator import Simulator
from .space import Expansion, ParameterSpace

Built = TypeVar("Built")
Settings = ParamSpec("Settings")


class Posterior:
    """A model as a sampler sees it. Get one from ``model.posterior``.

    A point z is one flat array of ``size`` unbounded numbers, so a sampler meets no edges. The
    paper's priors are standard normals in z. ``constrain`` and the four ``log_`` methods are pure
    JAX functions of one point: use ``jax.jit``, ``jax.grad`` and ``jax.vmap`` on them.
    ``result_from_draws`` makes a ``Result`` of your sampler's draws.

    The functions of the data take it as an optional argument. Pass ``posterior.data`` through your
    own compiled code, and the arrays are not baked into it: it then serves other images too.

    Args:
        space, datasets: the parameters and the images, which a ``Model`` supplies.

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

    def __init__(self, space: ParameterSpace, datasets: Sequence[Dataset]) -> None:
        self.space, self.datasets = space, tuple(datasets)
        self.shapes = {name: coordinate.shape for name, coordinate in space.coordinates.items()}
        self.names, self.size = space.names, space.size
        self.data: Data = [dataset.arrays for dataset in datasets]
        self.density = Density(space, [d.terms for d in datasets], [d.sizes for d in datasets])
        self.simulator = Simulator(self.density, self.datasets)
        self._is_exact = False
        self._kept: dict[Hashable, object] = {}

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
        new.datasets, new.data = tuple(datasets), [dataset.arrays for dataset in datasets]
        return new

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

    def constrain(self, z: Numbers) -> dict[str, Array]:
        """The parameters' values by name, in their shapes. z may have leading axes.

        Args:
            z: of shape (..., size).
        """
        return self.space.values(jnp.asarray(self.as_points(z)))

    def unconstrain(self, values: Mapping[str, Numbers]) -> np.ndarray:
        """z at a value, by name, for each free parameter.

        Args:
            values: by the names in ``shapes``.

        Returns:
            z, of shape (size,).
        """
        z = self.space.z_given(values)
        if not np.isfinite(z).all():
            entry = self.space.entries[np.isfinite(z).argmin()]
            raise ValueError(f"the value of {entry.name} is outside its prior, {entry}")
        return z

    def from_unit_cube(self, u: Numbers) -> np.ndarray:
        """z at the priors' quantiles, from 0 to 1. Uniform random u gives draws from the prior.

        Args:
            u: of shape (..., size).

        Returns:
            z, in the same shape.
        """
        u = self.as_points(u, "u")
        guards.refuse("u", u, ~((u >= 0) & (u <= 1)), "from 0 to 1", "entry")
        return self.space.z_at(u)

    def log_prior(self, z: Numbers) -> Array:
        """The priors' normalised log density in z.

        Args:
            z: one point, of shape (size,).
        """
        flat, jacobian = self.space.log_priors(self._one_point(z))
        return flat + jacobian

    def log_likelihood(self, z: Numbers, data: Data | None = None) -> Array:
        """ln P(counts), with every constant; -inf where the parameters are impossible.

        Args:
            z: one point, of shape (size,).
            data: ``posterior.data``, passed through your own compiled code; by default this one's.
        """
        return self.density.log_likelihood(self.space.vector(self._one_point(z)), data or self.data)

    def log_likelihood_bins(self, z: Numbers, data: Data | None = None) -> Array:
        """Its terms: one for each unmasked bin, data set after data set. Those of any
        ``Detections`` are left out.

        Args:
            z: one point, of shape (size,).
            data: ``posterior.data``, passed through your own compiled code; by default this one's.
        """
        x = self.space.vector(self._one_point(z))
        return self.density.log_likelihood_bins(x, data or self.data)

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
        self.simulator.require_photons()
        values = self.space.at(np.asarray(self._one_point(z)))
        return self.simulator.draw(values, np.random.default_rng(seed), MAX_CATALOGUE)

    def __repr__(self) -> str:
        return f"Posterior({self.shapes})"

    # The rest serves the library's own samplers, which run on the host.

    def as_points(self, points: Numbers, name: str = "z") -> np.ndarray:
        points = guards.as_floats(name, points)
        if points.shape[-1:] != (self.size,):
            raise ValueError(
                f"{name} must have {self.size} entries on its last axis, not shape {points.shape}"
            )
        return points

    def _one_point(self, z: Numbers) -> Array:
        if (z := self.as_points(z)).ndim > 1:
            raise ValueError(f"z must be one point, not shape {z.shape}; batch with jax.vmap")
        return jnp.asarray(z)

    @property
    def is_sharded(self) -> bool:
        return any(arrays.likelihood.is_sharded for arrays in self.data)

    @property
    def approximate_data(self) -> Data:
        """For ``density.estimate``. Where that is too rough, it must be given ``data``."""
        return self.data if self._is_exact else [dataset.approximate for dataset in self.datasets]

    def all_inputs(self, values: Values) -> list[LikelihoodInputs]:
        return self.density.all_inputs(values, [arrays.maps for arrays in self.data])

    def value_and_gradient(
        self, at: Expansion, reference: float = -np.inf
    ) -> tuple[float, np.ndarray]:
        """The log-posterior and its gradient, in the coordinates of ``at``.

        They are rough where the posterior is negligible beside ``reference``.

        :meta private:
        """
        at = jax.device_get(at)
        for data in (self.approximate_data, self.data):
            near = exact_near(reference, at.log_prior, data)
            (value, error_bound), gradient = jax.device_get(
                self.density.likelihood_gradient(at.x, near)
            )
            if not is_too_rough(error_bound, value + at.log_prior, reference):
                break
        with np.errstate(invalid="ignore", over="ignore"):
            value, gradient = at.posterior(value, gradient)
        return float(value), np.asarray(gradient)

    def exact(self) -> Self:
        """A copy that makes no approximate estimates.

        :meta private:
        """
        new = copy.copy(self)
        new._is_exact = True
        return new


def once_per_model(
    build: Callable[Concatenate[Posterior, Settings], Built],
) -> Callable[Concatenate[Posterior, Settings], Built]:
    """Keep what ``build`` compiles for as long as its model lives, and for all of its images.

    So what it builds must take the counts as an argument. A cache keyed on the model would never
    let go of it, because compiled code refers back to the model.
    """

    @wraps(build)
    def kept(posterior: Posterior, /, *args: Settings.args, **kwargs: Settings.kwargs) -> Built:
        key = build, args, tuple(kwargs.items())
        if key not in posterior._kept:
            posterior._kept[key] = build(posterior, *args, **kwargs)
        return cast(Built, posterior._kept[key])

    return kept
