"""One entry point for every way to fit a model."""

import importlib.metadata
import warnings
from typing import Any

import numpy as np

from .. import _checks as checks
from .._version import __version__
from ..files.access import PathLike
from ..model.model import Model, ModelWarning
from . import diagnostics, nuts, outside, variational
from .assemble import bands, name_draws
from .checkpoint import Checkpoint
from .optimize import Laplace, find_peak, maximum_a_posteriori, objective
from .result import Result

DEFAULTS: dict[str, dict[str, Any]] = {
    "nuts": {
        "starts": 8,
        "chains": 4,
        "warmup": 300,
        "draws": 500,
        "target_accept": 0.85,
        "max_tree_depth": 8,
    },
    "map": {"starts": 8, "draws": 4000},
    "svi": {"starts": 8, "steps": 800, "draws": 4000},
    "emcee": {"starts": 8, "walkers": 32, "warmup": 500, "draws": 1500},
    "dynesty": {"live_points": 300},
}
SPILL_LIMIT = 0.15  # at which errors on the flux can be 8% too small
SPILL_WARNING = "The PSF spills between bins"


def settings_for(method: str, given: dict[str, Any], n_parameters: int = 0) -> dict[str, Any]:
    """The method's defaults, with the checked settings that were given."""
    settings = dict(DEFAULTS[checks.one_of("method", method, DEFAULTS)])
    if "walkers" in settings:
        settings["walkers"] = max(settings["walkers"], 2 * n_parameters + 2)
    for key, value in given.items():
        if key not in settings:
            raise ValueError(f"{method} has no setting {key!r}. {checks.suggestion(key, settings)}")
        if key != "target_accept":
            settings[key] = checks.whole_number(key, value, 0 if key == "warmup" else 1)
        elif isinstance(value, float) and 0 < value < 1:
            settings[key] = value
        else:
            raise ValueError(f"target_accept must be between 0 and 1, not {value!r}")
    if settings.get("max_tree_depth", 0) > 15:
        raise ValueError(f"max_tree_depth must be at most 15, not {settings['max_tree_depth']}")
    n_draws = settings.get("draws", 0) * settings.get("chains", settings.get("walkers", 1))
    checks.require_memory(200 * n_draws * (n_parameters + 1), "This fit", "Ask for fewer draws.")
    return settings


def require_method(method: str) -> None:
    """Fail early if the method's library is an extra that is not installed."""
    if method in ("emcee", "dynesty"):
        checks.import_extra(method)


def check_seed(seed: Any) -> int:
    if (seed := checks.whole_number("seed", seed, 0)) >= 2**32:
        raise ValueError(f"seed must be below 2**32, not {seed}")
    return seed


