"""Terms, which turn the parameters' values into populations and Poisson rates."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..sources.base import SourceCounts
from ..types import Real, Values
from .colouring import Colouring
from .forms import Form

Slot = str | float  # a free parameter's name, or a fixed value
Argument = Slot | list[Slot] | tuple[Slot, ...]  # a tuple is a vector of fixed values


class Factor(NamedTuple):
    """A slot's value; or, as the rest that a fraction leaves, one minus it."""

    slot: Slot
    is_rest: bool = False


Product = tuple[Factor, ...]


def _value_of(slot: Slot, values: Values) -> Real:
    return values[slot] if isinstance(slot, str) else slot


def _multiply(product: Product, values: Values) -> Real:
    result: Real = 1.0
    for slot, is_rest in product:
        value = _value_of(slot, values)
        result = result * (1 - value if is_rest else value)
    return result


@dataclass
class Term:
    """One population or Poisson component. It holds no maps.

    Attributes:
        root: the outermost SharedFlux that it is in, or its own name.
        form: its source-count function; None for a Poisson component.
        arguments: those of ``form``, but for the total flux.
        flux: its norm or total flux; empty if the form has no such argument.
        shares: the weight of each of its templates; with ``knots``, the one shape parameter.
        colouring: its spectrum, which every term has in a data set with bands.
    """

    name: str
    root: str
    form: Form | None
    arguments: dict[str, Argument]
    flux: Product
    shares: list[Product] = field(default_factory=lambda: [()])
    knots: np.ndarray | None = None
    colouring: Colouring | None = None

    def slot(self, argument: str) -> Slot | None:
        """The slot of an argument that is one number, if it has that argument."""
        found = self.arguments.get(argument)
        return None if isinstance(found, list | tuple) else found

    def slots(self, argument: str) -> list[Slot]:
        """The slots of an argument that is a list; empty if it has no such argument."""
        found = self.arguments.get(argument)
        return found if isinstance(found, list) else []

    def population(self, values: Values, **given: Real) -> SourceCounts:
        """Its source-count function, with any ``given`` arguments in place of its own."""
        assert self.form is not None
        arguments: dict[str, Real | list[Real]] = {}
        for key, slots in self.arguments.items():
            if key in given:
                continue
            if isinstance(slots, list):
                arguments[key] = [_value_of(slot, values) for slot in slots]
            elif isinstance(slots, tuple):
                arguments[key] = np.array(slots)
            else:
                arguments[key] = _value_of(slots, values)
        if self.flux and "total_flux" not in given:
            arguments["total_flux"] = self.norm(values)
        return self.form(**arguments, **given)

    def norm(self, values: Values, start: int = 0) -> Real:
        """Its norm or total flux; or the factors of that from ``start`` on."""
        return _multiply(self.flux[start:], values)

    def weights(self, values: Values) -> Array:
        """The weight of each of its templates."""
        shares = jnp.array([_multiply(product, values) for product in self.shares])
        if self.knots is None:
            return shares
        peaks = np.eye(len(self.knots))  # a template's weight is 1 at its own knot
        return jnp.array([jnp.interp(shares[0], self.knots, row) for row in peaks])

    def brightness(self, values: Values) -> Real:
        """About the factor on its templates' counts that its spectrum makes."""
        if self.colouring is None or self.colouring.folding is None:
            return 1.0
        return self.colouring.colours(values).mean @ np.asarray(self.colouring.shares)

    @property
    def is_free(self) -> bool:
        """Whether its brightness is fitted."""
        return self.form is not None or any(isinstance(slot, str) for slot, _ in self.flux)
