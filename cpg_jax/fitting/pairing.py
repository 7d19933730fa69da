"""Whether stored draws are those of a model.

A user's ``form`` or prior is code, which no hash of names can see into. So the model is evaluated
where the stored run has been, and must give the density that the run found there.
"""

import numpy as np

from .._checks import warn
from ..model.measured.frame import Frame, chart_of
from ..model.measured.gauge import Gauge
from ..model.model import Model
from .checkpoint import Stored
from .optimize import objective
from .result import Result

_ROUNDING = 1e-6  # relative: other machines and releases agree far better
_NOTICEABLE = 0.05  # in the log-posterior
_REBUILT = 1e-3  # relative: the most by which building a response anew moves it


def has_same_density(model: Model, stored: Stored) -> bool:
    """Whether the model gives each of a checkpoint's chains its last log-posterior."""
    if stored.version == 1:
        last, size = stored.arrays["rows"][:, -1], len(model.parameters)
        recorded = -last[:, size]
        found = [-objective(model, in_z=True)(z)[0] for z in last[:, :size]]
    else:
        gauge = {key[6:]: value for key, value in stored.arrays.items() if key[:6] == "gauge."}
        try:
            frame = Frame(chart_of(model), Gauge(**gauge))
            places = [frame.expansion(y) for y in stored.arrays["chain.y"]]
        except (TypeError, ValueError, IndexError):  # its gauge is for parameters in other roles
            return False
        if "draws.z" in stored.arrays and stored.arrays["draws.z"].size:
            y, z = (stored.arrays[f"draws.{name}"][0, -1] for name in "yz")
            if not np.allclose(frame.expansion(y).x, model._density.vector(z), rtol=1e-4, atol=0):
                return False  # the coordinates, which follow the form, have absorbed its change
        recorded = stored.arrays["chain.log_posterior"]
        found = [model._density.log_posterior(at, model._data)[0] for at in places]
    return bool(np.allclose(found, recorded, rtol=_ROUNDING, atol=100 * _ROUNDING))


def check_result(result: Result, model: Model, name: str) -> None:
    """Refuse a model that is not the one fitted; warn of one that is only near it."""
    stored, given = result.info["model"], model.describe()
    if tuple(stored["priors"]) != model.parameters or any(
        stored[key] != given[key] for key in ("priors", "fixed", "datasets")
    ):
        raise ValueError("it is the fit of another model: the priors or data differ")
    density, recorded = model._density, result.info["best_lp"]
    best = {key: result.best[key] for key in model.parameters}
    log_prior = float(density.log_priors(density.z_of(np.array(list(best.values()))))[0])
    found = model.log_likelihood(best) + log_prior
    if not np.isfinite(log_prior + recorded) or (change := abs(found - recorded)) < _NOTICEABLE:
        return
    message = (
        f"the log-posterior at its best fit is {found:.2f}, where the fit found {recorded:.2f}"
    )
    if not change < 1 + _REBUILT * abs(recorded):
        raise ValueError(f"it is the fit of another model, image or response: {message}")
    warn(f"The model is not quite the one that {name} was fitted with: {message}.")
