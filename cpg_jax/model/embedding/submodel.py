"""One of our models as sites of a NumPyro model."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ... import guards
from ...types import Values
from ..components import Weighted
from ..posterior import Posterior
from .distribution import CPGCounts


def as_sites(posterior: Posterior, given: Mapping[str, object]) -> dict[str, object]:
    """See ``Model.__call__``."""
    coordinates, density = posterior.space.coordinates, posterior.density
    for name in given:
        guards.known_name("a key of given", name, coordinates)
    values: dict[str, Any] = {}
    for name, own in coordinates.items():
        prior = given.get(name, own.prior)
        if isinstance(prior, dist.Distribution):
            if not prior.event_shape:
                prior = prior.expand(own.shape).to_event(len(own.shape))
            prior = numpyro.sample(name, prior)
        values[name] = prior
    values = posterior.space.given(values)
    laws: dict[str, object] = {}
    for i, dataset in enumerate(posterior.datasets):
        counts = np.where(dataset.keeps.ravel(), dataset.cube.reshape(len(dataset.cube), -1), 0)
        name = f"counts_{i + 1}" if len(posterior.datasets) > 1 else "counts"
        observed = counts.T if dataset.energies else counts[0]
        numpyro.sample(name, _image(posterior, i, values), obs=observed.astype(int))
        laws |= {term.name: term.population(values) for term in dataset.terms if term.form}
    if density.extra_terms or any(term.catalogue for own in density.terms for term in own):
        numpyro.factor(
            "other_terms", density.of_catalogues(values) + density.of_extra_terms(values)
        )
    return values | laws


def _image(posterior: Posterior, i: int, values: Values) -> CPGCounts:
    dataset, populations, responses = posterior.datasets[i], {}, []
    names = [term.name for term in dataset.terms if term.form]
    if dataset.energies and not names:
        raise ValueError("within a NumPyro model, a Model in bands needs a population")
    for name, own in zip(names, posterior.density.sources(values, i), strict=True):
        populations[name], parts = (own.dnds, own.spectrum), dataset.whole_responses(name)
        responses.append(Weighted(parts, list(own.weights)) if len(parts) > 1 else parts[0])
    used = posterior.density.rate(values, i, dataset.maps).T
    rate = jnp.zeros((dataset.counts.size, *used.shape[1:])).at[dataset.used].set(used)
    options: dict[str, Any] = {"holes": dataset.remainder or "independent"}
    options["method"] = dataset.arrays.likelihood.method
    return CPGCounts(populations, responses, rate, ~dataset.keeps, **options)
