"""Built responses, kept until their inputs change."""

import contextlib
import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import platformdirs

from ..files.access import expanded
from ..files.responses import read_response, save_response
from ..instrument.banded import AnyInstrument
from ..likelihood.response import Response
from ..sky.template import Template

_BUILDER_PACKAGES = ("sky", "energy", "instrument", "responses", "likelihood", "files", "config")


def cache_folder() -> Path:
    """$CPG_CACHE_DIR; or else the system's place for caches."""
    if chosen := os.environ.get("CPG_CACHE_DIR"):
        return expanded(chosen)
    return platformdirs.user_cache_path("cpg_jax", appauthor=False)


def digest(*inputs: object) -> str:
    """A hash of arrays, files' contents and plain values, and of the code that builds responses."""
    package = Path(__file__).parents[1]
    code = sorted(path for name in _BUILDER_PACKAGES for path in (package / name).rglob("*.py"))
    total = hashlib.sha256()
    for item in (*inputs, *code):
        if isinstance(item, Path):
            content = item.read_bytes()
        elif isinstance(item, np.ndarray):
            content = item.tobytes()
        else:
            content = json.dumps(
                item, sort_keys=True, default=lambda a: np.asarray(a).tolist()
            ).encode()
        total.update(hashlib.sha256(content).digest())
    return total.hexdigest()[:32]


def cached_response(
    key: str,
    build: Callable[[], Response],
    instrument: AnyInstrument,
    template: Template,
) -> tuple[Response, bool]:
    """The response, and whether it was reused. A damaged or unwritable cache only costs time."""
    path = cache_folder() / "responses" / f"{key}.fits"
    with contextlib.suppress(OSError, ValueError):
        return read_response(path, instrument, template), True
    response = build()
    with contextlib.suppress(OSError):
        save_response(path, response, overwrite=True)
    return response, False
