"""Whether a stored result is the fit of a model.

A user's ``form`` or prior is code, which no hash of names can see into. So the model is evaluated
at the best fit, and must give the density that the fit found there.
"""

import re

import jax.numpy as jnp
import numpy as np

from ...guards import warn
from ...model.model import Model
from .result import Result

_NOTICEABLE = 0.05  # in the log-posterior
_REBUILT = 1e-3  # relative: the most by which building a response anew moves it


def _unordered(priors: dict[str, str]) -> list[tuple[str, list[str]]]:
    return [(name, sorted(re.split(r"[(), ]+", prior))) for name, prior in priors.items()]


def check_result(result: Result, model: Model, name: str) -> None:
    """Refuse a model that is not the one fitted; warn of one that is only near it."""
    stored, given = result.info["model"], model.describe()
    is_ordered = "overview" in result.info  # which 027b2a7 did not record
    if _unordered(stored["priors"]) != _unordered(given["priors"]) or any(
        stored[key] != given[key] for key in ["fixed", "datasets"] + ["priors"] * is_ordered
    ):
        raise ValueError("it is the fit of another model: the priors or data differ")
    space, recorded = model.posterior.space, result.info["best_lp"]
    best = {key: result.best[key] for key in model.parameters}
    log_prior = float(space.log_priors(jnp.asarray(space.z_given(best)))[0])
    found = model.log_likelihood(best) + log_prior
    if not np.isfinite(log_prior + recorded) or (change := abs(found - recorded)) < _NOTICEABLE:
        return
    message = (
        f"the log-posterior at its best fit is {found:.2f}, where the fit found {recorded:.2f}"
    )
    if not change < 1 + _REBUILT * abs(recorded):
        raise ValueError(f"it is the fit of another model, image or response: {message}")
    warn(f"The model is not quite the one that {name} was fitted with: {message}.")
