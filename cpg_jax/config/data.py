"""The [data] table: counts, bins and mask."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .. import guards
from ..files.events import read_events
from ..files.maps import read_map
from ..instrument.instrument import Instrument
from ..sky.bins import Bins
from ..sky.healpix import HealpixBins
from ..sky.images import FlatBins, Grid
from ..sky.labels import LabelBins
from ..sky.maps import SkyMap
from ..sky.noise import nothing_in, whole_counts, without_negative_noise
from .masks import excluded_bins
from .schema.data import BinsTable, DataTable
from .schema.table import Entry


@dataclass(frozen=True)
class Data:
    """An image and the part of it that is fitted.

    Attributes:
        pixels: what the files lie on.
        bins: what is fitted: the same, or ``factor`` times coarser, or labelled groups of them.
        image: the counts in the pixels, as they were read.
        mask: true for the bins that are excluded.
        dead: true for the pixels that record nothing. Their bins are fitted without them.
    """

    pixels: Bins
    bins: Bins
    factor: int
    image: SkyMap
    mask: np.ndarray
    dead: np.ndarray

    @cached_property
    def _owners(self) -> np.ndarray:
        """The bin of each pixel, flat, or -1."""
        if self.factor == 1:
            return self.bins.as_pixels[1]
        rows, columns = np.indices(self.pixels.shape).reshape(2, -1) // self.factor
        return rows * self.bins.shape[1] + columns

    @cached_property
    def pixel_mask(self) -> np.ndarray:
        """True for the pixels of no bin, or of an excluded one."""
        return ((self._owners < 0) | self.mask.ravel()[self._owners]).reshape(self.pixels.shape)

    @cached_property
    def counts(self) -> np.ndarray:
        """The counts in each bin. Those in excluded bins are kept where they make sense."""
        values = whole_counts(self.image.values)
        guards.check_counts(self.image.name, values, ~(self.pixel_mask | self.dead))
        return self.summed(np.where(guards.not_finite_or_negative(values), 0, values))

    def summed(self, values: np.ndarray) -> np.ndarray:
        """A map on the pixels, summed into the bins without the dead pixels."""
        return _summed(np.where(self.dead, 0, values), self.pixels, self.bins, self.factor)

    def on_pixels(self, counts: np.ndarray) -> np.ndarray:
        """An image of pixels that sums to ``counts``: each bin's are in its first live pixel."""
        owners, first = np.unique(np.where(self.dead.ravel(), -1, self._owners), return_index=True)
        image = np.zeros(self.pixels.shape, counts.dtype)
        image.flat[first[owners >= 0]] = counts.flat[owners[owners >= 0]]
        return image

    def read(self, entry: Entry) -> SkyMap:
        """A non-negative map on the pixels, with any NaN under the mask filled from nearby."""
        found, unused = (
            read_map(entry.path, self.pixels, **entry.options),
            self.pixel_mask | self.dead,
        )
        values = without_negative_noise(found.values)
        values = np.where(unused & guards.not_finite_or_negative(values), np.nan, values)
        found = found.with_values(values).filled(unused)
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
        for field in (instrument.area_field, instrument.efficiency_field):
            if isinstance(field.source, SkyMap) and (stray := self._where_zero(field.source)[1]):
                guards.warn(
                    f"{stray:,.0f} counts lie where {field.name} is zero, and are fitted. Unless a "
                    "background or the PSF put them there, mask those pixels, or make the exposure "
                    'zero in them and give exposure_at = "landing".'
                )
        exposure = instrument.exposure_field.source
        if not isinstance(exposure, SkyMap):
            return self
        zero, stray = self._where_zero(exposure)
        if instrument.exposure_at == "landing":
            new = replace(self, dead=zero)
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


def _summed(values: np.ndarray, pixels: Bins, bins: Bins, factor: int) -> np.ndarray:
    if isinstance(bins, LabelBins):
        return bins.rebin(values)
    return pixels.rebin(values, factor) if isinstance(pixels, Grid) else np.asarray(values, float)


def _stated_bins(table: BinsTable) -> Bins:
    if table.has("like"):
        like = table.entry("like")
        return read_map(like.path, **like.options).known_bins
    if table.nside is None:
        table.require("shape", "bin_size")
    with table.blame():
        if table.nside is None:
            return FlatBins(**table.given())
        return HealpixBins(table.nside, frame=table.frame)


def _counts(data: DataTable, needed: bool) -> SkyMap:
    pixels = None if data.bins is None else _stated_bins(data.bins)
    if data.has("counts") and data.has("events"):
        raise ValueError("data has both counts and events: keep one")
    if pixels is not None and not needed:
        return SkyMap(np.zeros(pixels.shape), pixels)
    entry = data.entry("events" if data.has("events") else "counts")
    path = entry.path
    if not data.has("events"):
        counts = read_map(path, pixels, **entry.options)
        if counts.bins is None:
            raise ValueError(f"{path} does not say where it lies on the sky: add [data.bins]")
        return counts
    if pixels is None:
        raise ValueError("data.events needs bins to count into: add [data.bins]")
    return SkyMap(read_events(path, pixels, **entry.options), pixels, str(path))


def _fitted_bins(data: DataTable, pixels: Bins) -> Bins:
    if data.has("rebin"):
        if data.has("labels") or not isinstance(pixels, Grid):
            raise ValueError(
                "data.rebin is for images without data.labels; use labels alone instead"
            )
        with data.blame("rebin"):
            return pixels.rebinned(data.rebin)
    if data.has("labels"):
        entry = data.entry("labels")
        with data.blame("labels"):
            labels = read_map(entry.path, pixels, **entry.options).values
            return LabelBins(np.nan_to_num(labels, nan=-1), pixels)
    return pixels


def read_data(data: DataTable, counts_needed: bool) -> Data:
    counts = _counts(data, counts_needed)
    pixels = counts.known_bins
    bins = _fitted_bins(data, pixels)
    summed = partial(_summed, pixels=pixels, bins=bins, factor=data.rebin)
    mask = excluded_bins(data.mask, pixels, bins, summed)
    return Data(pixels, bins, data.rebin, counts, mask, np.zeros(pixels.shape, bool))
