"""The [data] table: counts, bins and mask."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from .. import guards
from ..energy.band import Band, shown
from ..files.access import reading
from ..files.datasets import Observation
from ..files.maps import as_map, read_map, read_planes
from ..files.planes import Content
from ..instrument.instrument import Instrument
from ..sky.bins import Bins
from ..sky.cones import past_cones
from ..sky.images import Grid
from ..sky.labels import LabelBins
from ..sky.maps import Mask, SkyMap
from ..sky.noise import nothing_in, whole_counts, without_negative_noise
from ..sky.regrid import regrid, require_even_pixels
from .binning import Binning
from .counts import Image
from .masks import excluded_by
from .schema.data import DataTable
from .schema.table import Entry

_LEAST_LEFT = 0.1  # of a bin's pixels: the response of a smaller part is poorly integrated


@dataclass(frozen=True)
class Data:
    """An image and the part of it that is fitted.

    Attributes:
        pixels: what the files lie on.
        bins: what is fitted: the same, or coarser by the ``binning``, or labelled groups of them.
        image: the counts in the pixels, as they were read.
        mask: true for the bins that are excluded.
        dead: true for the pixels that record nothing. Their bins are fitted without them.
        holes: those of them that are dead because they are masked.
        band: as [band] gives it.
        observation: the Gammapy data set that the counts are from, if they are.
        place: which of how many bands this is, if it is one of several.
        whole_bins: whether a masked pixel costs its whole bin.
        event_lists: the files that the counts were made from, if they were.
        from_tiles: whether those overlap, and share photons there.
    """

    pixels: Bins
    bins: Bins
    binning: Binning
    image: SkyMap
    mask: np.ndarray
    dead: np.ndarray
    holes: np.ndarray
    band: Band | None
    observation: Observation | None
    place: tuple[int, int] | None = None
    whole_bins: bool = False
    event_lists: tuple[Path, ...] = ()
    from_tiles: bool = False
    _files: dict[str, Content] = field(default_factory=dict)  # the last that was read

    @property
    def is_trimmed(self) -> bool:
        return self.binning.factor > 1 and bool((self._owners < 0).any())

    @cached_property
    def _owners(self) -> np.ndarray:
        """The bin of each pixel, flat, or -1."""
        if self.binning.factor == 1:
            return self.bins.as_pixels[1]
        if not isinstance(self.pixels, Grid):
            return self.bins.locate_points(self.pixels.center_points)
        rows, columns = np.indices(self.pixels.shape).reshape(2, -1) // self.binning.factor
        inside = (rows < self.bins.shape[0]) & (columns < self.bins.shape[1])
        return np.where(inside, rows * self.bins.shape[1] + columns, -1)

    def spread(self, mask: np.ndarray) -> np.ndarray:
        """True for the pixels of no bin, or of one that ``mask`` excludes."""
        return ((self._owners < 0) | mask.ravel()[self._owners]).reshape(self.pixels.shape)

    @cached_property
    def pixel_mask(self) -> np.ndarray:
        """True for the pixels that are masked, with their bins or as holes."""
        return self.spread(self.mask) | self.holes

    def _in_bins(self, values: np.ndarray) -> np.ndarray:
        sums = np.bincount(self._owners + 1, values.ravel(), self.bins.n_bins + 1)
        return sums[1:].reshape(self.bins.shape)

    def share_of_bins(self, pixels: np.ndarray) -> np.ndarray:
        """How much of each bin these pixels are."""
        return self._in_bins(pixels) / np.maximum(self._in_bins(pixels | True), 1)

    def without(self, pixels: np.ndarray) -> "Data":
        """With these pixels masked too, and any bin of which they leave next to nothing."""
        lost = self.share_of_bins(pixels | self.holes)
        mask = self.mask | (lost > (0 if self.whole_bins else 1 - _LEAST_LEFT))
        if mask.all():
            raise ValueError(
                "data.mask excludes every bin: in a file 1 means excluded unless good = 1, and a "
                "disc or ring is about (0, 0) unless it has a center"
            )
        holes = (pixels | self.holes) & ~self.spread(mask)
        return replace(self, mask=mask, holes=holes, dead=self.dead & ~self.holes | holes)

    def with_holes(self, instrument: Instrument) -> Instrument:
        """The instrument, which counts no photon in this image's holes."""
        holes = Mask(self.holes, self.pixels, "data.mask")
        return instrument.with_holes(holes if self.holes.any() else None)

    @cached_property
    def counts(self) -> np.ndarray:
        """The counts in each bin. Those in excluded bins are kept where they make sense."""
        values = whole_counts(self.image.values)
        used = ~(self.pixel_mask | self.dead)
        rule = "known in every unmasked pixel (mask those that it lacks)"
        guards.refuse(self.image.name, values, np.isnan(values) & used, rule)
        guards.check_counts(self.image.name, values, used)
        return self.summed(np.where(guards.not_finite_or_negative(values), 0, values))

    def summed(self, values: np.ndarray) -> np.ndarray:
        """A map on the pixels, summed into the bins without the dead pixels."""
        return self._in_bins(np.where(self.dead, 0, values))

    def on_pixels(self, counts: np.ndarray) -> np.ndarray:
        """An image of pixels that sums to ``counts``: each bin's are in its first live pixel."""
        owners, first = np.unique(np.where(self.dead.ravel(), -1, self._owners), return_index=True)
        image = np.zeros(self.pixels.shape, counts.dtype)
        image.flat[first[owners >= 0]] = counts.flat[owners[owners >= 0]]
        return image

    def planes(self, entry: Entry) -> Content:
        """A file's maps, on its own bins. Planes with no energies are the bands', in order."""
        if (key := f"{entry.path} {entry.options}") not in self._files:
            self._files.clear()
            self._files[key] = read_planes(entry.path, self.pixels, **entry.options)
        content = self._files[key]
        if self.place and content.axis is None and len(content.values) == self.place[1]:
            return content._replace(values=content.values[self.place[0], None])
        return content

    def sharing_files_with(self, other: "Data") -> "Data":
        """So that a cube is read once for all the bands."""
        return replace(self, _files=other._files)

    def read(self, entry: Entry, conserve: str) -> SkyMap:
        """A file's one map, or the sum of its planes in the band, ``brought`` to the pixels."""
        content = self.planes(entry)
        if len(content.values) == 1:
            self._require_in_band(content)
            content = content._replace(values=content.values[0])
        else:
            with reading(entry.path):
                content = content.cube.choose(content.values, self.band, content.bins)
        return self.brought(as_map(content._replace(bins=content.bins or self.pixels)), conserve)

    def _require_in_band(self, content: Content) -> None:
        if (axis := content.axis) is None or self.band is None:
            return
        (low, high), ends = self.band.ends, axis.ends
        suits = (
            low <= ends[0] <= high if axis.is_sampled else np.allclose(ends, (low, high), 0.01, 0)
        )
        if not suits:
            theirs = " to ".join(dict.fromkeys(shown(*ends)))
            raise ValueError(
                f"{content.name} is for {theirs}, and the counts are of another band: give the map "
                "for theirs, or band = 0 beside this file if it is the same at all energies"
            )

    def brought(self, found: SkyMap, conserve: str) -> SkyMap:
        """A non-negative map on the pixels, with any NaN under the mask filled from nearby."""
        unused = self.pixel_mask | self.dead
        values = without_negative_noise(found.values)
        if self.pixels.difference(found.known_bins):
            if conserve == "sum" and found.unit is None:
                require_even_pixels(found.known_bins, self.pixels, found.name)
            values = regrid(found.with_values(values), self.pixels, conserve, unused).values
        values = np.where(unused & guards.not_finite_or_negative(values), np.nan, values)
        found = found.with_values(values, self.pixels).filled(unused)
        guards.non_negative(found.name, found.values, "pixel")
        if not found.values.any():
            raise ValueError(f"{found.name} is zero everywhere")
        return found

    def _where_zero(self, found: SkyMap) -> tuple[np.ndarray, float]:
        """The pixels in which a map is zero, and the unmasked counts in them."""
        zero = found.values <= nothing_in(found.values)
        return zero, float(np.nansum(self.image.values[zero & ~self.pixel_mask]))

    def seen_by(self, instrument: Instrument) -> "Data":
        """Without the counts that lie where the instrument has no exposure."""
        data = self
        for part in (instrument.area_field, instrument.efficiency_field):
            zero, stray = (
                data._where_zero(part.source) if isinstance(part.source, SkyMap) else (0, 0)
            )
            if stray:
                guards.warn(f"{stray:,.0f} counts lie where {part.name} is zero, and are left out.")
                data = data.without(np.asarray(zero))
        return data._exposed_by(instrument)

    def _exposed_by(self, instrument: Instrument) -> "Data":
        exposure = instrument.exposure_field.source
        if not isinstance(exposure, SkyMap):
            return self
        zero, stray = self._where_zero(exposure)
        if instrument.exposure_at == "landing":
            new = replace(self, dead=zero | self.holes)
            new = replace(new, mask=self.mask | (new.summed(~zero) == 0))
            outcome = "They are left out."
        elif stray and not instrument.exposure_at_is_given:
            new = replace(self, mask=self.mask | (self.summed(zero) > 0))
            outcome = (
                'Every bin with such a pixel is masked. Give exposure_at = "landing" to leave out '
                'those pixels alone, or "source" if only the PSF brought the counts there.'
            )
        else:
            return self
        if new.mask.all():
            raise ValueError(
                f"every unmasked bin has pixels where the exposure, {exposure.name}, is zero: "
                "check data.mask and instrument.exposure_at"
            )
        if stray:
            guards.warn(f"{stray:,.0f} counts lie where the exposure is zero. {outcome}")
        return new


