"""The spatial distribution T(x) of a population or of diffuse emission."""

import copy
from collections.abc import Callable
from functools import partial

import numpy as np

from .. import guards
from ..guards import as_floats, non_negative
from ..types import Numbers
from .bins import Bins, lattice
from .healpix import HealpixBins
from .images import Grid
from .maps import Field, SkyMap, Varying, adopted
from .margin import with_margin
from .noise import without_negative_noise
from .units import in_unit, per_square_degree

_BUDGETS = (2e6, 4e6)  # points in a function's first survey, and in that of its highest pixels
_FEWEST_EACH, _MOST_EACH = 5, 2e5  # points in one pixel
# The share of the total that makes a pixel's peak high; and how many pixels may be.
_HIGH, _MOST_HIGH = 1e-3, 10_000
_CHUNK = 2**20  # points at a time, to bound the memory
_HEADROOM = 1.5  # over a pixel's surveyed peak, which may have missed the true one


def _in_square_degrees(function: Callable[..., Numbers], x: np.ndarray, y: np.ndarray) -> Numbers:
    values = function(x, y)
    factor = per_square_degree(getattr(values, "unit", None))
    return values if factor is None else np.asarray(values) * factor


def _extent(bins: Bins, margin: np.ndarray) -> Bins:
    """The pixels of ``bins``, and more out to ``margin`` degrees along x and along y."""
    pixels = bins.as_pixels[0]
    if isinstance(pixels, Grid):
        return with_margin(pixels, margin)
    if margin.any() and not isinstance(pixels, HealpixBins):  # the whole sky has no edge
        raise ValueError("margin is for images: give the template wider bins of its own")
    return pixels


