"""The image and the instrument that a config describes, in one band or in several."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ..energy.bands import Bands, labels, stacked
from ..guards import warn
from ..instrument.banded import AnyInstrument, BandedInstrument
from ..instrument.instrument import Instrument
from ..sky.maps import SkyMap
from .binning import Binning, chosen_binning, half_light_radius
from .counts import read_images
from .data import Data, read_data
from .instrument import read_instrument
from .schema.root import ConfigFile
from .source import Source


class Slice(NamedTuple):
    """One band: the config as it stands for it, its image and its instrument."""

    root: ConfigFile
    data: Data
    instrument: Instrument


class Sky(NamedTuple):
    """``data`` is the sum of the ``slices``, of which there is one if there are no ``bands``."""

    data: Data
    instrument: AnyInstrument
    slices: list[Slice]
    bands: Bands | None

    def stacked(self, maps: list[np.ndarray]) -> np.ndarray:
        """A map for each slice, as a model takes them."""
        return stacked(maps, self.bands)

    @property
    def counts(self) -> np.ndarray:
        return self.stacked([part.data.counts for part in self.slices])

    def without(self, pixels: np.ndarray) -> "Sky":
        """The same sky with these pixels masked too."""
        return _joined(
            [part._replace(data=part.data.without(pixels)) for part in self.slices], self.bands
        )

    def on_pixels(self, counts: np.ndarray) -> np.ndarray:
        """The counts of every band, each through ``Data.on_pixels``."""
        planes = zip(self.slices, counts if self.bands else [counts], strict=True)
        return self.stacked([part.data.on_pixels(plane) for part, plane in planes])


@contextmanager
def in_band(bands: Bands | None, e: int) -> Iterator[None]:
    """Name the band in any error."""
    try:
        yield
    except ValueError as error:
        if bands is None:
            raise
        raise ValueError(f"in band {e + 1} ({labels(bands.ends)[e]}): {error}") from None


def _refuse_if_meant_by_band(part: Slice, n_bands: int) -> None:
    given, total = part.root.instrument.exposure, part.instrument.exposure_field.source
    is_plain_map = isinstance(total, SkyMap) and total.averaged is None
    if is_plain_map and isinstance(given, list) and len(given) == n_bands > 1:
        raise ValueError(
            f"instrument.exposure lists {n_bands} maps, and there are as many bands. If there is "
            "one for each, write exposure.by_band. To add them up, give by_band that list for each"
        )


def read_sky(
    source: Source, bands: Bands | None, counts_needed: bool, whole_bins: bool, may_overlap: bool
) -> Sky:
    """``whole_bins`` masks every bin that has a masked pixel, for templates that have no holes."""
    roots = (bands and source.by_band) or [source.tables] * len(bands or [None])
    if bands and len(roots) != len(bands):
        raise ValueError(f"band.edges makes {len(bands)} bands, and by_band has {len(roots)} items")
    images = read_images(roots, bands, counts_needed)
    counts = np.sum([image.counts.values for image in images], axis=0)

    @cache
    def sliced(binning: Binning) -> list[Slice]:
        slices: list[Slice] = []
        for e, (root, image) in enumerate(zip(roots, images, strict=True)):
            with in_band(bands, e):
                data = read_data(root.data, image, whole_bins, binning)
                data = replace(data, place=(e, len(bands))) if bands else data
                data = data.sharing_files_with(slices[0].data) if slices else data
                instrument = read_instrument(root, data)
                slices.append(Slice(root, data.seen_by(instrument), instrument))
        return slices

    def psf_radius() -> float:
        on_pixels = sliced(Binning())
        radii = [half_light_radius(one, data.pixels, data.pixel_mask) for _, data, one in on_pixels]
        return float(np.median(radii))

    pixels = images[0].counts.known_bins
    slices = sliced(chosen_binning(source.tables, pixels, counts, may_overlap, psf_radius))
    if bands and not source.has_exposure_by_band:
        _refuse_if_meant_by_band(slices[0], len(bands))
    return _joined(slices, bands)


def _joined(slices: list[Slice], bands: Bands | None) -> Sky:
    """Each instrument gets its image's holes, and every band has the same bins masked."""
    slices = [part._replace(instrument=part.data.with_holes(part.instrument)) for part in slices]
    if bands is None:
        return Sky(slices[0].data, slices[0].instrument, slices, None)
    mask = np.any([part.data.mask for part in slices], axis=0)
    if mask.all():
        raise ValueError("every bin is masked in one band or another")
    if lost := sum(part.data.counts[mask & ~part.data.mask].sum() for part in slices):
        warn(f"{lost:,.0f} counts are left out, as their bins are masked in another band.")
    slices = [part._replace(data=replace(part.data, mask=mask)) for part in slices]
    first = slices[0].data
    whole = replace(
        first,
        image=first.image.with_values(np.sum([part.data.image.values for part in slices], axis=0)),
        dead=np.all([part.data.dead for part in slices], axis=0),
        holes=np.all([part.data.holes for part in slices], axis=0),
        band=bands.whole,
        place=None,
    )
    banded = BandedInstrument(bands, [part.instrument for part in slices])
    return Sky(whole, banded, slices, bands)
