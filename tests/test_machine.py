"""The memory that a job may have."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax import machine


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Writes the control groups that this process is to see."""
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)

    def write(own, limits):
        for name, text in {"own": own, **limits}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    ("own", "limits"),
    [
        ("0::/", {"memory.max": 1000}),
        ("0::/queue/job", {"queue/memory.max": 1000, "queue/job/memory.max": "max"}),
        ("0::/queue/job", {"queue/memory.max": 5000, "queue/job/memory.max": 1000}),
        ("5:cpu:/a\n4:memory:/hidden/job", {"memory/memory.limit_in_bytes": 1000}),
    ],
)
def test_a_containers_limit_is_found(groups, own, limits):
    groups(own, limits)
    assert machine.memory() == (1000, "this container")


def test_without_a_limit_it_is_the_machines(groups):
    assert machine.memory()[1] == "this machine"
    groups("0::/\n4:memory:/", {"memory.max": "max", "memory/memory.limit_in_bytes": 2**63 - 4096})
    assert machine.memory()[1] == "this machine"


def too_large():
    return cpg.Likelihood(np.full(3000, 2000), [cpg.Response([1.0], np.ones((3000, 1)))])


def test_a_likelihood_too_large_for_a_container_is_refused(groups):
    groups("0::/", {"memory.max": 10**8})
    with pytest.raises(MemoryError, match="this container has 0.1 GB"):
        too_large()


def test_a_likelihood_too_large_for_the_device_is_refused(monkeypatch):
    device = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 10**8})
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    with pytest.raises(MemoryError, match="the device has 0.1 GB"):
        too_large()
    assert machine.memory()[0] > 10**8  # responses are built on the host
