"""Quantities that vary over the sky."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from astropy.units import Quantity

from ..guards import as_floats, as_mask, check_not_summed, non_negative
from ..types import Numbers
from .bins import Bins
from .cones import Cone
from .gammapy import bins_of_geometry, is_from_gammapy, is_gammapy_map, planes_of
from .noise import without_negative_noise
from .spaces import Plane
from .units import in_unit, per_square_degree

Item = TypeVar("Item")


class Summed(NamedTuple):
    """That a map is the sum of a cube's planes, which suits counts and seldom anything else."""

    planes: int
    over_energy: bool  # whether the file says that they are energies


class SkyMap:
    """One value for each bin.

    Args:
        values: an array shaped like ``bins``, or an astropy quantity.
        bins: where the values lie; None if a file did not say.
        name: what error messages call the map, such as its file.

    Past its edges a map keeps the value at the nearest edge.

    Attributes:
        energies: the low and high energy in keV, if it was read from a cube's planes.
        is_vignetted: whether an exposure has the vignetting in it, if its file says.
        cones: those that its file says its events were cut to. A fit leaves out counts past them.
    """

    cones: tuple[Cone, ...] = ()
    is_vignetted: bool | None = None
    energies: tuple[float, float] | None = None
    averaged: object = None  # over a band, if it is an exposure that was

    def __init__(self, values: Numbers, bins: Bins | None, name: str = "the map") -> None:
        self.unit = getattr(values, "unit", None)
        self.values = as_floats(name, values)
        self.bins, self.name = bins, name
        self.plane_sum: Summed | None = getattr(values, "plane_sum", None)
        if bins is not None:
            self.values = bins.shaped(name, self.values)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return f"SkyMap({self.name}, {self.bins or self.values.shape})"

    @property
    def known_bins(self) -> Bins:
        if self.bins is None:
            raise ValueError(f"{self.name} does not say where it lies on the sky: give bins")
        return self.bins

    def with_values(self, values: np.ndarray, bins: Bins | None = None) -> "SkyMap":
        """Other values with this map's unit and name.

        Args:
            values: one for each bin.
            bins: on which they lie; by default this map's.
        """
        new = SkyMap(values, bins or self.bins, self.name)
        new.unit, new.plane_sum, new.is_vignetted = self.unit, self.plane_sum, self.is_vignetted
        new.cones = self.cones
        return new

    def at(self, points: np.ndarray) -> np.ndarray:
        return self.values.reshape(-1)[self.known_bins.locate_nearest(points)]

    def filled(self, mask: Numbers) -> "SkyMap":
        """The map with each NaN under ``mask`` replaced by the nearest known value.

        Sources under a mask still shine into the region, so templates and exposures need values
        there. A NaN outside the mask is an error.

        Args:
            mask: true for the bins that are not fitted.

        Returns:
            A new map.
        """
        if self.bins is not None:
            self.bins.require_same("mask", mask)
        mask = as_mask("mask", mask)
        values, missing = self.values.copy(), np.isnan(self.values)
        if (exposed := missing & ~np.broadcast_to(mask, values.shape)).any():
            where = ", ".join(map(str, np.unravel_index(exposed.argmax(), values.shape)))
            raise ValueError(f"{self.name} is NaN or UNSEEN inside the region, first at [{where}]")
        if missing.any():
            holes, known = np.flatnonzero(missing), np.flatnonzero(~missing)
            nearest, _ = self.known_bins.nearest(self.known_bins.center_points[:, holes], known)
            values.flat[holes] = values.flat[nearest]
        return self.with_values(values)


class Mask(SkyMap):
    """Booleans that are known to be true where excluded. ``|`` combines it with another mask.

    Args:
        excluded: true for the bins to leave out, in their shape.
        bins: on which it lies, if that is known.
        name: what error messages call it.
        is_catalogue: whether any of it was made from a list of sources.
    """

    __array_priority__ = 1  # so that an array on the left of | leaves the work to this class

    def __init__(
        self, excluded: np.ndarray, bins: Bins | None, name: str, is_catalogue: bool = False
    ) -> None:
        super().__init__(excluded, bins, name)
        self.values, self.is_catalogue = self.values == 1, is_catalogue

    def __or__(self, other: Numbers) -> "Mask":
        if self.bins is not None:
            self.bins.require_same("the other mask", other)
        is_catalogue = self.is_catalogue or getattr(other, "is_catalogue", False)
        excluded = self.values | as_mask("the other mask", other)
        return Mask(excluded, self.bins, self.name, is_catalogue)

    def __ror__(self, other: Numbers) -> "Mask | np.ndarray":
        return self | other if self.is_catalogue else np.asarray(other) | self.values


def bins_of(like: object) -> Bins:
    """Bins themselves; or those of a ``SkyMap``, or of a Gammapy map or geometry."""
    if is_from_gammapy(like):
        return bins_of_geometry(getattr(like, "geom", like))
    bins = like.known_bins if isinstance(like, SkyMap) else getattr(like, "bins", like)
    if not isinstance(bins, Bins):
        raise TypeError(f"bins must be flat, WCS, HEALPix or label bins, not {like!r}")
    return bins


