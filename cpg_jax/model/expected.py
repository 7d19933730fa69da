"""What each term gives a data set's unmasked bins at some values, summed over any bands."""

import numpy as np

from ..types import Values
from .dataset import Dataset
from .terms import Term


def mean_map(dataset: Dataset, term: Term, values: Values) -> np.ndarray:
    """The term's counts per unit norm or total flux, for the reference spectrum."""
    if term.modulation is None:
        return np.asarray(term.weights(values)) @ dataset.means[term.name]
    template, factor = term.modulated(values, dataset.supports[term.name])
    return np.atleast_2d(template * factor).sum(axis=0)


def poisson_mean(dataset: Dataset, term: Term, values: Values) -> np.ndarray:
    """The term's mean counts, which are zero for a population."""
    if term.form:
        return np.zeros(dataset.used.size)
    means = np.tensordot(term.weights(values), dataset.band_means(term.name), 1)
    if term.modulation:
        means = means * term.modulated(values, dataset.supports[term.name])[1]
    factors = term.colouring.colours(values).mean if term.colouring else np.ones(1)
    return np.asarray(term.norm(values) * factors @ means)
