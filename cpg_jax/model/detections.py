"""A population's own detected sources: their holes in the image, and their likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import poisson

from .. import guards
from ..files.catalogues import SourceList
from ..instrument.psf import PSF
from ..simulation.photons import Catalogue
from ..sky.bins import Bins
from ..sky.images import Grid
from ..sky.masks import near_sources
from ..sky.units import check_latitude, in_unit
from ..sources.selection import Selection
from ..types import Numbers, Record

Sources = SourceList | Catalogue | tuple[Numbers, Numbers, Numbers]

_LEAK = 0.1  # of a bin's noise: the most light that a masked source may give a bin past its hole
_FRACTIONS = 1 - np.geomspace(0.5, 1e-4, 40)  # of the PSF, at whose radii that light is judged
_NOISE_AREA = 5.5  # of a Gaussian PSF, 4πσ², over the square of the radius that holds 68%


def positions_and_fluxes(catalogue: object, bins: Bins | None = None) -> SourceList:
    """A user's catalogue, checked. Any ``bins`` say whether y is a latitude."""
    if isinstance(catalogue, Catalogue):
        catalogue = catalogue.x, catalogue.y, catalogue.flux
    if not isinstance(catalogue, tuple) or len(catalogue) != 3:
        raise TypeError("catalogue must come from read_catalogue, or be a tuple (x, y, flux)")
    x, y = (np.atleast_1d(in_unit(key, a, "deg")) for key, a in zip("xy", catalogue, strict=False))
    flux = np.atleast_1d(guards.as_floats("flux", guards.unitless("flux", catalogue[2])))
    guards.refuse("flux", flux, ~np.isfinite(flux), "finite", "row")
    if not (x.shape == y.shape == flux.shape == (flux.size,)):
        raise ValueError(
            f"x, y and flux must be equal lists, not shapes {x.shape}, {y.shape} and {flux.shape}"
        )
    guards.refuse("a position", x + y, ~np.isfinite(x + y), "finite", "row")
    if bins is not None and bins.frame != "flat":
        check_latitude("y", y)
    return SourceList(x, y, flux)


class Sensitivity(NamedTuple):
    """How an image shows a source, on average over its unmasked bins."""

    psfs: Sequence[PSF]  # of each band; empty if a stored response does not say
    counts_per_flux: float
    counts_per_bin: float  # the median
    bin_area: float  # in square degrees


class Survey(NamedTuple):
    """The region in which a catalogue's sources are counted."""

    shares: np.ndarray  # of each bin that is in it, flat
    holds: np.ndarray  # true for each source that is


