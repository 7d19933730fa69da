"""The device's values and gradients, against 110-digit references and against log-sum-exp."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import jax
import numpy as np
from timing.harness import Workload

import cpg_jax as cpg
from cpg_jax import machine
from cpg_jax.kernels.compiling import quick_jit

from .jobs import Report, accelerators_code

CASES = Path(__file__).parents[2] / "tests/data/log_prob_cases.json"
VALUE, GRADIENT = 1e-9, 1e-6  # relative, or absolute below 1
_DERIVATIVES = "d_log_amplitude", "d_log_breaks", "d_indices", "d_log_rate"
_FAINTER = 30.0  # than suits the image, so that many bins take the fallback


def error(found: Any, expected: Any) -> float:
    """The worst, relative or absolute below 1; infinite for a NaN."""
    errors = abs(np.asarray(found) - expected) / np.maximum(abs(np.asarray(expected)), 1)
    return float(np.nan_to_num(errors, nan=np.inf).max())


def by_logarithms(parameters: Any, gradient: Any) -> np.ndarray:
    """For power laws and a rate: the derivatives by the indices, and by the others' logarithms."""
    (laws, rate), (by_laws, by_rate) = jax.device_get((parameters, gradient))
    parts = [
        (by.amplitude * law.amplitude, by.breaks * law.breaks, by.indices)
        for law, by in zip(laws, by_laws, strict=True)
    ]
    return np.hstack([np.ravel(part) for part in jax.tree.leaves([parts, by_rate * rate])])


def log_prob(parameters: Any, like: cpg.Likelihood) -> jax.Array:
    return like.log_prob(*parameters)


def _verdict(label: str, errors: Any) -> Report:
    value, gradient = np.max(errors, axis=0).tolist()
    line = f"{label}: worst error {value:.0e} in value, {gradient:.0e} in gradient"
    return Report(
        [line], {"value": value, "gradient": gradient}, value < VALUE and gradient < GRADIENT
    )


def reference_cases() -> Report:
    cases, alike = json.loads(CASES.read_text(encoding="utf-8")), defaultdict(list)
    n_nodes = max(len(case["eps"]) for case in cases)
    function = quick_jit(jax.value_and_grad(log_prob))

    def errors(parameters: Any, like: cpg.Likelihood, case: dict[str, Any]) -> list[float]:
        value, gradient = function(parameters, like)
        expected = np.hstack([case[name] for name in _DERIVATIVES])
        return [
            error(value, case["log_prob"]),
            error(by_logarithms(parameters, gradient), expected),
        ]

    with accelerators_code(), machine.ThreadPool(machine.n_cores()) as pool:
        for case in cases:  # padded to one number of nodes, so that few programs are compiled
            eps, mu = (np.pad(case[key], (0, n_nodes - len(case[key]))) for key in ("eps", "mu"))
            like = cpg.Likelihood([case["count"]], [cpg.Response(eps, [mu])])
            law = cpg.BrokenPowerLaw(case["amplitude"], case["breaks"], case["indices"])
            program = jax.tree.structure(like), len(case["breaks"])
            alike[program].append((([law], np.float64(case["rate"])), like, case))
        found = pool.map(lambda group: [errors(*member) for member in group], alike.values())
        return _verdict(f"{len(cases)} reference cases", np.vstack(list(found)))


def against_log_sum_exp(path: Path) -> Report:
    """Every bin's ln P, and the gradient of their sum, at the workload's point and far from it."""
    workload, errors = Workload.read(path), []
    by_bin = quick_jit(lambda parameters, like: like.log_prob_bins(*parameters))
    gradient = quick_jit(jax.grad(log_prob))
    faint = [law.replaced(amplitude=law.amplitude / _FAINTER) for law in workload.laws]
    points = [(laws, workload.rate) for laws in (workload.laws, faint)]

    def found_by(method: str, function: Any) -> list[Any]:
        like = cpg.Likelihood(workload.counts, workload.responses, method=method)
        return [function(point, like) for point in points]

    with machine.ThreadPool(machine.n_cores()) as pool:
        with accelerators_code():
            ours = list(pool.map(found_by, ["auto"] * 2, [by_bin, gradient]))
        with jax.default_device(jax.devices("cpu")[0]):
            theirs = list(pool.map(found_by, ["logsumexp"] * 2, [by_bin, gradient]))
    for i, point in enumerate(points):
        slopes = [by_logarithms(point, found[1][i]) for found in (ours, theirs)]
        errors.append([error(ours[0][i], theirs[0][i]), error(*slopes)])
    return _verdict(f"{workload.name} against the CPU's log-sum-exp", errors)
