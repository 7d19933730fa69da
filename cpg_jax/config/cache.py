"""Built responses and compiled code, kept until their inputs change."""

import contextlib
import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path

import jax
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


def cache_compiled_code() -> None:
    """Keep what JAX compiles on disk, so that a later process finds it, as the command line does.

    Call it before anything is compiled. The folder is JAX's own, if one is set, and otherwise in
    ``$CPG_CACHE_DIR`` or the system's place for caches. One that cannot be written is passed over.
    """
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # most programs are small
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        with contextlib.suppress(OSError):
            (compiled := cache_folder() / "compiled").mkdir(parents=True, exist_ok=True)
            if os.access(compiled, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(compiled))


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
