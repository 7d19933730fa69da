"""Fitting a chart to an image. These choices affect the speed of a fit, and never its answer."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..dataset import Dataset
from .chart import Chart
from .sight import Gauge
from .survey import Survey
from .trees import Emitter, Leaf, Tree, emitters_in, leaves, splits

_BENDS_AWAY = 5.0  # a limit's softness is this many times smaller than its distance from the peak
_SOFTEST_AT_HAND = 0.3  # e-folds, for a limit that the peak is close to
_SOFTEST_FOR_FEW = 0.7  # e-folds, for N's lower limit: a field with no sources lies against it
_PLATEAU = 5.0  # the length to which the fluxes that look like diffuse emission are compressed
_MINOR = 0.35  # a share of the light, below which the posterior seldom reaches a share of one
_DETECTED = 3.0  # standard deviations


def blank_gauge(chart: Chart, datasets: Sequence[Dataset]) -> Gauge:
    """A valid gauge that knows nothing of the counts."""
    emitters = chart.roles.emitters
    totals = [datasets[e.dataset].means[e.name].sum(axis=1) for e in emitters]
    ones = {name: np.ones(len(emitters)) for name in Gauge._fields}
    return Gauge(**ones)._replace(
        softness=np.ones((len(chart.density.coordinates), 2)),
        exposures=np.array([np.pad(row, (0, max(map(len, totals)) - len(row))) for row in totals]),
        offsets=np.zeros((len(emitters), len(chart.roles.pinned))),
    )


def gauge_at(chart: Chart, datasets: Sequence[Dataset], z: np.ndarray) -> Gauge:
    """The gauge for the images in ``datasets``, whose posterior peaks near ``z``."""
    values = {name: float(value) for name, value in chart.density.physical(z).items()}
    pieces = chart.density.pieces(values, [dataset.arrays.maps for dataset in datasets])
    gauge = blank_gauge(chart, datasets)._replace(softness=_softness(chart, values))
    for d, (dataset, (populations, _)) in enumerate(zip(datasets, pieces, strict=True)):
        survey = Survey(dataset, populations, values)
        for i, emitter in enumerate(chart.roles.emitters):
            if emitter.dataset == d:
                _set_fluxes(gauge, i, chart, survey, values)
        _set_errors(gauge, chart, d, survey)
    return gauge


def _softness(chart: Chart, values: Mapping[str, Any]) -> np.ndarray:
    """Limits bend as gently as they can without distorting the coordinates at the peak.

    An amount's upper limit bends late: unseen bright sources can take a total flux far above its
    peak, while the light that is seen must stay exact.
    """
    numbers = {emitter.number for emitter in chart.roles.emitters}
    softness = np.ones((len(chart.density.coordinates), 2))
    for i, coordinate in enumerate(chart.density.coordinates):
        if limits := chart.roles.limits.get(coordinate.name):
            ends = np.array(limits.ends)
            with np.errstate(invalid="ignore"):
                distances = abs(ends - float(limits.logarithm(values[coordinate.name])))
            least = min(_SOFTEST_AT_HAND, (ends[1] - ends[0]) / 6)
            softness[i] = np.maximum(np.nan_to_num(distances / _BENDS_AWAY, posinf=0), least)
            if coordinate.name in chart.roles.flux_trees:
                softness[i, 1] = least
            if coordinate.name in numbers:
                softness[i, 0] = min(softness[i, 0], _SOFTEST_FOR_FEW)
    return softness


def _set_fluxes(
    gauge: Gauge, i: int, chart: Chart, survey: Survey, values: Mapping[str, Any]
) -> None:
    """The entries that emitter i has by itself."""
    emitter = chart.roles.emitters[i]
    seen = survey.seen[emitter.name]
    gauge.thresholds[i] = seen.threshold / seen.eps
    gauge.amounts[i] = max(values.get(emitter.amount or "", 1.0), 1e-300)
    gauge.log_fluxes[i] = seen.log_flux
    gauge.log_totals[i] = np.log(emitter.term.norm(values) + 1e-300)
    gauge.grain_weights[i] = 1 / survey.grain_error(emitter.name)
    if emitter.scale:
        # Below the floor, sources would not be grainy enough to see if they gave all the light.
        smoothest = min(survey.grain_error(emitter.name, with_sources=False) / survey.light, 1.0)
        gauge.log_floors[i] = np.log(gauge.thresholds[i] * smoothest)
        gauge.log_hidings[i] = np.log(gauge.thresholds[i] / smoothest) - 1
        start, end = chart.roles.limits[emitter.scale].ends
        if emitter.number:
            start = np.log(survey.light / gauge.exposures[i].max()) - end
        plateau = gauge.log_floors[i] - start if np.isfinite(start) else 0.0
        gauge.log_squeezes[i] = np.log(max(plateau / _PLATEAU, 1.0))


def _set_errors(gauge: Gauge, chart: Chart, dataset: int, survey: Survey) -> None:
    """The entries that follow from how well one image tells its components apart."""
    roles = chart.roles
    trees = [
        tree
        for tree in roles.light_trees.values()
        if all(emitter.dataset == dataset for emitter in emitters_in(tree))
    ]
    pinned = [emitter for emitter in roles.pinned if emitter.dataset == dataset]
    fitted = [leaf for tree in trees for leaf in leaves(tree)]
    per_norm = np.array([gauge.exposures[e.row].max() for e in pinned])
    widths = [survey.light] * len(fitted) + list(per_norm * [roles.spread(e) for e in pinned])
    groups = [[e.name for e in leaf.emitters] for leaf in fitted] + [[e.name] for e in pinned]
    covariance = survey.light_covariance(groups, np.array(widths))
    errors = dict(zip(fitted, np.sqrt(np.diag(covariance)), strict=False))

    def rows(emitters: Sequence[Emitter]) -> list[int]:
        return [emitter.row for emitter in emitters]

    def light(tree: Tree) -> float:
        return sum(survey.seen[emitter.name].light for emitter in emitters_in(tree))

    def significance(leaf: Leaf) -> float:
        grains = [survey.seen[emitter.name].grain for emitter in leaf.emitters]
        return np.hypot(gauge.grain_weights[rows(leaf.emitters)] @ grains, light(leaf) / errors[leaf])

    known = slice(len(fitted), None)
    for tree in trees:
        # The tree's light falls as pinned norms rise, which matters only if there is enough of it.
        inside = [fitted.index(leaf) for leaf in leaves(tree)]
        falls = -np.linalg.solve(covariance[known, known], covariance[known, inside].sum(axis=1))
        noise = covariance[np.ix_(inside, inside)].sum()
        offsets = falls * per_norm * light(tree) / (light(tree) ** 2 + _DETECTED**2 * noise)
        columns = [roles.pinned.index(emitter) for emitter in pinned]
        gauge.offsets[np.ix_(rows(emitters_in(tree)), columns)] = offsets

        pools = {side: light(s) + 1.0 for s in splits(tree) for side in (s.first, s.second)}
        for leaf in leaves(tree):
            members, sigmas = rows(leaf.emitters), significance(leaf)
            gauge.light_weights[members] = 1 / errors[leaf]
            # A leaf that is clearly seen has no cliff near it, so its warp is moved far away.
            gauge.reaches[members] = pools.get(leaf, 1.0) / (1 + sigmas**2)
            detected = sigmas**4 / (sigmas**4 + _DETECTED**4)
            minor = 1 / (1 + (light(leaf) / pools.get(leaf, np.inf) / _MINOR) ** 8)
            gauge.tilts[members] = detected * minor
            gauge.log_significances[members] = np.log(sigmas + 1e-300) - np.log(light(leaf) + 1e-300)
            grains = np.array([survey.seen[emitter.name].grain for emitter in leaf.emitters])
            gauge.headrooms[members] = pools.get(leaf, survey.light) / (grains + 1e-9)
