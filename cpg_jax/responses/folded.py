"""Maps of counts that remember having passed through an instrument in bands."""

from typing import Any, Self

import numpy as np

from ..likelihood.colours import Folding


class FoldedCube(np.ndarray):
    """Counts from the sky, with a map for each band.

    Attributes:
        folding: the instrument's, if they are for its reference spectrum; None for any other.
    """

    folding: Folding | None

    @classmethod
    def of(cls, counts: np.ndarray, folding: Folding | None) -> Self:
        cube = np.asarray(counts).view(cls)
        cube.folding = folding
        return cube

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        return FoldedCube.of, (np.asarray(self), self.folding)

    def __array_finalize__(self, source: object) -> None:
        self.folding = getattr(source, "folding", None)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> Any:
        """A scaled copy is still such a cube, and a sum over it is not."""
        if "out" in options:
            options["out"] = tuple(map(_plain, options["out"]))
        found = getattr(ufunc, method)(*map(_plain, inputs), **options)
        is_alike = getattr(found, "shape", None) == self.shape and found.dtype == self.dtype
        return self.of(found, self.folding) if is_alike else found


def _plain(value: object) -> object:
    return np.asarray(value) if isinstance(value, FoldedCube) else value
