"""A population's fluxes on the sky, whether it is described by those or by luminosities."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..sky.bins import SQUARE_DEGREES
from ..sky.volume import SHELL
from ..sources.base import SourceCounts
from ..types import Real, Values
from .dataset import Dataset
from .terms import Term

_EMPTY = 1e-9  # of the sources and of their light: a shell with less of both is left out


class AtDistances(NamedTuple):
    """A luminosity function, with some share of its sources at each of some dilutions."""

    law: SourceCounts
    dilutions: np.ndarray
    shares: Array

    def moment(self, order: Real, low: Real = 0.0, high: Real = np.inf) -> Array:
        """As a source-count function's, in flux."""
        order, low, high = (jnp.asarray(a, float)[..., None] for a in (order, low, high))
        each = self.law.moment(order, low / self.dilutions, high / self.dilutions)
        return jnp.where(self.shares > 0, each * self.dilutions**order * self.shares, 0.0).sum(
            axis=-1
        )

    def dnds(self, flux: Array) -> Array:
        """Its mean over one shell's fluxes, so that a single luminosity has one too."""
        low, high = flux * np.exp(-SHELL), flux * np.exp(SHELL)
        return self.moment(0.0, low, high) / (high - low)


def on_sky(dataset: Dataset, term: Term, values: Values, in_region: bool = False) -> AtDistances:
    """The sources of a term on a ``Volume``: all of them, or those in the unmasked bins."""
    depths = dataset.depths(term)
    dilutions, places = np.unique(np.hstack([d.dilutions for d in depths]), return_inverse=True)
    shares = np.zeros((len(depths), dilutions.size))
    for row, depth in zip(shares, depths, strict=True):
        own, places = np.split(places, [depth.dilutions.size])
        row[own] = depth.by_bin[dataset.used].sum(axis=0) if in_region else depth.whole
    number = shares.sum(axis=0)
    kept = (number > _EMPTY * number.sum()) | (number * dilutions > _EMPTY * number @ dilutions)
    return AtDistances(
        term.population(values), dilutions[kept], term.weights(values) @ shares[:, kept]
    )


def mean_dilution(dataset: Dataset, term: Term, values: Values) -> Real:
    """A term's total flux per unit of its total luminosity; or one, if it has no luminosity."""
    depths = dataset.depths(term)
    return (
        term.weights(values) @ np.array([d.whole @ d.dilutions for d in depths]) if depths else 1.0
    )


def square_degrees(dataset: Dataset) -> float | None:
    """Of the unmasked bins, if that is known."""
    return dataset.solid_angle and dataset.solid_angle * SQUARE_DEGREES


def share_per_deg2(dataset: Dataset, term: Term, values: Values) -> Array | None:
    """The share of a population in a square degree of the unmasked bins, if that is known."""
    if (region := dataset.region_flux[term.name]) is None or not (area := square_degrees(dataset)):
        return None
    if depths := dataset.depths(term):
        region = np.array([depth.by_bin[dataset.used].sum() for depth in depths])
    return term.weights(values) @ region / area
