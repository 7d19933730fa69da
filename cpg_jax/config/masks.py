"""The [data.mask] table."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._checks import warn
from ..files.maps import read_mask
from ..sky.bins import Bins
from ..sky.maps import SkyMap, caution_about_mask
from .section import MAP_OPTIONS, Section


def excluded_bins(
    section: Section, pixels: Bins, bins: Bins, summed: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """True for each bin that the table excludes. ``summed`` takes a map of pixels to the bins."""
    section.allow(["file", "good", "disc", "ring", "band"])
    mask = np.zeros(bins.shape, bool)
    if "file" in section:
        mask |= summed(_from_file(section, pixels)) > 0
    elif "good" in section:
        raise ValueError(
            f"{section.label('good')} says how to read {section.label('file')}: add it"
        )
    if "disc" in section:
        mask |= section.table("disc").call_at_center(bins.mask_disc, ["radius"])
    if "ring" in section:
        mask |= section.table("ring").call_at_center(bins.mask_ring, ["inner", "outer"])
    if "band" in section:
        band = section.table("band")
        in_frame = partial(bins.mask_band, frame=band.get("frame", str, None))
        mask |= band.call(in_frame, ["half_width"], ["latitude"], also=["frame"])
    if mask.all():
        raise ValueError(
            "data.mask excludes every bin: in a file 1 means excluded unless good = 1, and a disc "
            "or ring is about (0, 0) unless it has a center"
        )
    return mask


def _from_file(section: Section, pixels: Bins) -> np.ndarray:
    path, options = section.file("file", MAP_OPTIONS)
    good = section.get("good", default=0)
    if good not in (0, 1):
        raise ValueError(
            f"{section.label('good')} must be 1 or 0, the value of the pixels to use, not {good!r}"
        )
    mask = read_mask(path, pixels, good=good, **options)
    as_it_stands = SkyMap(mask.values, mask.bins, mask.name)
    if "good" not in section and (caution := caution_about_mask(as_it_stands)):
        warn(caution)
    return mask.values
