"""Taking over the chains of a version 1 checkpoint, which moved in the priors' coordinates."""

import numpy as np

from ....model.posterior import Posterior
from ..peak import Peak
from .kernel import Kernel
from .run import Draws, Run
from .schedule import RETUNING, Schedule

_COLUMNS = ("potential_energy", "diverging", "n_steps", "acceptance_rate", "energy")  # after z


def stored_draws(posterior: Posterior, rows: np.ndarray) -> Draws:
    """Draws from rows of shape (chains, iterations, columns)."""
    size = posterior.size
    z, stats = rows[..., :size], dict(zip(_COLUMNS, np.moveaxis(rows, 2, 0)[size:], strict=True))
    log_prior = np.sum(posterior.space.compiled_log_priors(z), axis=0)
    log_likelihood = -stats.pop("potential_energy") - log_prior
    unknown = np.full(log_likelihood.shape, np.nan)
    return {"z": z, "total_log_likelihood": log_likelihood, "step_size": unknown, **stats}


def adopted(
    posterior: Posterior,
    kernel: Kernel,
    peak: Peak,
    schedule: Schedule,
    seed: int,
    rows: np.ndarray,
) -> Run:
    """A run that keeps the stored draws, and tunes afresh from where each chain had got to."""
    draws, warmup = stored_draws(posterior, rows), schedule.length
    draws["y"] = peak.frame.y_of(draws["z"])
    schedule.length = max(warmup - rows.shape[1], RETUNING)
    run = Run.starting_at(posterior, kernel, peak, schedule, seed, draws["y"][:, -1])
    run.keep({name: values[:, warmup:] for name, values in draws.items()})
    run.lessons, run.gradients = draws["y"], int(draws["n_steps"].sum())
    schedule.inherited = run.n_draws
    schedule.goal = max(schedule.goal, run.n_draws)
    run.refit()
    return run
