"""A Poisson component's map of counts, from each kind of file that can give one."""

from collections.abc import Callable

import numpy as np

from ..energy.cubes import MapCube
from ..files.datasets import read_dataset
from ..files.diffuse import as_intensity, is_text, read_background
from ..files.kinds import kinds_in
from ..files.spectra import read_isotropic
from ..instrument.instrument import Instrument
from ..model.components import Pattern
from ..responses.diffuse import DiffuseEmission
from ..responses.scrambled import scrambled_map
from ..sky.maps import SkyMap, mean_counts
from .data import Data
from .schema.table import Entry

Log = Callable[[str], None]
Pending = Callable[[Log, bool], Pattern]  # takes a log and whether to show progress


def intensity_in(entry: Entry, data: Data) -> MapCube | None:
    """The diffuse cube or the isotropic spectrum that an entry names, if it names one."""
    if entry.says("uniform") or entry.says("scrambled") or {"band", "column"} & set(entry.options):
        return None
    if is_text(entry.path):
        return read_isotropic(entry.path)
    if "hdu" not in entry.options and "map" not in kinds_in(entry.path):
        return None
    return as_intensity(data.planes(entry))


def folded(
    cube: MapCube, label: str, data: Data, instrument: Instrument, accuracy: float
) -> Pending:
    """Checked at once, and passed through the instrument when asked."""
    emission = DiffuseEmission(cube, instrument, data.bins, data.mask)

    def fold(log: Log, progress: bool) -> np.ndarray:
        counts = emission.counts(accuracy, progress)
        log(f"{label} gives {counts.sum():,.1f} counts, at a norm of 1")
        return counts

    return fold


def counts_map(entry: Entry, data: Data) -> np.ndarray:
    """A map that needs no instrument."""
    if entry.says("uniform"):
        live = data.summed(data.pixels.areas) if data.dead.any() else data.bins.areas
        return live / data.bins.areas.mean()
    if entry.says("scrambled"):
        return scrambled_map(data.counts, data.bins, data.mask)
    kinds = {} if entry.options else kinds_in(entry.path)
    if "dataset" in kinds or "gadf background" in kinds:
        if data.band is None:
            raise ValueError(f"{entry.label} is a background in energy: add [band]")
        if "gadf background" in kinds:
            return data.summed(read_background(entry.path, data.pixels, data.band))
        if (background := read_dataset(entry.path, data.band).background) is None:
            raise ValueError(f"{entry.path} has no background")
        found: SkyMap = data.brought(background, "sum")
    else:
        found = data.read(entry, "sum")
    return data.summed(mean_counts(found.name, found, data.pixels))