def _fitted_bins(data: DataTable, pixels: Bins, binning: Binning) -> Bins:
    if data.has("rebin") and data.has("labels"):
        raise ValueError("data.rebin is for images without data.labels; use labels alone instead")
    if data.has("labels"):
        entry = data.entry("labels")
        with data.blame("labels"):
            labels = read_map(entry.path, pixels, **entry.options).values
            return LabelBins(np.nan_to_num(labels, nan=-1), pixels)
    with data.blame("rebin"):
        return binning.of(pixels)


def read_data(table: DataTable, image: Image, whole_bins: bool, binning: Binning) -> Data:
    counts, band, observation, from_tiles = image
    pixels = counts.known_bins
    bins, nothing = _fitted_bins(table, pixels, binning), np.zeros(pixels.shape, bool)
    parts = np.zeros(bins.shape, bool), nothing, nothing, band, observation
    lists = tuple(entry.path for entry in table.entries("events")) if table.has("events") else ()
    data = Data(
        pixels,
        bins,
        binning,
        counts,
        *parts,
        whole_bins=whole_bins,
        event_lists=lists,
        from_tiles=from_tiles,
    )
    is_an_image = not lists or (table.bins is not None and table.bins.has("like"))
    excluded = excluded_by(table.mask, pixels, bins, band, data.spread, is_an_image)
    # Events are NaN where their lists were cut.
    holes = excluded.pixels | (np.isnan(counts.values) if table.has("events") else nothing)
    holes |= past_cones(counts.cones, pixels).reshape(pixels.shape)
    holes |= nothing if observation is None else observation.mask.values
    return replace(data, mask=excluded.bins).without(holes)
