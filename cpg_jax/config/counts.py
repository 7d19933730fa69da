"""The image that [data] names: a map, event lists or a Gammapy data set."""

from typing import NamedTuple, cast

import numpy as np

from ..energy.band import Band, limits
from ..energy.bands import Bands
from ..files.cubes import image_in, read_cube
from ..files.datasets import Observation, read_dataset
from ..files.events import count_events, physical_frame
from ..files.kinds import kinds_in
from ..files.maps import read_content, read_map
from ..files.planes import EVERY
from ..files.repeats import Photons
from ..files.tables import each_once
from ..sky.bins import Bins
from ..sky.healpix import HealpixBins
from ..sky.images import FlatBins, WCSBins
from ..sky.maps import SkyMap
from ..types import Record
from .band import Ends, read_band, stated_energies
from .schema.data import BinsTable, DataTable
from .schema.root import ConfigFile
from .schema.table import Entry


class Image(NamedTuple):
    counts: SkyMap
    band: Band | None
    observation: Observation | None = None
    from_tiles: bool = False  # whether its event lists overlap, and share photons there


def _check_source(root: ConfigFile, has_energies: bool) -> None:
    if len(given := root.data.given("counts", "events", "dataset")) > 1:
        raise ValueError(f"data has both {' and '.join(given)}: keep one")
    if "dataset" in given and (root.data.has("bins") or not has_energies):
        raise ValueError("data.dataset needs band.energy, and takes no data.bins")
    if "events" in given and not root.data.has("bins"):
        raise ValueError("data.events needs bins to count into: add [data.bins]")


def _located(counts: SkyMap) -> SkyMap:
    if counts.bins is None:
        raise ValueError(f"{counts.name} does not say where it lies on the sky: add [data.bins]")
    return counts


def read_images(roots: list[ConfigFile], bands: Bands | None, counts_needed: bool) -> list[Image]:
    """An image for each band, from the config as it stands in that band.

    With no ``bands`` there is one image, whose file may be what says its energies.
    """
    root, data, photons = roots[0], roots[0].data, Photons()
    energies = bands or stated_energies(root.band)
    _check_source(root, energies is not None)
    if data.has("dataset"):
        each = bands or [cast(Band, read_band(root.band, None))]
        observations = [read_dataset(data.entry("dataset").path, band) for band in each]
        return [Image(own.counts, band, own) for own, band in zip(observations, each, strict=True)]
    pixels = _pixels(data)
    if pixels is not None and not (counts_needed or energies is None and root.band.given()):
        maps = [SkyMap(np.zeros(pixels.shape), pixels)] * len(roots)
    elif pixels is not None and data.has("events"):
        counted = None if not bands and _counts_all(root) else energies
        maps = _binned(data.entries("events"), pixels, counted, bool(bands), photons)
    elif bands:
        maps = _planes(roots, bands, pixels)
    else:
        entry = data.entry("counts")
        options: Record = {"band": energies} | entry.options
        maps = [read_map(entry.path, pixels, **options)]
    maps = list(map(_located, maps))
    pairs = zip(maps, bands or [read_band(root.band, maps[0].energies)], strict=True)
    return [Image(counts, band, from_tiles=photons.n_repeats > 0) for counts, band in pairs]


def _planes(roots: list[ConfigFile], bands: Bands, pixels: Bins | None) -> list[SkyMap]:
    """From one cube, or from an image for each band."""
    data, entries, maps = roots[0].data, [root.data.entry("counts") for root in roots], []
    if all(root.data.counts == data.counts for root in roots):
        with data.blame("counts"):
            return read_cube(entries[0].path, bands, pixels, **entries[0].options)
    if whole_files := [entry.path for entry in entries if not entry.options]:
        each_once(whole_files)
    if len({(entry.path, repr(entry.options)) for entry in entries}) < len(entries):
        raise ValueError("data.counts names one image for two bands, so it would count twice")
    for entry, band in zip(entries, bands, strict=True):
        maps.append(image_in(entry.path, band, pixels, **entry.options))
        pixels = pixels or maps[-1].bins
    return maps


def _pixels(data: DataTable) -> Bins | None:
    """As stated. One list of X-ray events says what physical coordinates are, as an image does."""
    pixels = None if data.bins is None else _stated_bins(data.bins)
    if isinstance(pixels, WCSBins) and data.has("events") and len(data.entries("events")) == 1:
        (entry,) = data.entries("events")
        pixels.physical = physical_frame(entry.path, entry.options.get("hdu"))
    return pixels


def _stated_bins(table: BinsTable) -> Bins:
    if table.has("like"):
        like = table.entry("like")
        every = {} if "column" in like.options else {"band": EVERY}
        if (bins := read_content(like.path, None, **every | like.options).bins) is None:
            raise ValueError(f"{like.path} does not say where it lies on the sky: give bins")
        return bins
    if table.nside is None:
        table.require("shape", "bin_size", *["center"] * table.has("frame"))
    with table.blame():
        if table.nside is not None:
            return HealpixBins(table.nside, frame=table.frame)
        return WCSBins.about(**table.given()) if table.has("frame") else FlatBins(**table.given())


def _counts_all(root: ConfigFile) -> bool:
    """Whether the area is IceCube's, which is for events of every energy."""
    if not isinstance(root.instrument.effective_area, int | float | None):
        entry = root.instrument.entry("effective_area")
        return entry.is_a_file and "icecube area" in kinds_in(entry.path)
    return False


def _alike(entries: list[Entry]) -> list[list[Entry]]:
    """Files with the same options are read together, so that one of them may miss the bins."""
    each_once([entry.path for entry in entries])
    groups: dict[str, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(repr(entry.options), []).append(entry)
    return list(groups.values())


def _binned(
    entries: list[Entry], pixels: Bins, band: Band | Bands | None, has_bands: bool, photons: Photons
) -> list[SkyMap]:
    parts, chosen = [], set[Ends]()
    for group in _alike(entries):
        if has_bands and "energy" in group[0].options:
            raise ValueError(f"{group[0].label} has an energy, beside band.edges: keep one")
        options: Record = {"energy": band} | group[0].options
        parts.append(count_events([entry.path for entry in group], pixels, photons, **options))
        if np.iterable(energy := options["energy"]) and all(hasattr(end, "unit") for end in energy):
            chosen.add(limits("energy", energy))
        elif band is not None and energy is not band:
            raise ValueError(f"{group[0].label}.energy has no units, beside band.energy: keep one")
    if len(chosen) > 1:
        raise ValueError("data.events has lists with different energies: give band.energy once")
    name, total = ", ".join(str(entry.path) for entry in entries), np.sum(parts, 0, dtype=float)
    maps = [SkyMap(plane, pixels, name) for plane in total.reshape(-1, *pixels.shape)]
    maps[0].energies = next(iter(chosen), None)
    return maps
