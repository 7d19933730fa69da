"""Maps of counts that remember having passed through an instrument in bands."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..energy.bands import Bands
from ..likelihood.colours import Folding


@dataclass(eq=False)
class FoldedCube(NDArrayOperatorsMixin):
    """Counts from the sky, with a map for each band. Use it as an array.

    A scaled, cropped or reshaped copy is still such a cube, and a sum over it is a plain array.

    Args:
        values: the counts, with the bands on the first axis.
        folding: the instrument's, if they are for its reference spectrum; None for any other.
    """

    values: np.ndarray
    folding: Folding | None

    def _like(self, found: Any) -> Any:
        is_cube = np.ndim(found) > 1 and isinstance(found, np.ndarray) and len(found) == len(self)
        return FoldedCube(found, self.folding) if is_cube and found.dtype.kind == "f" else found

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> Any:
        if "out" in options:
            options["out"] = tuple(map(np.asarray, options["out"]))
        plain = (one.values if isinstance(one, FoldedCube) else one for one in inputs)
        found = getattr(ufunc, method)(*plain, **options)
        return self._like(found) if method == "__call__" else found

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> Any:
        found = self.values[index]
        return found if np.isscalar(index) else self._like(found)

    def __setitem__(self, index: Any, values: Any) -> None:
        self.values[index] = values

    def __getattr__(self, name: str) -> Any:
        if name in ("astype", "clip", "copy", "reshape"):
            return lambda *args, **kwargs: self._like(getattr(self.values, name)(*args, **kwargs))
        if name.startswith("_") or name == "values":
            raise AttributeError(name)
        return getattr(self.values, name)


def from_the_sky(
    planes: np.ndarray, bands: Bands | None, folding: Folding | None = None
) -> np.ndarray | FoldedCube:
    """A plane of counts for each band as a ``FoldedCube``; or with no bands, the one plane."""
    return FoldedCube(planes, folding) if bands else planes[0]
