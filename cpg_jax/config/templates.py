"""A component's template: checked at once, and made into a response or a map when asked."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..files.responses import load_response, read_response
from ..guards import non_negative, positive, warn
from ..likelihood.response import Response
from ..model.instrument_errors import over_scales, scale_knots
from ..model.known import KnownSources
from ..responses import consistency
from ..responses.averages import background_map
from ..responses.build import build_response
from ..responses.diffuse import Intensity
from ..responses.nptf import mean_exposure
from ..responses.sky_response import SkyResponse
from ..sky.bins import Bins
from ..sky.galaxy import bulge_volume, disc_map, disc_volume, halo_map, halo_volume
from ..sky.images import Grid
from ..sky.maps import SkyMap
from ..sky.noise import SINGLE
from ..sky.template import Template
from ..sky.units import angle
from ..sky.volume import Volume
from ..types import Real, Record
from .cache import cached_response, digest
from .poisson import Log, Pending, intensity_in
from .priors import read_priors
from .report import read_sources
from .schema.components import ComponentTable
from .schema.parts import DensityTable, ProfileTable
from .schema.table import Entry
from .sky import Sky
from .source import Source

_VOLUMES: dict[str, Callable[..., Volume]] = {
    "bulge": bulge_volume,
    "halo": halo_volume,
    "disc": disc_volume,
}
_MARGIN_HOLDS = 0.999  # of the PSF, by default: sources further out send the image next to nothing


def _profile(table: ProfileTable, pixels: Bins, mask: np.ndarray) -> SkyMap:
    table.require(*(keys := table.variants[table.profile]))
    with table.blame():
        make = halo_map if table.profile == "halo" else disc_map
        return make(pixels, mask=mask, **table.given(*keys))


def _volume(table: DensityTable, pixels: Bins, mask: np.ndarray | None) -> Volume:
    table.require("height", "radius") if table.density == "disc" else table.require("slope")
    with table.blame():
        return _VOLUMES[table.density](
            pixels, mask=mask, **table.given(*table.variants[table.density])
        )


class Templates:
    """Makes templates for one config's data, instrument and [response] settings."""

    def __init__(self, source: Source, sky: Sky) -> None:
        self.sky, self.data, self.instrument = sky, sky.data, sky.instrument
        table = source.tables.response
        self._settings: Record = {
            "window": sky.data.binning.window,
            "method": table.method,
            "accuracy": float(positive("response.accuracy", table.accuracy)),
            "seed": int(non_negative("response.seed", table.seed)),
        }
        self.accuracy: float = self._settings["accuracy"]
        self._tolerance = float(non_negative("response.tolerance", table.tolerance))
        self._instrument_inputs = [*source.instrument_inputs, sky.data.band and sky.data.band.ends]
        self.psf_scale: Any = read_priors(source.tables.instrument, "psf_scale").get("psf_scale")
        self._widest = 1.0 if self.psf_scale is None else scale_knots(self.psf_scale)[1][-1]
        self._exposures: list[np.ndarray] = []
        self._built: dict[str, Response] = {}

    def _pixel_exposures(self) -> list[np.ndarray]:
        """Each slice's counts per unit flux."""
        if not self._exposures:
            pixels = self.data.pixels
            each = [part.instrument.with_holes(None) for part in self.sky.slices]
            everywhere = np.ones(pixels.n_bins, bool)
            accuracy = 1.0 if each[0].pointings else 0.0  # a map is constant in a pixel
            values = [mean_exposure(one, pixels, everywhere, accuracy) for one in each]
            self._exposures = [one.reshape(pixels.shape) for one in values]
        return self._exposures

    def bin_exposure(self) -> np.ndarray:
        """Each bin's exposure, in the form that a ``Poisson`` takes."""
        maps, areas = [], self.data.pixels.areas
        whole = replace(self.data, dead=np.zeros_like(self.data.dead)).summed(areas).clip(1e-300)
        for part, values in zip(self.sky.slices, self._pixel_exposures(), strict=True):
            photons = part.data.band.photons_per_flux if self.sky.bands and part.data.band else 1.0
            maps.append(part.data.summed(values * areas) / whole / photons)
        return self.sky.stacked(maps)

    def background(self) -> np.ndarray:
        """The detector's background. Gaps are narrow, so with any it is found pixel by pixel."""
        maps = [
            data.summed(background_map(instrument, data.pixels))
            if data.dead.any()
            else background_map(instrument, data.bins)
            for _, data, instrument in self.sky.slices
        ]
        return self.sky.stacked(maps) / len(maps)

    def _margin(self, component: ComponentTable) -> float:
        """The template's margin past the image: as given, or else the PSF's reach."""
        if component.has("margin"):
            with component.blame("margin"):
                return float(non_negative("margin", angle("margin", component.margin)))
        reach = max(part.instrument.psf.containment(_MARGIN_HOLDS) for part in self.sky.slices)
        return min(reach * self._widest, np.sqrt(self.data.pixels.areas.sum()))

    def _template(
        self, component: ComponentTable, entry: Entry, whole_bins: bool = False
    ) -> Template:
        """A default margin is rounded up to whole pixels. ``whole_bins`` rounds any margin up to
        whole bins, as it is in a stored response that has no instrument on record."""
        pixels, normalize = self.data.pixels, component.normalize
        margin: Real = self._margin(component)
        uniform = entry.says("uniform")
        grid = (self.data.bins if uniform else pixels).as_pixels[0]
        unit = grid if whole_bins else pixels
        if isinstance(unit, Grid) and margin and (whole_bins or not component.has("margin")):
            padded = unit.padded(margin)
            margin = (padded.shape[0] - unit.shape[0]) / 2 * unit.sides
        if uniform:
            return Template(1.0, grid, normalize, margin=margin)
        if isinstance(entry.value, ProfileTable | DensityTable) and component.in_counts:
            raise ValueError(f"{entry.label} is a profile, and not in counts: remove in_counts")
        if isinstance(entry.value, DensityTable):
            extent = Template(1.0, pixels, margin=margin).bins
            under = pixels.locate_points(extent.center_points)
            outside = (self.data.pixel_mask.ravel()[under] | (under < 0)).reshape(extent.shape)
            return _volume(entry.value, extent, None if normalize else outside)
        if isinstance(entry.value, ProfileTable):
            profile = _profile(entry.value, pixels, self.data.pixel_mask)
            return Template(profile, normalize=normalize, margin=margin)
        found = self._sources(entry)
        if component.in_counts:
            found = self._without_exposure(found)
        return Template(found, normalize=normalize, margin=margin)

    def _sources(self, entry: Entry) -> SkyMap:
        """A map; or the photons in the band from each pixel of a diffuse model."""
        data = self.data
        if (cube := intensity_in(entry, data)) is None:
            if not self.sky.bands or len(data.planes(entry).values) == 1:
                return data.read(entry, "sum")
            maps = [part.data.read(entry, "sum") for part in self.sky.slices]
            return maps[0].with_values(np.sum([found.values for found in maps], axis=0))
        if data.band is None:
            raise ValueError(f"{entry.label} is an intensity at each energy: add [band]")
        intensity = Intensity.about(cube, data.band, data.pixels, data.pixels, ~data.pixel_mask)
        return SkyMap(intensity.flux(*data.band.ends), data.pixels, cube.name)

    def _without_exposure(self, counts: SkyMap) -> SkyMap:
        """A map in counts as a map of sources. Dead pixels are like their neighbours."""
        exposure, dead = np.sum(self._pixel_exposures(), axis=0), self.data.dead & ~self.data.holes
        seen = exposure > SINGLE * exposure.max()
        values = np.divide(counts.values * exposure.mean(), exposure, 0 * exposure, where=seen)
        return counts.with_values(np.where(dead, np.nan, values)).filled(dead)

    def response(
        self, component: ComponentTable, entry: Entry, method: str | None = None
    ) -> Pending:
        """The response to one of a component's templates."""
        template, data = self._template(component, entry), self.data
        settings = {**self._settings, "method": method or self._settings["method"]}

        def build(log: Log, progress: bool, psf_scale: float) -> Response:
            instrument = (
                self.instrument if psf_scale == 1 else self.instrument.with_psf_scale(psf_scale)
            )
            geometry = data.bins.description(), data.mask, template.bins.description()
            name = digest(
                *geometry,
                data.pixels.description(),
                template.mass,
                *((template.cells, template.edges) if isinstance(template, Volume) else ()),
                psf_scale,
                *(part.data.holes for part in self.sky.slices),
                settings,
                [data.from_tiles, repr(self.sky.slices[0].instrument.pointings)],  # by the events
                *self._instrument_inputs,
            )
            if name not in self._built:
                response, reused = cached_response(
                    name,
                    lambda: build_response(
                        instrument,
                        data.bins,
                        template,
                        data.mask,
                        progress=progress,
                        **settings,
                    ),
                    instrument,
                    template,
                )
                log(f"{'Reused' if reused else 'Built'} the response for {entry.label}")
                self._built[name] = (
                    response.coarsened(self._tolerance) if self._tolerance else response
                )
            return self._built[name]

        if self.psf_scale is None:
            return partial(build, psf_scale=1.0)
        return lambda log, progress: over_scales(self.psf_scale, partial(build, log, progress))

    def catalogue(self, component: ComponentTable) -> Callable[..., KnownSources]:
        """Known sources, out to the PSF's reach: a function of their name and their priors."""
        pixels = self.data.pixels.padded(self._margin(component))
        found = read_sources(component, pixels, self.sky.slices[0].instrument.flux_unit)
        if not (kept := found.flux > component.brighter_than).any():
            raise ValueError(f"{component.name_of('brighter_than')} leaves none of the sources")
        return partial(
            KnownSources,
            instrument=self.instrument,
            bins=self.data.bins,
            catalogue=(found.x[kept], found.y[kept], found.flux[kept]),
            mask=self.data.mask,
            progress=False,
        )

    def stored_response(self, component: ComponentTable) -> Pending:
        """A response from a file; with its template too, fits with it can be calibrated."""
        path = component.entry("response").path
        if self.psf_scale is not None:
            raise ValueError(
                f"{path} has one PSF, and psf_scale needs several: give only a template"
            )
        if not component.has("template"):
            response = load_response(path)
        else:
            template = self._template(component, component.entry("template"))
            response = read_response(path, self.instrument, template)
        if isinstance(response, SkyResponse):
            if difference := self.data.bins.difference(response.bins):
                raise ValueError(f"{path} is not on the bins of the counts: {difference}")
            if component.has("template"):
                response = self._paired(response, component, path)
            elif self._instrument_inputs[0] and (
                difference := consistency.other_instrument(response, self.instrument)
            ):
                raise ValueError(
                    f"{path} is of another instrument than this config's: {difference}"
                )
            if self.data.dead.any() and response.origin.signature is None:
                raise ValueError(
                    f"{path} was built with the exposure taken at each source, which blurs its "
                    'dead pixels: build it again, or give exposure_at = "source"'
                )
        return lambda log, progress: (
            response.coarsened(self._tolerance) if self._tolerance else response
        )

    def _paired(self, response: SkyResponse, component: ComponentTable, path: Path) -> SkyResponse:
        """The response, if it was built from the component's template and the instrument."""
        assert response.origin.template is not None
        difference = consistency.other_template(response, response.origin.template)
        if difference and response.origin.signature is None:
            rounded = self._template(component, component.entry("template"), whole_bins=True)
            if not (difference := consistency.other_template(response, rounded)):
                response = response.replaced(origin=replace(response.origin, template=rounded))
                warn(
                    f"{path} was built with its margin rounded up to whole bins, so its N and flux "
                    f"refer to {rounded.bins.areas.sum():.5g} square degrees."
                )
        if difference := difference or consistency.difference(response, self.instrument, None):
            raise ValueError(
                f"{path} was not built from this config's instrument and template: {difference}"
            )
        return response
