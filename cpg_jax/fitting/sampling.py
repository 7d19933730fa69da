"""Running one method on a model, up to a result that is not yet calibrated."""

import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import guards
from ..files.access import PathLike, expanded
from ..inference import external, importance, variational
from ..inference.calibration.information import image_powers
from ..inference.nuts import sample as nuts
from ..inference.peak import Found, find_peak, gaussian_draws, maximum_a_posteriori
from ..model.model import Model
from ..model.posterior import Posterior
from ..types import Record
from .checkpoint import Checkpoint, read_checkpoint
from .results.findings import as_result
from .results.result import Result
from .results.table import INDEPENDENT_EVIDENCE
from .settings import DEFAULTS, check_seed, for_many_chains, require_method, settings_for

_FEWEST_TO_CHECK = 2000  # draws of a Gaussian


class Plan(NamedTuple):
    """As the arguments of ``fit``."""

    method: str
    seed: int
    will_calibrate: bool
    progress: bool
    checkpoint: PathLike | None = None


def require_model(model: object) -> None:
    if not isinstance(model, Model) or not model.parameters:
        raise ValueError("model must be a Model with at least one free parameter")


def needs_tempering(posterior: Posterior) -> bool:
    """A hierarchy takes for a real scatter whatever its images' errors leave unexplained. No
    widening of the draws undoes that, so the images get their true weight before sampling."""
    return posterior.is_hierarchical and posterior.has_simulator and bool(posterior.correlations)


class Sampler(NamedTuple):
    """A method that is ready to run, and what makes a result of its draws."""

    run: Callable[[], Found]
    result: Callable[[Found], Result]


def sampler_for(model: Model, plan: Plan, settings: Record, overview: bool = False) -> Sampler:
    posterior, method = model.posterior, guards.one_of("method", plan.method, DEFAULTS)
    if plan.checkpoint is not None and method != "nuts":
        raise ValueError(f"only nuts keeps a checkpoint, not {method}")
    stored = plan.checkpoint and read_checkpoint(expanded(plan.checkpoint))
    begun = stored.identity if stored else {}
    if method == "nuts" and "chains" not in settings:
        settings = for_many_chains(posterior, settings, begun.get("chains")) | settings
    settings, seed = settings_for(method, settings, posterior.size), check_seed(plan.seed)
    require_method(method)
    if overview:
        print(model.overview(), file=sys.stderr)
    tempering: Record = {}
    if plan.will_calibrate and needs_tempering(posterior) and method != "dynesty":
        tempering["powers"] = begun.get("powers") or image_powers(
            posterior, find_peak(posterior, seed, settings["starts"]), seed, plan.progress
        )
        posterior = posterior.tempered(tempering["powers"])
    if method == "nuts":
        # The cap is left out of a checkpoint's identity, so that a run that reached it can go on.
        fixed = {"seed": seed} | {k: v for k, v in settings.items() if k != "max_draws"} | tempering
        store = None if plan.checkpoint is None else Checkpoint(plan.checkpoint, fixed, model)
        run = partial(nuts.sample, posterior, nuts.Settings(**settings), seed, plan.progress, store)
    elif method == "dynesty":
        run = partial(_by_dynesty, posterior, settings, seed, plan.progress)
    else:
        run = partial(_from_peak, posterior, method, settings, seed, plan.progress)
    used = {k: v for k, v in settings.items() if k != "max_draws" or not settings["draws"]}

    def result(found: Found) -> Result:
        return as_result(model, method, used, seed, found._replace(info=found.info | tempering))

    return Sampler(run, result)


def _by_dynesty(posterior: Posterior, settings: Record, seed: int, progress: bool) -> Found:
    z, stats, evidence = external.run_dynesty(posterior, seed, progress, **settings)
    if posterior.correlations:
        evidence = {k.replace("log_evidence", INDEPENDENT_EVIDENCE): v for k, v in evidence.items()}
    center = z[0, np.argmax(stats["lp"] + posterior.space.compiled_log_priors(z)[1])]
    return Found(z, stats, center, False, evidence)


def _from_peak(
    posterior: Posterior, method: str, settings: Record, seed: int, progress: bool
) -> Found:
    peak = find_peak(posterior, seed, settings["starts"])
    if method == "emcee":
        lengths = [settings[key] for key in ("walkers", "warmup", "draws")]
        z, stats = external.run_emcee(posterior, peak, seed, progress, *lengths)
        return Found(z, stats, peak.z, peak.is_multimodal, {})
    gaussian, settled = peak.laplace, peak.reached
    if method == "svi":
        gaussian, settled = variational.fit_gaussian(
            posterior, peak, seed, progress, settings["steps"]
        )
    z = gaussian_draws(posterior, peak, gaussian, seed, max(settings["draws"], _FEWEST_TO_CHECK))
    true = importance.checked(posterior, peak.coordinates, z, seed)
    kept, best = z if true is None else true, maximum_a_posteriori(posterior, peak)
    found = Found(kept[:, : settings["draws"]], {}, peak.z, peak.is_multimodal, {}, best, settled)
    return found._replace(has_errors=true is not None, gaussian=z)
