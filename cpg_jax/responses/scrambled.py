"""A background from the counts themselves, as neutrino telescopes take theirs."""

import numpy as np

from .. import guards
from ..sky.bins import Bins
from ..sky.frames import convert
from ..sky.maps import adopted
from ..sky.masks import used_bins
from ..types import Numbers

_EACH = 1000  # counts in a band of declination, whose mean is then known to 3%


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
