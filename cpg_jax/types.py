"""Names for the kinds of value that cross between the packages."""

from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar

import numpy as np
import numpy.typing as npt
from jax import Array

# A user's numbers: one, a list, an array, a tracer, an astropy quantity or a ``SkyMap``.
Numbers: TypeAlias = npt.ArrayLike | Array
# An array that NumPy or JAX holds, and that may be traced.
Floats: TypeAlias = np.ndarray | Array
# Such an array, or a plain number.
Real: TypeAlias = float | Floats
# Either kind of array, in a function that returns the kind that it is given.
SameKind = TypeVar("SameKind", np.ndarray, Array)
# A whole number, or a generator to draw from.
Seed: TypeAlias = int | np.random.Generator
# The parameters' values, by name.
Values: TypeAlias = Mapping[str, Real]
# Plain values by name, as JSON holds them.
Record: TypeAlias = dict[str, Any]
