"""An accelerator's batches, run on the CPU, against the threads that a CPU uses."""

import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax import machine
from cpg_jax.fitting.samplers import starts
from cpg_jax.fitting.samplers.nuts.kernel import Kernel
from cpg_jax.fitting.samplers.parallel import batch_size

pytestmark = pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")


def as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(machine, "on_accelerator", lambda: True)


def test_a_batch_is_as_wide_as_the_memory_allows(bright_model, monkeypatch):
    posterior = bright_model().posterior
    assert batch_size(posterior, 8) == 1
    as_on_an_accelerator(monkeypatch)
    assert batch_size(posterior, 8) == 8
    room = 7 * posterior.data[0].likelihood.working_bytes
    monkeypatch.setattr(machine, "memory", lambda of_device: (room, "the device"))
    assert batch_size(posterior, 8) == 3 and batch_size(posterior, 8, room) == 1


def test_starts_in_batches_reach_the_same_peaks(bright_model, monkeypatch):
    posterior = bright_model().posterior
    expected, _ = starts.rough_peaks(posterior, 0, 5)
    as_on_an_accelerator(monkeypatch)
    monkeypatch.setattr(starts, "in_parallel", None)
    np.testing.assert_allclose(starts.rough_peaks(posterior, 0, 5)[0], expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.5, 0.1], ids=["by contours", "with their fallback"])
def test_chains_in_a_batch_make_the_same_draws(bright_model, monkeypatch, sigma):
    settings = {"chains": 3, "warmup": 10, "draws": 15, "starts": 1, "progress": False}
    expected = cpg.fit(bright_model(sigma), **settings)
    as_on_an_accelerator(monkeypatch)
    monkeypatch.setattr(Kernel, "iterate", None)
    found = cpg.fit(bright_model(sigma), **settings)
    np.testing.assert_allclose(found.z, expected.z, atol=1e-5)
    assert found.info["gradients"] == expected.info["gradients"]
    assert found.info["fallback"] == expected.info["fallback"] == (sigma < 0.15)


@pytest.mark.slow
def test_calibration_in_wide_batches_gives_the_same_inflation(bright_model, monkeypatch):
    def inflation():
        result = cpg.fit(bright_model(), "map", starts=1, progress=False)
        return cpg.calibrate(result, 100, progress=False).inflation

    expected = inflation()
    as_on_an_accelerator(monkeypatch)
    assert inflation() == pytest.approx(expected, rel=1e-5)