class Detections:
    """The catalogue of a population's detected sources. Give it to the ``Population``.

    The sources that were measured above ``complete_above`` are masked, and are fitted through their
    measured fluxes. The image is fitted with those that are left: dN/dF times the chance of being
    measured below that flux. Results are then those of the whole population.

    Args:
        catalogue: from ``read_catalogue``; or (x, y, flux), with degrees in the frame of the bins
            and measured fluxes in the instrument's unit. Its fainter sources are ignored.
        complete_above: a flux above which the catalogue misses no source and has no false one, in
            the whole of the unmasked image. About four times the detection limit is safe.
        radius: of each hole, in degrees. By default it reaches to where the source adds a tenth
            of a bin's noise.
        error: the standard deviation of a measured flux at ``complete_above``. By default it is the
            photon noise of such a source and of the image under it.

    Attributes:
        sources: those above ``complete_above``.
        survey: where they are counted, if their holes are already cut.
    """

    survey: Survey | None = None

    def __init__(
        self,
        catalogue: Sources,
        complete_above: float,
        *,
        radius: Numbers | None = None,
        error: float | None = None,
    ) -> None:
        self.limit = _flux("complete_above", complete_above)
        self.error = None if error is None else _flux("error", error)
        x, y, flux = positions_and_fluxes(catalogue)
        self.sources = SourceList(*(a[flux > self.limit] for a in (x, y, flux)))
        if radius is not None:
            radius = float(guards.non_negative("radius", in_unit("radius", radius, "deg")))
        self.radius = radius

    def __repr__(self) -> str:
        return f"Detections({self.sources.flux.size} above {self.limit:g})"

    def is_same(self, other: "Detections") -> bool:
        """Whether they are one catalogue. Two that only share some sources are refused.

        :meta private:
        """
        ours, theirs = (np.array(one.sources) for one in (self, other))
        settings = {(one.limit, one.error, one.radius) for one in (self, other)}
        if np.array_equal(ours, theirs) and len(settings) == 1:
            return True
        if np.intersect1d(*(np.round(x + 1j * y, 6) for x, y, _ in (ours, theirs))).size:
            raise ValueError(
                "two populations' detections have sources in common, which would count twice: give "
                "both the same catalogue and settings"
            )
        return False

    def selection(self, seen: Sensitivity) -> Selection:
        """:meta private:"""
        counts = self.limit * seen.counts_per_flux
        core = max((psf.containment(0.68) for psf in seen.psfs), default=np.sqrt(seen.bin_area) / 2)
        noise = np.sqrt(counts + seen.counts_per_bin * _NOISE_AREA * core**2 / seen.bin_area)
        error = self.error or float(noise / seen.counts_per_flux)
        if not self.limit > 3 * error:
            raise ValueError(
                f"no catalogue is complete above {self.limit:g}, where a source gives {counts:.3g} "
                f"counts and its flux has an error of {error:.3g}: raise complete_above"
            )
        # Neither is known more closely, and like images then share compiled code.
        return Selection(self.limit, float(f"{error:.2g}"), float(f"{seen.counts_per_flux:.2g}"))

    def _radii(self, flux: np.ndarray, seen: Sensitivity) -> np.ndarray:
        if self.radius is not None:
            return np.full(flux.shape, self.radius)
        if not seen.psfs:
            raise ValueError("the response does not say what its PSF is: give Detections a radius")
        radii = np.max([[psf.containment(f) for f in _FRACTIONS] for psf in seen.psfs], axis=0)
        rings = np.maximum(np.pi * np.diff(radii**2), seen.bin_area * 1e-12)
        per_bin = np.diff(_FRACTIONS) * np.minimum(seen.bin_area / rings, 1e6)
        leaks = np.outer(flux * seen.counts_per_flux, per_bin)
        matters = leaks > _LEAK * np.sqrt(seen.counts_per_bin + 1)
        return np.max(np.where(matters, radii[1:], radii[0]), axis=1, initial=0.0)

    def holes(self, pixels: Bins, seen: Sensitivity) -> np.ndarray:
        """True for the pixels that the sources' holes touch.

        :meta private:
        """
        x, y, flux = positions_and_fluxes(self.sources, pixels)
        radii = self._radii(flux, seen)
        half_a_pixel = np.sqrt(np.median(pixels.areas)) / 2
        return near_sources(pixels, x, y, radii + half_a_pixel * (radii > 0))

    def rim(self, pixels: Bins, seen: Sensitivity) -> np.ndarray:
        """True for the pixels along an image's edge that an unlisted source past it could light.

        :meta private:
        """
        rim = np.zeros(pixels.shape, bool)
        if isinstance(pixels, Grid) and (reach := self._radii(np.array([self.limit]), seen)[0]):
            rows, columns = np.ceil(reach / pixels.sides[::-1]).astype(int)
            rim[:rows] = rim[-rows:] = rim[:, :columns] = rim[:, -columns:] = True
        return rim


def _flux(name: str, value: float) -> float:
    if (number := guards.positive(name, guards.unitless(name, value))).ndim:
        raise ValueError(f"{name} must be one flux, not {value!r}")
    return float(number)


@dataclass(frozen=True, eq=False)
class CatalogueTerm:
    """``Detections`` as they enter a likelihood: a Poisson count in each bin of measured flux.

    Attributes:
        shares: for each population that the catalogue lists, the share of each of its templates
            that lies where its sources were counted.
        surveyed: the flat numbers of the bins in which they were counted.
        brightest: the largest measured flux there.
    """

    selection: Selection
    histogram: np.ndarray
    shares: Mapping[str, np.ndarray]
    surveyed: np.ndarray
    brightest: float

    def record(self) -> Record:
        """The catalogue's limit, error and size, for a model's description."""
        limit, error = self.selection.limit, self.selection.error
        return {
            "complete_above": limit,
            "error": error,
            "sources": int(self.histogram.sum()),
        }

    def log_likelihood(self, expected: Array) -> Array:
        """The histogram's Poisson log-likelihood, for these mean numbers of sources."""
        return poisson.logpmf(self.histogram, jnp.maximum(expected, 1e-300)).sum()