def _extended(values: np.ndarray, bins: Bins, margin: np.ndarray) -> tuple[np.ndarray, Bins]:
    """A map and its bins, carried on through the margin at its edge values."""
    pixels, extent = bins.as_pixels[0], _extent(bins, margin)
    if not isinstance(pixels, Grid):
        return values, bins
    if pixels is not bins:
        raise ValueError("a map on label bins has no edge values for a margin: give it on pixels")
    values = np.pad(values, (extent.shape[0] - pixels.shape[0]) // 2, mode="edge")
    return values * getattr(extent, "kept", 1.0), extent


class Template:
    """Where the sources are. It should reach past the image as far as the PSF does.

    Args:
        values: a map of the share of sources in each of ``bins``, within which they are
            uniform; or ``function(x, y)`` giving sources per square degree, for structure at any
            scale; or a number, for a uniform density. A map whose unit is per solid angle is a
            density too. Quantities per steradian or square arcminute are converted.
        bins: the template's extent, and a map's pixels, which need not be the image's bins.
            ``image_bins.padded(margin)`` is often right. A ``SkyMap`` or a Gammapy ``Map`` brings
            its own.
        normalize: scale the template to sum to one, so that N and the total flux refer to its
            whole extent. If false they are per unit of the template as given, as in NPTFit.
        margin: degrees by which it goes on past each edge of an image, at its edge values; or a
            pair, along x and y. Unlike ``padded`` it need not be a whole number of bins.

    Example:
        A disc that fades with height, out to 0.3° past a field of 2° × 2°:

        >>> bins = cpg.FlatBins(4, 0.5)
        >>> disc = cpg.Template(lambda x, y: np.exp(-abs(y)), bins, margin=0.3)
        >>> print(f"N refers to {disc.bins.areas.sum():.2f} square degrees")
        N refers to 6.76 square degrees
    """

    def __init__(
        self,
        values: Varying,
        bins: Bins | None = None,
        normalize: bool = True,
        *,
        margin: Numbers | None = None,
    ) -> None:
        guards.require_fixed("a template", values)
        name, values = "template", adopted(values)
        if isinstance(values, SkyMap):
            name, bins = f"template {values.name}", bins or values.known_bins
            bins.require_same(name, values)
        if not isinstance(bins, Bins):
            raise TypeError("a template needs bins that give its extent")
        per_area = per_square_degree(getattr(values, "unit", None))
        image = None
        if isinstance(values, SkyMap) or (not callable(values) and np.ndim(values) > 0):
            image = without_negative_noise(bins.shaped(name, as_floats(name, values)))
            image = non_negative(name, image, "pixel")
        if margin is not None:
            margin = non_negative("margin", in_unit("margin", margin, "deg"), "entry")
            if margin.shape not in ((), (2,)):
                raise ValueError("margin must be one angle, or one along x and one along y")
            if image is None:
                bins = _extent(bins, margin)
            else:
                image, bins = _extended(image, bins, margin)

        self.bins, owner = bins.as_pixels
        area = np.where(owner >= 0, self.bins.areas.reshape(-1), 0.0)
        self._function = None
        if callable(values):
            self._function = Field(name, partial(_in_square_degrees, values))
            mean, self._peak = self._survey()
            mass = mean * area
        elif image is None:
            mass = non_negative(name, values) * (per_area or 1.0) * area
        else:
            if per_area:  # a margin's narrow bins are already allowed for in the values
                image = image * getattr(bins, "grid", bins).areas
                image = image if normalize else image * per_area
            mass = image.reshape(-1)[owner] * area / np.maximum(bins.areas.ravel()[owner], 1e-300)
        if not mass.any():
            raise ValueError(f"{name} is zero everywhere")
        self.mass = mass / mass.sum() if normalize else mass
        self._cumulative = np.cumsum(self.mass)

    def __repr__(self) -> str:
        return f"Template(on {self.bins})"

    @property
    def total(self) -> float:
        return float(self._cumulative[-1])

    def only(self, cells: np.ndarray) -> "Template":
        """The same template, with no sources outside some of its pixels.

        :meta private:
        """
        new = copy.copy(self)
        new.mass = np.bincount(cells, self.mass[cells], self.mass.size)
        new._cumulative = np.cumsum(new.mass)
        return new

    def density(self, points: np.ndarray) -> np.ndarray:
        """Proportional, within one pixel, to the density of sources.

        Args:
            points: from ``space.embed``: (x, y) or a unit vector along the first axis.
        """
        values = 1.0 if self._function is None else self._function.at(points, self.bins.space)
        return np.where(np.isfinite(points[0]), values, 0.0)

    def _survey(self) -> tuple[np.ndarray, np.ndarray]:
        """The function's mean and largest value in each pixel.

        Pixels that hold much of the total are surveyed again, finely enough for a cusp.
        """
        mean, peak = np.zeros((2, self.bins.n_bins))
        pixels = np.arange(self.bins.n_bins)
        for budget in _BUDGETS:
            u, v = lattice(np.clip(budget / max(pixels.size, 1), _FEWEST_EACH, _MOST_EACH))
            for part in np.array_split(pixels, pixels.size * u.size // _CHUNK + 1):
                values = self.density(self.bins.place(part[:, None], u, v))
                mean[part], peak[part] = values.mean(axis=1), values.max(axis=1)
            pixels = np.flatnonzero(peak > _HIGH * mean.sum())[:_MOST_HIGH]
        return mean, peak

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Random source positions: a pixel by its mass, then a place in it by rejection.

        Args:
            rng: a NumPy random generator.
            n: the number of sources.

        Returns:
            Their places, as points of the bins' ``space``.
        """
        pixels = np.searchsorted(self._cumulative, rng.random(n) * self.total, side="right")
        points = self.bins.place(pixels, *rng.random((2, n)))
        waiting = np.arange(n if self._function else 0)
        while waiting.size:
            height = rng.random(waiting.size) * _HEADROOM * self._peak[pixels[waiting]]
            waiting = waiting[height >= self.density(points[:, waiting])]
            points[:, waiting] = self.bins.place(pixels[waiting], *rng.random((2, waiting.size)))
        return points
