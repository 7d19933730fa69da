"""Places that hold a fixed value, the name of a free parameter, or a function of some."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array

from ..inference.coordinate import Coordinate
from ..types import Real, Values

_DRAWS = 256  # from the priors, for a quantile of a computed value


@dataclass(frozen=True)
class Computed:
    """A value that follows from some free ``parameters``. It is known by its name."""

    name: str
    function: Callable[[Values], Array] = field(compare=False)
    parameters: tuple[str, ...] = field(compare=False)
    shape: tuple[int, ...] = field(compare=False)


Slot = str | float | Computed  # a free parameter is known by its name
Argument = Slot | list[Slot] | tuple[Slot, ...]  # a tuple is a vector of fixed values


def value_of(slot: Slot, values: Values) -> Real:
    if isinstance(slot, Computed):
        return slot.function(values)
    return values[slot] if isinstance(slot, str) else slot


def arguments_at(arguments: Mapping[str, Argument], values: Values) -> dict[str, Real | list[Real]]:
    found: dict[str, Real | list[Real]] = {}
    for key, slots in arguments.items():
        if isinstance(slots, list):
            found[key] = [value_of(slot, values) for slot in slots]
        else:
            found[key] = np.array(slots) if isinstance(slots, tuple) else value_of(slots, values)
    return found


def names_in(slots: object) -> list[str]:
    """The free parameters in any nesting of slots."""
    each = (s.parameters if isinstance(s, Computed) else [s] for s in jax.tree.leaves(slots))
    return [name for names in each for name in names if isinstance(name, str)]


def prior_quantile(slot: Slot, priors: Mapping[str, Coordinate], level: float) -> float:
    """The value of a slot for one number that has this share of its prior below it."""
    if not isinstance(slot, Computed):
        return float(priors[slot].values_at([level])[0] if isinstance(slot, str) else slot)
    rng = np.random.default_rng(0)
    draws = {name: priors[name].values_at(rng.random(_DRAWS).tolist()) for name in slot.parameters}
    return float(np.quantile(jax.jit(jax.vmap(slot.function, axis_size=_DRAWS))(draws), level))
