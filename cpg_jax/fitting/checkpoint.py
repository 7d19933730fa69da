"""A sampler's state on disk, so that an interrupted run can go on."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ..files.access import PathLike, check_version, reading, writing

FORMAT_VERSION = 1


class OtherRunError(RuntimeError):
    """A sound checkpoint, but of a different model or settings."""


class Checkpoint:
    """Named arrays in an .npz file, tied to the model and settings that made them."""

    def __init__(self, path: PathLike, identity: dict[str, Any]) -> None:
        self.path, self._identity = Path(path).expanduser(), identity

    def load(self) -> dict[str, np.ndarray] | None:
        if not self.path.exists():
            return None
        with (
            reading(self.path),
            self.path.open("rb") as stream,
            np.load(stream, allow_pickle=False) as file,
        ):
            arrays = dict(file)
            check_version(arrays.pop("format_version", None), FORMAT_VERSION, "checkpoint")
            stored = json.loads(str(arrays.pop("identity")))
            if changed := [
                key for key, value in self._identity.items() if stored.get(key) != value
            ]:
                raise OtherRunError(
                    f"{self.path} is the checkpoint of a run with another {', '.join(changed)}: "
                    "restore that, or delete the checkpoint to start again"
                )
        return arrays

    def save(self, arrays: dict[str, Any]) -> None:
        with writing(self.path, overwrite=True) as temporary, temporary.open("wb") as stream:
            np.savez(
                stream, format_version=FORMAT_VERSION, identity=json.dumps(self._identity), **arrays
            )
