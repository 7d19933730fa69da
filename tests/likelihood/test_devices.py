"""Accelerators, which are only compiled for, and several devices and processes, which are run."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax.kernels.compiling import working_space

SCRIPT = str(Path(__file__).with_name("on_devices.py"))


def lowered_for_cuda(counts):
    like = cpg.Likelihood(counts, [cpg.Response([0.5, 1.0], np.full((counts.size, 2), 0.1))])
    function = jax.jit(jax.value_and_grad(lambda law, like: like.log_prob([law], 1.0)))
    law = cpg.BrokenPowerLaw(1.0, [2.0], [3.0, 0.0])
    text = jax.export.export(function, platforms=["cuda"])(law, like).mlir_module()
    assert not re.search(r"stablehlo\.(custom_call|infeed|outfeed|send|recv)", text)  # callbacks
    return like, text


def test_cuda_needs_no_host_callback_and_no_step_per_count():
    like, text = lowered_for_cuda(np.repeat([5, 900], [4000, 30]))
    assert [size for _, size in like.route.layout] == [8, 1024] and not like.route.has_contours
    # The table's three doublings; and for each group the five Newton steps, and the fallback's
    # loops over bins and counts. JAX 0.12 exports a cumulative sum with a loop as its definition.
    loops = text.count("stablehlo.while") - text.count("private @chlo.scan.impl")
    assert loops == 3 + 2 * 3 and text.count("stablehlo.fft") == 2 * 2


def test_contour_sums_lower_for_cuda_with_loops_only_in_their_fallback():
    like, text = lowered_for_cuda(counts := np.repeat([500, 900], [400, 300]))
    assert like.route.has_contours and "stablehlo.fft" in text
    approximate = like.approximate(counts[None]).of_bins(like, np.arange(counts.size), counts * 1.0)
    function = jax.jit(jax.grad(lambda law, like: like.estimate([law], 1.0)[0]))
    law = cpg.BrokenPowerLaw(1.0, [2.0], [3.0, 0.0])
    text = jax.export.export(function, platforms=["cuda"])(law, approximate).mlir_module()
    assert not re.search(r"stablehlo\.(while|fft|custom_call)", text)


def start(*arguments):
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    return subprocess.Popen(
        [sys.executable, SCRIPT, *map(str, arguments)], stdout=subprocess.PIPE, env=environment
    )


def outcomes(*processes):
    try:
        return [json.loads(p.communicate(timeout=500)[0].splitlines()[-1]) for p in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.fixture(scope="module")
def on_one_device():
    return outcomes(start(1))[0]


def assert_same(found, expected, n_devices):
    assert found["rows held"] == -(-expected["rows held"] // n_devices)
    np.testing.assert_allclose(
        found["value and gradient"], expected["value and gradient"], rtol=1e-10
    )
    np.testing.assert_allclose(found["by bin"], expected["by bin"], rtol=1e-10)
    np.testing.assert_allclose(found["in bands"], expected["in bands"], rtol=1e-10)
    np.testing.assert_allclose(found["draws"], expected["draws"], rtol=1e-4)


@pytest.mark.slow
def test_three_devices_match_one(on_one_device):
    assert_same(outcomes(start(3))[0], on_one_device, 3)


@pytest.mark.slow
def test_two_processes_match_one(on_one_device):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    for found in outcomes(start(1, port, 0), start(1, port, 1)):
        assert_same(found, on_one_device, 2)


@pytest.mark.slow
def test_chains_run_on_separate_devices(on_one_device):
    (found,) = outcomes(start(2, "chains"))
    np.testing.assert_allclose(found["draws"], on_one_device["draws"], rtol=1e-4)
    assert abs(found["numpyro"] / np.mean(found["draws"]) - 1) < 0.3


def test_a_smooth_table_on_an_accelerator_takes_about_the_estimated_memory(accelerator_kernels):
    like = cpg.Likelihood(
        [4000], [cpg.Response(np.geomspace(0.1, 1, 100), np.full((1, 100), 0.01))]
    )
    function = jax.jit(jax.value_and_grad(lambda law: like.log_prob([law])))
    assert working_space(function, cpg.LogNormal(10.0, 400.0, 1.0)) < like.working_bytes
