"""From what a sampler found to a ``Result``, with a verdict on it."""

import importlib.metadata

import numpy as np

from ... import guards
from ...inference import diagnostics
from ...inference.limits import pressed_limits
from ...inference.optimize import objective
from ...inference.peak import Found
from ...model.cautions import far_spectra
from ...model.derived import named_samples
from ...model.model import Model
from ...model.overview import facts
from ...model.posterior import Posterior
from ...types import Record
from ...version import __version__
from .result import INDEPENDENT, Result

EXTERNAL = "external"  # the method of a user's own sampler
_MULTIMODAL = (
    "The posterior has a separate peak of similar height, which this fit may have missed. Use "
    'method="dynesty", or priors that choose between them.'
)


def as_result(model: Model, method: str, settings: Record, seed: int, found: Found) -> Result:
    posterior = model.posterior.tempered(found.info.get("powers"))
    info: Record = {"method": method, "seed": seed, "settings": settings, "model": model.describe()}
    info["overview"] = [facts(dataset) for dataset in posterior.datasets]
    info |= found.info | ({} if found.has_errors else {"has_errors": False})
    problems, info["converged"], info["convergence"] = _judge(posterior, method, settings, found)
    # Importance sampling can miss the thin end of a ridge that runs up to a limit.
    widest = found.z if found.gaussian is None else found.gaussian
    # A source counts once in each bin that it lights.
    weight = 1.0 if "powers" in info else 1 - posterior.spill
    pressed = pressed_limits(posterior, widest, found.center, weight)
    info["pressed_limits"] = [limit._asdict() for limit in pressed]
    if found.best is None:
        best = found.z.reshape(-1, posterior.size)[found.stats["lp"].argmax()]
        info["best_lp"] = float(found.stats["lp"].max())
    else:
        best, info["best_lp"] = found.best, -objective(posterior, in_z=False)(found.best)[0]
    if "powers" in info:  # it tells a stored result's model, which is not tempered, from others
        info["best_lp"] = -objective(model.posterior, in_z=False)(best)[0]
    info["versions"] = _versions()
    at_best = {name: float(value) for name, value in named_samples(model, best).items()}
    far = far_spectra(posterior.datasets, at_best)
    info["objections"] = [*map(str, pressed), *[_MULTIMODAL] * found.is_multimodal, *far]
    problems = info["objections"] + problems
    for message in problems:
        guards.warn(message)
    cautions = [*problems, *model.warnings, *_correlations(posterior)]
    result = Result(
        {}, at_best, found.stats, {}, info, cautions, found.z, found.center, model=model
    )
    return result.with_draws(found.z)


def _judge(
    posterior: Posterior, method: str, settings: Record, found: Found
) -> tuple[list[str], bool, dict[str, dict[str, float]]]:
    """The problems in plain words, whether the fit converged, and each parameter's mixing."""
    problems, converged, by_name = [], found.settled and found.has_errors, {}
    if method in ("nuts", "emcee", EXTERNAL):
        by_name = diagnostics.mixing_of(posterior, found.z)
        diverging = found.stats.get("diverging", np.zeros(1, bool))
        converged = diagnostics.GOAL.is_met_by(by_name, diverging)
        standard = diagnostics.USABLE if settings["draws"] else diagnostics.GOAL
        problems = diagnostics.complaints(by_name, diverging, standard)
        if not converged and not settings["draws"] and found.z.shape[1] == settings["max_draws"]:
            problems.append(f"The run stopped at max_draws = {settings['max_draws']}: raise that.")
    elif not found.has_errors:
        problems.append(
            f"{method} gives no errors, as importance sampling finds the posterior far from any "
            'Gaussian. Use method="nuts".'
        )
    elif not converged:
        problems.append(f'{method} did not come to rest. Check its errors with method="nuts".')
    return problems, converged, {name: row._asdict() for name, row in by_name.items()}


def _correlations(posterior: Posterior) -> list[str]:
    """The warning of a result until it is calibrated."""
    causes = posterior.correlations
    remedy = "Calibration corrects that"
    if not posterior.has_simulator:
        remedy += ", given a response from build_response, or many bins with a geometry"
    text = f"{INDEPENDENT}, and may be too narrow: {', and '.join(causes)}. {remedy}."
    return [text] if causes else []


def _versions() -> dict[str, str]:
    libraries = ("jax", "numpyro", "optax", "numpy")
    return {
        "cpg_jax": __version__,
        **{name: importlib.metadata.version(name) for name in libraries},
    }
