"""What each term gives a data set's unmasked bins at some values, summed over any bands."""

import numpy as np

from ..likelihood.response import Response
from ..types import Values
from .banded_dataset import BandedDataset
from .dataset import Dataset
from .terms import Term


def mean_map(dataset: Dataset, term: Term, values: Values) -> np.ndarray:
    """Its counts per unit norm or total flux, for the reference spectrum."""
    if term.modulation is None:
        return np.asarray(term.weights(values)) @ dataset.means[term.name]
    template, factor = term.modulated(values, dataset.supports[term.name])
    return np.atleast_2d(template * factor).sum(axis=0)


def poisson_mean(dataset: Dataset, term: Term, values: Values) -> np.ndarray:
    """Its counts; none for a population."""
    if term.form:
        return np.zeros(dataset.used.size)
    means = np.tensordot(term.weights(values), dataset.band_means(term.name), 1)
    if term.modulation:
        means = means * term.modulated(values, dataset.supports[term.name])[1]
    factors = term.colouring.colours(values).mean if term.colouring else np.ones(1)
    return np.asarray(term.norm(values) * factors @ means)


def summed_responses(dataset: Dataset, values: Values) -> list[Response]:
    """Each population's, for its templates' weights and its spectrum."""
    if isinstance(dataset, BandedDataset):
        return [response.of_bands(slice(None)) for response in dataset.coloured_responses(values)]
    return [
        side_by_side(dataset, t, np.asarray(t.weights(values))) for t in dataset.terms if t.form
    ]


def side_by_side(dataset: Dataset, term: Term, weights: np.ndarray) -> Response:
    """A population's responses as one, each times a number or one for each bin."""
    parts = dataset.unmasked_responses(term.name)
    pairs = zip(parts, weights, strict=True)
    masses = [np.asarray(part.mu) * np.reshape(own, (-1, 1)) for part, own in pairs]
    return Response(np.hstack([part.eps for part in parts]), np.hstack(masses))
