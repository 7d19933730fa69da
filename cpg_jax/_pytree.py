"""The base class of the immutable pytrees."""

from typing import Any, ClassVar, Self

import jax


class Frozen:
    """An immutable pytree.

    A subclass names its array attributes in ``_leaves`` and its hashable ones in ``_static``.
    JAX rebuilds instances without calling ``__init__``, so that checks run on what users pass
    and not on gradients or batches of it.
    """

    _leaves: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def flatten(self: Frozen) -> tuple[list[Any], tuple[Any, ...]]:
            return (
                [getattr(self, name) for name in cls._leaves],
                tuple(getattr(self, name) for name in cls._static),
            )

        def unflatten(static: tuple[Any, ...], leaves: Any) -> Frozen:
            fields = zip(cls._leaves + cls._static, (*leaves, *static), strict=True)
            return cls._unchecked(**dict(fields))

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    @classmethod
    def _unchecked(cls, **fields: Any) -> Self:
        instance = object.__new__(cls)
        instance._set(**fields)
        return instance

    def _set(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    def _replace(self, **fields: Any) -> Self:
        return self._unchecked(**{**self.__dict__, **fields})

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: build a new one")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: build a new one")
