"""Patches of an image, wider than its PSF, in which only the background can leave residuals."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..inference.target import Patches
from ..sky.bins import Bins
from ..types import Values
from .dataset import Dataset

_SMALLEST = 4  # patch, across: in bins, or in diameters that hold 68% of the PSF if those are wider
_STEP = 1e-3  # in z, for the derivatives of the mean counts


def patches_of(
    dataset: Dataset, rate: Callable[[np.ndarray], np.ndarray], z: np.ndarray, values: Values
) -> Patches | None:
    """For a fit at z, where the parameters have these ``values``; None if there is no room.

    ``rate`` gives the Poisson terms' mean counts at any z.
    """
    if not (sizes := _sizes(dataset)):
        return None
    slopes = np.array([rate(z + step) for step in _STEP * np.eye(z.size)]) - rate(z)
    rows = np.vstack([slopes, *(dataset.means[term.name] for term in dataset.terms if term.form)])
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    light = {t.name: dataset.poisson_mean(t, values).sum() for t in dataset.terms if not t.form}
    return Patches(
        {size: _members(dataset.known_bins, dataset.used, size) for size in sizes},
        rows[lengths[:, 0] > 0] / lengths[lengths[:, 0] > 0],
        max(light, key=light.__getitem__, default=None),
    )


def _sizes(dataset: Dataset) -> list[float]:
    """Of the patches, in degrees: from the smallest, doubling up to half of the image."""
    if dataset.bins is None:
        return []
    areas = dataset.bins.areas.ravel()[dataset.used]
    widths = (2 * instrument.psf.containment(0.68) for instrument in dataset.instruments)
    sizes = _SMALLEST * max([np.sqrt(np.median(areas)), *widths]) * 2.0 ** np.arange(12)
    return sizes[sizes <= np.sqrt(areas.sum()) / 2 * (1 + 1e-9)].tolist()


def _members(bins: Bins, used: np.ndarray, size: float) -> sparse.csr_array:
    """One where the bin of the row is in the patch of the column. Patches are squares or cubes."""
    points = bins.center_points[:, used]
    if bins.frame != "flat":  # along the region's own axes, so that a small one is cut in squares
        points = np.degrees(np.linalg.eigh(points @ points.T)[1].T @ points)
    steps = np.floor((points - points.min(axis=1, keepdims=True)) / size + 1e-6)
    patch = np.unique(steps, axis=1, return_inverse=True)[1].ravel()
    return sparse.csr_array((np.ones(used.size, np.float32), (np.arange(used.size), patch)))
