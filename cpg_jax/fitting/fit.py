"""One entry point for every way to fit a model."""

import importlib.metadata
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as checks
from .._version import __version__
from ..files.access import PathLike
from ..model.derived import named_samples
from ..model.model import Model, ModelWarning
from ..model.overview import facts, text
from . import diagnostics, outside, variational
from .checkpoint import Checkpoint
from .nuts import sample as nuts
from .optimize import objective
from .peak import find_peak, gaussian_draws, maximum_a_posteriori
from .result import Result

DEFAULTS: dict[str, dict[str, Any]] = {
    "nuts": {
        "starts": 8,
        "chains": 4,
        "warmup": 300,
        "draws": None,
        "max_draws": 10_000,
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
        if value is None and settings[key] is None:
            continue
        if key != "target_accept":
            settings[key] = checks.whole_number(key, value, 0 if key == "warmup" else 1)
        elif isinstance(value, float) and 0 < value < 1:
            settings[key] = value
        else:
            raise ValueError(f"target_accept must be between 0 and 1, not {value!r}")
    if settings.get("max_tree_depth", 0) > 15:
        raise ValueError(f"max_tree_depth must be at most 15, not {settings['max_tree_depth']}")
    if settings.get("draws") and "max_draws" in given:
        raise ValueError("max_draws caps a run that has no set number of draws: give one of them")
    longest = settings.get("draws") or settings.get("max_draws", 0)
    n_draws = longest * settings.get("chains", settings.get("walkers", 1))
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
    overview: bool | None = None,
    **settings: Any,
) -> Result:
    """Fit a model. One seed gives one result.

    Args:
        method: and its settings, with their defaults:

            - ``"nuts"``: ``chains=4, warmup=300, target_accept=0.85, max_tree_depth=8``. It goes
              on until it has converged, up to ``max_draws=10000`` for each chain, and retunes, to
              a higher target, if draws diverge. Give ``draws`` for exactly that many.
            - ``"map"``: ``draws=4000`` from the Laplace approximation
            - ``"svi"``: ``steps=800, draws=4000``
            - ``"emcee"``: ``walkers=32, warmup=500, draws=1500`` (per walker)
            - ``"dynesty"``: ``live_points=300``; it also gives the evidence

            All but dynesty begin by climbing to the peak from ``starts=8`` points.
        progress: show a progress bar.
        checkpoint: for NUTS, a file that keeps the run's state. The same call goes on from it,
            and gives the draws of an unbroken run.
        overview: begin by printing ``model.overview()`` to standard error; by default, if
            ``progress`` is on.

    Example:
        >>> model = cpg.Model([3, 5, 4, 8], [cpg.Poisson("sky", 1.0, norm=cpg.uniform(0, 20))])
        >>> result = cpg.fit(model, "map", progress=False)
        >>> print(f"{result.best['sky.norm']:.2f} counts per bin", result.converged)
        5.00 counts per bin True
    """
    if not isinstance(model, Model) or not model.parameters:
        raise ValueError("model must be a Model with at least one free parameter")
    method = checks.one_of("method", method, DEFAULTS)
    settings, seed = settings_for(method, settings, len(model.parameters)), check_seed(seed)
    require_method(method)
    if checkpoint is not None and method != "nuts":
        raise ValueError(f"only nuts keeps a checkpoint, not {method}")
    used = {k: v for k, v in settings.items() if k != "max_draws" or not settings["draws"]}
    info = {"method": method, "seed": seed, "settings": used, "model": model.describe()}
    info["overview"] = at_a_glance = [facts(dataset) for dataset in model._datasets]
    if progress if overview is None else overview:
        print(text(at_a_glance), file=sys.stderr)
    if method == "nuts":
        found = _by_nuts(model, settings, seed, progress, checkpoint)
    elif method == "dynesty":
        found = _by_dynesty(model, settings, seed, progress)
    else:
        found = _from_peak(model, method, settings, seed, progress)
    info |= found.info

    problems, info["converged"], info["convergence"] = _judge(model, method, settings, found)
    for message in problems:
        warnings.warn(message, ModelWarning, stacklevel=2)
    if found.best is None:
        best = found.z.reshape(-1, found.center.size)[found.stats["lp"].argmax()]
        info["best_lp"] = float(found.stats["lp"].max())
    else:
        best, info["best_lp"] = found.best, -objective(model, in_z=False)(found.best)[0]
    info["versions"] = _versions()
    at_best = {name: float(value) for name, value in named_samples(model, best).items()}
    cautions = [*problems, *model.warnings, *_spill(model)]
    result = Result(
        {}, at_best, found.stats, {}, info, cautions, found.z, found.center, model=model
    )
    return result._with_draws(found.z)


class _Found(NamedTuple):
    """What any method gives."""

    z: np.ndarray  # shape (chains, draws, parameters)
    stats: dict[str, np.ndarray]  # for each draw, from a sampler
    center: np.ndarray  # z at the peak
    rival: bool  # whether there is a separate peak of similar height
    info: dict[str, Any]
    best: np.ndarray | None = None  # z at the maximum, from an optimiser
    settled: bool = True  # whether that optimiser came to rest


def _by_nuts(
    model: Model, settings: dict[str, Any], seed: int, progress: bool, path: PathLike | None
) -> _Found:
    checkpoint = None
    if path is not None:  # the cap is left out, so that a run that reached it can go on
        fixed = {key: value for key, value in settings.items() if key != "max_draws"}
        checkpoint = Checkpoint(path, {"seed": seed, **fixed, "model": model._fingerprint()})
    return _Found(*nuts.sample(model, nuts.Settings(**settings), seed, progress, checkpoint))


def _by_dynesty(model: Model, settings: dict[str, Any], seed: int, progress: bool) -> _Found:
    z, stats, evidence = outside.run_dynesty(model, seed, progress, **settings)
    center = z[0, np.argmax(stats["lp"] + model._density.compiled_log_priors(z)[1])]
    return _Found(z, stats, center, False, evidence)


def _from_peak(
    model: Model, method: str, settings: dict[str, Any], seed: int, progress: bool
) -> _Found:
    peak = find_peak(model, seed, settings["starts"])
    if method == "emcee":
        lengths = [settings[key] for key in ("walkers", "warmup", "draws")]
        z, stats = outside.run_emcee(model, peak, seed, progress, *lengths)
        return _Found(z, stats, peak.z, peak.rival, {})
    gaussian, settled = peak.laplace, peak.reached
    if method == "svi":
        gaussian, settled = variational.fit_gaussian(model, peak, seed, progress, settings["steps"])
    z = gaussian_draws(model, peak, gaussian, seed, settings["draws"])
    return _Found(z, {}, peak.z, peak.rival, {}, maximum_a_posteriori(model, peak), settled)


def _judge(
    model: Model, method: str, settings: dict[str, Any], found: _Found
) -> tuple[list[str], bool, dict[str, dict[str, float]]]:
    """The problems in plain words, whether the fit converged, and each parameter's mixing."""
    problems, converged, by_name = [], found.settled, {}
    if method in ("nuts", "emcee"):
        by_name = diagnostics.mixing_of(model, found.z)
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
