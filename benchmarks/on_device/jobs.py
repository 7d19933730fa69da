"""Running a job in a process of its own, on the accelerator or on the CPU."""

import contextlib
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple
from unittest.mock import patch

import jax

import cpg_jax as cpg
from cpg_jax import machine
from cpg_jax.inference.nuts.transition import POOLED


class Report(NamedTuple):
    """What a step found."""

    lines: list[str]
    figures: dict[str, Any]
    is_right: bool


def has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


@contextlib.contextmanager
def accelerators_code() -> Iterator[None]:
    """With no accelerator, has the CPU run the kernels and the batches that one would."""
    if has_accelerator():
        yield
        return
    jax.clear_caches()
    with (
        patch("jax.lax.platform_dependent", lambda *arrays, default, **_: default(*arrays)),
        patch.object(machine, "on_accelerator", lambda: True),
        patch("cpg_jax.fitting.settings._MOST_CHAINS", POOLED),  # which a CPU can afford
    ):
        yield
    jax.clear_caches()


def _started(on_cpu: bool, job: Callable[..., Any], *arguments: Any) -> Any:
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # several jobs share the device
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if on_cpu:
        jax.config.update("jax_platforms", "cpu")
    warnings.simplefilter("ignore", cpg.ModelWarning)  # a step judges its own results
    return job(*arguments)


def in_own_process(job: Callable[..., Any], *arguments: Any, on_cpu: bool = False) -> Any:
    """So that it starts with nothing compiled, and a crash takes nothing else with it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_started, on_cpu, job, *arguments).result()


def describe_device() -> dict[str, Any]:
    return {
        "device": jax.devices()[0].device_kind,
        "has_accelerator": has_accelerator(),
        "memory_GB": round(machine.memory(jax.devices()[0])[0] / 1e9, 1),
        "cores": machine.n_cores(),
        "jax": jax.__version__,
    }
