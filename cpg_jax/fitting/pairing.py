"""Whether stored draws are those of a model.

A user's ``form`` or prior is code, which no hash of names can see into. So the model is evaluated
where the stored run has been, and must give the density that the run found there.
"""

import re
from typing import Any

import numpy as np

from .._checks import warn
from ..model.measured.frame import Frame, chart_of
from ..model.measured.gauge import Gauge
from ..model.model import Model
from .checkpoint import Stored
from .optimize import objective
from .result import Result

_ROUNDING, _LEAST = 1e-8, 1e-4  # relative and absolute: machines and releases agree far better
_NOTICEABLE = 0.05  # in the log-posterior
_REBUILT = 1e-3  # relative: the most by which building a response anew moves it


def has_same_density(model: Model, stored: Stored) -> bool:
    """Whether the model gives each of a checkpoint's chains its last log-posterior."""
    try:
        found, recorded = (_in_z if stored.version == 1 else _in_y)(model, stored.arrays)
    except (TypeError, ValueError, IndexError):  # its arrays are for other parameters
        return False
    return bool(np.allclose(found, recorded, rtol=_ROUNDING, atol=_LEAST))


def _in_z(model: Model, arrays: dict[str, np.ndarray]) -> tuple[Any, Any]:
    last, size = arrays["rows"][:, -1], len(model.parameters)
    return [objective(model, in_z=True)(z)[0] for z in last[:, :size]], last[:, size]


def _in_y(model: Model, arrays: dict[str, np.ndarray]) -> tuple[Any, Any]:
    gauge = {key.removeprefix("gauge."): a for key, a in arrays.items() if key.startswith("gauge.")}
    frame, density = Frame(chart_of(model), Gauge(**gauge)), model._density
    if "draws.z" in arrays and arrays["draws.z"].size:
        y, z = arrays["draws.y"][0, -1], arrays["draws.z"][0, -1]
        if not np.allclose(frame.expansion(y).x, density.vector(z), rtol=1e-4, atol=0):
            return (
                np.nan,
                np.nan,
            )  # the coordinates, which follow the form, have absorbed its change
    found = [density.log_posterior(frame.expansion(y), model._data)[0] for y in arrays["chain.y"]]
    return found, arrays["chain.log_posterior"]


def has_unordered_priors(model: Model) -> bool:
    """Whether 027b2a7 described this model differently from one process to the next.

    It listed the numbers of a NumPyro distribution in an order of chance, so the fingerprints in
    its checkpoints cannot be matched, and only the density can.
    """
    return any(not coordinate.kind for coordinate in model._density.coordinates)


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
