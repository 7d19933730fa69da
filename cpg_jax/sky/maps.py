"""Quantities that vary over the sky."""

from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.units import Quantity

from .._checks import as_floats, non_negative
from .bins import Bins
from .spaces import Plane
from .units import in_unit


class SkyMap:
    """One value for each bin.

    Args:
        values: an array shaped like ``bins``, or an astropy quantity.
        bins: where the values lie; None if a file did not say.
        name: what error messages call the map, such as its file.

    Past its edges a map keeps the value at the nearest edge.
    """

    def __init__(self, values: Any, bins: Bins | None, name: str = "the map") -> None:
        self.unit = getattr(values, "unit", None)
        self.values = as_floats(name, values)
        self.bins, self.name = bins, name
        if bins is not None:
            self.values = bins._shaped(name, self.values)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return f"SkyMap({self.name}, {self.bins or self.values.shape})"

    @property
    def _bins(self) -> Bins:
        if self.bins is None:
            raise ValueError(f"{self.name} does not say where it lies on the sky: give bins")
        return self.bins

    def _like(self, values: np.ndarray, bins: Bins | None = None) -> "SkyMap":
        """Other values with this map's unit and name."""
        new = SkyMap(values, bins or self.bins, self.name)
        new.unit = self.unit
        return new

    def _at(self, points: np.ndarray) -> np.ndarray:
        return self.values.reshape(-1)[self._bins._locate_nearest(points)]

    def filled(self, mask: Any) -> "SkyMap":
        """The map with each NaN under ``mask`` replaced by the nearest known value.

        Sources under a mask still shine into the region, so templates and exposures need values
        there. A NaN outside the mask is an error.
        """
        values, missing = self.values.copy(), np.isnan(self.values)
        if (exposed := missing & ~np.broadcast_to(mask, values.shape)).any():
            where = ", ".join(map(str, np.unravel_index(exposed.argmax(), values.shape)))
            raise ValueError(f"{self.name} is NaN or UNSEEN inside the region, first at [{where}]")
        if missing.any():
            holes, known = np.flatnonzero(missing), np.flatnonzero(~missing)
            nearest, _ = self._bins._nearest(self._bins._centers[:, holes], known)
            values.flat[holes] = values.flat[nearest]
        return self._like(values)


class Field:
    """A non-negative number, ``SkyMap`` or function of (x, y), evaluated at points."""

    def __init__(self, name: str, value: Any, unit: str = "") -> None:
        self.name, self.unit = name, unit
        self.source: float | SkyMap | Callable[..., Any]
        if isinstance(value, SkyMap):
            values = value.values if value.unit is None else Quantity(value.values, value.unit)
            values = non_negative(value.name, in_unit(value.name, values, unit), "pixel")
            self.source = SkyMap(values, value._bins, value.name)
        elif callable(value):
            self.source = value
        elif np.ndim(value):
            raise ValueError(f"{name} is an array: wrap it as SkyMap(values, bins)")
        else:
            self.source = float(non_negative(name, in_unit(name, value, unit)))

    def evaluate(self, *arguments: np.ndarray) -> Any:
        """A number's or function's value at coordinates."""
        if not callable(self.source):
            return self.source
        values = self.source(*arguments)
        values = in_unit(f"the value of {self.name}", values, self.unit)
        return non_negative(f"the value of {self.name}", values)

    def at(self, points: np.ndarray, space: Plane) -> Any:
        """The value at points; a plain number if it is the same everywhere."""
        if isinstance(self.source, SkyMap):
            return self.source._at(points)
        return self.evaluate(*space.coordinates(points)) if callable(self.source) else self.source
