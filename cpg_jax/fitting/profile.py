"""Profile likelihoods."""

from typing import Any

import numpy as np

from .. import _checks as checks
from .optimize import minimize, objective, prior_scales
from .result import Result


def profile_likelihood(result: Result, name: str, values: Any) -> np.ndarray:
    """The log-likelihood with one free parameter held at each of ``values``, the rest refitted.

    The others stay within their priors. One whose prior is not uniform, log-uniform or uniform
    in angle keeps that prior as a penalty, as a nuisance parameter would. The curve is not
    corrected for correlations between bins: divide its drop by the square of the parameter's
    inflation factor.
    """
    model = result._model
    index = model.parameters.index(checks.known_name("name", name, model.parameters))
    coordinate = model._density.coordinates[index]
    values = np.atleast_1d(checks.as_floats("values", values))
    held = coordinate.z(values)
    checks.refuse("values", values, ~np.isfinite(held), f"within {coordinate}", "entry")

    function, others = objective(model, in_z=False), np.arange(result._center.size) != index
    draws = (result.unadjusted or result)._z.reshape(-1, others.size)
    basis = np.diag(np.minimum(draws.std(axis=0), prior_scales(model)))[:, others]
    heights, previous = np.zeros(values.size), {True: result._center, False: result._center}
    for i in np.argsort(abs(held - result._center[index])):  # outward from the peak
        side = bool(held[i] > result._center[index])
        starts = [np.where(others, z, held[i]) for z in (previous[side], result._center)]
        previous[side], depth = min(
            (minimize(function, z, basis) for z in starts), key=lambda p: p[1]
        )
        heights[i] = -depth - float(coordinate.log_densities(held[i])[0])
    return heights
