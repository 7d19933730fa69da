"""Maps of counts that remember having passed through an instrument in bands."""

from typing import Self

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

    def __array_finalize__(self, source: object) -> None:
        self.folding = getattr(source, "folding", None)

    def __array_wrap__(
        self, array: np.ndarray, context: object = None, return_scalar: bool = False
    ) -> np.ndarray:
        """A scaled copy is still such a cube, and a sum over it is not."""
        if array.shape == self.shape:
            return self.of(array, self.folding)
        return np.asarray(array)[()]
