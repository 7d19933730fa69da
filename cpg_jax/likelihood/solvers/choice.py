"""The one place where a solver is chosen."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from ...types import Floats
from . import layout as layouts
from .contours import Contours
from .panel_series import by_panel_series
from .route import Route
from .series import Group, SolverInputs
from .solution import Solution


def solve(
    inputs: SolverInputs,
    groups: Sequence[Group],
    contours: Contours | None,
    route: Route,
    cutoff: Floats,
) -> Solution:
    """By the quickest solver that suits the counts, as the ``route`` says, and the populations.

    A solver returns None for populations that it cannot take. Series take any.

    Args:
        cutoff: a log-likelihood below which outlying bins may be left approximate.
    """
    if not groups:
        return Solution([])
    if route.has_outliers:
        return _by_thinning(inputs, groups, route, cutoff)
    if contours is not None:
        solution = contours.solve(inputs)
    elif inputs.may_use_panels and route.n_bins > layouts.TINY:
        solution = by_panel_series(inputs, groups, route.layout)
    else:
        solution = None
    return solution or Solution(inputs.in_full(groups, route.layout))


def _by_thinning(
    inputs: SolverInputs, groups: Sequence[Group], route: Route, cutoff: Floats
) -> Solution:
    """Series for the ordinary bins, and thinning for the few that are very bright."""
    layout, n = route.layout, len(groups) - route.outlying
    parts: list[Array] = inputs.in_full(groups[:n], layout[:n])
    left = jnp.where(inputs.valid, cutoff - sum(part.sum() for part in parts), jnp.inf)
    return Solution([*parts, inputs.outlying(groups[n:], layout[n:], left)])
