"""What this machine offers: its cores, its memory and any accelerator."""

import contextlib
import os
from functools import cache
from pathlib import Path

import jax
import numpy as np

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")  # Linux's control groups
_LARGEST_KEPT = 32 * 2**20 - 2**16  # bytes: just under the most that glibc adapts to


def n_cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_accelerator() -> bool:
    """Whether JAX computes on a GPU or the like, which wants its work in large batches."""
    return jax.default_backend() != "cpu"


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # not reported on Windows
        return float("inf")


def _container_memory() -> float:
    """The least limit of this process's control groups, as a container or a batch queue sets."""
    try:
        groups = [line.split(":", 2) for line in _OWN_GROUPS.read_text("utf-8").splitlines()]
    except OSError:
        return float("inf")
    limits = [float("inf")]
    for _, controllers, name in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        root, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(name.lstrip("/"))
        for folder in (own, *own.parents):  # a container may see only the upper ones
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                limits.append(int((_GROUPS / root / folder / file).read_text("utf-8")))
    return min(limits)


def memory(of_device: bool = False) -> tuple[float, str]:
    """The bytes that a job can have, on the host or on one of JAX's devices, and whose they are."""
    if of_device and (limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")):
        return limit, "the device"
    return min((_physical_memory(), "this machine"), (_container_memory(), "this container"))


def require_memory(n_bytes: float, job: str, remedy: str, of_device: bool = False) -> None:
    """Refuse a job that plainly cannot fit."""
    available, owner = memory(of_device)
    if n_bytes > available:
        raise MemoryError(
            f"{job} needs about {n_bytes / 1e9:,.1f} GB and {owner} has "
            f"{available / 1e9:,.1f} GB. {remedy}"
        )


@cache
def keep_freed_memory() -> None:
    """Spare each evaluation the page faults of fresh memory, which can double its time.

    XLA allocates its working space at every call. glibc gives such blocks back to the system until
    it has once seen a larger one freed, so this frees one, untouched. It changes no setting.
    """
    np.empty(_LARGEST_KEPT, np.uint8)
