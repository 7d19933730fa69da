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
from scipy import linalg

from ... import guards
from ...inference.parallel import Images, simulate_images
from ...inference.streams import Stream
from ...inference.target import Patches
from ...types import Record
from ..results.result import Result

KEY, LEVEL = "background_test", 0.01
FEWEST_SKIES = 99  # that can give a p-value of that
_SPARE = 3  # patches, beyond the number of ways in which the fit can move them
_CLIP = 0.9  # the quantile of a bin's simulated counts, one count past which they are clipped


class Residuals(NamedTuple):
    """The patches of one size, in one image. The observed image is the first of the skies."""

    patches: Patches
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
    target, z, seed = result.require_model().posterior, result.center, result.info["seed"]
    images = range(len(target.observed)) if target.has_simulator else []
    if not (patched := {i: patches for i in images if (patches := target.patches(i, z))}):
        return None
    if (lacking := FEWEST_SKIES - len(skies)) > 0:
        at_fit = np.tile(z, (lacking, 1))
        skies = [*skies, *simulate_images(target, at_fit, seed, progress, Stream.MORE_SKIES)]
    found: list[Residuals] = []
    for i, patches in patched.items():
        counts = [np.atleast_2d(sky[i]).sum(axis=0) for sky in (target.observed, *skies)]
        found += _residuals(patches, np.array(counts, np.float32))
    if not found:
        return None
    roots = np.cbrt([own.scatter for own in found])  # which makes a χ² nearly normal
    sigmas = (roots - roots.mean(axis=1, keepdims=True)) / roots.std(axis=1, keepdims=True)
    worst, highest = found[sigmas[:, 0].argmax()], sigmas.max(axis=0)
    return {
        "p_value": float(np.mean(highest >= highest[0])),
        "scale_deg": worst.size,
        "excess": float(np.sqrt(worst.scatter[0] / worst.scatter[1:].mean())),
        "smallest_deg": min(worst.patches.members),
        "component": worst.patches.brightest,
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
    text += " Check the templates and the exposure, mask any extended source, or"
    if test["component"] is None:
        return f"{text} add a Poisson component."
    return (
        f"{text} give {test['component']} a smooth field, or a finer one: "
        f'field = {{ kind = "gaussian", scale = "{scale} deg", amplitude = {{ log_uniform = '
        f"[0.01, 1] }} }} in a config, or field=cpg.GaussianField({scale}, "
        "cpg.log_uniform(0.01, 1)) in Python."
    )


def _residuals(patches: Patches, counts: np.ndarray) -> Iterator[Residuals]:
    counts = np.minimum(counts, np.quantile(counts, _CLIP, axis=0) + 1)
    spread = counts.std(axis=0)
    weights = np.divide(1, spread, np.zeros_like(spread), where=spread > 0)
    residuals = (counts - counts.mean(axis=0)) * weights
    by_bin = np.mean(residuals**2, axis=1)
    for size, members in patches.members.items():
        sums, lengths = residuals @ members, np.sqrt((spread > 0) @ members).clip(1)
        moved = linalg.orth((patches.ways * weights @ members / lengths).T, 1e-6)
        if moved.shape[0] >= moved.shape[1] + _SPARE and by_bin.all():
            left = sums / lengths - (sums / lengths @ moved) @ moved.T
            yield Residuals(patches, size, np.mean(left**2, axis=1) / by_bin)
