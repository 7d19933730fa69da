"""Whether a fit leaves residuals on scales wider than the PSF, where only the background can.

Each bin's counts are clipped, so that no source dominates, and standardised by the fit's own
simulated skies. They are summed in patches of several sizes. What the fit could have absorbed is
projected out, of the image and of the skies alike, and the patches' scatter is divided by that of
single bins. The p-value is the image's rank among the skies, at the worst of the sizes.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ... import guards
from ...inference.parallel import Images, simulate_images
from ...inference.streams import Stream
from ...model.dataset import Dataset
from ...model.posterior import Posterior
from ...sky.bins import Bins
from ...types import Record
from ..results.result import Result

KEY, LEVEL = "background_test", 0.01
FEWEST_SKIES = 99  # that can give a p-value of that
_SMALLEST = 4  # patch, across: in bins, or in diameters that hold 68% of the PSF if those are wider
_SPARE = 3  # patches, beyond the number of ways in which the fit can move them
_CLIP = 0.9  # the quantile of a bin's simulated counts, one count past which they are clipped
_STEP = 1e-3  # in z, for the derivatives of the mean counts


class Residuals(NamedTuple):
    """The patches of one size, in one data set. The observed image is the first of the skies."""

    dataset: int
    size: float  # in degrees
    scatter: np.ndarray  # for each sky


def with_background_test(result: Result, progress: bool, skies: Images = ()) -> Result:
    """The result, with the test in its ``info``, and first among its warnings if that fails."""
    if KEY in result.info or (test := tested_background(result, progress, skies)) is None:
        return result
    warnings = [complaint(test)] * has_failed(test)
    for message in warnings:
        guards.warn(message)
    return replace(result, info=result.info | {KEY: test}, warnings=warnings + result.warnings)


def tested_background(result: Result, progress: bool, skies: Images = ()) -> Record | None:
    """The test, as plain values; or None if there is no simulator, or no room for patches.

    Any ``skies`` were simulated at the result's ``center`` already.
    """
    if KEY in result.info:
        return result.info[KEY]
    posterior, z, seed = result.require_model().posterior, result.center, result.info["seed"]
    if not posterior.has_simulator or not any(map(_sizes, posterior.datasets)):
        return None
    if (lacking := FEWEST_SKIES - len(skies)) > 0:
        at_fit = np.tile(z, (lacking, 1))
        skies = [*skies, *simulate_images(posterior, at_fit, seed, progress, Stream.MORE_SKIES)]
    found = []
    for i, dataset in enumerate(posterior.datasets):
        counts = [np.atleast_2d(sky[i]).sum(axis=0) for sky in (posterior.observed, *skies)]
        each = _scatters(dataset, np.array(counts, np.float32), _ways_to_move(posterior, i, z))
        found += [Residuals(i, *pair) for pair in each]
    if not found:
        return None
    roots = np.cbrt([own.scatter for own in found])  # which makes a χ² nearly normal
    sigmas = (roots - roots.mean(axis=1, keepdims=True)) / roots.std(axis=1, keepdims=True)
    worst, highest = found[sigmas[:, 0].argmax()], sigmas.max(axis=0)
    component = _brightest_poisson(posterior, worst.dataset, z)
    return {
        "p_value": float(np.mean(highest >= highest[0])),
        "scale_deg": worst.size,
        "excess": float(np.sqrt(worst.scatter[0] / worst.scatter[1:].mean())),
        "smallest_deg": _sizes(posterior.datasets[worst.dataset])[0],
        "component": component,
    }


def has_failed(test: Record | None) -> bool:
    return test is not None and test["p_value"] <= LEVEL


def complaint(test: Record) -> str:
    """What a failed test found, and the lines that give the background more freedom."""
    scale = f"{max(test['scale_deg'] / 2, test['smallest_deg']):.2g}"
    text = (
        "The background does not fit: in patches of {scale_deg:.2g} deg the residuals are "
        "{excess:.2f} times those of simulated skies (p = {p_value:.2g}). Its errors can pass for "
        "sources, so no detection is claimed.".format(**test)
    )
    if test["component"] is None:
        return f"{text} Check the templates and the exposure, or add a Poisson component."
    return (
        f"{text} Check the templates and the exposure, or give {test['component']} a smooth field: "
        f'field = {{ kind = "gaussian", scale = "{scale} deg", amplitude = {{ log_uniform = '
        f"[0.01, 1] }} }} in a config, or field=cpg.GaussianField({scale}, "
        "cpg.log_uniform(0.01, 1)) in Python."
    )


def _sizes(dataset: Dataset) -> list[float]:
    """Of the patches, in degrees: from the smallest, doubling up to half of the image."""
    if dataset.bins is None:
        return []
    areas = dataset.bins.areas.ravel()[dataset.used]
    widths = (2 * instrument.psf.containment(0.68) for instrument in dataset.instruments)
    sizes = _SMALLEST * max([np.sqrt(np.median(areas)), *widths]) * 2.0 ** np.arange(12)
    return sizes[sizes <= np.sqrt(areas.sum()) / 2 * (1 + 1e-9)].tolist()


def _ways_to_move(posterior: Posterior, i: int, z: np.ndarray) -> np.ndarray:
    """Rows that span the changes in the mean counts that the parameters can make."""
    dataset = posterior.datasets[i]

    def rate(point: np.ndarray) -> np.ndarray:
        return np.atleast_2d(posterior.emissions(posterior.space.at(point))[i].rate).sum(axis=0)

    slopes = np.array([rate(z + step) for step in _STEP * np.eye(z.size)]) - rate(z)
    rows = np.vstack([slopes, *(dataset.means[term.name] for term in dataset.terms if term.form)])
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows[lengths[:, 0] > 0] / lengths[lengths[:, 0] > 0]


def _patches(bins: Bins, used: np.ndarray, size: float) -> sparse.csr_array:
    """One where the bin of the row is in the patch of the column. Patches are squares or cubes."""
    points = bins.center_points[:, used]
    if bins.frame != "flat":  # along the region's own axes, so that a small one is cut in squares
        points = np.degrees(np.linalg.eigh(points @ points.T)[1].T @ points)
    steps = np.floor((points - points.min(axis=1, keepdims=True)) / size + 1e-6)
    patch = np.unique(steps, axis=1, return_inverse=True)[1].ravel()
    return sparse.csr_array((np.ones(used.size, np.float32), (np.arange(used.size), patch)))


def _scatters(
    dataset: Dataset, counts: np.ndarray, ways: np.ndarray
) -> Iterator[tuple[float, np.ndarray]]:
    """For each size of patch, the scatter of each sky."""
    counts = np.minimum(counts, np.quantile(counts, _CLIP, axis=0) + 1)
    spread = counts.std(axis=0)
    weights = np.divide(1, spread, np.zeros_like(spread), where=spread > 0)
    residuals = (counts - counts.mean(axis=0)) * weights
    by_bin = np.mean(residuals**2, axis=1)
    for size in _sizes(dataset):
        patches = _patches(dataset.known_bins, dataset.used, size)
        sums = residuals @ patches
        lengths = np.sqrt((spread > 0) @ patches).clip(1)
        moved = linalg.orth((ways * weights @ patches / lengths).T, 1e-6)
        if moved.shape[0] >= moved.shape[1] + _SPARE and by_bin.all():
            left = sums / lengths - (sums / lengths @ moved) @ moved.T
            yield size, np.mean(left**2, axis=1) / by_bin


def _brightest_poisson(posterior: Posterior, i: int, z: np.ndarray) -> str | None:
    dataset, values = posterior.datasets[i], posterior.space.at(z)
    light = {t.name: dataset.poisson_mean(t, values).sum() for t in dataset.terms if not t.form}
    return max(light, key=light.__getitem__, default=None)
