"""The [data.mask] table, and the place on the sky that such a table has."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ..energy.band import Band
from ..files.access import read_text, reading
from ..files.maps import as_exclusion, as_map, read_planes
from ..files.masks import mask_catalogue, regions_mask
from ..sky.bins import Bins
from ..sky.frames import sky_coord
from ..sky.maps import Mask, SkyMap, require_plain_sense
from ..sky.regrid import regrid
from ..sky.units import position
from .schema.masks import Centered, MaskTable, RegionText
from .schema.table import Entry
from .schema.values import is_a_quantity, parse_quantity

Grouping = Callable[[np.ndarray], np.ndarray]
Found = TypeVar("Found")


class Excluded(NamedTuple):
    """What a mask table leaves out: whole bins by its shapes, and pixels by its files."""

    bins: np.ndarray
    pixels: np.ndarray


def excluded_by(
    table: MaskTable,
    pixels: Bins,
    bins: Bins,
    band: Band | None,
    spread: Grouping,
    is_an_image: bool,
) -> Excluded:
    """``spread`` takes a mask of bins to the pixels, which may not be any image's."""
    mask, holes = np.zeros(bins.shape, bool), np.zeros(pixels.shape, bool)
    if table.disc is not None:
        mask |= at_center(table.disc, bins.mask_disc)
    if table.ring is not None:
        mask |= at_center(table.ring, bins.mask_ring)
    if (latitudes := table.band) is not None:
        with latitudes.blame():
            mask |= bins.mask_band(latitudes.half_width, latitudes.latitude, latitudes.frame)
    for key in table.given("keep", "exclude"):
        with table.blame(key):
            holes |= _from_regions(table.entry(key), pixels, key == "keep", is_an_image).values
    if table.has("catalogue"):
        with table.blame("catalogue"):
            holes |= _from_catalogue(table.entry("catalogue"), pixels).values
    if table.has("file"):
        holes |= _from_file(table, pixels, band, spread(mask) | holes)
    elif table.has("good"):
        raise ValueError(
            f"{table.name_of('good')} says how to read {table.name_of('file')}: add it"
        )
    return Excluded(mask, holes)


def _from_regions(entry: Entry, pixels: Bins, keep: bool, is_an_image: bool) -> Mask:
    if isinstance(entry.value, RegionText):
        return regions_mask(entry.value.text, pixels, keep, entry.label, is_an_image)
    with reading(entry.path) as path:
        return regions_mask(read_text(path), pixels, keep, str(path), is_an_image)


def _from_catalogue(entry: Entry, pixels: Bins) -> Mask:
    options = entry.options
    if not isinstance(options["radius"], str) or is_a_quantity(options["radius"]):
        options["radius"] = parse_quantity(options["radius"])
    return mask_catalogue(entry.path, pixels, **options)


def _from_file(table: MaskTable, pixels: Bins, band: Band | None, masked: np.ndarray) -> np.ndarray:
    """The mask in a file, which need not cover the pixels that are ``masked`` already."""
    entry, good = table.entry("file"), table.good
    if good not in (0, 1):
        raise ValueError(
            f"{table.name_of('good')} must be 1 or 0, the value of the pixels to use, not {good!r}"
        )
    content = read_planes(entry.path, pixels, **entry.options)
    content, planes = content._replace(bins=content.bins or pixels), content.values
    if len(planes) > 1:  # a pixel is used only if it is good throughout the band
        if band is None or content.axis is None:
            raise ValueError(f"{content.name} has {len(planes)} planes: choose one with band")
        planes = planes[content.axis.planes_in(band.ends)]
    masks = [as_exclusion(as_map(content._replace(values=plane)), good) for plane in planes]
    mask = Mask(np.any([one.values for one in masks], axis=0), content.bins, content.name)
    if not table.has("good"):
        require_plain_sense(SkyMap(mask.values, mask.bins, mask.name))
    return regrid(mask, pixels, mask=masked).values


def at_center(table: Centered, function: Callable[..., Found]) -> Found:
    """``function`` of the table's keys, with its ``center`` in its ``frame``, if it has one."""
    arguments = table.given()
    with table.blame():
        if frame := arguments.pop("frame", None):
            center = position("center", arguments.get("center", (0.0, 0.0)), frame)
            arguments["center"] = sky_coord(*center, frame)
        return function(**arguments)
