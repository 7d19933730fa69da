"""A whole run of NUTS, from the search for the peak or from a checkpoint."""

import time
from dataclasses import dataclass

import jax
import numpy as np
from tqdm.auto import tqdm

from .... import machine
from ....model.posterior import Posterior
from ...checkpoint import Checkpoint
from ...streams import Stream
from .. import diagnostics
from ..peak import Peak, find_peak
from .kernel import kernel_of
from .run import Chains, Run, compile_kernel
from .schedule import FIRST_DRAWS, Schedule
from .storage import StoredRun, as_arrays

_CHECKPOINT_SECONDS = 5.0
_SHORTEST_CHAIN = 100  # draws, however many chains there are, so that split R-hat means something


@dataclass(frozen=True)
class Settings:
    """As in ``fit``. With ``draws`` None, the run goes on until it converges."""

    starts: int
    chains: int
    warmup: int
    draws: int | None
    max_draws: int
    target_accept: float
    max_tree_depth: int


def sample(
    posterior: Posterior,
    settings: Settings,
    seed: int,
    progress: bool,
    checkpoint: Checkpoint | None,
) -> Chains:
    stored = checkpoint.load() if checkpoint else None
    if stored and (chains := stored.finished(posterior, settings.warmup)):
        return chains

    run, saved = _opened(posterior, settings, seed, stored), -np.inf
    with tqdm(desc="NUTS", disable=not progress) as bar:
        while n := _next_stretch(run, settings):
            _show(bar, run)
            run.advance(n)
            if checkpoint and time.monotonic() > saved + _CHECKPOINT_SECONDS:
                saved = _save(run, checkpoint)
        _show(bar, run)
    if checkpoint:
        _save(run, checkpoint)
    info = {
        "gradients": run.gradients,
        "fallback": run.has_fallback,
        "retunes": run.schedule.retunes,
        "final_target_accept": run.schedule.target_accept,
    }
    return Chains.of(posterior, run.draws, run.peak.z, run.peak.is_multimodal, info)


def _opened(posterior: Posterior, settings: Settings, seed: int, stored: StoredRun | None) -> Run:
    fills_the_cores = settings.chains >= machine.n_cores() and not posterior.is_sharded
    kernel = kernel_of(posterior, settings.max_tree_depth, fills_the_cores)
    fresh, kernel.is_used = not kernel.is_used, True

    def start(draws: int) -> tuple[Peak, Schedule]:
        goal = settings.draws or min(draws, settings.max_draws)
        schedule = Schedule(settings.warmup, goal, settings.target_accept)
        if not fresh or jax.process_count() > 1:
            return find_peak(posterior, seed, settings.starts), schedule
        # The search needs the likelihood first, and the sampler shares its trace.
        posterior.density.likelihood_gradient.lower(
            np.zeros(posterior.size), posterior.approximate_data
        )
        with machine.ThreadPool(1) as pool:  # compile the sampler while the peak is found
            compiling = pool.submit(compile_kernel, posterior, kernel, settings.chains)
            peak = find_peak(posterior, seed, settings.starts)
            compiling.result()
        return peak, schedule

    if stored:
        return stored.resumed(posterior, kernel, start)
    peak, schedule = start(max(FIRST_DRAWS // settings.chains, _SHORTEST_CHAIN))
    starts = peak.laplace.draw(Stream.FIRST_STATES.generator(seed), settings.chains)
    return Run.starting_at(posterior, kernel, peak, schedule, seed, starts)


def _next_stretch(run: Run, settings: Settings) -> int:
    """Retune or move the goal if the draws ask for it, and say how far to go next."""
    schedule = run.schedule
    if settings.draws is None and run.n_draws and not schedule.is_tuning:
        if schedule.needs_retuning(run.draws["diverging"]):
            run.retune()
        elif run.n_draws == schedule.goal:
            schedule.extend(
                diagnostics.mixing_of(run.posterior, run.draws["z"]), settings.max_draws
            )
    return schedule.next_stretch(run.n_draws)


def _show(bar: tqdm, run: Run) -> None:
    schedule = run.schedule
    done = run.warmup_draws.shape[1] + run.n_draws
    bar.total = done + schedule.length - schedule.tuned + schedule.goal - run.n_draws
    phase = "retuning" if schedule.retunes else "warm-up"
    bar.set_postfix_str(phase if schedule.is_tuning else "sampling", refresh=False)
    bar.update(done - bar.n)


def _save(run: Run, checkpoint: Checkpoint) -> float:
    if jax.process_index() == 0:
        checkpoint.save(as_arrays(run))
    return time.monotonic()
