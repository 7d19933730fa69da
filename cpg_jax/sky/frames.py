"""Celestial frames by name, and conversion between them.

A name is ``"galactic"``, ``"equatorial"`` (ICRS, or FK5 at J2000, which is within 0.03″ of it),
``"ecliptic"`` or ``"fk4"``, with any equinox but the usual one after it: ``"fk5 J1975"``. Other
names, such as ``"flat"``, are of frames that cannot be converted.
"""

from functools import cache

import numpy as np
from astropy import coordinates
from astropy.coordinates import SkyCoord

from ..guards import one_of
from ..types import Numbers
from .spaces import SPHERE

CHOICES = ("galactic", "equatorial", "ecliptic", "fk4")
_ASTROPY = {
    "galactic": coordinates.Galactic,
    "equatorial": coordinates.ICRS,
    "ecliptic": coordinates.BarycentricMeanEcliptic,
    "fk4": coordinates.FK4,
    "fk5": coordinates.FK5,
}


def frame_name(longitude: str, system: str = "", equinox: float = np.nan) -> str:
    """The frame that FITS means by a longitude axis (RA, GLON, …), RADESYS and EQUINOX."""
    if longitude not in ("RA", "ELON"):
        return "galactic" if longitude == "GLON" else longitude
    system, dated = system.strip().upper(), equinox > 0
    if not system and dated:
        system = "FK4" if equinox < 1984 else "FK5"  # the FITS standard's rule
    if system.startswith("FK4") or system == "B1950":
        year = f"B{equinox if dated else 1950:g}"
    else:
        year = f"J{equinox if dated and system == 'FK5' else 2000:g}"
    if longitude == "ELON":
        return "ecliptic" if year == "J2000" else f"ecliptic {year}"
    usual = {"J2000": "apparent" if system == "GAPPT" else "equatorial", "B1950": "fk4"}
    return usual.get(year, f"{'fk4' if year[0] == 'B' else 'fk5'} {year}")


def is_equatorial(frame: str) -> bool:
    """Whether the frame's coordinates are a right ascension and a declination."""
    return frame.partition(" ")[0] in ("equatorial", "fk4", "fk5", "apparent")


def is_convertible(frame: str) -> bool:
    return frame.partition(" ")[0] in _ASTROPY


def _astropy(frame: str) -> coordinates.BaseCoordinateFrame:
    kind, _, equinox = frame.partition(" ")
    return _ASTROPY[kind](**({"equinox": equinox} if equinox else {}))


def from_sky_coord(name: str, position: SkyCoord, frame: str) -> tuple[np.ndarray, np.ndarray]:
    """An astropy ``SkyCoord`` as degrees of longitude and latitude in ``frame``."""
    if not is_convertible(frame):
        raise ValueError(f"{name} is a place on the sky, and the bins are {frame}: give their x, y")
    direction = position.represent_as(coordinates.UnitSphericalRepresentation)
    source = getattr(position, "frame", position).realize_frame(direction)
    moved = source.transform_to(_astropy(frame)).spherical
    return moved.lon.deg, moved.lat.deg


def sky_coord(longitude: Numbers, latitude: Numbers, frame: str) -> SkyCoord:
    """Degrees in a named frame, as an astropy ``SkyCoord``."""
    return coordinates.SkyCoord(longitude, latitude, unit="deg", frame=_astropy(frame))


def convert(
    longitude: np.ndarray, latitude: np.ndarray, old: str, new: str
) -> tuple[np.ndarray, np.ndarray]:
    """Degrees in one frame as degrees in another."""
    if old == new:
        return longitude, latitude
    if not (is_convertible(old) and is_convertible(new)):
        raise ValueError(f"positions in the {old} frame cannot be converted to {new}")
    with np.errstate(invalid="ignore"):  # NaN stays NaN
        return from_sky_coord("a position", sky_coord(longitude, latitude, old), new)


def turned(points: np.ndarray, old: str, new: str) -> np.ndarray:
    """Unit vectors in one frame as those in another."""
    if old == new:
        return points
    if "fk4" in old + new:  # its aberration is no rotation
        return SPHERE.embed(*convert(*SPHERE.coordinates(points), old, new))
    return np.tensordot(_rotation(old, new), points, 1)


@cache
def _rotation(old: str, new: str) -> np.ndarray:
    return SPHERE.embed(*convert(*SPHERE.coordinates(np.eye(3)), old, new))


def chosen_frame(frame: str) -> str:
    """A user's choice of frame."""
    return one_of("frame", frame, CHOICES)
