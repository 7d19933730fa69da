"""Quantities that follow from the parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..likelihood.response import Response
from ..sources.power_law import BrokenPowerLaw
from .model import Model
from .terms import Term, Values


def derived(model: Model, values: Values) -> dict[str, Array]:
    """Each component's N, fluxes, expected counts, intensity and share of the flux.

    In a joint model, a component's counts, intensity and share are those of its first data set.
    """
    found: dict[str, Array] = {}
    for dataset in reversed(model._datasets):
        totals, in_region = {}, {}
        for term in dataset.terms:
            name, weights = term.name, term.weights(values)
            if term.form:
                found |= _of_population(term, values)
            flux = found[f"{name}.total_flux"] if term.form else term.norm(values)
            if term.form or term.root != name or isinstance(dataset.templates[name][0], Response):
                totals[name] = found[f"{name}.total_flux"] = flux
            found[f"{name}.counts"] = flux * weights @ dataset.means[name].sum(axis=1)
            if (region := dataset.region_flux[name]) is not None:
                in_region[name] = flux * weights @ region
                if dataset.solid_angle:
                    found[f"{name}.intensity"] = in_region[name] / dataset.solid_angle
        fluxes = in_region if set(totals) <= set(in_region) else totals
        if len(fluxes) > 1:
            whole = sum(fluxes.values())
            for name, flux in fluxes.items():
                found[f"{name}.flux_fraction"] = jnp.where(jnp.isinf(flux), 1.0, flux / whole)
    return {name: jnp.asarray(value) for name, value in found.items()}


def _of_population(term: Term, values: Values) -> dict[str, Any]:
    population = term.population(values)
    found = {"n_sources": population.n_sources, "total_flux": population.total_flux}
    if isinstance(population, BrokenPowerLaw):
        found["amplitude"] = population.amplitude
        found |= {f"break_{i + 1}": population.breaks[i] for i in range(len(population.breaks))}
    return {f"{term.name}.{key}": value for key, value in found.items()}


def named_samples(model: Model, z: np.ndarray) -> dict[str, np.ndarray]:
    """Free and derived parameters for draws of z with any leading shape."""
    density = model._density

    def one(z: Array) -> dict[str, Array]:
        values = density.values(z)
        return derived(model, values) | values

    function = density.compiled.setdefault("derived", jax.jit(jax.vmap(one)))
    found = function(z.reshape(-1, z.shape[-1]))
    order = [*model.parameters, *(name for name in found if name not in model._fixed)]
    return {name: np.asarray(found[name]).reshape(z.shape[:-1]) for name in order}


def populations(model: Model) -> dict[str, Term]:
    """The model's populations by name."""
    return {term.name: term for d in reversed(model._datasets) for term in d.terms if term.form}


def source_count_curves(model: Model, name: str, z: np.ndarray, flux: np.ndarray) -> Any:
    """dN/dF and N(>F) for each draw: two arrays of shape (draws, fluxes)."""
    term = populations(model)[name]

    def one(z: Array, flux: Array) -> tuple[Array, Array]:
        population = term.population(model._density.values(z))
        return population.dnds(flux), population.n_above(flux)

    function = model._density.compiled.setdefault(
        ("curves", name), jax.jit(jax.vmap(one, (0, None)))
    )
    return function(z, flux)
