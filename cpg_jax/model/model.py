"""A model: counts, components and priors."""

import copy
import hashlib
import json
import warnings
from collections.abc import Mapping, Sequence
from typing import Self, cast

import jax
import numpy as np

from .. import guards
from ..energy.band import shown
from ..energy.bands import Bands
from ..guards import ModelWarning as ModelWarning
from ..likelihood.colours import BandFactors
from ..simulation.images import Simulation
from ..simulation.photons import MAX_CATALOGUE
from ..sky.bins import Bins
from ..sky.windows import Width, Windows
from ..types import Numbers, Real, Record, Seed
from . import overview
from .catalogues import with_terms
from .cautions import degenerate_templates, empty_population_trap
from .components import Component, Dependent, Parameter, Poisson, Population, Prior, with_area_scale
from .cubes import energies_of
from .dataset import Dataset
from .defaults import Defaults
from .embedding.submodel import as_sites
from .flatten import Flattener, flatten
from .holes import Remainder
from .joint import check_shared, require_own_fields, shared_fluxes
from .parameters import Extras
from .posterior import Posterior
from .terms import Term


class Model:
    """An image of counts, and the components that explain it.

    Args:
        counts: an array, a ``SkyMap``, or a Gammapy ``Map``, whose planes are summed. In bands of
            energy: an array with the bands on its first axis, a list of maps, or a Gammapy ``Map``.
        components: populations, Poisson components and shared fluxes, with distinct names.
        mask: true or 1 excludes a bin. By default, the mask that the responses were built with.
        bins: the geometry, for maps and intensities, if the counts and responses carry none.
        holes: what the mask's holes are, if it has any about sources: ``"independent"`` if they
            were found in other data, or ``"remainder"`` if they were found in this image and only
            the sources that they leave are wanted. A mask from ``mask_catalogue`` needs one of
            these. Of any other, the counts under it tell.
        bands: the energies, if no response was built with them.
        window: as in ``build_response``, and by default that of the populations' responses. The
            likelihood of overlapping bins is tempered by the number that hold each photon. With 1,
            they do not overlap.
        method, devices: as in ``Likelihood``.
        flux_unit: the label for flux; by default the instrument's.
        area_scale: a prior on a factor on the effective area. It multiplies the counts of every
            population, and of each Poisson component that has a flux.
        extra_terms: further terms of the log-likelihood, by name, such as that of a number of
            resolved sources. Calibration leaves them their weight.
        parameters: any others to fit or to report, which no component uses.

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
        counts: Numbers,
        components: Sequence[Component],
        mask: Numbers | None = None,
        *,
        bins: Bins | None = None,
        holes: str | Remainder | None = None,
        bands: Bands | None = None,
        window: Width | Windows | None = None,
        method: str = "auto",
        devices: Sequence[jax.Device] | None = None,
        flux_unit: str | None = None,
        area_scale: "Prior | None" = None,
        extra_terms: Mapping[str, Dependent] | None = None,
        parameters: Sequence[Parameter] = (),
    ) -> None:
        guards.require_x64()
        guards.list_of("components", components, Component)
        self._extras = Extras(
            guards.list_of("parameters", parameters, Parameter), extra_terms or {}
        )
        energies = energies_of(components, bands)

        def flattened(
            defaults: Defaults,
        ) -> tuple[Flattener, list[tuple[Term, Population | Poisson]]]:
            parts = defaults.completed(components)
            self._components = [parts if area_scale is None else with_area_scale(parts, area_scale)]
            flattener = Flattener(energies and energies.n_bands)
            flattener.add_parameters(parameters)
            return flattener, flatten(self._components[0], flattener)

        flattener, terms = flattened(defaults := Defaults())
        is_list = energies is None and isinstance(counts, list)
        if is_list and any(getattr(one, "energies", None) for one in cast(list[object], counts)):
            raise ValueError("the counts are maps in energy: give the model bands, or sum them")
        priors = flattener.coordinates
        dataset = Dataset(
            counts, terms, mask, bins, method, devices, priors, holes, energies, window
        )
        if defaults.chosen or any("pivot" in term.arguments for term, _ in terms):
            flattener, terms = flattened(defaults := Defaults(dataset))
            for term, (scaled, _) in zip(dataset.terms, terms, strict=True):
                term.arguments, term.per_deg2 = scaled.arguments, scaled.per_deg2
        self._defaulted = defaults.chosen
        flattener.add_coefficients(dataset.terms, dataset.supports)
        self._assemble([dataset], flattener)
        catalogues = {term.name: term.catalogue for term in dataset.terms if term.catalogue}
        self._components = [with_terms(self._components[0], catalogues)]
        self.flux_unit = flux_unit or dataset.flux_unit
        self.warnings = [
            *dataset.cautions,
            *degenerate_templates(dataset, flattener.coordinates),
            *empty_population_trap(dataset, flattener.coordinates),
        ]
        for message in self.warnings:
            warnings.warn(message, ModelWarning, stacklevel=2)

    @classmethod
    def joint(
        cls,
        models: Sequence["Model"],
        *,
        extra_terms: Mapping[str, Dependent] | None = None,
        parameters: Sequence[Parameter] = (),
    ) -> Self:
        """Several independent data sets as one model.

        Parameters with the same name are shared: give components the same name to share all of
        theirs, or use a ``Parameter`` to share one.

        Args:
            models: one ``Model`` for each data set.
            extra_terms: as for one ``Model``, besides those that the models have.
            parameters: any others to fit or to report, which no component uses.
        """
        if not guards.list_of("models", models, Model):
            raise ValueError("models is empty")
        datasets = [dataset for model in models for dataset in model.posterior.datasets]
        require_own_fields(datasets)
        joint, flattener = object.__new__(cls), Flattener()
        joint._components = [parts for model in models for parts in model._components]
        joint._defaulted = [name for model in models for name in model._defaulted]
        _require_same_defaults(models)
        own = Extras(guards.list_of("parameters", parameters, Parameter), extra_terms or {})
        joint._extras = _merged([own, *(model._extras for model in models)])
        flattener.add_parameters(joint._extras.parameters)
        for parts, dataset in zip(joint._components, datasets, strict=True):
            flattener.n_bands = dataset.energies.n_bands if dataset.energies else None
            flatten(parts, flattener)
            flattener.add_coefficients(dataset.terms, dataset.supports)
        joint._assemble(datasets, flattener)
        joint.flux_unit = models[0].flux_unit
        check_shared(joint.posterior.datasets)
        units = {m.flux_unit for m in models if any(d.instruments for d in m.posterior.datasets)}
        bands = {i.band for d in joint.posterior.datasets for i in d.instruments if i.band}
        if len(units) == 1 and len({band.flux_ends for band in bands}) > 1:
            units = {" to ".join(shown(*band.flux_ends)) for band in bands}
        if len(units) > 1 and (shared := shared_fluxes(datasets)):
            raise ValueError(
                f"the models share {shared[0]}, but have flux in {' and in '.join(sorted(units))}: "
                "give their instruments one flux_band and one unit, or each its own parameter"
            )
        joint.warnings = [message for model in models for message in model.warnings]
        return joint

    def _assemble(self, datasets: list[Dataset], flattener: Flattener) -> None:
        flattener.add_terms(self._extras.extra_terms)
        self._fixed, self._posterior = flattener.fixed, Posterior(flattener, datasets)

    def __call__(self, given: Mapping[str, object] | None = None) -> dict[str, object]:
        """Be part of a NumPyro model: sample the parameters, and observe the counts.

        The sites have the parameters' names, and the images are ``counts``, or ``counts_1`` and so
        on. Call it within ``numpyro.handlers.scope`` to put a prefix on them all.

        Args:
            given: for any free parameters, by name, a value or another prior.

        Returns:
            The free parameters' values, and each population's source-count function, by name.
        """
        return as_sites(self.posterior, given or {})

    @property
    def posterior(self) -> Posterior:
        """The density and its transforms, for a sampler of your own."""
        return self._posterior

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters, in the order that arrays of them take.

        A vector ``w`` is listed by its entries: ``w[0]``, ``w[1]`` and so on.
        """
        return self.posterior.names

    def with_counts(self, *counts: Numbers) -> Self:
        """The same model for other images, one for each data set, reusing compiled code.

        Args:
            *counts: the images, each in the shape of the one that it replaces.
        """
        new = copy.copy(self)
        new._posterior = self.posterior.with_counts(*counts)
        return new

    def log_likelihood(self, values: Mapping[str, Numbers]) -> Real:
        """The log-likelihood at a value, by name, for each free parameter.

        Args:
            values: by the names in ``parameters``. They may be traced. A parameter whose prior
                depends on others may be given by its own name.
        """
        given = self.posterior.free_values(values)
        if guards.is_traced(given):
            return self.posterior.density.log_likelihood(given, self.posterior.data)
        if any(np.any(np.asarray(own.rate) < 0) for own in self.posterior.emissions(given)):
            raise ValueError("at these values a Poisson component's rate is negative, or undefined")
        return float(self.posterior.density.log_likelihood(given, self.posterior.data))

    def simulate(self, values: Mapping[str, Numbers], seed: Seed = 0) -> list[Simulation]:
        """Simulate photons at a value, by name, for each free parameter.

        Returns a ``Simulation`` for each data set, with no counts in masked bins. The responses
        must come from ``build_response``. A population with ``Detections`` has only the sources
        that its catalogue would not list.

        Args:
            values: by the names in ``parameters``.
            seed: of the random numbers. One seed gives one outcome.
        """
        self.posterior.require_simulator()
        given = self.posterior.free_values(values)
        return self.posterior.simulator.draw(given, np.random.default_rng(seed), MAX_CATALOGUE)

    def overview(self) -> str:
        """The bins and counts in use, their area, the mean exposure and the PSF's width; and any
        priors that were chosen by default."""
        text = overview.text([overview.facts(dataset) for dataset in self.posterior.datasets])
        own = [f"  {name} {setting}" for name, setting in self._defaults().items()]
        return "\n".join([text, *["Components with default priors or limits:"] * bool(own), *own])

    def _defaults(self) -> dict[str, str]:
        """The settings of the components that were given any by default."""
        settings = {k: f"~ {prior}" for k, prior in self.posterior.space.coordinates.items()}
        settings |= {name: f"= {value:g}" for name, value in self._fixed.items()}
        return {k: own for k, own in settings.items() if k.rpartition(".")[0] in self._defaulted}

    def describe(self) -> Record:
        """The components, priors and data, as plain values."""
        shapes = self.posterior.shapes | {k: c.shape for k, c in self.posterior.computed.items()}
        vectors = {name: list(shape) for name, shape in shapes.items() if shape}
        extra = list(self._extras.extra_terms)
        nuisance = self.posterior.density.nuisance_names
        return {
            "priors": {entry.name: str(entry) for entry in self.posterior.space.entries},
            **({"shapes": vectors} if vectors else {}),
            **({"nuisance": nuisance} if nuisance else {}),
            **({"extra_terms": extra} if extra else {}),
            **({"defaults": self._defaulted} if self._defaulted else {}),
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
                            **(
                                {"field": repr(dataset.fields[term.name])}
                                if term.modulation
                                else {}
                            ),
                            **({"luminosity": True} if dataset.depths(term) else {}),
                            **({"detections": term.catalogue.record()} if term.catalogue else {}),
                        }
                        for term in dataset.terms
                    },
                    **overview.bands_of(dataset),
                    **overview.window_of(dataset),
                }
                for dataset in self.posterior.datasets
            ],
        }

    def fingerprint(self, flux_unit: str | None = None) -> str:
        """A hash of the description and the arrays, by which a checkpoint knows its model.

        Args:
            flux_unit: a label for flux, in place of the model's own.
        """
        description = self.describe() | {"flux_unit": flux_unit or self.flux_unit}
        digest = hashlib.sha256(json.dumps(description).encode())
        for dataset in self.posterior.datasets:
            for array in jax.tree.leaves(
                (
                    dataset.fitted,
                    dataset.responses,
                    dataset.means,
                    [t.knots for t in dataset.terms],
                    self._colours_of(dataset),
                    [t.catalogue.histogram for t in dataset.terms if t.catalogue],
                )
            ):
                digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def _colours_of(self, dataset: Dataset) -> list[tuple[np.ndarray, BandFactors]]:
        """Each term's maps in any bands, and its spectrum at the priors' medians."""
        priors = self.posterior.space.coordinates
        return [
            (dataset.band_means[term.name], term.colouring.at_medians(priors))
            for term in dataset.terms
            if term.colouring
        ]

    def __repr__(self) -> str:
        priors = self.posterior.space.coordinates
        return "Model(" + ", ".join(f"{name} ~ {prior}" for name, prior in priors.items()) + ")"


def _merged(all_extras: Sequence[Extras]) -> Extras:
    terms: dict[str, Dependent] = {}
    for name, term in (pair for extras in all_extras for pair in extras.extra_terms.items()):
        if name in terms:
            raise ValueError(f"two of the models have an extra term {name}: give it to joint, once")
        terms[name] = term
    return Extras([one for extras in all_extras for one in extras.parameters], terms)


def _require_same_defaults(models: Sequence[Model]) -> None:
    chosen: dict[str, str] = {}
    for name, setting in (pair for model in models for pair in model._defaults().items()):
        if chosen.setdefault(name, setting) != setting:
            raise ValueError(
                f"{name} is shared, and its default was scaled from each image, as {chosen[name]} "
                f"and {setting}: give it one of your own"
            )
