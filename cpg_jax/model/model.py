"""A model: counts, components and priors."""

import copy
import hashlib
import json
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np

from .. import _checks as checks
from .._checks import ModelWarning as ModelWarning
from ..simulation.photons import MAX_CATALOGUE, Simulation
from . import overview
from .cautions import counts_without_exposure, degenerate_templates, empty_population_trap
from .components import Component, SharedFlux
from .dataset import Dataset
from .density import Arrays, Density
from .joint import check_shared
from .simulator import Simulator
from .terms import Flattener


class Model:
    """An image of counts, and the components that explain it.

    Args:
        counts: an array or a ``SkyMap``.
        components: populations, Poisson components and shared fluxes, with distinct names.
        mask: true or 1 excludes a bin. By default, the mask that the responses were built with.
        bins: the geometry, for maps and intensities, if the counts and responses carry none.
        method, devices: as in ``Likelihood``.
        flux_unit: the label for flux; by default the instrument's.

    Example:
        >>> response = cpg.Response(eps=[1.0], mu=np.full((4, 1), 0.25))
        >>> number = cpg.log_uniform(1, 1e3)
        >>> sources = cpg.Population("ps", response, "single_flux", n_sources=number, flux=4.0)
        >>> model = cpg.Model([0, 9, 3, 1], [sources, cpg.Poisson("background", 1.0, norm=0.5)])
        >>> model.parameters
        ('ps.n_sources',)
    """

    def __init__(
        self,
        counts: Any,
        components: Sequence[Component],
        mask: Any = None,
        *,
        bins: Any = None,
        method: str = "auto",
        devices: Sequence[Any] | None = None,
        flux_unit: str | None = None,
    ) -> None:
        checks.require_x64()
        flattener = Flattener()
        self._components = [checks.list_of("components", components, Component)]
        terms = flatten(self._components[0], flattener)
        self._assemble([Dataset(counts, terms, mask, bins, method, devices)], flattener)
        self.flux_unit = flux_unit or self._datasets[0].flux_unit
        (dataset,) = self._datasets
        self.warnings = [
            *dataset.cautions,
            *counts_without_exposure(dataset),
            *degenerate_templates(dataset),
            *empty_population_trap(dataset, flattener.coordinates),
        ]
        for message in self.warnings:
            warnings.warn(message, ModelWarning, stacklevel=2)

    @classmethod
    def joint(cls, models: Sequence["Model"]) -> Self:
        """Several independent data sets as one model.

        Parameters with the same name are shared: give components the same name to share all of
        theirs, or use a ``Parameter`` to share one.
        """
        if not checks.list_of("models", models, Model):
            raise ValueError("models is empty")
        joint, flattener = object.__new__(cls), Flattener()
        joint._components = [parts for model in models for parts in model._components]
        for parts in joint._components:
            flatten(parts, flattener)
        joint._assemble([dataset for model in models for dataset in model._datasets], flattener)
        joint.flux_unit = models[0].flux_unit
        cautions = check_shared(joint._datasets)
        units = {m.flux_unit for m in models if any(d.instruments for d in m._datasets)}
        if len(units) > 1 and len(joint.parameters) < sum(len(m.parameters) for m in models):
            cautions.append(
                f"The models share parameters, but have flux in {' and in '.join(sorted(units))}."
            )
        for message in cautions:
            checks.warn(message)
        joint.warnings = [message for model in models for message in model.warnings] + cautions
        return joint

    def _assemble(self, datasets: list[Dataset], flattener: Flattener) -> None:
        self._datasets, self._fixed = datasets, flattener.fixed
        self._density = Density(
            list(flattener.coordinates.values()),
            [dataset.terms for dataset in datasets],
            [dataset.sizes for dataset in datasets],
        )

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters, in the order that arrays of them take."""
        return tuple(coordinate.name for coordinate in self._density.coordinates)

    @property
    def _data(self) -> list[Arrays]:
        return [dataset.arrays for dataset in self._datasets]

    def with_counts(self, *counts: Any) -> Self:
        """The same model for other images, one for each data set, reusing compiled code."""
        if len(counts) != len(self._datasets):
            raise ValueError(f"give {len(self._datasets)} image(s), one for each data set")
        new = copy.copy(self)
        new._datasets = [d.with_counts(c) for d, c in zip(self._datasets, counts, strict=True)]
        return new

    def log_likelihood(self, values: Mapping[str, float]) -> float:
        """The log-likelihood at a value, by name, for each free parameter."""
        pieces = self._density.pieces(self._given(values), [d.maps for d in self._data])
        return sum(
            float(d.likelihood.log_prob(*p)) for d, p in zip(self._data, pieces, strict=True)
        )

    def simulate(self, values: Mapping[str, float], seed: Any = 0) -> list[Simulation]:
        """Simulate photons at a value, by name, for each free parameter.

        Returns a ``Simulation`` for each data set, with no counts in masked bins. The responses
        must come from ``build_response``.
        """
        simulator = Simulator(self._density, self._datasets)
        simulator.require_photons()
        return simulator.draw(self._given(values), np.random.default_rng(seed), MAX_CATALOGUE)

    def _given(self, values: Mapping[str, float]) -> dict[str, float]:
        if missing := [name for name in self.parameters if name not in values]:
            raise ValueError(f"no value is given for {', '.join(missing)}")
        return {name: float(values[name]) for name in self.parameters}

    def overview(self) -> str:
        """The bins and counts in use, their area, the mean exposure and the PSF's width."""
        return overview.text([overview.facts(dataset) for dataset in self._datasets])

    def describe(self) -> dict[str, Any]:
        """The components, priors and data, as plain values."""
        return {
            "priors": {c.name: str(c) for c in self._density.coordinates},
            "fixed": self._fixed,
            "flux_unit": self.flux_unit,
            "datasets": [
                {
                    "bins": int(dataset.used.size),
                    "counts": int(dataset.observed.sum()),
                    "components": {
                        term.name: {
                            "form": getattr(term.form, "__name__", "custom")
                            if term.form
                            else "poisson",
                            "shared_flux": None if term.root == term.name else term.root,
                        }
                        for term in dataset.terms
                    },
                }
                for dataset in self._datasets
            ],
        }

    def _fingerprint(self) -> str:
        digest = hashlib.sha256(json.dumps(self.describe()).encode())
        for dataset in self._datasets:
            for array in jax.tree.leaves(
                (
                    dataset.observed,
                    dataset.responses,
                    dataset.means,
                    [t.knots for t in dataset.terms],
                )
            ):
                digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def __repr__(self) -> str:
        return "Model(" + ", ".join(f"{c.name} ~ {c}" for c in self._density.coordinates) + ")"


def _names(components: Sequence[Component]) -> list[str]:
    inner = [_names(part.components) for part in components if isinstance(part, SharedFlux)]
    return [part.name for part in components] + sum(inner, [])


def flatten(components: Sequence[Component], flattener: Flattener) -> list[Any]:
    """The components' terms, after every check that needs no data."""
    names = _names(components)
    if not names:
        raise ValueError("a model needs at least one component")
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ValueError(f"two components are named {repeated.pop()!r}")
    terms = [term for part in components for term in flattener.terms(part)]
    for term, _ in terms:
        if term.form:
            _check_shapes(term, flattener)
    return terms


def _check_shapes(term: Any, flattener: Flattener) -> None:
    """Trace the source-count function once, so that wrong lists fail here."""
    try:
        jax.eval_shape(term.population, dict.fromkeys(flattener.coordinates, 1.0))
    except ValueError as error:
        raise ValueError(f"{term.name}: {error}") from None
