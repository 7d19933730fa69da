"""The paper's four detector effects, for one pointing or a mosaic."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Literal, Self

import numpy as np

from .. import guards
from ..energy.band import Band
from ..sky.bins import Bins
from ..sky.frames import convert
from ..sky.maps import Field, Mask, SkyMap, Varying, require_plain_sense
from ..sky.noise import RIPPLE, nothing_in
from ..sky.units import Place, angle, in_unit, is_sky_coord, position
from ..types import Numbers
from .areas import MANY_POINTINGS, SAME_POINTING, OffAxisArea
from .events import EventPSF
from .exposure import is_vignetted, where_it_acts, with_gaps_in_exposure
from .parts import Parts, in_band
from .profiles import PointedPSF, SkyPSF
from .psf import PSF, DeltaPSF, Offsets, tried
from .varying import EllipticalPSF, GrowingPSF, OffAxisPSF, widened


class Pointing:
    """One observation of a mosaic.

    Args:
        center: where the optical axis points, in degrees in the bins' frame, or as a ``SkyCoord``;
            by default, at the middle of the image.
        roll: the angle in degrees from the sky's +x (or growing longitude in the bins' frame) to
            the detector's +x, towards +y.
        weight: this observation's exposure over the instrument's ``exposure``.
    """

    def __init__(
        self, center: Place | None = None, roll: Numbers = 0.0, weight: float = 1.0
    ) -> None:
        self.center = (
            center if center is None or is_sky_coord(center) else position("center", center)
        )
        self.roll = angle("roll", roll)
        self.weight = float(guards.non_negative("weight", in_unit("weight", weight, "")))

    def __repr__(self) -> str:
        return f"Pointing({self.center}, roll={self.roll}, weight={self.weight})"


class Instrument:
    """How a source's flux becomes counts on the sky.

    A source at x sends ``flux * exposure(x) * effective_area(x) * vignetting`` photons through
    the PSF, and each is kept with the ``efficiency`` of the place where it lands.

    Args:
        psf: the point-spread function. A population needs one, which may be ``DeltaPSF()``.
        exposure: a number, a ``SkyMap`` or ``function(x, y)`` of the source's sky position.
            In seconds; or in cm² s, for an exposure that includes the area. An area needs one.
        effective_area: in cm², in the same three forms, or from ``read_area``. For flux per keV,
            see ``read_arf``. With no area anywhere, flux is in counts or counts per second.
        vignetting: ``function(off_axis)`` of the angle in degrees from the optical axis; or
            False, to say that there is none.
        efficiency: from 0 to 1: a number, a ``SkyMap``, or ``function(x, y)`` of the detector
            position (of the sky position if there are no pointings).
        field_of_view: the side in degrees of a square detector centred on the optical axis.
        pointings: the observations. Vignetting, a field of view or a PSF that changes off axis
            implies one, at the middle. So does a Cherenkov telescope's run, where that pointed.
        band: the energies of the counts, the sources' spectrum and what flux means. By default it
            is the band that the exposure, the area or the PSF was read with, if any was.
        flux_unit: the label for flux in results and plots; by default as the parts' units give.
        exposure_at: ``"source"``, or ``"landing"`` for a map with chip gaps or bad pixels, which
            then acts where photons land. By default it is ``"source"``, unless the map is an image
            with a WCS and is zero in places. A map with other sharp features needs the choice. At
            landing, take the counts of ``dead_pixels`` out of an image before you rebin it.

    Attributes:
        holes: true for the pixels that ``with_holes`` has left out.
        stand_ins: the names of the parts that a preset filled in for simulations.
        lacks_vignetting: the exposure map says that it has none, and nothing else gives any.
    """

    holes: Mask | None = None
    stand_ins: tuple[str, ...] = ()
    _psf_scale = 1.0
    bands = folding = None  # with ``instruments``, these make it a BandedInstrument of one band

    def __init__(
        self,
        psf: PSF | None = None,
        exposure: Varying | None = None,
        effective_area: Varying | OffAxisArea | None = None,
        *,
        vignetting: Callable[[np.ndarray], Numbers] | Literal[False] | None = None,
        efficiency: Varying = 1.0,
        field_of_view: Numbers | None = None,
        pointings: Sequence[Pointing] | None = None,
        band: Band | None = None,
        flux_unit: str | None = None,
        exposure_at: str | None = None,
    ) -> None:
        if exposure is None and effective_area is not None:
            raise ValueError("there is an effective area and no exposure: give the exposure")
        exposure, effective_area = with_gaps_in_exposure(exposure, effective_area)
        self.psf_is_given, self._has_area = psf is not None, effective_area is not None
        exposure = 1.0 if exposure is None else exposure
        effective_area = 1.0 if effective_area is None else effective_area
        psf = tried(*guards.list_of("psf", [psf or DeltaPSF()], PSF))
        in_map, in_area = (getattr(p, "is_vignetted", None) for p in (exposure, effective_area))
        has_own = in_area or isinstance(effective_area, OffAxisArea)
        self.lacks_vignetting = in_map is False and vignetting is None and not has_own
        vignetting = None if vignetting is False else vignetting
        self._vignetting = Field("vignetting", 1.0 if vignetting is None else vignetting)
        if has_own and vignetting is not None:
            raise ValueError(
                "this effective area has the vignetting in it: give vignetting = false, or an area "
                "without it"
            )
        if in_area and in_map:
            raise ValueError(
                "the ARF and the exposure both have the vignetting: take it out of one"
            )
        if (vignetting or isinstance(effective_area, OffAxisArea)) and is_vignetted(exposure):
            raise ValueError(
                "the exposure has the vignetting in it, which would count twice: give no other"
            )
        self._take(Parts.of(psf, exposure, effective_area, band))
        self._given_unit = flux_unit
        self.flux_unit = flux_unit or self._parts.flux_unit(self._has_area)
        self.efficiency_field = Field("efficiency", efficiency)
        if not callable(self.efficiency_field.source):
            _at_most_one(self.efficiency_field.source)
        self.field_of_view = (
            None if field_of_view is None else angle("field_of_view", field_of_view, positive=True)
        )
        pointed = [p for p in (effective_area, psf) if isinstance(p, OffAxisArea | PointedPSF)]
        if pointings is None and pointed and getattr(exposure, "spread", 0.0) > SAME_POINTING:
            raise ValueError(MANY_POINTINGS)
        if pointings is None and psf.needs_pointings:
            raise ValueError(
                "the PSF changes off axis, and its telescope usually scans. For a pointed "
                "observation give pointings, and for a scan give the survey's mean PSF"
            )
        has_axis = vignetting is not None or isinstance(
            psf, OffAxisPSF | EllipticalPSF | GrowingPSF
        )
        if pointings is None and (pointed or has_axis or field_of_view is not None):
            centers = [part.center for part in pointed]
            centers += [getattr(exposure, "center", None)] * bool(pointed)  # of a run's live time
            pointings = [Pointing(next((center for center in centers if center is not None), None))]
        if pointings and isinstance(psf, SkyPSF):
            raise ValueError(
                "this PSF is a map of the sky, so the instrument can have no pointings"
            )
        if pointings is not None and not guards.list_of("pointings", pointings, Pointing):
            raise ValueError("pointings is empty")
        self.pointings = tuple(pointings or ())
        self.exposure_at = where_it_acts(self.exposure_field.source, self.psf, exposure_at)
        self.exposure_at_is_given = exposure_at is not None
        if self.psf.frame and any(pointing.roll % 360 for pointing in self.pointings):
            raise ValueError(
                "the PSF is an image on the sky, which a pointing's roll would turn as if it were "
                "one on the detector: leave roll at 0, or give an ImagePSF on the detector's axes"
            )

    def _take(self, parts: Parts) -> None:
        self._parts, self.psf, self.band = parts, widened(parts.psf, self._psf_scale), parts.band
        self._photons_per_flux = parts.band.photons_per_flux if parts.band else 1.0
        unit = guards.matching_unit("exposure", parts.exposure, *guards.EXPOSURE_UNITS)
        self.exposure_field, area = Field("exposure", parts.exposure, unit), parts.area
        if isinstance(area, OffAxisArea):
            self._vignetting, area = Field("vignetting", area.vignetting), area.areas.max()
        unit = guards.matching_unit("effective_area", area, "cm2", "cm2 keV")
        self.area_field = Field("effective_area", area, unit)
        parts.require_one_area()

    def for_band(self, band: Band) -> Self:
        """The same instrument for other energies or another spectrum.

        What was read from a table in energy is averaged again, and the rest stays as it is.

        Args:
            band: the new ``Band``.

        Returns:
            A new instrument.
        """
        new = copy.copy(self)
        vars(new).pop("landing_peak", None)
        new._vignetting = Field("vignetting", in_band(self._vignetting.source, band))
        new._take(self._parts.for_band(band))
        new.flux_unit = self._given_unit or new._parts.flux_unit(self._has_area)
        return new

    def with_psf_scale(self, factor: float) -> Self:
        """The same instrument with a wider or a narrower PSF.

        Args:
            factor: on every photon's distance from its source.
        """
        guards.require_fixed("a PSF's scale", factor)
        new = copy.copy(self)
        new._psf_scale = self._psf_scale * float(guards.positive("factor", factor))
        new.psf = widened(self._parts.psf, new._psf_scale)
        return new

    def with_holes(self, mask: SkyMap | None) -> Self:
        """The same instrument, but that photons which land in some pixels are not counted.

        That masks holes which are smaller than the bins, at the cost of their own pixels alone.
        Take the counts of those pixels out of the image, and out of any Poisson map, before you
        rebin it.

        Args:
            mask: a map on the image's pixels that is true where excluded; or None, for no holes.
        """
        new = copy.copy(self)
        new.holes = None
        if mask is not None:
            require_plain_sense(mask)
            values, is_catalogue = (
                guards.as_mask(mask.name, mask),
                getattr(mask, "is_catalogue", False),
            )
            new.holes = Mask(values, mask.known_bins, mask.name, is_catalogue)
        return new

    @property
    def instruments(self) -> tuple["Instrument", ...]:
        """The instrument of each band, as a ``BandedInstrument`` gives them: here, just this one.

        :meta private:
        """
        return (self,)

    @property
    def can_be_sliced(self) -> bool:
        """Whether the counts in a band are the sum of those in its parts.

        :meta private:
        """
        return all(averaged.is_additive for averaged in self._parts.averages)

    @cached_property
    def landing_peak(self) -> float | None:
        """The largest value of an exposure map that acts where photons land."""
        exposure = self.exposure_field.source
        if self.exposure_at == "source" or not isinstance(exposure, SkyMap):
            return None
        return max(float(exposure.values.max()), 1e-300)

    @property
    def at_landing(self) -> list[object]:
        """The numbers, maps and functions that act where a photon lands.

        :meta private:
        """
        exposure = [self.exposure_field.source] * bool(self.landing_peak)
        return [self.efficiency_field.source, self.holes, *exposure]

    def dead_pixels(self, pixels: Bins) -> np.ndarray:
        """True for each of ``pixels`` that records nothing, so that its counts must be left out.

        These are the ``holes``, and where an exposure map that acts at landing is zero.

        Args:
            pixels: the bins of the image, before any rebinning.

        Returns:
            Booleans in their shape.
        """
        self.views(pixels)  # checks the frames
        exposure, dead = self.exposure_field.source, np.zeros(pixels.n_bins, bool)
        if self.exposure_at == "landing" and isinstance(exposure, SkyMap):
            dead |= exposure.at(pixels.center_points) <= nothing_in(exposure.values)
        if self.holes:
            dead |= self.holes.at(pixels.center_points)
        return dead.reshape(pixels.shape)

    @classmethod
    def from_events(cls, true: Numbers, measured: Numbers, weights: Numbers, cells: Bins) -> Self:
        """The instrument that a weighted list of simulated detector events describes.

        Args:
            true: the events' true directions, as (x, y) or (longitude, latitude) arrays.
            measured: their reconstructed directions.
            weights: in cm² s sr, so that their sum over a patch of sky is the count expected
                from a unit intensity there. Fold the source spectrum in.
            cells: regions of true direction within which the instrument is taken to be the same,
                such as bands of declination. Each needs a thousand events or more.
        """
        psf = EventPSF(true, measured, weights, cells)
        return cls(psf, psf.acceptance, 1.0, exposure_at="source")

    def __repr__(self) -> str:
        return f"Instrument({type(self.psf).__name__}, {len(self.pointings)} pointings)"

    def views(self, bins: Bins) -> list["View"]:
        for field in (self.exposure_field, self.area_field, self.efficiency_field):
            if isinstance(field.source, SkyMap):
                bins.require_frame(field.source.name, field.source.known_bins)
        if self.holes:
            bins.require_frame(self.holes.name, self.holes.known_bins)
        if isinstance(self.psf, SkyPSF):
            bins.require_frame("the PSF's map", self.psf.cells)
        pointings: Sequence[Pointing | None] = self.pointings or [None]
        return [View(self, pointing, bins) for pointing in pointings]


def _at_most_one(efficiency: Numbers) -> np.ndarray:
    if np.max(efficiency, initial=0) > 1 + RIPPLE:
        raise ValueError(f"efficiency must be at most 1, but it reaches {np.max(efficiency):g}")
    return np.minimum(efficiency, 1.0)


class View:
    """One pointing of an instrument, or the whole sky if it has none."""

    def __init__(self, instrument: Instrument, pointing: Pointing | None, bins: Bins) -> None:
        self.instrument, self.pointing, self.space = instrument, pointing, bins.space
        self._area = instrument.area_field.in_frame(bins.frame)
        self._psf_poles = None  # north and south, of the frame of the PSF, if it is another
        if bins.frame not in ("flat", psf_frame := instrument.psf.frame or bins.frame):
            self._psf_poles = self.space.embed(
                *convert(np.zeros(2), np.array([90, -90]), psf_frame, bins.frame)
            ).T
        if pointing is not None:
            center = bins.middle if pointing.center is None else pointing.center
            self._axis = self.space.embed(*np.array(position("center", center, bins.frame)))
            self._cos, self._sin = (
                np.cos(np.radians(pointing.roll)),
                np.sin(np.radians(pointing.roll)),
            )

    def detector(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (x, y) by which the PSF knows points on the sky."""
        if self.pointing is None:
            return self.space.coordinates(points)
        dx, dy = self.space.offsets(self._axis, points)
        return dx * self._cos + dy * self._sin, dy * self._cos - dx * self._sin

    def outside(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Degrees past the detector's edge; negative inside."""
        side = self.instrument.field_of_view
        return np.full(x.shape, -np.inf) if side is None else np.maximum(abs(x), abs(y)) - side / 2

    def time(self, points: np.ndarray) -> np.ndarray | float:
        """The exposure at these points, times the pointing's weight."""
        weight = 1.0 if self.pointing is None else self.pointing.weight
        return weight * self.instrument.exposure_field.at(points, self.space)

    def kappa(self, points: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """κ: photons per unit flux from sources at ``points``, which are at (x, y)."""
        area = self._area.at(points, self.space) * np.full(
            x.shape, self.instrument._photons_per_flux
        )
        peak, weight = self.instrument.landing_peak, self.pointing.weight if self.pointing else 1
        time = self.time(points) if peak is None else weight * peak
        return time * area * self.instrument._vignetting.evaluate(np.hypot(x, y))

    def efficiency(self, points: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """η for photons that land at ``points``, which are at (x, y) if there is a pointing."""
        field = self.instrument.efficiency_field
        if self.pointing is not None and callable(field.source):
            value = _at_most_one(field.evaluate(x, y))
        else:
            value = _at_most_one(field.at(points, self.space))
        if peak := self.instrument.landing_peak:
            value = value * self.instrument.exposure_field.at(points, self.space) / peak
        if holes := self.instrument.holes:
            value = value * ~holes.at(points)
        return value if self.instrument.field_of_view is None else value * (self.outside(x, y) < 0)

    def _in_our_frame(self, place: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> Offsets:
        """Offsets that are east and north in the PSF's frame, turned to the bins'."""
        if self._psf_poles is None:
            return dx, dy
        north, south = (np.array(self.space.offsets(place, pole)) for pole in self._psf_poles)
        nearer = np.hypot(*north) < 90  # FK4's aberration moves its poles, so go by that one
        bearing = np.arctan2(*np.where(nearer, north, -south))
        cos, sin = np.cos(bearing), np.sin(bearing)
        return dx * cos + dy * sin, dy * cos - dx * sin

    def displaced(
        self, points: np.ndarray, x: np.ndarray, y: np.ndarray, dx: np.ndarray, dy: np.ndarray
    ) -> np.ndarray:
        """Where photons land, given their sources and offsets."""
        dx, dy = self._in_our_frame(points if self.pointing is None else self._axis, dx, dy)
        if self.pointing is None:
            return self.space.displace(points, dx, dy)
        x, y = x + dx, y + dy
        return self.space.displace(
            self._axis, x * self._cos - y * self._sin, x * self._sin + y * self._cos
        )

    def land(
        self, points: np.ndarray, x: np.ndarray, y: np.ndarray, dx: np.ndarray, dy: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where photons land, and η there."""
        landed = self.displaced(points, x, y, dx, dy)
        if self.pointing is not None:
            dx, dy = self._in_our_frame(self._axis, dx, dy)
            x, y = x + dx, y + dy
        return landed, self.efficiency(landed, x, y)
