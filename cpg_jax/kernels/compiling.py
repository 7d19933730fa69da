"""How the library's own functions are compiled, and applied to any number of draws."""

import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
import numpy as np
from jax import Array

from ..types import Record

_BLOCK = 256
# On a CPU, XLA's older code generator compiles hundreds of small kernels twice as fast. Unoptimised
# code compiles in a quarter of the time again, and runs up to four times as long.
_QUICK: Record = {"xla_cpu_use_fusion_emitters": False}
_UNOPTIMISED: Record = {"xla_backend_optimization_level": 0}
# JAX fills in a cached trace's derivative rules on first use, and fails if two threads do so.
_TRACING = threading.RLock()


@cache
def _options(is_light: bool) -> Record | None:
    """The quick options, unless this version of XLA has dropped them."""
    options = _QUICK | (_UNOPTIMISED if is_light and jax.default_backend() == "cpu" else {})
    try:
        jax.jit(lambda: ()).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return None
    return options


def quick_jit(function: Callable[..., object], is_light: bool = False) -> jax.stages.Wrapped:
    """``jax.jit`` for a function that is never called from within other compiled code.

    Any thread may call it: they take turns to trace. It ``is_light`` if all its calls together
    take less time than optimising it would.
    """

    @wraps(function)
    def in_turn(*arguments: object) -> object:
        with _TRACING:
            return function(*arguments)

    return jax.jit(in_turn, compiler_options=_options(is_light))


def in_blocks(function: Callable[..., object], points: np.ndarray, *arguments: object) -> Any:
    """``function(rows, *arguments)`` for points with any leading shape, which its results take.

    The rows go in blocks of one size, so that runs of every length share one compilation.
    """
    rows = points.reshape(-1, points.shape[-1])
    padded = np.resize(rows, (-(-len(rows) // _BLOCK), _BLOCK, rows.shape[1]))

    def joined(*parts: Array) -> np.ndarray:
        whole = np.concatenate(parts)[: len(rows)]
        return whole.reshape(points.shape[:-1] + whole.shape[1:])

    return jax.tree.map(joined, *(function(block, *arguments) for block in padded))
