"""A sampler's state on disk, so that an interrupted run can go on."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..energy.band import FLUX_UNITS
from ..files.access import PathLike, check_version, expanded, reading, writing
from ..model.model import Model
from ..types import Record

FORMAT_VERSION = 2
# A stored fingerprint may hold one of these units of flux, for an instrument that has no area.
_EARLIER_LABELS = tuple(FLUX_UNITS.values())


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

    def load(self) -> Stored | None:
        """The caller must check that the model gives the stored densities.

        That is all the check on a version 1 model, whose fingerprint cannot be made again: it had
        a prior's numbers in an order of chance, and a HEALPix response with other last digits.
        """
        if (stored := read_checkpoint(self.path)) is None:
            return None
        wanted = dict(self._identity)
        as_labelled_before = [self._model.fingerprint(label) for label in _EARLIER_LABELS]
        if stored.version == 1 or stored.identity.get("model") in as_labelled_before:
            del wanted["model"]
        if stored.version == 1 and wanted["draws"] is None:
            del wanted["draws"]  # version 1 recorded a number whether or not one was given
        if changed := [key for key, value in wanted.items() if stored.identity.get(key) != value]:
            raise self.of_another(", ".join(changed))
        return stored

    def of_another(self, what: str) -> OtherRunError:
        return OtherRunError(
            f"{self.path} is the checkpoint of a run with another {what}: "
            "restore that, or delete the checkpoint to start again"
        )

    def save(self, arrays: Mapping[str, Any]) -> None:
        with writing(self.path, overwrite=True) as temporary, temporary.open("wb") as stream:
            np.savez(
                stream, format_version=FORMAT_VERSION, identity=json.dumps(self._identity), **arrays
            )
