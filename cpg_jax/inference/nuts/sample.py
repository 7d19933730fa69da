"""A whole run of NUTS, from the search for the peak or from a checkpoint."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import jax
import numpy as np
from tqdm.auto import tqdm

from ... import machine
from .. import diagnostics
from ..compression import REPAID, can_compress, draws_needed, few_bins_can_serve
from ..peak import Found, Peak, find_peak
from ..streams import Stream
from ..target import Target
from .run import Run, as_found, compile_transition
from .schedule import FIRST_DRAWS, Schedule
from .transition import Transition, transition_of

_CHECKPOINT_SECONDS = 5.0
_GRADIENTS = 10  # in an iteration, roughly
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
    compress: bool | None = None


class StoredRun(Protocol):
    """What a checkpoint of any version can tell of its run."""

    def log_posteriors(self, target: Target) -> tuple[list[float], np.ndarray]:
        """Where each chain stands: as this posterior gives it, and as the run recorded it."""

    def finished(self, target: Target, warmup: int) -> Found | None:
        """The whole run, if it can be had without a sampler."""

    def resumed(
        self, target: Target, transition: Transition, start: Callable[[int], tuple[Peak, Schedule]]
    ) -> Run:
        """The run, ready to go on. ``start`` finds a peak and plans for some number of draws."""


class Store(Protocol):
    """Where a run is kept while it goes on."""

    def load(self) -> StoredRun | None: ...

    def save(self, run: Run) -> None: ...


def sample(
    target: Target,
    settings: Settings,
    seed: int,
    progress: bool,
    checkpoint: Store | None,
) -> Found:
    stored = checkpoint.load() if checkpoint else None
    if stored and (chains := stored.finished(target, settings.warmup)):
        return chains

    run, saved = _opened(target, settings, seed, stored), -np.inf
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
        "compression": run.compressor.record(),
    }
    return as_found(target, run.draws, run.peak.z, run.peak.is_multimodal, info)


def _opened(target: Target, settings: Settings, seed: int, stored: StoredRun | None) -> Run:
    fills_the_cores = settings.chains >= machine.n_cores() and not target.is_sharded
    transition = transition_of(target, settings.max_tree_depth, fills_the_cores)
    fresh, transition.is_used = not transition.is_used, True
    compresses = _compresses(target, settings)

    def start(draws: int) -> tuple[Peak, Schedule]:
        goal = settings.draws or min(draws, settings.max_draws)
        schedule = Schedule(settings.warmup, goal, settings.target_accept)
        if not fresh or jax.process_count() > 1:
            return find_peak(target, seed, settings.starts), schedule
        # The search needs the likelihood first, and the sampler shares its trace.
        target.likelihood_gradient.lower(
            np.zeros(target.size), target.approximate_data, np.zeros(())
        )
        with machine.ThreadPool(1) as pool:  # compile the sampler while the peak is found
            compiling = pool.submit(
                compile_transition, target, transition, settings.chains, compresses
            )
            peak = find_peak(target, seed, settings.starts)
            compiling.result()
        return peak, schedule

    if stored:
        return stored.resumed(target, transition, start)
    peak, schedule = start(max(FIRST_DRAWS // settings.chains, _SHORTEST_CHAIN))
    starts = peak.laplace.draw(Stream.FIRST_STATES.generator(seed), settings.chains)
    run = Run.starting_at(target, transition, peak, schedule, seed, starts)
    if compresses:
        run.compress(is_needed=True)
    return run


def _compresses(target: Target, settings: Settings) -> bool:
    """By default, if the run is long enough to repay it, and a few bins can stand for the rest."""
    if settings.compress is False or not can_compress(target, draws_needed(target)):
        return False
    draws = settings.chains * settings.draws if settings.draws else FIRST_DRAWS
    iterations = settings.chains * settings.warmup + draws
    is_worth_it = _GRADIENTS * iterations * target.gradient_seconds > REPAID
    return settings.compress or (is_worth_it and few_bins_can_serve(target))


def _next_stretch(run: Run, settings: Settings) -> int:
    """Retune or move the goal if the draws ask for it, and say how far to go next."""
    schedule = run.schedule
    if settings.draws is None and run.n_draws and not schedule.is_tuning:
        if schedule.needs_retuning(run.draws["diverging"]):
            run.retune()
        elif run.n_draws == schedule.goal:
            schedule.extend(diagnostics.mixing_of(run.target, run.draws["z"]), settings.max_draws)
    return schedule.next_stretch(run.n_draws)


def _show(bar: tqdm, run: Run) -> None:
    schedule = run.schedule
    done = run.warmup_draws.shape[1] + run.n_draws
    bar.total = done + schedule.length - schedule.tuned + schedule.goal - run.n_draws
    phase = "retuning" if schedule.retunes else "warm-up"
    bar.set_postfix_str(phase if schedule.is_tuning else "sampling", refresh=False)
    bar.update(done - bar.n)


def _save(run: Run, checkpoint: Store) -> float:
    if jax.process_index() == 0:
        checkpoint.save(run)
    return time.monotonic()
