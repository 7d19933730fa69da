"""The Galaxy's bulge, halo and disc: in three dimensions, or summed along the line of sight."""

from collections.abc import Callable

import numpy as np
from scipy import special

from .. import guards
from ..types import Numbers
from .bins import Bins
from .frames import convert
from .maps import SkyMap, bins_of
from .masks import used_bins
from .units import in_unit
from .volume import DISTANCES, Volume

_SUN, _HALO_RADIUS, _FARTHEST = 8.5, 20.0, 200.0  # kpc
_CORE = 0.01  # kpc, within which a cusp is level, so that no one point of it decides a cell
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(96)
_CHUNK = 2**13  # pixels at a time, to bound the memory


def halo_map(bins: Bins | SkyMap, slope: float, mask: Numbers | None = None) -> SkyMap:
    """Each bin's share of a halo's density squared, as for the Galactic Centre excess.

    The density is r^-γ (1 + r / 20 kpc)^(γ - 3), seen from 8.5 kpc. It is taken at each pixel's
    centre, but no nearer to the cusp than a third of a pixel. From γ = 1.5 the cusp's light is
    infinite, and so rests on the pixels' size: mask it.

    Args:
        bins: the image's bins, such as a map's ``bins``.
        slope: γ, from 0 to 2.
        mask: true where excluded. The map then sums to one in the other bins, and not in all.

    Returns:
        A map that can be a ``Template``.

    Example:
        >>> halo = cpg.halo_map(cpg.HealpixBins(16), slope=1.2)
        >>> print(f"{halo.values.sum():.1f}", cpg.Template(halo).bins.shape)
        1.0 (3072,)
    """
    gamma = _one("slope", guards.as_floats("slope", slope))
    guards.refuse("slope", np.array(gamma), not 0 <= gamma <= 2, "from 0 to 2")

    def column(lon: np.ndarray, lat: np.ndarray, side: np.ndarray) -> np.ndarray:
        angle = np.maximum(np.arccos(np.cos(lon) * np.cos(lat)), side / 3)
        nearest, miss = _SUN * np.cos(angle), np.maximum(_SUN * np.sin(angle), 1e-6)
        along, steps = _along(-nearest, _FARTHEST, np.where(nearest > 0, miss, _SUN))
        r = np.hypot(along, miss) / _HALO_RADIUS
        return np.sum(_halo_squared(r, gamma) * steps, axis=0)

    return _shares(bins, mask, column, f"a halo of slope {gamma:g}")


def disc_map(
    bins: Bins | SkyMap, height: Numbers, radius: Numbers, mask: Numbers | None = None
) -> SkyMap:
    """Each bin's share of a disc with the density exp(-R / radius - abs(z) / height).

    It is seen from 8.5 kpc, and taken at each pixel's centre.

    Args:
        bins: the image's bins, such as a map's ``bins``.
        height: the disc's scale height, in kpc.
        radius: its scale radius, in kpc.
        mask: as for ``halo_map``.

    Returns:
        A map that can be a ``Template``.
    """
    z0, r0 = _length("height", height), _length("radius", radius)

    def column(lon: np.ndarray, lat: np.ndarray, side: np.ndarray) -> np.ndarray:
        # In two parts, as the density has a cusp where the line passes nearest to the axis.
        turn = np.minimum(_SUN * np.cos(lon).clip(0) / np.cos(lat), _FARTHEST)
        distance, steps = np.hstack([_along(0 * turn, turn, z0), _along(turn, _FARTHEST, z0)])
        flat = distance * np.cos(lat)
        axial = np.hypot(flat - _SUN * np.cos(lon), _SUN * np.sin(lon))
        return np.sum(np.exp(-axial / r0 - abs(distance * np.sin(lat)) / z0) * steps, axis=0)

    return _shares(bins, mask, column, f"a disc of height {z0:g} and radius {r0:g}")


def _volume(
    bins: Bins | SkyMap,
    density: Callable[[np.ndarray, np.ndarray], np.ndarray],
    mask: Numbers | None,
    distances: Numbers,
) -> Volume:
    """For a density of the distance from the Galaxy's axis and of the height, which sums to one."""
    bins = bins_of(bins)
    if bins.frame == "flat":
        raise ValueError("the Galaxy's densities need bins on the sky, and these are flat")

    def along(x: np.ndarray, y: np.ndarray, distance: np.ndarray) -> np.ndarray:
        lon, lat = np.radians(convert(np.nan_to_num(x), np.nan_to_num(y), bins.frame, "galactic"))
        flat = distance * np.cos(lat)
        return density(
            np.hypot(flat - _SUN * np.cos(lon), _SUN * np.sin(lon)), distance * np.sin(lat)
        )

    return Volume(along, bins, normalize=False, distances=distances, mask=mask)


def _radius(axial: np.ndarray, height: np.ndarray) -> np.ndarray:
    return np.sqrt(axial**2 + height**2 + _CORE**2)


