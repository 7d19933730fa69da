"""Averages over bins, and the backgrounds that involve no PSF."""

from collections.abc import Callable

import numpy as np

from .. import guards
from ..energy.bands import stacked
from ..instrument.banded import AnyInstrument
from ..instrument.instrument import Instrument
from ..instrument.psf import DeltaPSF
from ..sky.bins import Bins, lattice
from ..sky.frames import convert
from ..sky.maps import adopted
from ..sky.masks import used_bins
from ..sky.template import Template
from ..types import Numbers
from .sources import source_batches

# Points in all, for about a second's work; and in a pixel.
_POINTS, _FEWEST_EACH, _MOST_EACH = 5e5, 8, 4000
_CHUNK = 2**18  # points at a time, to bound the memory
_EACH = 1000  # counts in a band of declination, whose mean is then known to 3%


def bin_average(
    function: Callable[[np.ndarray], np.ndarray | float],
    bins: Bins,
    used: np.ndarray,
    accuracy: float = 1.0,
) -> np.ndarray:
    """The mean of ``function(points)`` over each used bin, flat; zero in the others."""
    pixels, owner = bins.as_pixels
    members = np.flatnonzero((owner >= 0) & used[owner])
    u, v = lattice(accuracy * np.clip(_POINTS / members.size, _FEWEST_EACH, _MOST_EACH))
    areas, total = pixels.areas.reshape(-1), np.zeros(bins.n_bins)
    for part in np.array_split(members, members.size * u.size // _CHUNK + 1):
        points = pixels.place(part[:, None], u, v)
        values = np.nan_to_num(function(points) * np.ones(points.shape[1:]))
        np.add.at(total, owner[part], values.mean(axis=1) * areas[part])
    return total / np.maximum(bins.areas.reshape(-1), 1e-300)


def template_share(template: Template, bins: Bins, used: np.ndarray) -> np.ndarray:
    """T_B: the template's integral over each used bin, flat."""
    if not bins.difference(template.bins):
        return template.mass * used
    share = np.zeros(bins.n_bins + 1)
    for batch in source_batches(template, [DeltaPSF()], bins, used, 1, 0.5):
        points, weights, _ = batch.nodes()
        np.add.at(share, bins.locate_points(points), weights)
    return share[:-1] * used


def background_map(instrument: AnyInstrument, bins: Bins) -> np.ndarray:
    """Counts per bin from a detector background of one count per second in each pointing.

    The background bypasses the optics: it is uniform over the field of view (or over the bins,
    if there is none) and follows the exposure time, but not the area, vignetting or PSF. A
    ``BandedInstrument`` gives a map for each band, each with an equal share of that count.

    Args:
        instrument: an ``Instrument``, or a ``BandedInstrument``.
        bins: the image's bins, such as a map's ``bins``.

    Returns:
        Mean counts in the shape of the bins, with a first axis for any bands.
    """
    maps = [_background(one, bins) for one in instrument.instruments]
    return stacked(maps, instrument.bands) / len(maps)


def _background(instrument: Instrument, bins: Bins) -> np.ndarray:
    if instrument.exposure_field.unit != "s":
        raise ValueError("a detector background needs the exposure in seconds, without the area")
    views = instrument.views(bins)

    def exposure(points: np.ndarray) -> np.ndarray | float:
        return sum(view.time(points) * (view.outside(*view.detector(points)) < 0) for view in views)

    area = bins.areas.sum() if instrument.field_of_view is None else instrument.field_of_view**2
    return (
        bin_average(exposure, bins, used_bins(bins, None)).reshape(bins.shape) * bins.areas / area
    )


def scrambled_map(counts: Numbers, bins: Bins, mask: Numbers | None = None) -> np.ndarray:
    """Mean counts per bin if the events' right ascensions were random.

    It is the atmospheric background of a telescope at a pole. The counts of the unmasked bins are
    averaged in bands of declination that hold about 1,000 each, and interpolated between those.

    Args:
        counts: the image, in the shape of the bins.
        bins: the image's bins, such as a map's ``bins``.
        mask: true for the bins to leave out, in their shape.

    Returns:
        Mean counts in the same shape.
    """
    used = used_bins(bins, mask) & (bins.areas.ravel() > 0)
    counts = adopted(counts)
    bins.require_same("counts", counts)
    values = guards.non_negative(
        "counts", bins.shaped("counts", np.asarray(counts, float)).ravel()[used]
    )
    if not values.any():
        raise ValueError("there are no counts to scramble")
    height = np.sin(np.radians(convert(*bins.centers, bins.frame, "equatorial")[1])).ravel()
    _, ring = np.unique(height[used].round(10), return_inverse=True)  # a ring is never split
    in_rings, n_bands = np.bincount(ring, values), max(values.sum() // _EACH, 1)
    below = (np.cumsum(in_rings) - in_rings / 2) / values.sum()
    band = np.unique(np.minimum(below * n_bands // 1, n_bands - 1), return_inverse=True)[1][ring]
    areas = bins.areas.ravel()[used]
    middles, density = (
        np.bincount(band, a) / np.bincount(band, areas) for a in (height[used] * areas, values)
    )
    mean = np.nan_to_num(np.interp(height, middles, density)) * bins.areas.ravel()
    return (mean * values.sum() / mean[used].sum()).reshape(bins.shape)
