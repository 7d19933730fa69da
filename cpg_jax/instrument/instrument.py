"""The paper's four detector effects, for one pointing or a mosaic."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from .. import _checks as checks
from ..sky.bins import Bins
from ..sky.maps import Field, SkyMap
from ..sky.units import angle, in_unit, position
from .events import EventPSF
from .psf import PSF, DeltaPSF


class Pointing:
    """One observation of a mosaic.

    Args:
        center: where the optical axis points, in degrees; by default, at the middle of the image.
        roll: the angle in degrees from the sky's +x (or growing longitude) to the detector's +x,
            towards +y.
        weight: this observation's exposure over the instrument's ``exposure``.
    """

    def __init__(self, center: Any = None, roll: Any = 0.0, weight: float = 1.0) -> None:
        self.center = None if center is None else position("center", center)
        self.roll = angle("roll", roll)
        self.weight = float(checks.non_negative("weight", in_unit("weight", weight, "")))

    def __repr__(self) -> str:
        return f"Pointing({self.center}, roll={self.roll}, weight={self.weight})"


class Instrument:
    """How a source's flux becomes counts on the sky.

    A source at x sends ``flux * exposure(x) * effective_area(x) * vignetting`` photons through
    the PSF, and each is kept with the ``efficiency`` of the place where it lands.

    Args:
        psf: the point-spread function; perfect if not given.
        exposure: a number, a ``SkyMap`` or ``function(x, y)`` of the source's sky position.
            In seconds; or in cm² s, for an exposure that includes the area.
        effective_area: in cm², in the same three forms. For flux per keV, see ``read_arf``.
        vignetting: ``function(off_axis)`` of the angle in degrees from the optical axis.
        efficiency: from 0 to 1: a number, a ``SkyMap``, or ``function(x, y)`` of the detector
            position (of the sky position if there are no pointings).
        field_of_view: the side in degrees of a square detector centred on the optical axis.
        pointings: the observations. Vignetting or a field of view implies one, at the middle.
        flux_unit: the label for flux in results and plots.
    """

    def __init__(
        self,
        psf: PSF | None = None,
        exposure: Any = 1.0,
        effective_area: Any = 1.0,
        *,
        vignetting: Callable[[np.ndarray], Any] | None = None,
        efficiency: Any = 1.0,
        field_of_view: Any = None,
        pointings: Sequence[Pointing] | None = None,
        flux_unit: str = "photons / cm² / s",
    ) -> None:
        self.flux_unit = flux_unit
        self.psf = checks.list_of("psf", [psf or DeltaPSF()], PSF)[0]
        self._exposure = Field(
            "exposure", exposure, _unit("exposure", exposure, "s", "cm2 s", "cm2 s keV")
        )
        self._area = Field(
            "effective_area",
            effective_area,
            _unit("effective_area", effective_area, "cm2", "cm2 keV"),
        )
        if self._exposure.unit != "s" and self._area.source != 1.0:
            raise ValueError("the exposure already includes the area: set effective_area to 1")
        self._vignetting = Field("vignetting", 1.0 if vignetting is None else vignetting)
        self._efficiency = Field("efficiency", efficiency)
        if not callable(self._efficiency.source):
            _at_most_one(self._efficiency.source)
        self.field_of_view = (
            None if field_of_view is None else angle("field_of_view", field_of_view, positive=True)
        )
        if pointings is None and (vignetting is not None or field_of_view is not None):
            pointings = [Pointing()]
        if pointings is not None and not checks.list_of("pointings", pointings, Pointing):
            raise ValueError("pointings is empty")
        self.pointings = tuple(pointings or ())

    @classmethod
    def from_events(cls, true: Any, measured: Any, weights: Any, cells: Bins) -> Self:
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
        return cls(psf, exposure=psf.acceptance)

    def __repr__(self) -> str:
        return f"Instrument({type(self.psf).__name__}, {len(self.pointings)} pointings)"

    def _views(self, bins: Bins) -> list["View"]:
        for field in (self._exposure, self._area, self._efficiency):
            if isinstance(field.source, SkyMap):
                bins._require_frame(field.source.name, field.source._bins)
        pointings: Sequence[Pointing | None] = self.pointings or [None]
        return [View(self, pointing, bins) for pointing in pointings]


def _unit(name: str, value: Any, *choices: str) -> str:
    """The first of the units that ``value`` converts to."""
    if (unit := getattr(value, "unit", None)) is None:
        return choices[0]
    for choice in choices:
        if unit.is_equivalent(choice):
            return choice
    raise ValueError(f"{getattr(value, 'name', name)} is in {unit}, not in {' or '.join(choices)}")


def _at_most_one(efficiency: Any) -> Any:
    if np.max(efficiency, initial=0) > 1:
        raise ValueError(f"efficiency must be at most 1, but it reaches {np.max(efficiency):g}")
    return efficiency


class View:
    """One pointing of an instrument, or the whole sky if it has none."""

    def __init__(self, instrument: Instrument, pointing: Pointing | None, bins: Bins) -> None:
        self.instrument, self.pointing, self.space = instrument, pointing, bins._space
        if pointing is not None:
            self._axis = self.space.embed(*np.array(pointing.center or bins._middle))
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

    def time(self, points: np.ndarray) -> Any:
        """The exposure."""
        weight = 1.0 if self.pointing is None else self.pointing.weight
        return weight * self.instrument._exposure.at(points, self.space)

    def kappa(self, points: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """κ: photons per unit flux from sources at ``points``, which are at (x, y)."""
        area = self.instrument._area.at(points, self.space) * np.ones_like(x)
        return self.time(points) * area * self.instrument._vignetting.evaluate(np.hypot(x, y))

    def efficiency(self, points: np.ndarray, x: np.ndarray, y: np.ndarray) -> Any:
        """η for photons that land at ``points``, which are at (x, y) if there is a pointing."""
        field = self.instrument._efficiency
        if self.pointing is not None and callable(field.source):
            value = _at_most_one(field.evaluate(x, y))
        else:
            value = _at_most_one(field.at(points, self.space))
        return value if self.instrument.field_of_view is None else value * (self.outside(x, y) < 0)

    def land(
        self, points: np.ndarray, x: np.ndarray, y: np.ndarray, dx: np.ndarray, dy: np.ndarray
    ) -> tuple[np.ndarray, Any]:
        """Where photons land, given their sources and offsets, and η there."""
        if self.pointing is None:
            landed = self.space.displace(points, dx, dy)
        else:
            x, y = x + dx, y + dy
            landed = self.space.displace(
                self._axis, x * self._cos - y * self._sin, x * self._sin + y * self._cos
            )
        return landed, self.efficiency(landed, x, y)
