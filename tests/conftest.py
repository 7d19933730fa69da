import os
from pathlib import Path

import jax
import pytest

from cpg_jax import machine

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def shared():
    """The folder of real telescope data, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the real telescope data in ../shared is absent")
    return folder


@pytest.fixture
def accelerator_kernels(monkeypatch):
    """The CPU runs the kernels that an accelerator would."""
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *arrays, default, **_: default(*arrays)
    )
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture
def accelerator_with(monkeypatch):
    """Has the library batch its work as for an accelerator with so many bytes."""

    def pretend(n_bytes=1e10):
        monkeypatch.setattr(machine, "on_accelerator", lambda: True)
        monkeypatch.setattr(machine, "memory", lambda device=None: (n_bytes, "the device"))

    return pretend


@pytest.fixture(scope="session", autouse=True)
def private_caches(tmp_path_factory):
    """Compiled code is shared between this run's tests, and the user's cache is left alone."""
    folder = tmp_path_factory.getbasetemp()
    os.environ["CPG_CACHE_DIR"] = str(folder / "cache")
    jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))


@pytest.fixture(scope="module", autouse=True)
def free_compiled_code():
    """Thousands of compiled kernels would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
