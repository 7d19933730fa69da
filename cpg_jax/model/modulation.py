"""A Poisson term's field, as a function of the parameters' values and of its own arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..types import Floats, Values
from .slots import Argument, Slot, arguments_at, names_in, value_of


class Support(NamedTuple):
    """The arrays of one such term, on the unmasked bins."""

    templates: Floats  # shape (templates, bins) or (templates, bands, bins)
    arrays: tuple[Floats, ...]


class Modulation(ABC):
    """It holds no maps."""

    @property
    @abstractmethod
    def fitted(self) -> list[str]:
        """The names of its free parameters."""

    @abstractmethod
    def factor(self, values: Values, template: Array, *arrays: Array) -> Array:
        """On a ``template`` of shape (bins,) or (bands, bins), with which it broadcasts."""


@dataclass(frozen=True)
class Smooth(Modulation):
    """Its array is the basis. Were the total left free, it would bend the posterior of the norm."""

    amplitude: Slot
    coefficients: str

    @property
    def fitted(self) -> list[str]:
        return names_in([self.amplitude, self.coefficients])

    def factor(self, values: Values, template: Array, *arrays: Array) -> Array:
        exponent = (value_of(self.amplitude, values) * values[self.coefficients]) @ arrays[0]
        factor = jnp.exp(exponent - jax.lax.stop_gradient(exponent.max()))
        return factor * (template.sum() / jnp.maximum((template * factor).sum(), 1e-300))


@dataclass(frozen=True, eq=False)
class Formula(Modulation):
    """Its array has the flat places of the unmasked bins in what the function returns.

    Attributes:
        places: the same, once a data set has it, to tell what values are possible.
        smooth: the amplitude and coefficients of a field within it, if it is known to have one.
    """

    function: Callable[..., Array]
    arguments: dict[str, Argument]
    places: Floats | None = None
    smooth: Smooth | None = None

    @property
    def fitted(self) -> list[str]:
        return names_in(self.arguments)

    def is_valid(self, values: Values) -> Array:
        assert self.places is not None
        return jnp.all(self.whole(values).ravel()[self.places.astype(int)] >= 0)

    def whole(self, values: Values) -> Array:
        return jnp.asarray(self.function(**arguments_at(self.arguments, values)), float)

    def factor(self, values: Values, template: Array, *arrays: Array) -> Array:
        return self.whole(values).ravel()[arrays[0].astype(int)]


@dataclass(frozen=True)
class Catalogued(Modulation):
    """Its arrays are those of ``SourceFactors``."""

    factors: str

    @property
    def fitted(self) -> list[str]:
        return [self.factors]

    def factor(self, values: Values, template: Array, *arrays: Array) -> Array:
        sources, places, shares = arrays
        parts = jnp.asarray(values[self.factors])[sources.astype(int)] * shares
        return jnp.zeros(template.size).at[places.astype(int)].add(parts).reshape(template.shape)
