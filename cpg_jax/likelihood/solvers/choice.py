"""The one place where a solver is chosen, and series whose table comes from panels."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...kernels import contour, panels
from ...kernels.trust import is_trusted
from ...types import Real
from . import layout as layouts
from .contour_plan import where_it_drops
from .contours import Contours
from .evaluation import Evaluation
from .layout import SHORTEST, Layout
from .route import Route
from .series import Group, SolverInputs
from .solution import Accuracy, Solution

_LONGEST = 512  # series; longer ones have bins too improbable for an absolute error
_E_FOLDS = 40.0  # by which the last row's Poisson probability has fallen where the panels end


def solve(
    inputs: SolverInputs,
    groups: Sequence[Group],
    contours: Contours | None,
    route: Route,
    cutoff: Real = -jnp.inf,
) -> Evaluation:
    """By the quickest solver that suits the counts, as the ``route`` says, and the populations.

    A solver returns None for populations that it cannot take. Series take any. Below a
    log-likelihood of ``cutoff``, outlying bins may be left approximate.
    """
    solution = None
    if not groups:
        solution = Solution([])
    elif inputs.mesh is not None:
        solution = Solution(inputs.on_devices(groups, route.layout))
    elif route.has_outliers:
        solution = _by_thinning(inputs, groups, route, cutoff)
    elif contours is not None:
        solution = contours.solve(inputs)
        if solution and (n := route.faint):
            solution = solution.after(inputs.by_series(groups[:n], route.layout[:n]))
    elif inputs.may_use_panels and route.n_bins > layouts.TINY:
        solution = by_panel_series(inputs, groups, route.layout)
    solution = solution or Solution([inputs.by_series(groups, route.layout)])
    return Evaluation(solution, inputs, groups, route)


def _by_thinning(
    inputs: SolverInputs, groups: Sequence[Group], route: Route, cutoff: Real
) -> Solution:
    """Series for the ordinary bins, and thinning for the few that are very bright."""
    layout, n = route.layout, len(groups) - route.outlying
    ordinary = inputs.by_series(groups[:n], layout[:n])
    left = jnp.where(inputs.valid, cutoff - ordinary.sum(), jnp.inf)
    return Solution([ordinary, inputs.outlying(groups[n:], layout[n:], left)])


def by_panel_series(
    inputs: SolverInputs, groups: Sequence[Group], layout: Layout
) -> Solution | None:
    """None if the populations' own tables are to be used."""
    size = max(layout[-1][1], SHORTEST)
    if size > _LONGEST or not any(population.has_slow_table for population in inputs.populations):
        return None
    n_panels = panels.panels_to(where_it_drops(size, _E_FOLDS))
    if (found := inputs.on_panels((n_panels,))) is None:
        return None
    table = panels.poisson_rows(size, n_panels) @ found.rows
    log_prob = inputs.by_series(groups, layout, (table, jnp.zeros(size)))

    value, counts = lax.stop_gradient((log_prob, Group.joined(groups).counts))
    error = contour.QUADRATURE * contour.poisson_peak(counts) * jnp.exp(-value)
    trusted = found.resolved & is_trusted(value, error)
    return Solution([log_prob], Accuracy(trusted, log_prob, jnp.where(trusted, error, np.inf)))
