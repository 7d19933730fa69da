"""A run of NUTS on disk, so that one that was interrupted can go on.

The keys are written out here, so that renaming a field does not change the format.
"""

import contextlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..files.access import PathLike, check_version, expanded, reading, writing
from ..inference.coordinates import MeasuredCoordinates
from ..inference.nuts.run import Run
from ..inference.nuts.sample import StoredRun
from ..inference.nuts.schedule import Schedule
from ..inference.nuts.transition import State, Transition
from ..inference.nuts.transport import Transport
from ..inference.optimize import Gaussian
from ..inference.peak import Peak
from ..inference.target import Compression, Target
from ..model.model import Model
from ..types import Record
from .migrations import FIRST_TO_OVERLAP, comparable_settings, earlier_run, updated

FORMAT_VERSION = 3
_ROUNDING, _LEAST = 1e-8, 1e-4  # relative and absolute: machines and releases agree far better
# The arrays are named "group.key". A key is the name of its field, unless it is in _FIELDS.
_KEYS = {
    "run": "lessons log_steps gradients is_wary",
    "compressor": "builds kept",
    "compression": "weights room",
    "schedule": "length goal target_accept tuned retunes inherited leaping",
    "gauge": "softness exposures offsets thresholds amounts log_fluxes log_totals log_floors "
    "log_squeezes log_hidings grain_weights light_weights log_significances reaches log_depths "
    "tilts headrooms field_information field_axes",
    "laplace": "center factor",
    "peak": "rival",
    "transport": "center linear bends log_widths tapers order",
    "chain": "y log_posterior followed gradient too_rough log_step tuned best_leap key",
    "draws": "y z total_log_likelihood diverging n_steps acceptance_rate energy step_size",
}
_FIELDS = {
    "lessons": "warmup_draws",
    "is_wary": "has_fallback",
    "leaping": "jumping",
    "rival": "is_multimodal",
    "best_leap": "best_jump",
}


class Stored(NamedTuple):
    """A checkpoint's contents."""

    version: int
    identity: Record  # the seed, the settings and the model's fingerprint
    arrays: dict[str, np.ndarray]


def read_checkpoint(path: Path) -> Stored | None:
    """The contents, or None if there is no such file."""
    if not path.exists():
        return None
    try:
        with reading(path), path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            arrays = dict(file)
            version = arrays.pop("format_version", None)
            check_version(version, FORMAT_VERSION, "checkpoint")
            return Stored(int(version), json.loads(str(arrays.pop("identity"))), arrays)
    except ValueError as error:
        raise UnreadableError(f"{error}. Or delete the checkpoint to start again") from None


def was_on_one_grid(path: Path) -> bool:
    """Whether there is a checkpoint from before a config's bins could overlap."""
    with contextlib.suppress(UnreadableError):  # the fit reports that
        return (stored := read_checkpoint(path)) is not None and stored.version < FIRST_TO_OVERLAP
    return False


class OtherRunError(RuntimeError):
    """A sound checkpoint, but of a different model or settings."""


class UnreadableError(ValueError):
    """A checkpoint that is damaged, or is from a later release."""


class Checkpoint:
    """Named arrays in an .npz file, tied to the model and settings that made them."""

    def __init__(self, path: PathLike, settings: Record, model: Model) -> None:
        self.path, self._model = expanded(path), model
        self._identity: Record = settings | {"model": model.fingerprint()}

    def load(self) -> StoredRun | None:
        """The run in the file, if there is one. One of another model or settings is refused."""
        if (stored := read_checkpoint(self.path)) is None:
            return None
        wanted = comparable_settings(self._identity, stored.version, stored.identity, self._model)
        if changed := [key for key, value in wanted.items() if stored.identity.get(key) != value]:
            raise self._of_another(", ".join(changed))
        if not self._has_same_density(
            run := earlier_run(*stored) or CurrentRun(updated(stored.version, stored.arrays))
        ):
            raise self._of_another("model (the data, a form, a prior or the components' order)")
        return run

    def _has_same_density(self, run: StoredRun) -> bool:
        """A user's ``form`` or prior is code, which no hash of names can see into. So the posterior
        is evaluated where the chains stand, and must give the density that they found there."""
        try:
            found, recorded = run.log_posteriors(
                self._model.posterior.tempered(self._identity.get("powers"))
            )
        except (TypeError, ValueError, IndexError):  # its arrays are for other parameters
            return False
        return bool(np.allclose(found, recorded, rtol=_ROUNDING, atol=_LEAST))

    def _of_another(self, what: str) -> OtherRunError:
        return OtherRunError(
            f"{self.path} is the checkpoint of a run with another {what}: "
            "restore that, or delete the checkpoint to start again"
        )

    def save(self, run: Run) -> None:
        arrays: dict[str, Any] = as_arrays(run)
        with writing(self.path, overwrite=True) as temporary, temporary.open("wb") as stream:
            np.savez(
                stream, format_version=FORMAT_VERSION, identity=json.dumps(self._identity), **arrays
            )


