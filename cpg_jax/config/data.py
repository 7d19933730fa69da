"""The [data] table: counts, bins and mask."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .. import _checks as checks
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
from .section import MAP_OPTIONS, Section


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
            return self.bins._pixels[1]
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
        checks.check_counts(self.image.name, values, ~(self.pixel_mask | self.dead))
        return self.summed(np.where(checks.not_finite_or_negative(values), 0, values))

    def summed(self, values: np.ndarray) -> np.ndarray:
        """A map on the pixels, summed into the bins without the dead pixels."""
        return _summed(np.where(self.dead, 0, values), self.pixels, self.bins, self.factor)

    def on_pixels(self, counts: np.ndarray) -> np.ndarray:
        """An image of pixels that sums to ``counts``: each bin's are in its first live pixel."""
        owners, first = np.unique(np.where(self.dead.ravel(), -1, self._owners), return_index=True)
        image = np.zeros(self.pixels.shape, counts.dtype)
        image.flat[first[owners >= 0]] = counts.flat[owners[owners >= 0]]
        return image

    def read(self, section: Section, key: str) -> SkyMap:
        """A non-negative map on the pixels, with any NaN under the mask filled from nearby."""
        path, options = section.file(key, MAP_OPTIONS)
        found, unused = read_map(path, self.pixels, **options), self.pixel_mask | self.dead
        values = without_negative_noise(found.values)
        values = np.where(unused & checks.not_finite_or_negative(values), np.nan, values)
        found = found._like(values).filled(unused)
        checks.non_negative(found.name, found.values, "pixel")
        if not found.values.any():
            raise ValueError(f"{found.name} is zero everywhere")
        return found

    def _where_zero(self, found: SkyMap) -> tuple[np.ndarray, float]:
        """The pixels in which a map is zero, and the unmasked counts in them."""
        zero = found.values <= nothing_in(found.values)
        return zero, float(np.nansum(self.image.values[zero & ~self.pixel_mask]))

    def seen_by(self, instrument: Instrument) -> "Data":
        """Without the counts that lie where the instrument has no exposure."""
        for field in (instrument._area, instrument._efficiency):
            if isinstance(field.source, SkyMap) and (stray := self._where_zero(field.source)[1]):
                checks.warn(
                    f"{stray:,.0f} counts lie where {field.name} is zero, and are fitted. Unless a "
                    "background or the PSF put them there, mask those pixels, or make the exposure "
                    'zero in them and give exposure_at = "landing".'
                )
        exposure = instrument._exposure.source
        if not isinstance(exposure, SkyMap):
            return self
        zero, stray = self._where_zero(exposure)
        if instrument.exposure_at == "landing":
            new = replace(self, dead=zero)
            new = replace(new, mask=self.mask | (new.summed(~zero) == 0))
            outcome = "They are left out."
        elif stray and not instrument._exposure_at_is_given:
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
            checks.warn(f"{stray:,.0f} counts lie where the exposure is zero. {outcome}")
        return new


def _summed(values: np.ndarray, pixels: Bins, bins: Bins, factor: int) -> np.ndarray:
    if isinstance(bins, LabelBins):
        return bins.rebin(values)
    return pixels.rebin(values, factor) if isinstance(pixels, Grid) else np.asarray(values, float)


def _stated_bins(data: Section) -> Bins | None:
    if "bins" not in data:
        return None
    section = data.table("bins").allow(["shape", "bin_size", "center", "nside", "frame", "like"])
    if "like" in section:
        path, options = section.allow(["like"]).file("like", MAP_OPTIONS)
        return read_map(path, **options)._bins
    if "nside" in section:
        section.allow(["nside", "frame"])
        with section.blame():
            return HealpixBins(
                section.get("nside", int), frame=section.get("frame", str, "galactic")
            )
    return section.call(FlatBins, ["shape", "bin_size"], ["center"])


def _counts(data: Section, pixels: Bins | None, needed: bool) -> SkyMap:
    if "counts" in data and "events" in data:
        raise ValueError("data has both counts and events: keep one")
    if pixels is not None and not needed:
        return SkyMap(np.zeros(pixels.shape), pixels)
    if "events" not in data:
        path, options = data.file("counts", MAP_OPTIONS)
        counts = read_map(path, pixels, **options)
        if counts.bins is None:
            raise ValueError(f"{path} does not say where it lies on the sky: add [data.bins]")
        return counts
    path, options = data.file("events", ["energy", "columns", "hdu"])
    if pixels is None:
        raise ValueError("data.events needs bins to count into: add [data.bins]")
    if "energy" in options:
        options["energy"] = data.table("events").quantity("energy")
    return SkyMap(read_events(path, pixels, **options), pixels, str(path))


def read_data(data: Section, counts_needed: bool) -> Data:
    data.allow(["counts", "events", "bins", "rebin", "labels", "mask"])
    counts = _counts(data, _stated_bins(data), counts_needed)
    pixels = bins = counts._bins
    factor = data.get("rebin", int, 1)
    if "rebin" in data:
        if "labels" in data or not isinstance(pixels, Grid):
            raise ValueError(
                "data.rebin is for images without data.labels; use labels alone instead"
            )
        with data.blame("rebin"):
            bins = pixels.rebinned(factor)
    elif "labels" in data:
        path, options = data.file("labels", MAP_OPTIONS)
        with data.blame("labels"):
            bins = LabelBins(
                np.nan_to_num(read_map(path, pixels, **options).values, nan=-1), pixels
            )

    summed = partial(_summed, pixels=pixels, bins=bins, factor=factor)
    mask = excluded_bins(data.table("mask"), pixels, bins, summed)
    return Data(pixels, bins, factor, counts, mask, np.zeros(pixels.shape, bool))
