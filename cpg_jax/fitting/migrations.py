"""Checkpoints of earlier releases. No other module knows how they differ from today's."""

from collections.abc import Callable

import numpy as np

from ..energy.band import FLUX_UNITS
from ..inference.nuts.run import Draws, Run, as_found
from ..inference.nuts.sample import StoredRun
from ..inference.nuts.schedule import RETUNING, Schedule
from ..inference.nuts.transition import Transition
from ..inference.optimize import objective
from ..inference.peak import Found, Peak
from ..inference.target import Target
from ..model.model import Model
from ..types import Record

FIRST_TO_OVERLAP = 3  # the version from which a config's bins overlap by default
_COLUMNS = ("potential_energy", "diverging", "n_steps", "acceptance_rate", "energy")  # after z


def earlier_run(version: int, identity: Record, arrays: dict[str, np.ndarray]) -> StoredRun | None:
    """None if the arrays are as today's, or can be ``updated``."""
    return _Version1Run(identity, arrays) if version == 1 else None


def updated(version: int, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A run of version 2 followed the exact likelihood, and goes on doing so."""
    if version != 2:
        return arrays
    log_posterior = arrays["chain.log_posterior"]
    return arrays | {
        "chain.followed": log_posterior,
        "chain.too_rough": np.zeros(log_posterior.shape, bool),
        "compressor.builds": np.zeros((), int),
        "compressor.kept": np.zeros(2),
    }


def comparable_settings(wanted: Record, version: int, identity: Record, model: Model) -> Record:
    """The settings of a run that a checkpoint's ``identity`` can be compared with.

    A version 1 fingerprint cannot be made again: it had a prior's numbers in an order of chance,
    and a HEALPix response with other last digits. The stored densities are then the only check.
    Version 2 may have labelled flux in photons or erg, though the instrument had no area.
    """
    unknown = {"compress"} if version < 3 else set()
    if version == 1 or identity.get("model") in [model.fingerprint(u) for u in FLUX_UNITS.values()]:
        unknown.add("model")
    if version == 1 and wanted["draws"] is None:  # it recorded a number even if none was given
        unknown.add("draws")
    return {key: value for key, value in wanted.items() if key not in unknown}


class _Version1Run:
    """Its chains moved in the priors' coordinates, with a row for each iteration."""

    def __init__(self, identity: Record, arrays: dict[str, np.ndarray]) -> None:
        self._identity, self._arrays, self._rows = identity, arrays, arrays["rows"]

    def _draws(self, target: Target, first: int) -> Draws:
        rows, size = self._rows[:, first:], target.size
        z, stats = (
            rows[..., :size],
            dict(zip(_COLUMNS, np.moveaxis(rows, 2, 0)[size:], strict=True)),
        )
        log_prior = np.sum(target.space.compiled_log_priors(z), axis=0)
        log_likelihood = -stats.pop("potential_energy") - log_prior
        unknown = np.full(log_likelihood.shape, np.nan)
        return {"z": z, "total_log_likelihood": log_likelihood, "step_size": unknown, **stats}

    def log_posteriors(self, target: Target) -> tuple[list[float], np.ndarray]:
        last, size = self._rows[:, -1], target.size
        return [-objective(target, in_z=True)(z)[0] for z in last[:, :size]], -last[:, size]

    def finished(self, target: Target, warmup: int) -> Found | None:
        if self._rows.shape[1] != warmup + self._identity["draws"]:
            return None
        center, is_multimodal = self._arrays["peak.center"], bool(self._arrays["peak.rival"])
        return as_found(target, self._draws(target, warmup), center, is_multimodal, {})

    def resumed(
        self, target: Target, transition: Transition, start: Callable[[int], tuple[Peak, Schedule]]
    ) -> Run:
        """It keeps the stored draws, and tunes afresh from where each chain had got to."""
        peak, schedule = start(self._identity["draws"])
        draws, warmup, seed = self._draws(target, 0), schedule.length, self._identity["seed"]
        draws["y"] = peak.coordinates.y_of(draws["z"])
        schedule.length = max(warmup - self._rows.shape[1], RETUNING)
        run = Run.starting_at(target, transition, peak, schedule, seed, draws["y"][:, -1])
        run.keep({name: values[:, warmup:] for name, values in draws.items()})
        run.warmup_draws, run.gradients = draws["y"], int(draws["n_steps"].sum())
        schedule.inherited = run.n_draws
        schedule.goal = max(schedule.goal, run.n_draws)
        run.refit()
        return run