def as_arrays(run: Run) -> dict[str, np.ndarray]:
    """None of them comes from inside NumPyro."""
    fields = {
        "run": vars(run),
        "compression": run.compressor.chosen._asdict() if run.compressor.chosen else {},
        "compressor": vars(run.compressor),
        "schedule": vars(run.schedule),
        "gauge": run.peak.coordinates.scales._asdict(),
        "laplace": vars(run.peak.laplace),
        "peak": vars(run.peak),
        "transport": run.transport._asdict(),
        "chain": State(*map(np.stack, zip(*run.states, strict=True)))._asdict(),
        "draws": run.draws,
    }
    return {
        f"{group}.{key}": np.asarray(fields[group][_FIELDS.get(key, key)])
        for group, keys in _KEYS.items()
        for key in keys.split()
        if fields[group]  # there may be no draws yet, and no compression
    }


class CurrentRun:
    """A ``StoredRun`` from what ``as_arrays`` gave."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self._fields = {
            group: {
                _FIELDS.get(key, key): arrays[stored]
                for key in keys.split()
                if (stored := f"{group}.{key}") in arrays
            }
            for group, keys in _KEYS.items()
        }

    def _coordinates(self, target: Target) -> MeasuredCoordinates:
        blank = target.coordinates(None)
        return MeasuredCoordinates(blank.reparam, type(blank.scales)(**self._fields["gauge"]))

    def log_posteriors(self, target: Target) -> tuple[list[float], np.ndarray]:
        coordinates, draws = self._coordinates(target), self._fields["draws"]
        chains = State(**self._fields["chain"])
        if draws and draws["z"].size:
            from_y, from_z = coordinates.expansion(draws["y"][0, -1]).x, draws["z"][0, -1]
            if not np.allclose(from_y, target.space.vector(from_z), rtol=1e-4, atol=0):
                # The coordinates, which follow the form, have absorbed its change.
                return [np.nan], np.asarray(chains.log_posterior)
        found = [target.value_and_gradient(coordinates.expansion(y))[0] for y in chains.y]
        return found, np.asarray(chains.log_posterior)

    def finished(self, target: Target, warmup: int) -> None:
        return None  # only its schedule can tell

    def resumed(self, target: Target, transition: Transition, start: object) -> Run:
        fields = self._fields
        laplace = Gaussian(**fields["laplace"])
        peak = Peak(self._coordinates(target), laplace, bool(fields["peak"]["is_multimodal"]))
        schedule = Schedule(**{name: value.item() for name, value in fields["schedule"].items()})
        states = [State(*values) for values in zip(*State(**fields["chain"]), strict=True)]
        run = Run(target, transition, peak, schedule, states)
        run.transport, run.draws = Transport(**fields["transport"]), fields["draws"]
        run.warmup_draws, run.log_steps = fields["run"]["warmup_draws"], fields["run"]["log_steps"]
        run.gradients, compressor = int(fields["run"]["gradients"]), run.compressor
        compressor.builds = int(fields["compressor"]["builds"])
        compressor.kept = fields["compressor"]["kept"]
        if stored := fields["compression"]:
            compressor.chosen = Compression(stored["weights"], int(stored["room"]))
            compressor.data = target.compressed(compressor.chosen)
        if fields["run"].get("has_fallback"):
            run.add_fallback()
        return run
