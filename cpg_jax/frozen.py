"""The base class of the immutable pytrees."""

from dataclasses import FrozenInstanceError, fields
from typing import Self

import equinox as eqx


class Frozen(eqx.Module):
    """An Equinox module that is known by its identity, as other Python objects are.

    Equinox's own hash goes by the arrays, which have none, so it would refuse
    ``jax.jit(likelihood.log_prob)`` and a response as a dictionary's key.
    """

    __hash__ = object.__hash__
    __eq__ = object.__eq__
    __getattribute__ = object.__getattribute__  # bound methods stay plain, and hashable

    def __setattr__(self, name: str, value: object) -> None:
        try:
            super().__setattr__(name, value)
        except FrozenInstanceError:
            raise AttributeError(
                f"{type(self).__name__} is immutable: build a new one. Only its __init__ can set "
                f"{name}, and only if the class declares that as a field."
            ) from None

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: build a new one")

    @classmethod
    def unchecked(cls, **values: object) -> Self:
        """An instance with these fields, without the checks that a user's arguments get.

        :meta private:
        """
        instance = object.__new__(cls)
        for field in fields(cls):
            if field.name in values:  # any other has its default, which the class holds
                object.__setattr__(instance, field.name, values[field.name])
        return instance

    def replaced(self, **values: object) -> Self:
        """A copy with some fields changed, static ones included, and without checks.

        :meta private:
        """
        return self.unchecked(**vars(self) | values)
