"""The [data] table: counts, bins and mask."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks as checks
from ..files.events import read_events
from ..files.maps import read_map
from ..sky.bins import Bins
from ..sky.healpix import HealpixBins
from ..sky.images import FlatBins, Grid
from ..sky.labels import LabelBins
from ..sky.maps import SkyMap
from .section import Section

MAP_OPTIONS = ("hdu", "column", "band", "order")


@dataclass(frozen=True)
class Data:
    """``pixels`` are what the files lie on, and ``bins`` what is fitted: the same, or coarser."""

    pixels: Bins
    bins: Bins
    factor: int
    pixel_mask: np.ndarray
    mask: np.ndarray
    counts: np.ndarray

    def summed(self, values: np.ndarray) -> np.ndarray:
        """A map on the pixels, summed into the bins."""
        return _summed(values, self.pixels, self.bins, self.factor)

    def on_pixels(self, counts: np.ndarray) -> np.ndarray:
        """An image of pixels that sums to ``counts``: each bin's are all in its first pixel."""
        owners, first = np.unique(self.bins._locate(self.pixels._centers), return_index=True)
        image = np.zeros(self.pixels.shape, counts.dtype)
        image.flat[first[owners >= 0]] = counts.flat[owners[owners >= 0]]
        return image

    def read(self, section: Section, key: str) -> SkyMap:
        """A non-negative map on the pixels, with any NaN under the mask filled from nearby."""
        path, options = section.file(key, MAP_OPTIONS)
        found = read_map(path, self.pixels, **options)
        unusable = self.pixel_mask & checks.not_finite_or_negative(found.values)
        values = np.where(unusable, np.nan, found.values)
        found = found._like(values).filled(self.pixel_mask)
        checks.non_negative(found.name, found.values, "pixel")
        if not found.values.any():
            raise ValueError(f"{found.name} is zero everywhere")
        return found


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

    section = data.table("mask").allow(["file", "disc", "ring", "band"])
    mask = np.zeros(bins.shape, bool)
    if "file" in section:
        path, options = section.file("file", MAP_OPTIONS)
        excluded = np.nan_to_num(read_map(path, pixels, **options).values, nan=1.0)
        mask |= _summed(checks.as_mask(str(path), excluded), pixels, bins, factor) > 0
    shapes: dict[str, Any] = {
        "disc": (bins.mask_disc, ["radius"], ["center"]),
        "ring": (bins.mask_ring, ["inner", "outer"], ["center"]),
        "band": (bins.mask_band, ["half_width"], ["latitude"]),
    }
    for key in shapes.keys() & section.values.keys():
        mask |= section.table(key).call(*shapes[key])
    if mask.all():
        raise ValueError(
            "data.mask excludes every bin: in a file 1 means excluded, and a disc or ring is "
            "about (0, 0) unless it has a center"
        )

    owner = bins._locate(pixels._centers)
    pixel_mask = ((owner < 0) | mask.ravel()[owner]).reshape(pixels.shape)
    checks.check_counts(counts.name, counts.values, ~pixel_mask)
    summed = _summed(np.where(pixel_mask, 0, counts.values), pixels, bins, factor)
    return Data(pixels, bins, factor, pixel_mask, mask, summed)
