"""Plain numbers from astropy quantities."""

from typing import TypeAlias

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.units import UnitBase

from ..guards import as_floats, refuse, require_fixed
from ..types import Numbers
from .frames import from_sky_coord

# A pair of angles in the bins' frame, or a ``SkyCoord`` in any.
Place: TypeAlias = Numbers | SkyCoord


def in_unit(name: str, value: object, unit: str) -> np.ndarray:
    """``value`` as floats: converted if it is a quantity, and taken to be in ``unit`` if not."""
    require_fixed(name, value)
    if (given := getattr(value, "unit", None)) is not None and hasattr(value, "to"):
        try:
            value = value.to(unit).value
        except ValueError:  # astropy's UnitsError
            raise ValueError(
                f"{name} is in {given}, which is not {unit or 'a pure number'}"
            ) from None
    elif isinstance(value, list | tuple) and any(hasattr(item, "unit") for item in value):
        value = [in_unit(name, item, unit) for item in value]
    return as_floats(name, value)


def angle(name: str, value: object, positive: bool = False) -> float:
    """One angle in degrees."""
    degrees = in_unit(name, value, "deg")
    if degrees.ndim:
        raise ValueError(f"{name} must be one angle, not shape {degrees.shape}")
    refuse(name, degrees, ~np.isfinite(degrees), "finite")
    refuse(name, degrees, positive and degrees <= 0, "positive")
    return float(degrees)


def is_sky_coord(value: object) -> bool:
    """Whether this is an astropy coordinate, which knows its own frame."""
    return hasattr(value, "transform_to")


def position(name: str, value: Place, frame: str = "flat") -> tuple[float, float]:
    """An (x, y) or (longitude, latitude) pair in degrees in ``frame``, or a ``SkyCoord``."""
    if is_sky_coord(value):
        value = from_sky_coord(name, value, frame)
    degrees = in_unit(name, value, "deg")
    if degrees.shape != (2,) or not np.isfinite(degrees).all():
        raise ValueError(f"{name} must be a pair of angles, not {value!r}")
    if frame != "flat":
        check_latitude(name, degrees[1])
    return float(degrees[0]), float(degrees[1])


def check_latitude(name: str, degrees: np.ndarray) -> None:
    if np.any(abs(degrees) > 90 + 1e-5):  # single precision rounds a pole by less
        worst = np.ravel(degrees)[np.nanargmax(abs(degrees))]
        raise ValueError(f"{name} has a latitude of {worst:g}°: the longitude comes first")


def per_square_degree(unit: UnitBase | None) -> float | None:
    """The factor that makes values in ``unit`` per square degree; None if not per solid angle."""
    if unit is None or isinstance(unit, units.UnrecognizedUnit) or not hasattr(unit, "powers"):
        return None
    angular = units.one
    for base, power in zip(unit.bases, unit.powers, strict=True):
        if base.is_equivalent(("rad", "sr")):
            angular *= base**power
    return unit.scale * angular.to("deg-2") if angular.is_equivalent("deg-2") else None
