import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def shared():
    """The folder of real telescope data, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the real telescope data in ../shared is absent")
    return folder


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
