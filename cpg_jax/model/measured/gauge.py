"""Fitting a chart to an image. These choices affect the speed of a fit, and never its answer."""

from collections.abc import Sequence

import numpy as np

from ...types import Values
from ..dataset import Dataset
from ..expected import mean_map
from ..modulation import Smooth
from .chart import Chart
from .sight import Gauge
from .survey import Survey
from .trees import Emitter, Leaf, Tree, emitters_in, leaves, splits

_BENDS_AWAY = 5.0  # a limit's softness is this many times smaller than its distance from the peak
_SOFTEST_AT_HAND = 0.3  # e-folds, for a limit that the peak is close to
_SOFTEST_FOR_FEW = 0.7  # e-folds, for N's lower limit: a field with no sources lies against it
_PLATEAU = 5.0  # the length to which a range that the data cannot tell apart is compressed
_MINOR = 0.35  # a share of the light, below which the posterior seldom reaches a share of one
_DETECTED = 3.0  # standard deviations
_FARTHEST = 500.0  # e-folds; more could overflow


def blank_gauge(chart: Chart, datasets: Sequence[Dataset]) -> Gauge:
    """A valid gauge that knows nothing of the counts, and so expects no cliff anywhere."""
    emitters = chart.roles.emitters
    totals = [datasets[e.dataset].means[e.name].sum(axis=1) for e in emitters]
    starts = {
        "thresholds": 1,
        "amounts": 1,
        "light_weights": 1,
        "reaches": 1e-100,
        "log_hidings": 500,
    }
    rows = {name: np.full(len(emitters), starts.get(name, 0), float) for name in Gauge._fields}
    n_coefficients = max((block.stop for block in chart.field_blocks.values()), default=0)
    return Gauge(**rows)._replace(
        softness=np.ones((chart.space.size, 2)),
        exposures=np.array([np.pad(row, (0, max(map(len, totals)) - len(row))) for row in totals]),
        offsets=np.zeros((len(emitters), len(chart.roles.pinned))),
        field_information=np.zeros(n_coefficients),
        field_axes=np.eye(n_coefficients),
    )


def gauge_at(chart: Chart, datasets: Sequence[Dataset], z: np.ndarray, informative: bool) -> Gauge:
    """The gauge for the images in ``datasets``, whose posterior peaks near ``z``.

    If they are not ``informative``, and the posterior is the prior, it expects nothing of them.
    """
    values = chart.space.at(z)
    lightings = chart.density.lightings(values, [dataset.arrays.maps for dataset in datasets])
    gauge = blank_gauge(chart, datasets)._replace(softness=_softness(chart, values))
    for d, (dataset, lighting) in enumerate(zip(datasets, lightings, strict=True)):
        survey = Survey(dataset, dataset.one_for_each_term(lighting), values)
        for emitter in (emitter for emitter in chart.roles.emitters if emitter.dataset == d):
            _set_peak(gauge, emitter, survey, values)
            if emitter.term.modulation:
                _set_field(gauge, emitter, chart, dataset, survey, values)
            if informative and emitter.scale:
                _set_floor(gauge, emitter, chart, survey)
        if informative:
            _set_errors(gauge, chart, d, survey, values)
    return gauge


def _softness(chart: Chart, values: Values) -> np.ndarray:
    """Limits bend as gently as they can without distorting the coordinates at the peak.

    An amount's upper limit bends late: unseen bright sources can take a total flux far above its
    peak, while the light that is seen must stay exact.
    """
    numbers = {emitter.number for emitter in chart.roles.emitters}
    softness = np.ones((chart.space.size, 2))
    for i, coordinate in enumerate(chart.space.entries):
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


def _set_peak(gauge: Gauge, emitter: Emitter, survey: Survey, values: Values) -> None:
    i, seen = emitter.row, survey.seen[emitter.name]
    gauge.thresholds[i] = seen.threshold / seen.eps
    gauge.amounts[i] = max(values.get(emitter.amount or "", 1.0), 1e-300)
    gauge.log_fluxes[i] = seen.log_flux
    gauge.log_totals[i] = np.log(emitter.term.norm(values) + 1e-300)


