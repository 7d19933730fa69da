"""A Poisson component's map of counts, from each kind of file that can give one."""

from collections.abc import Callable, Collection

import numpy as np

from ..energy.cubes import MapCube
from ..files.datasets import read_dataset
from ..files.diffuse import as_intensity, is_text, read_background
from ..files.kinds import kinds_in
from ..files.spectra import read_isotropic
from ..model.components import Pattern, Shape
from ..responses.averages import scrambled_map
from ..responses.diffuse import DiffuseEmission
from ..responses.folded import from_the_sky
from ..sky.maps import SkyMap, mean_counts
from .data import Data
from .schema.table import Entry
from .sky import Sky, in_band

_BY_ENERGY = {"dataset", "gadf background"}
Log = Callable[[str], None]
Pending = Callable[[Log, bool], Pattern | Shape]  # takes a log and whether to show progress


def intensity_in(entry: Entry, data: Data) -> MapCube | None:
    """The diffuse cube or the isotropic spectrum that an entry names, if it names one."""
    if (
        entry.says("uniform")
        or entry.says("scrambled")
        or {"band", "column", "profile"} & set(entry.options)
    ):
        return None
    if is_text(entry.path):
        return read_isotropic(entry.path)
    if "hdu" not in entry.options and "map" not in kinds_in(entry.path):
        return None
    return as_intensity(data.planes(entry))


def folded(cubes: list[MapCube], label: str, sky: Sky, accuracy: float) -> Pending:
    """Each slice's: checked at once, and passed through its instrument when asked."""
    emissions = [
        DiffuseEmission(cube, instrument, data.bins, data.mask)
        for cube, (_, data, instrument) in zip(cubes, sky.slices, strict=True)
    ]

    def fold(log: Log, progress: bool) -> Pattern:
        counts = np.array([emission.counts(accuracy, progress) for emission in emissions])
        log(f"{label} gives {counts.sum():,.1f} counts, at a norm of 1")
        return from_the_sky(counts, sky.bands)

    return fold


def counts_maps(entries: list[Entry], sky: Sky) -> np.ndarray:
    """Each slice's; or just one map, if the same image is given for them all."""
    for entry in (entry for entry in entries if "profile" in entry.options):
        raise ValueError(f'{entry.label} is a profile, and not in counts: use kind = "diffuse"')
    if (
        sky.bands
        and len({repr(e.value) for e in entries}) == 1
        and _is_an_image(entries[0], sky.data)
    ):
        return _counts_map(entries[0], sky.data)
    maps = []
    for e, (entry, part) in enumerate(zip(entries, sky.slices, strict=True)):
        with in_band(sky.bands, e):
            maps.append(_counts_map(entry, part.data))
    return sky.stacked(maps)


def _is_an_image(entry: Entry, data: Data) -> bool:
    """Whether it is the same map whatever the band."""
    if entry.says("uniform") or entry.says("scrambled"):
        return entry.says("uniform")
    return not _BY_ENERGY & set(_kinds(entry)) and len(data.planes(entry).values) == 1


def _kinds(entry: Entry) -> Collection[str]:
    return () if entry.options else kinds_in(entry.path)


def _counts_map(entry: Entry, data: Data) -> np.ndarray:
    """A map that needs no instrument."""
    if entry.says("uniform"):
        live = data.summed(data.pixels.areas) if data.dead.any() else data.bins.areas
        return live / data.bins.areas.mean()
    if entry.says("scrambled"):
        return scrambled_map(data.counts, data.bins, data.mask)
    if _BY_ENERGY & set(kinds := _kinds(entry)):
        if data.band is None:
            raise ValueError(f"{entry.label} is a background in energy: add [band]")
        if "gadf background" in kinds:
            events = None if "events" in kinds else data.event_lists or None
            return data.summed(read_background(entry.path, data.pixels, data.band, events))
        if (background := read_dataset(entry.path, data.band).background) is None:
            raise ValueError(f"{entry.path} has no background")
        found: SkyMap = data.brought(background, "sum")
    else:
        found = data.read(entry, "sum")
    return data.summed(mean_counts(found.name, found, data.pixels))
