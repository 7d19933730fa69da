"""Places that hold a fixed value or the name of a free parameter."""

from collections.abc import Mapping

import jax
import numpy as np

from ..types import Real, Values

Slot = str | float  # a free parameter's name, or a fixed value
Argument = Slot | list[Slot] | tuple[Slot, ...]  # a tuple is a vector of fixed values


def value_of(slot: Slot, values: Values) -> Real:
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
    return [slot for slot in jax.tree.leaves(slots) if isinstance(slot, str)]