def _set_field(
    gauge: Gauge, emitter: Emitter, chart: Chart, dataset: Dataset, survey: Survey, values: Values
) -> None:
    term = emitter.term
    if not isinstance(term.modulation, Smooth):  # which keeps the template's counts
        plain = np.asarray(term.weights(values)) @ dataset.means[term.name].sum(axis=1)
        gauge.exposures[emitter.row] *= max(mean_map(dataset, term, values).sum() / plain, 1e-100)
        return
    seen, block = survey.seen[term.name], chart.field_blocks[term.modulation]
    pulls = dataset.supports[term.name].arrays[0] * (seen.light * seen.shape / survey.variance**0.5)
    information, gauge.field_axes[block, block] = np.linalg.eigh(pulls @ pulls.T)
    gauge.field_information[block] = information.clip(0)


def _set_floor(gauge: Gauge, emitter: Emitter, chart: Chart, survey: Survey) -> None:
    """Below the floor, sources would not be grainy enough to see if they gave all the light."""
    i = emitter.row
    smoothest = min(survey.grain_error(emitter.name, with_sources=False) / survey.light, 1.0)
    gauge.log_floors[i] = np.log(gauge.thresholds[i] * smoothest)
    gauge.log_hidings[i] = np.log(gauge.thresholds[i] / smoothest) - 1
    faintest, end = chart.roles.limits[emitter.scale or ""].ends
    if emitter.number:
        faintest = np.log(survey.light / gauge.exposures[i].max()) - end
    gauge.log_squeezes[i] = _log_squeeze(gauge.log_floors[i] - faintest)


def _log_squeeze(plateau: float) -> float:
    """For a plateau this many e-folds long. A prior that reaches zero has no such plateau."""
    return float(np.log(max(plateau / _PLATEAU, 1.0))) if np.isfinite(plateau) else 0.0


def _set_errors(gauge: Gauge, chart: Chart, dataset: int, survey: Survey, values: Values) -> None:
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

    known = slice(len(fitted), None)
    for tree in trees:
        # The tree's light falls as pinned norms rise, which matters only if there is enough of it.
        inside, light = [fitted.index(leaf) for leaf in leaves(tree)], _light(tree, survey)
        falls = -np.linalg.solve(covariance[known, known], covariance[known, inside].sum(axis=1))
        noise = covariance[np.ix_(inside, inside)].sum()
        places = np.ix_([e.row for e in emitters_in(tree)], [roles.pinned.index(e) for e in pinned])
        gauge.offsets[places] = falls * per_norm * light / (light**2 + _DETECTED**2 * noise)

        pools = {
            side: _light(s, survey) + 1.0 for s in splits(tree) for side in (s.first, s.second)
        }
        for leaf in leaves(tree):
            _set_leaf(gauge, leaf, chart, survey, errors[leaf], pools.get(leaf))
        if isinstance(tree, Leaf):  # at the peak's norms, the offsets must not move its warp
            rows = [emitter.row for emitter in tree.emitters]
            shifts = gauge.offsets[rows] @ [values[e.pinned or ""] for e in roles.pinned]
            gauge.reaches[rows] *= np.exp(-shifts.clip(-_FARTHEST, _FARTHEST))


def _light(tree: Tree, survey: Survey) -> float:
    return sum(survey.seen[emitter.name].light for emitter in emitters_in(tree))


def _set_leaf(
    gauge: Gauge, leaf: Leaf, chart: Chart, survey: Survey, error: float, pool: float | None
) -> None:
    """``error`` is on the leaf's light, and ``pool`` is the light of its split, if it is in one."""
    rows, light = [emitter.row for emitter in leaf.emitters], _light(leaf, survey) + 1e-100
    grains = np.array([survey.seen[emitter.name].grain for emitter in leaf.emitters])
    gauge.grain_weights[rows] = [1 / survey.grain_error(emitter.name) for emitter in leaf.emitters]
    gauge.light_weights[rows] = 1 / error
    sigmas = np.hypot(gauge.grain_weights[rows] @ grains, light / error)
    gauge.log_significances[rows] = np.log(sigmas / light)
    detected = sigmas**4 / (sigmas**4 + _DETECTED**4)

    # A leaf that is clearly seen has no cliff near it, so its warp is moved far away.
    gauge.reaches[rows] = (pool or 1.0) / (1 + sigmas**2)
    least = chart.roles.limits[leaf.emitters[0].amount or ""].ends[0]
    plateau = np.log(gauge.amounts[rows[0]] / sigmas) - least
    gauge.log_depths[rows] = (1 - detected) * _log_squeeze(plateau)
    if pool:
        gauge.tilts[rows] = detected / (1 + (light / pool / _MINOR) ** 8)
        gauge.headrooms[rows] = pool / (grains + 1e-9)
