"""Gammapy's maps as arrays and bins. They are known by their module, so Gammapy is not imported."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.units import UnitBase

from .bins import Bins
from .healpix import HealpixBins
from .images import WCSBins


class Planes(NamedTuple):
    values: np.ndarray  # shape (planes, *bins.shape)
    bins: Bins
    unit: UnitBase | None
    axes: Sequence[Any]  # Gammapy's, other than the sky's


def is_from_gammapy(value: object) -> bool:
    return any(kind.__module__.startswith("gammapy.") for kind in type(value).__mro__)


def is_gammapy_map(value: object) -> bool:
    return is_from_gammapy(value) and hasattr(value, "geom")


def bins_of_geometry(geometry: Any) -> Bins:
    """The bins of a ``WcsGeom`` or an ``HpxGeom``."""
    if geometry.is_region or not geometry.is_regular:
        raise ValueError("a Gammapy map must be an image or HEALPix, with one grid for all planes")
    if not geometry.is_hpx:
        return WCSBins(geometry.wcs, geometry.data_shape[-2:])
    frame = "galactic" if geometry.frame == "galactic" else "equatorial"
    return HealpixBins(int(geometry.nside.flat[0]), "nested" if geometry.nest else "ring", frame)


def planes_of(given: Any) -> Planes:
    """The pixels that a partial HEALPix map lacks are NaN."""
    geometry, bins = given.geom, bins_of_geometry(given.geom)
    values = np.asarray(given.data, float)
    if geometry.is_hpx and not geometry.is_allsky:
        whole = np.full((*values.shape[:-1], bins.n_bins), np.nan)
        whole[..., geometry.to_image().get_idx()[0]] = values
        values = whole
    unit = None if given.unit == units.one else given.unit
    return Planes(values.reshape(-1, *bins.shape), bins, unit, list(geometry.axes))
