"""Plain numbers from astropy quantities."""

from typing import Any

import numpy as np

from .._checks import as_floats, refuse


def in_unit(name: str, value: Any, unit: str) -> Any:
    """``value`` as floats: converted if it is a quantity, and taken to be in ``unit`` if not."""
    if getattr(value, "unit", None) is not None and hasattr(value, "to"):
        try:
            value = value.to(unit).value
        except ValueError:  # astropy's UnitsError
            raise ValueError(
                f"{name} is in {value.unit}, which is not {unit or 'a pure number'}"
            ) from None
    elif isinstance(value, list | tuple) and any(hasattr(item, "unit") for item in value):
        value = [in_unit(name, item, unit) for item in value]
    return as_floats(name, value)


def angle(name: str, value: Any, positive: bool = False) -> float:
    """One angle in degrees."""
    degrees = in_unit(name, value, "deg")
    if degrees.ndim:
        raise ValueError(f"{name} must be one angle, not shape {degrees.shape}")
    refuse(name, degrees, ~np.isfinite(degrees), "finite")
    refuse(name, degrees, positive and degrees <= 0, "positive")
    return float(degrees)


def position(name: str, value: Any) -> tuple[float, float]:
    """An (x, y) or (longitude, latitude) pair in degrees."""
    if hasattr(value, "frame"):
        raise ValueError(f"{name} must be a pair of angles in the bins' frame, such as (c.l, c.b)")
    degrees = in_unit(name, value, "deg")
    if degrees.shape != (2,) or not np.isfinite(degrees).all():
        raise ValueError(f"{name} must be a pair of angles, not {value!r}")
    return float(degrees[0]), float(degrees[1])
