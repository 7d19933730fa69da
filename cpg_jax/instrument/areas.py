"""Effective areas and times that know how they were made."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from astropy.coordinates import SkyCoord
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..energy.band import Averaged
from ..sky.frames import turned
from ..sky.spaces import SPHERE

SAME_POINTING = 0.05  # degrees, across which a Cherenkov telescope's area hardly changes
MANY_POINTINGS = (
    "the runs point to different places, and the response is of one: stack them into a Gammapy "
    "MapDataset, or give pointings"
)


@dataclass(eq=False, repr=False)
class Reading(NDArrayOperatorsMixin):
    """A number from a file, with what else the file said. Arithmetic gives a plain number."""

    value: float

    def __float__(self) -> float:
        return self.value

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> Any:
        if options.get("out", [None])[0] is self:  # as for a float, *= makes a new number
            del options["out"]
        plain = (one.value if isinstance(one, Reading) else one for one in inputs)
        return getattr(ufunc, method)(*plain, **options)

    def __round__(self, digits: int | None = None) -> float:
        return round(self.value, digits)

    def __format__(self, style: str) -> str:
        return format(self.value, style)

    def __repr__(self) -> str:
        return repr(self.value)


@dataclass(eq=False, repr=False)
class Area(Reading):
    """In cm²."""

    averaged: Averaged
    is_vignetted: bool = False  # whether it keeps the vignetting of its ARF's source


@dataclass(eq=False, repr=False)
class Livetime(Reading):
    """In seconds."""

    center: SkyCoord | None  # where the first observation pointed
    spread: float  # degrees between the first observation's pointing and the farthest


@dataclass(eq=False, repr=False)
class AreaPerKeV(Reading):
    """In cm² keV, for flux that is a spectrum's normalisation at 1 keV."""

    is_vignetted: bool = False


@dataclass(frozen=True, eq=False)
class Vignetting:
    """``values`` at increasing angles: linear between, and the last beyond."""

    off_axis: np.ndarray
    values: np.ndarray
    averaged: Averaged | None = None

    def __call__(self, off_axis: np.ndarray) -> np.ndarray:
        return np.interp(off_axis, self.off_axis, self.values)


@dataclass(frozen=True, eq=False)
class OffAxisArea:
    """``areas`` in cm² at increasing angles from ``center``: linear between, and zero beyond."""

    off_axis: np.ndarray
    areas: np.ndarray
    center: SkyCoord | None
    averaged: Averaged

    def vignetting(self, off_axis: np.ndarray) -> np.ndarray:
        return np.interp(off_axis, self.off_axis, self.areas / self.areas.max(), right=0.0)


@dataclass(frozen=True, eq=False)
class DeclinationArea:
    """``areas`` in cm² between ``edges`` of declination, as a function of a place in ``frame``."""

    edges: np.ndarray
    areas: np.ndarray
    averaged: Averaged
    frame: str = "equatorial"

    def in_frame(self, frame: str) -> Self:
        return replace(self, frame=frame)

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.frame != "equatorial":
            y = SPHERE.coordinates(turned(SPHERE.embed(x, y), self.frame, "equatorial"))[1]
        inside = (y >= self.edges[0]) & (y <= self.edges[-1])
        return np.where(inside, self.areas[np.searchsorted(self.edges[1:-1], y)], 0.0)
