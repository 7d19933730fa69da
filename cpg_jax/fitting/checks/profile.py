"""Profile likelihoods."""

import numpy as np

from ... import guards
from ...inference.optimize import minimize, objective
from ...types import Numbers
from ..results.result import Result


def profile_likelihood(result: Result, name: str, values: Numbers) -> np.ndarray:
    """The log-likelihood with one free parameter held at each of ``values``, the rest refitted.

    The others stay within their priors. One whose prior is not uniform, log-uniform or uniform
    in angle keeps that prior as a penalty, as a nuisance parameter would. For a calibrated result,
    the drop from the peak is divided by the square of the parameter's inflation, which allows for
    correlated bins. ``result.unadjusted`` gives the likelihood's own curve.

    Args:
        result: from ``fit``, or from ``load_result`` with its model.
        name: of a free parameter.
        values: at which to hold it, of shape (n,).

    Returns:
        ln L at each, of shape (n,).
    """
    model = result.require_model()
    index = model.parameters.index(guards.known_name("name", name, model.parameters))
    coordinate = model.posterior.space.entries[index]
    values = np.atleast_1d(guards.as_floats("values", values))
    held = coordinate.z(values)
    guards.refuse("values", values, ~np.isfinite(held), f"within {coordinate}", "entry")

    function = objective(model.posterior.tempered(result.info.get("powers")), in_z=False)
    others = np.arange(result.center.size) != index
    draws = (result.unadjusted or result).z.reshape(-1, others.size)
    basis = np.diag(np.minimum(draws.std(axis=0), model.posterior.space.prior_widths))[:, others]
    basis[model.posterior.amplitudes] = 0.0
    log_posteriors, previous = np.zeros(values.size), {True: result.center, False: result.center}
    for i in np.argsort(abs(held - result.center[index])):  # outward from the peak
        side = bool(held[i] > result.center[index])
        starts = [np.where(others, z, held[i]) for z in (previous[side], result.center)]
        previous[side], potential = min(
            (minimize(function, z, basis) for z in starts), key=lambda p: p[1]
        )
        log_posteriors[i] = -potential - float(coordinate.log_densities(held[i])[0])
    if result.unadjusted is None:
        return log_posteriors
    # The fit's own best value is near the profile's peak, unless the parameter's prior moved it.
    at_best = profile_likelihood(result.unadjusted, name, coordinate.clipped(result.best[name]))
    peak = max(at_best[0], log_posteriors.max())
    return peak - (peak - log_posteriors) / max(result.inflation[name], 1.0) ** 2
