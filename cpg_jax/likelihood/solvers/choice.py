"""The one place where a solver is chosen."""

from collections.abc import Sequence

import jax.numpy as jnp

from ...types import Real
from . import layout as layouts
from .contours import Contours
from .evaluation import Evaluation
from .panel_series import by_panel_series
from .route import Route
from .series import Group, SolverInputs
from .solution import Solution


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
