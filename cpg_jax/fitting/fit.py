"""One entry point for every way to fit a model."""

import sys
from typing import Any

import numpy as np

from .. import guards
from ..files.access import PathLike, expanded
from ..inference import external, importance, variational
from ..inference.nuts import sample as nuts
from ..inference.peak import Found, find_peak, gaussian_draws, maximum_a_posteriori
from ..model.model import Model
from ..model.posterior import Posterior
from ..types import Numbers, Record
from .calibrate import as_requested, check_request
from .checkpoint import Checkpoint, read_checkpoint
from .results.findings import EXTERNAL, as_result
from .results.result import Result
from .settings import DEFAULTS, check_seed, for_many_chains, require_method, settings_for

_FEWEST_TO_CHECK = 2000  # draws of a Gaussian


def fit(
    model: Model,
    method: str = "nuts",
    *,
    seed: int = 0,
    calibrate: bool | int = True,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    overview: bool | None = None,
    **settings: Any,
) -> Result:
    """Fit a model, and calibrate its intervals. One seed gives one result.

    Args:
        model: the image and its components.
        method: and its settings, with their defaults:

            - ``"nuts"``: ``chains=4, warmup=300, target_accept=0.85, max_tree_depth=8``. It goes
              on until it has converged, up to ``max_draws=10000`` for each chain, and retunes, to
              a higher target, if draws diverge. Give ``draws`` for exactly that many. A long run
              follows a compressed likelihood, and corrects each step by the exact one;
              ``compress`` asks for that, or forbids it. On a GPU the defaults are up to
              ``chains=256``, with ``warmup=150`` and ``max_draws=1000``.
            - ``"map"``: ``draws=4000`` from the Laplace approximation, or if importance sampling
              shows that to be wrong, from the posterior's true shape
            - ``"svi"``: ``steps=800, draws=4000``
            - ``"emcee"``: ``walkers=32, warmup=500, draws=1500`` (per walker)
            - ``"dynesty"``: ``live_points=300``; it also gives the evidence

            All but dynesty begin by climbing to the peak from ``starts=8`` points.
        seed: for all of its random numbers.
        calibrate: true does so wherever bins or bands are correlated, a number does so always with
            that many simulations, and false never does. See ``calibrate``.
        progress: show a progress bar.
        checkpoint: for NUTS, a file that keeps the run's state. The same call goes on from it,
            and gives the draws of an unbroken run.
        overview: begin by printing ``model.overview()`` to standard error; by default, if
            ``progress`` is on.
        **settings: those of the method, as listed above.

    Returns:
        The posterior, whose ``usable`` says whether it can be trusted.

    Example:
        >>> model = cpg.Model([3, 5, 4, 8], [cpg.Poisson("sky", 1.0, norm=cpg.uniform(0, 20))])
        >>> result = cpg.fit(model, "map", progress=False)
        >>> print(f"{result.best['sky.norm']:.2f} counts per bin", result.converged)
        5.00 counts per bin True
    """
    _require_model(model)
    method = guards.one_of("method", method, DEFAULTS)
    if method == "nuts" and "chains" not in settings:
        begun = checkpoint and read_checkpoint(expanded(checkpoint))
        chains = begun.identity.get("chains") if begun else None
        settings = for_many_chains(model.posterior, settings, chains) | settings
    settings, seed = settings_for(method, settings, len(model.parameters)), check_seed(seed)
    require_method(method)
    request = check_request(model.posterior, calibrate)
    if checkpoint is not None and method != "nuts":
        raise ValueError(f"only nuts keeps a checkpoint, not {method}")
    used = {k: v for k, v in settings.items() if k != "max_draws" or not settings["draws"]}
    if progress if overview is None else overview:
        print(model.overview(), file=sys.stderr)
    if method == "nuts":
        # The cap is left out of a checkpoint's identity, so that a run that reached it can go on.
        fixed = {"seed": seed} | {k: v for k, v in settings.items() if k != "max_draws"}
        store = None if checkpoint is None else Checkpoint(checkpoint, fixed, model)
        found = nuts.sample(model.posterior, nuts.Settings(**settings), seed, progress, store)
    elif method == "dynesty":
        found = _by_dynesty(model.posterior, settings, seed, progress)
    else:
        found = _from_peak(model.posterior, method, settings, seed, progress)
    return as_requested(as_result(model, method, used, seed, found), request, progress)


def result_from_draws(
    model: Model, z: Numbers, *, seed: int = 0, calibrate: bool | int = True
) -> Result:
    """A ``Result`` of draws that your own sampler made from ``model.posterior``.

    It is judged and calibrated as any other is, and can be checked, saved and plotted.

    Args:
        model: whose posterior was sampled.
        z: equally weighted draws, without their warm-up: shape (chains, draws, size), or
            (draws, size) for one chain.
        seed: for the search for the peak, and for any calibration or check of the result.
        calibrate: as in ``fit``.
    """
    _require_model(model)
    posterior, seed = model.posterior, check_seed(seed)
    z, request = posterior.as_points(z), check_request(posterior, calibrate)
    if z.ndim not in (2, 3) or z.size == 0:
        raise ValueError(f"z must have shape (chains, draws, {posterior.size}), not {z.shape}")
    guards.refuse("z", z, ~np.isfinite(z), "finite")
    z = np.array(z, ndmin=3)
    log_likelihood = posterior.log_likelihoods(z)
    if impossible := np.isinf(log_likelihood).sum():
        raise ValueError(
            f"the likelihood is zero at {impossible} of the draws: they must be points z of this "
            "model's posterior, and not the parameters' values"
        )
    peak = find_peak(posterior, seed, DEFAULTS["nuts"]["starts"])
    found = Found(
        z, external.stats_of(posterior, z, log_likelihood), peak.z, peak.is_multimodal, {}
    )
    result = as_result(model, EXTERNAL, {"draws": z.shape[1]}, seed, found)
    return as_requested(result, request, progress=False)


def _require_model(model: object) -> None:
    if not isinstance(model, Model) or not model.parameters:
        raise ValueError("model must be a Model with at least one free parameter")


def _by_dynesty(posterior: Posterior, settings: Record, seed: int, progress: bool) -> Found:
    z, stats, evidence = external.run_dynesty(posterior, seed, progress, **settings)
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
