"""From what a sampler found to a ``Result``, with a verdict on it."""

import importlib.metadata
from typing import NamedTuple

import numpy as np

from ... import guards
from ...model.derived import named_samples
from ...model.model import Model
from ...model.overview import facts
from ...model.posterior import Posterior
from ...types import Record
from ...version import __version__
from ..samplers import diagnostics
from ..samplers.optimize import objective
from .result import Result

EXTERNAL = "external"  # the method of a user's own sampler
SPILL_LIMIT = 0.15  # at which errors on the flux can be 8% too small
SPILL_WARNING = "The PSF spills between bins"
_BANDS_WARNING = "The likelihood in bands takes a bin's photons as independent"
UNCALIBRATED = SPILL_WARNING, _BANDS_WARNING  # the starts of the warnings that calibration answers


class Found(NamedTuple):
    """What any method gives."""

    z: np.ndarray  # shape (chains, draws, parameters)
    stats: dict[str, np.ndarray]  # for each draw, from a sampler
    center: np.ndarray  # z at the peak
    rival: bool  # whether there is a separate peak of similar height
    info: Record
    best: np.ndarray | None = None  # z at the maximum, from an optimiser
    settled: bool = True  # whether that optimiser came to rest


def as_result(model: Model, method: str, settings: Record, seed: int, found: Found) -> Result:
    posterior = model.posterior
    info: Record = {"method": method, "seed": seed, "settings": settings, "model": model.describe()}
    info["overview"] = [facts(dataset) for dataset in posterior.datasets]
    info |= found.info
    problems, info["converged"], info["convergence"] = _judge(posterior, method, settings, found)
    for message in problems:
        guards.warn(message)
    if found.best is None:
        best = found.z.reshape(-1, posterior.size)[found.stats["lp"].argmax()]
        info["best_lp"] = float(found.stats["lp"].max())
    else:
        best, info["best_lp"] = found.best, -objective(posterior, in_z=False)(found.best)[0]
    info["versions"] = _versions()
    at_best = {name: float(value) for name, value in named_samples(model, best).items()}
    cautions = [*problems, *model.warnings, *_spill(posterior), *_composite(posterior)]
    result = Result(
        {}, at_best, found.stats, {}, info, cautions, found.z, found.center, model=model
    )
    return result.with_draws(found.z)


def _judge(
    posterior: Posterior, method: str, settings: Record, found: Found
) -> tuple[list[str], bool, dict[str, dict[str, float]]]:
    """The problems in plain words, whether the fit converged, and each parameter's mixing."""
    problems, converged, by_name = [], found.settled, {}
    if method in ("nuts", "emcee", EXTERNAL):
        by_name = diagnostics.mixing_of(posterior, found.z)
        diverging = found.stats.get("diverging", np.zeros(1, bool))
        converged = diagnostics.GOAL.is_met_by(by_name, diverging)
        standard = diagnostics.USABLE if settings["draws"] else diagnostics.GOAL
        problems = diagnostics.complaints(by_name, diverging, standard)
        if not converged and not settings["draws"] and found.z.shape[1] == settings["max_draws"]:
            problems.append(f"The run stopped at max_draws = {settings['max_draws']}: raise that.")
    elif not converged:
        problems.append(f'{method} did not come to rest. Check its errors with method="nuts".')
    if found.rival:
        problems.append(
            "The posterior has a separate peak of similar height, which this fit may have missed. "
            'Check it with method="dynesty".'
        )
    return problems, converged, {name: row._asdict() for name, row in by_name.items()}


def _spill(posterior: Posterior) -> list[str]:
    origins = [
        o for d in posterior.datasets for term in d.terms if term.form for o in d.origins(term)
    ]
    spill = max((origin.spill for origin in origins if origin), default=0.0)
    if spill < SPILL_LIMIT:
        return []
    return [
        f"{SPILL_WARNING} (two photons from one source land in different bins {spill:.0%} of the "
        "time), so these uncalibrated intervals are probably too narrow. Use cpg_jax.calibrate, "
        "or calibrate = true under [fit]."
    ]


def _composite(posterior: Posterior) -> list[str]:
    if not any(
        d.fitted.size > d.used.size and any(term.form for term in d.terms)
        for d in posterior.datasets
    ):
        return []
    return [
        f"{_BANDS_WARNING}, so these uncalibrated intervals may be too narrow. Use "
        "cpg_jax.calibrate, or calibrate = true under [fit]."
    ]


def _versions() -> dict[str, str]:
    libraries = ("jax", "numpyro", "optax", "numpy")
    return {
        "cpg_jax": __version__,
        **{name: importlib.metadata.version(name) for name in libraries},
    }