def fit(
    model: Model,
    method: str = "nuts",
    *,
    seed: int = 0,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    **settings: Any,
) -> Result:
    """Fit a model. One seed gives one result.

    Args:
        method: and its settings, with their defaults:

            - ``"nuts"``: ``chains=4, warmup=300, draws=500`` (per chain), ``target_accept=0.85,
              max_tree_depth=8``
            - ``"map"``: ``draws=4000`` from the Laplace approximation
            - ``"svi"``: ``steps=800, draws=4000``
            - ``"emcee"``: ``walkers=32, warmup=500, draws=1500`` (per walker)
            - ``"dynesty"``: ``live_points=300``; it also gives the evidence

            All but dynesty begin by climbing to the peak from ``starts=8`` points.
        progress: show a progress bar.
        checkpoint: for NUTS, a file that keeps the run's state. The same call goes on from it,
            and gives the draws of an unbroken run.
    """
    if not isinstance(model, Model) or not model.parameters:
        raise ValueError("model must be a Model with at least one free parameter")
    settings, seed = settings_for(method, settings, len(model.parameters)), check_seed(seed)
    require_method(method)
    if checkpoint is not None and method != "nuts":
        raise ValueError(f"only nuts keeps a checkpoint, not {method}")
    info = {"method": method, "seed": seed, "settings": dict(settings), "model": model.describe()}
    starts = settings.pop("starts", 0)
    stats: dict[str, np.ndarray] = {}
    rival = False

    if method == "dynesty":
        z, stats, evidence = outside.run_dynesty(model, seed, progress, **settings)
        info |= evidence
        center = z[0, np.argmax(stats["lp"] + model._density.compiled_log_priors(z)[1])]
    else:
        if method == "nuts":
            identity = {"seed": seed, "starts": starts, **settings, "model": model._fingerprint()}
            store = None if checkpoint is None else Checkpoint(checkpoint, identity)
            z, stats, laplace = nuts.sample(
                model, lambda: find_peak(model, seed, starts), seed, progress, store, **settings
            )
            info["divergences"] = int(stats["diverging"].sum())
        elif method == "emcee":
            laplace = find_peak(model, seed, starts)
            z, stats = outside.run_emcee(model, laplace, seed, progress, **settings)
        else:
            laplace = gaussian = find_peak(model, seed, starts)
            if method == "svi":
                gaussian = variational.fit_gaussian(
                    model, laplace, seed, progress, settings["steps"]
                )
            z = _possible_draws(model, gaussian, seed, settings["draws"])
        center, rival = laplace.center, laplace.rival

    if stats:
        best, info["best_lp"] = (
            z.reshape(-1, center.size)[stats["lp"].argmax()],
            float(stats["lp"].max()),
        )
    else:
        best = maximum_a_posteriori(model, laplace)
        info["best_lp"] = -objective(model, in_z=False)(best)[0]
    found, info["convergence"] = _judge(model, method, z, stats, rival)
    for message in found:
        warnings.warn(message, ModelWarning, stacklevel=2)
    info["versions"] = _versions()
    samples, best_values = name_draws(model, z, best)
    notes = [*found, *model.warnings, *_spill(model)]
    return Result(samples, best_values, stats, bands(model, z), info, notes, z, center, model=model)


def _possible_draws(model: Model, gaussian: Laplace, seed: int, n: int) -> np.ndarray:
    """Draws from the Gaussian, less those with impossible parameters, such as crossed breaks."""
    rng, kept = np.random.default_rng([seed, 5]), np.zeros((0, gaussian.center.size))
    for _ in range(200):
        z = gaussian.draw(rng, n)
        kept = np.vstack([kept, z[np.asarray(model._density.is_possible(z))]])
        if len(kept) >= n:
            return kept[None, :n]
    raise ValueError("nearly all of the fitted Gaussian has impossible parameters: use nuts")


def _judge(
    model: Model, method: str, z: np.ndarray, stats: dict[str, np.ndarray], rival: bool
) -> tuple[list[str], dict[str, dict[str, float]]]:
    found, by_name = [], {}
    if method in ("nuts", "emcee"):
        by_name = {n: diagnostics.convergence(z[..., i]) for i, n in enumerate(model.parameters)}
        found = diagnostics.complaints(by_name, stats.get("diverging", np.zeros(1, bool)))
    if rival:
        found.append(
            "The posterior has a separate peak of similar height, which this fit may have missed. "
            'Check it with method="dynesty".'
        )
    return found, {name: {"r_hat": r_hat, "ess": ess} for name, (r_hat, ess) in by_name.items()}


def _spill(model: Model) -> list[str]:
    origins = [o for d in model._datasets for term in d.terms if term.form for o in d.origins(term)]
    spill = max((origin.spill for origin in origins if origin), default=0.0)
    if spill < SPILL_LIMIT:
        return []
    return [
        f"{SPILL_WARNING} (two photons from one source land in different bins {spill:.0%} of the "
        "time), so these uncalibrated intervals are probably too narrow. Use cpg_jax.calibrate, "
        "or calibrate = true under [fit]."
    ]


def _versions() -> dict[str, str]:
    libraries = ("jax", "numpyro", "optax", "numpy")
    return {
        "cpg_jax": __version__,
        **{name: importlib.metadata.version(name) for name in libraries},
    }
