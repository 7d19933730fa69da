"""ln P in each bin by series whose table comes from panels, where a population's own is slow."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...kernels import contour, panels
from ...kernels.trust import is_trusted
from .contour_plan import where_it_drops
from .layout import SHORTEST, Layout
from .series import Group, SolverInputs
from .solution import Accuracy, Solution

_LONGEST = 512  # series; longer ones have bins too improbable for an absolute error
_E_FOLDS = 40.0  # by which the last row's Poisson probability has fallen where the panels end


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
