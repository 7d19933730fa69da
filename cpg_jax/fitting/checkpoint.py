"""A sampler's state on disk, so that an interrupted run can go on."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..files.access import PathLike, check_version, expanded, reading, writing
from ..model.model import Model
from ..types import Record
from .migrations import comparable_settings, stored_run
from .samplers.nuts.storage import StoredRun

FORMAT_VERSION = 2
_ROUNDING, _LEAST = 1e-8, 1e-4  # relative and absolute: machines and releases agree far better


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


class OtherRunError(RuntimeError):
    """A sound checkpoint, but of a different model or settings."""


class UnreadableError(ValueError):
    """A checkpoint that is damaged, or is from a later release."""


class Checkpoint:
    """Named arrays in an .npz file, tied to the model and settings that made them."""

    def __init__(self, path: PathLike, settings: Record, model: Model) -> None:
        self.path, self._model = expanded(path), model
        self._identity = settings | {"model": model.fingerprint()}

    def load(self) -> StoredRun | None:
        """The run in the file, if there is one. One of another model or settings is refused."""
        if (stored := read_checkpoint(self.path)) is None:
            return None
        wanted = comparable_settings(self._identity, stored.version, stored.identity, self._model)
        if changed := [key for key, value in wanted.items() if stored.identity.get(key) != value]:
            raise self._of_another(", ".join(changed))
        if not self._has_same_density(run := stored_run(*stored)):
            raise self._of_another("model (the data, a form, a prior or the components' order)")
        return run

    def _has_same_density(self, run: StoredRun) -> bool:
        """A user's ``form`` or prior is code, which no hash of names can see into. So the posterior
        is evaluated where the chains stand, and must give the density that they found there."""
        try:
            found, recorded = run.log_posteriors(self._model.posterior)
        except (TypeError, ValueError, IndexError):  # its arrays are for other parameters
            return False
        return bool(np.allclose(found, recorded, rtol=_ROUNDING, atol=_LEAST))

    def _of_another(self, what: str) -> OtherRunError:
        return OtherRunError(
            f"{self.path} is the checkpoint of a run with another {what}: "
            "restore that, or delete the checkpoint to start again"
        )

    def save(self, arrays: Mapping[str, Any]) -> None:
        with writing(self.path, overwrite=True) as temporary, temporary.open("wb") as stream:
            np.savez(
                stream, format_version=FORMAT_VERSION, identity=json.dumps(self._identity), **arrays
            )
