"""The bins that a mask keeps, and masks about sources."""

import numpy as np
from scipy.spatial import KDTree

from .. import guards
from ..types import Numbers
from .bins import ON_EDGE, Bins
from .maps import adopted_mask, require_plain_sense


def used_bins(bins: Bins, mask: Numbers | None) -> np.ndarray:
    """True for each bin that ``mask`` keeps, flat."""
    if not isinstance(bins, Bins):
        raise TypeError(f"bins must be flat, WCS, HEALPix or label bins, not {bins!r}")
    if mask is None:
        return np.ones(bins.n_bins, bool)
    mask = adopted_mask(mask)
    bins.require_same("mask", mask)
    require_plain_sense(mask)
    used = ~bins.shaped("mask", guards.as_mask("mask", mask)).reshape(-1)
    if not used.any():
        raise ValueError("mask excludes every bin (true or 1 means excluded)")
    return used


def near_sources(bins: Bins, x: np.ndarray, y: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """True for each bin that holds a source, or is centred within its ``radius`` in degrees."""
    near = np.zeros(bins.n_bins, bool)
    on_sky = np.flatnonzero(np.isfinite(bins.center_points[0]))
    reach = radius + ON_EDGE
    chord = reach if bins.frame == "flat" else 2 * np.sin(np.radians(np.minimum(reach, 180)) / 2)
    tree = KDTree(bins.center_points[:, on_sky].T, balanced_tree=False, compact_nodes=False)
    for members in tree.query_ball_point(bins.space.embed(x, y).T, chord):
        near[on_sky[members]] = True
    own = bins.locate(x, y)
    near[own[own >= 0]] = True
    return near.reshape(bins.shape)


def touched_bins(marked: np.ndarray, bins: Bins) -> np.ndarray:
    """True for each bin that holds any of some ``marked`` pixels of its own, flat."""
    return np.bincount(bins.as_pixels[1] + 1, marked.ravel(), bins.n_bins + 1)[1:] > 0