def bulge_volume(
    bins: Bins | SkyMap,
    slope: float,
    radius: Numbers = 3.0,
    mask: Numbers | None = None,
    *,
    distances: Numbers = DISTANCES,
) -> Volume:
    """A round bulge with the density r^-slope exp(-(r / radius)²), seen from 8.5 kpc.

    Args:
        bins: the template's extent, such as ``image_bins.padded(margin)``.
        slope: from 0 to below 3.
        radius: in kpc.
        mask: true where excluded. N is then that of the sources in the other bins. Without one it
            is that of the whole bulge, whatever the bins' extent.
        distances: the nearest and the farthest sources that the image is to have, in kpc.

    Example:
        >>> bulge = cpg.bulge_volume(cpg.HealpixBins(32), slope=1.0)
        >>> print(f"{bulge.total:.1f}")
        1.0
    """
    a, r0 = _one("slope", guards.as_floats("slope", slope)), _length("radius", radius)
    guards.refuse("slope", np.array(a), not 0 <= a < 3, "from 0 to below 3")
    whole = 2 * np.pi * r0**3 * special.gamma((3 - a) / 2)

    def density(axial: np.ndarray, height: np.ndarray) -> np.ndarray:
        r = _radius(axial, height) / r0
        return np.exp(-a * np.log(r) - r**2) / whole

    return _volume(bins, density, mask, distances)


def halo_volume(
    bins: Bins | SkyMap,
    slope: float,
    mask: Numbers | None = None,
    *,
    distances: Numbers = DISTANCES,
) -> Volume:
    """The square of the density of ``halo_map``, in three dimensions.

    Args:
        bins: the template's extent.
        mask: as for ``bulge_volume``.
        distances: the nearest and the farthest, in kpc.
        slope: γ, from 0 to 2. From 1.5 the cusp has infinitely many sources, so it needs a mask.
    """
    gamma = _one("slope", guards.as_floats("slope", slope))
    is_allowed = 0 <= gamma < 1.5 or (0 <= gamma <= 2 and mask is not None)
    guards.refuse(
        "slope", np.array(gamma), not is_allowed, "from 0 to below 1.5, or to 2 with a mask"
    )
    whole = 4 * np.pi * _HALO_RADIUS**3 * special.beta(3 - 2 * gamma, 3) if gamma < 1.5 else 1.0

    def density(axial: np.ndarray, height: np.ndarray) -> np.ndarray:
        return _halo_squared(_radius(axial, height) / _HALO_RADIUS, gamma) / whole

    return _volume(bins, density, mask, distances)


def disc_volume(
    bins: Bins | SkyMap,
    height: Numbers,
    radius: Numbers,
    mask: Numbers | None = None,
    *,
    distances: Numbers = DISTANCES,
) -> Volume:
    """The disc of ``disc_map``, in three dimensions.

    Args:
        bins: the template's extent.
        mask: as for ``bulge_volume``.
        distances: the nearest and the farthest, in kpc.
        height: the disc's scale height, in kpc.
        radius: its scale radius, in kpc.
    """
    z0, r0 = _length("height", height), _length("radius", radius)
    whole = 4 * np.pi * r0**2 * z0
    return _volume(
        bins, lambda axial, z: np.exp(-axial / r0 - abs(z) / z0) / whole, mask, distances
    )


def _halo_squared(r: np.ndarray, gamma: float) -> np.ndarray:
    return (r**-gamma * (1 + r) ** (gamma - 3)) ** 2


def _length(name: str, value: Numbers) -> float:
    return _one(name, guards.positive(name, in_unit(name, value, "kpc")))


def _one(name: str, value: np.ndarray) -> float:
    if value.ndim:
        raise ValueError(f"{name} must be one number, not shape {value.shape}")
    return float(value)


def _along(start: np.ndarray, end: np.ndarray | float, width: np.ndarray | float) -> np.ndarray:
    """Points and their weights, which crowd within ``width`` of zero. Shape (2, points, lines)."""
    low, high = np.arcsinh(start / width), np.arcsinh(end / width)
    t = low + (high - low) * (_POINTS[:, None] + 1) / 2
    return width * np.array([np.sinh(t), np.cosh(t) * (high - low) * _WEIGHTS[:, None] / 2])


def _shares(
    bins: Bins | SkyMap, mask: Numbers | None, column: Callable[..., np.ndarray], name: str
) -> SkyMap:
    bins = bins_of(bins)
    if bins.frame == "flat":
        raise ValueError(f"{name} needs bins on the sky, and these are flat")
    pixels, owner = bins.as_pixels
    lit = (owner >= 0) & np.isfinite(pixels.center_points[0])
    areas, x, y = (a.ravel()[lit] for a in (pixels.areas, *pixels.centers))
    lines = np.radians([*convert(x, y, bins.frame, "galactic"), np.sqrt(areas)])
    parts = np.array_split(lines, lines.shape[1] // _CHUNK + 1, axis=1)
    light = np.concatenate([column(*part) for part in parts]) * areas
    values = np.bincount(owner[lit], light, bins.n_bins)
    if not (total := values[used_bins(bins, mask)].sum()):
        raise ValueError(f"{name} is zero in every unmasked bin")
    return SkyMap((values / total).reshape(bins.shape), bins, name)