def adopted(value: Item) -> Item | SkyMap:
    """A Gammapy ``Map`` as a ``SkyMap``, with planes of counts summed; else the value itself."""
    if not is_gammapy_map(value):
        return value
    planes, bins, unit, axes = planes_of(value)
    if len(planes) > 1 and [(axis.name, axis.node_type) for axis in axes] != [("energy", "edges")]:
        raise ValueError(
            f"a Gammapy map along {', '.join(axis.name for axis in axes)} cannot be summed: use "
            "read_exposure or read_diffuse"
        )
    found = SkyMap(planes.sum(axis=0), bins, "the Gammapy map")
    found.unit, found.plane_sum = unit, Summed(len(planes), True) if len(planes) > 1 else None
    return found


def adopted_mask(mask: Item) -> Item | Mask:
    """A Gammapy mask, which is true where good, as a ``Mask`` of what any plane excludes."""
    if not is_gammapy_map(mask):
        return mask
    planes, bins, *_ = planes_of(mask)
    name = "the Gammapy mask"
    return Mask(np.asarray(~as_mask(name, np.nan_to_num(planes)).all(axis=0)), bins, name)


def mean_counts(name: str, values: Numbers, bins: Bins | None) -> np.ndarray:
    """A Poisson template in counts per bin, from one in counts per bin or per solid angle."""
    values = adopted(values)
    unit, counts = getattr(values, "unit", None), without_negative_noise(as_floats(name, values))
    if unit is None or (factor := per_square_degree(unit)) is None:
        return counts
    if not any(unit.is_equivalent(f"{kind} / deg2") for kind in ("1", "ct", "ph")):
        raise ValueError(
            f"{name} is in {unit}, but a Poisson template must be in counts: for an intensity use "
            'diffuse_map, or kind = "diffuse"'
        )
    if bins is None:
        raise ValueError(f"{name} is in {unit}, which needs the bins' areas: give bins")
    return (bins.shaped(name, counts) if counts.ndim else counts) * factor * bins.areas


def require_plain_sense(mask: object) -> None:
    """Refuse a map that is used as a mask as it stands, if it looks like one of the other kind."""
    if not isinstance(mask, SkyMap) or isinstance(mask, Mask):
        return
    ones = as_mask(mask.name, mask)
    excluded = int(ones.sum())
    # A field of view holds the middle of an image and none of its corners.
    is_island = ones.ndim == 2 and not ones[np.ix_([0, -1], [0, -1])].any()
    is_island = is_island and bool(ones[ones.shape[0] // 2, ones.shape[1] // 2])
    if excluded > ones.size / (4 if is_island else 2):
        raise ValueError(
            f"the mask {mask.name} would exclude {excluded:,} of {ones.size:,} pixels, if 1 means "
            "excluded. X-ray and Gammapy masks are 1 where good: say which is meant with good = 1 "
            "or good = 0, in read_mask or under [data.mask]"
        )


# A quantity over the sky: a number, a ``SkyMap``, or a function of (x, y).
Varying: TypeAlias = Numbers | Callable[..., Numbers]


class Field:
    """A non-negative number, ``SkyMap`` or function of (x, y), evaluated at points."""

    def __init__(self, name: str, value: Varying, unit: str = "") -> None:
        self.name, self.unit = name, unit
        self.source: float | SkyMap | Callable[..., Numbers]
        value = adopted(value)
        if isinstance(value, SkyMap):
            check_not_summed(name, value)
            values = value.values if value.unit is None else Quantity(value.values, value.unit)
            values = without_negative_noise(in_unit(value.name, values, unit))
            values = non_negative(value.name, values, "pixel")
            self.source = SkyMap(values, value.known_bins, value.name)
        elif callable(value):
            self.source = value
        elif np.ndim(value):
            raise ValueError(f"{name} is an array: wrap it as SkyMap(values, bins)")
        else:
            self.source = float(non_negative(name, in_unit(name, value, unit)))

    def in_frame(self, frame: str) -> "Field":
        """For a function that knows its own frame, the same as a function in another."""
        convert = getattr(self.source, "in_frame", None)
        return self if convert is None else Field(self.name, convert(frame), self.unit)

    def evaluate(self, *arguments: np.ndarray) -> np.ndarray | float:
        """A number's or function's value at coordinates."""
        if not callable(self.source):
            assert not isinstance(self.source, SkyMap)
            return self.source
        values = self.source(*arguments)
        values = in_unit(f"the value of {self.name}", values, self.unit)
        return non_negative(f"the value of {self.name}", values)

    def at(self, points: np.ndarray, space: Plane) -> np.ndarray | float:
        """The value at points; a plain number if it is the same everywhere."""
        if isinstance(self.source, SkyMap):
            return self.source.at(points)
        return self.evaluate(*space.coordinates(points)) if callable(self.source) else self.source
