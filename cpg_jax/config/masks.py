"""The [data.mask] table."""

from collections.abc import Callable

import numpy as np

from ..files.maps import read_mask
from ..guards import warn
from ..sky.bins import Bins
from ..sky.maps import SkyMap, caution_about_mask
from .places import at_center
from .schema.data import MaskTable


def excluded_bins(
    table: MaskTable, pixels: Bins, bins: Bins, summed: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """True for each bin that the table excludes. ``summed`` takes a map of pixels to the bins."""
    mask = np.zeros(bins.shape, bool)
    if table.has("file"):
        mask |= summed(_from_file(table, pixels)) > 0
    elif table.has("good"):
        raise ValueError(
            f"{table.name_of('good')} says how to read {table.name_of('file')}: add it"
        )
    if table.disc is not None:
        mask |= at_center(table.disc, bins.mask_disc)
    if table.ring is not None:
        mask |= at_center(table.ring, bins.mask_ring)
    if (band := table.band) is not None:
        with band.blame():
            mask |= bins.mask_band(band.half_width, band.latitude, band.frame)
    if mask.all():
        raise ValueError(
            "data.mask excludes every bin: in a file 1 means excluded unless good = 1, and a disc "
            "or ring is about (0, 0) unless it has a center"
        )
    return mask


def _from_file(table: MaskTable, pixels: Bins) -> np.ndarray:
    entry, good = table.entry("file"), table.good
    if good not in (0, 1):
        raise ValueError(
            f"{table.name_of('good')} must be 1 or 0, the value of the pixels to use, not {good!r}"
        )
    mask = read_mask(entry.path, pixels, good=good, **entry.options)
    as_it_stands = SkyMap(mask.values, mask.bins, mask.name)
    if not table.has("good") and (caution := caution_about_mask(as_it_stands)):
        warn(caution)
    return mask.values
