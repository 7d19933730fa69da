"""What an image can tell of a population: its light, its graininess and its typical flux."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...sources.base import SourceCounts
from ...sources.peaked import LogNormal, SingleFlux
from ...sources.power_law import BrokenPowerLaw
from ...types import Real

_OCTAVES = np.array([0.5, 1.0, 2.0])  # a threshold is blurred over these, to round its corner
_REACH = 10.0  # how far above its knee a population's typical flux looks


def light_and_grain(population: SourceCounts, threshold: Real) -> tuple[Array, Array]:
    """∫ dN/dF F₀ min(F / F₀, 1)^p dF for p = 1 and 2, where F₀ is the ``threshold`` of detection.

    The first is the flux that raises the general level of counts, in which a source that stands
    out weighs no more for being brighter. The second measures the excess variance from faint
    sources, together with the number of bright ones. Both are finite for any slopes.
    """
    cuts = threshold * _OCTAVES
    orders = np.repeat([[0.0], [1.0], [2.0]], _OCTAVES.size, axis=1)
    low, high = jnp.where(orders == 0, cuts, 0.0), jnp.where(orders == 0, np.inf, cuts)
    number, flux, square = population.integral(orders, low, high)
    return (flux + cuts * number).mean(), (square / cuts + cuts * number).mean()


def log_typical_flux(population: SourceCounts) -> Real:
    """ln of a flux that stays put when a slope changes, as the mean flux and a break do not.

    It is the second moment over the first, both cut off at the bright end.
    """
    if isinstance(population, SingleFlux):
        return jnp.log(population.flux)
    if isinstance(population, LogNormal):
        knee = population.median_flux * jnp.exp(population.sigma**2)
    elif not isinstance(population, BrokenPowerLaw):
        return 0.0  # the flux scale of a user's function has no role
    elif len(population.breaks) == 1:
        knee = population.breaks[0]
    else:
        return jnp.log(population.breaks[0])
    flux, square = population.integral(np.array([1.0, 2.0]), 0.0, _REACH * knee)
    return jnp.log(square / flux)
