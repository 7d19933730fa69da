"""Terms, which turn the parameters' values into populations and Poisson rates."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..sources.base import SourceCounts
from ..sources.scaled import ScaledCounts
from ..sources.selection import Unlisted
from ..types import Real, Values
from .colouring import Colouring
from .detections import CatalogueTerm
from .forms import Form
from .modulation import Modulation, Support
from .slots import Argument, Slot, arguments_at, names_in, value_of


class Factor(NamedTuple):
    """A slot's value; or, as the rest that a fraction leaves, one minus it."""

    slot: Slot
    is_rest: bool = False


Product = tuple[Factor, ...]


class Hat(NamedTuple):
    """A weight that is one where a slot's value is at one of some knots, and zero at the others."""

    slot: Slot
    knots: tuple[float, ...]
    place: int

    def at(self, values: Values) -> Array:
        peak = np.eye(len(self.knots))[self.place]
        return jnp.interp(jnp.asarray(value_of(self.slot, values)), np.array(self.knots), peak)


class Weight(NamedTuple):
    """Of one of a term's templates: the product of all these."""

    shares: Product = ()
    hats: tuple[Hat, ...] = ()


def _multiply(product: Product, values: Values) -> Real:
    result: Real = 1.0
    for slot, is_rest in product:
        value = value_of(slot, values)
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
        shape: the weight of each of its templates.
        colouring: its spectrum, which every term has in a data set with bands.
        modulation: a Poisson component's field.
        catalogue: of a population's detected sources, which are not in the image.
        from_sky: whether its flux is known to be part of the sky's.
        gain: the factor on its counts from the scale on the effective area.
        exposure: a further, fixed factor on them, for a forecast.
        per_deg2: for each template, the share of its sources in a square degree of the unmasked
            bins, if its number is given so.
        quantities: which of flux and luminosity the user has called its parameters by.
    """

    name: str
    root: str
    form: Form | None
    arguments: dict[str, Argument]
    flux: Product
    shape: list[Weight] = field(default_factory=lambda: [Weight()])
    colouring: Colouring | None = None
    modulation: Modulation | None = None
    catalogue: CatalogueTerm | None = None
    from_sky: bool = True
    gain: Slot = 1.0
    exposure: float = 1.0
    per_deg2: np.ndarray | None = None
    quantities: set[str] = field(default_factory=set)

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
        own = {key: slots for key, slots in self.arguments.items() if key not in given}
        arguments = arguments_at(own, values)
        if self.flux and "total_flux" not in given:
            arguments["total_flux"] = self.norm(values)
        if self.per_deg2 is not None and "n_above" in arguments:
            arguments["n_above"] = jnp.asarray(arguments["n_above"]) / (
                self.weights(values) @ self.per_deg2
            )
        return self.form(**arguments, **given)

    def gain_at(self, values: Values) -> Real:
        """The factor on its counts, beside those of the nominal instrument."""
        return value_of(self.gain, values) * self.exposure

    def apparent(self, values: Values, law: SourceCounts | None = None) -> SourceCounts:
        """Its source-count function, or another ``law``, in the fluxes that the nominal effective
        area would give."""
        law = self.population(values) if law is None else law
        return law if self.gain == self.exposure == 1.0 else ScaledCounts(law, self.gain_at(values))

    def apparent_norm(self, values: Values) -> Real:
        """Likewise, its norm or total flux."""
        return self.norm(values) * self.gain_at(values)

    def in_image(self, values: Values) -> SourceCounts:
        """The ``apparent`` source-count function of those of its sources that are not masked."""
        whole = self.apparent(values)
        return Unlisted(whole, self.catalogue.selection) if self.catalogue else whole

    def norm(self, values: Values, start: int = 0) -> Real:
        """The term's norm or total flux; or the product of its factors from ``start`` on."""
        return _multiply(self.flux[start:], values)

    def weights(self, values: Values) -> Array:
        """The weight of each of its templates."""
        found = []
        for shares, hats in self.shape:
            found.append(
                math.prod((hat.at(values) for hat in hats), start=_multiply(shares, values))
            )
        return jnp.array(found)

    @property
    def knots(self) -> list[np.ndarray]:
        """The knots of each parameter in which the term's templates are interpolated."""
        distinct = dict.fromkeys(hat[:2] for weight in self.shape for hat in weight.hats)
        return [np.array(knots) for _, knots in distinct]

    @property
    def shape_parameters(self) -> list[str]:
        """The free parameters of its templates' weights."""
        return list(dict.fromkeys(names_in(self.shape)))

    @property
    def parameters(self) -> list[str]:
        """All the free parameters on which it depends."""
        others = [own.fitted for own in (self.colouring, self.modulation) if own]
        return list(
            dict.fromkeys(names_in([self.flux, self.arguments, self.shape, others, self.gain]))
        )

    def modulated(self, values: Values, support: Support) -> tuple[Array, Array]:
        """The term's template at the weights' values, and its field's factor on that."""
        assert self.modulation is not None
        template = jnp.tensordot(self.weights(values), support.templates, 1)
        return template, self.modulation.factor(values, template, *map(jnp.asarray, support.arrays))

    def brightness(self, values: Values) -> Real:
        """About the factor on its templates' counts that its spectrum and its gain make."""
        gain = self.gain_at(values)
        if self.colouring is None or self.colouring.folding is None:
            return gain
        return gain * self.colouring.colours(values).mean @ np.asarray(self.colouring.shares)

    @property
    def is_free(self) -> bool:
        """Whether its brightness is fitted."""
        return self.form is not None or bool(names_in(self.flux))
