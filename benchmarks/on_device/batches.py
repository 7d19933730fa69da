"""The time for a value and its gradient at many points at once, beside the CPU's."""

import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from timing.harness import Workload, interleaved

import cpg_jax as cpg
from cpg_jax import machine

from .accuracy import GRADIENT, VALUE, by_logarithms, error, log_prob
from .jobs import Report, accelerators_code

_SCATTER = 0.002  # of the points about the workload's own, as a share of each parameter
_TIMED_ON_THE_CPU = 64  # points, at most: every core is busy by then


class Problem:
    """A workload, and points near its own, on one device."""

    def __init__(self, workload: Workload, n_points: int, device: jax.Device) -> None:
        rng, centre = np.random.default_rng(0), (workload.laws, workload.rate)
        factors = 1 + _SCATTER * rng.normal(size=n_points)
        self.name, self.device = workload.name, device
        self._points = jax.tree.map(lambda a: np.multiply.outer(factors, np.asarray(a)), centre)
        self.like = jax.device_put(cpg.Likelihood(workload.counts, workload.responses), device)

    def points(self, which: int | slice) -> Any:
        return jax.device_put(jax.tree.map(lambda a: a[which], self._points), self.device)

    def lowered(self, size: int) -> tuple[jax.stages.Lowered, float]:
        """For a batch of that size, with the seconds that tracing took."""
        function, start = jax.value_and_grad(log_prob), time.perf_counter()
        function = function if size == 1 else jax.vmap(function, (0, None))
        lowered = jax.jit(function).lower(self.batch(size), self.like)
        return lowered, time.perf_counter() - start

    def batch(self, size: int) -> Any:
        return self.points(0 if size == 1 else slice(size))


def _compiled(lowered: jax.stages.Lowered, tracing: float) -> tuple[jax.stages.Compiled, float]:
    start = time.perf_counter()
    return lowered.compile(), tracing + time.perf_counter() - start


def _row(
    ours: Problem, size: int, program: jax.stages.Compiled, cpu: Problem, on_cpu: Any
) -> dict[str, float]:
    """The CPU takes a point on each core, which is its quickest way."""
    batch, each = ours.batch(size), [cpu.points(i) for i in range(size)]
    with machine.ThreadPool(machine.n_cores()) as pool:

        def by_cpu(points: list[Any]) -> list[Any]:
            return list(pool.map(lambda p: jax.block_until_ready(on_cpu(p, cpu.like)), points))

        found, errors = jax.device_get(program(batch, ours.like)), []
        for i, (value, gradient) in enumerate(by_cpu(each)):
            own = found if size == 1 else jax.tree.map(lambda a, i=i: a[i], found)
            slopes = (by_logarithms(each[i], g) for g in (own[1], gradient))
            errors.append([error(own[0], value), error(*slopes)])
        timed = each[:_TIMED_ON_THE_CPU]
        calls = {
            "device": lambda: jax.block_until_ready(program(batch, ours.like)),
            "cpu": lambda: by_cpu(timed),
        }
        seconds = interleaved(calls, rounds=3)
    sizes = program.memory_analysis()
    used = sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    return {
        "ms_per_point": 1e3 * seconds["device"] / size,
        "cpu_ms_per_point": 1e3 * seconds["cpu"] / len(timed),
        "peak_GB": used / 1e9,
        **dict(
            zip(["value_error", "gradient_error"], np.max(errors, axis=0).tolist(), strict=True)
        ),
    }


def timings(paths: list[Path], sizes: tuple[int, ...]) -> Report:
    """The programs are compiled side by side, and then timed one by one."""
    workloads = [Workload.read(path) for path in paths]
    ours, cpus = (
        [Problem(workload, max(sizes), device) for workload in workloads]
        for device in (jax.devices()[0], jax.devices("cpu")[0])
    )
    with machine.ThreadPool(machine.n_cores()) as pool:
        on_cpu = [pool.submit(_compiled, *cpu.lowered(1)) for cpu in cpus]
        with accelerators_code():
            programs = {
                (i, size): pool.submit(_compiled, *problem.lowered(size))
                for i, problem in enumerate(ours)
                for size in sorted(
                    {machine.batch_size(n, problem.like.working_bytes) for n in sizes}
                )
            }
    lines = [
        f"{'':12} {'points':>6} {'ms each':>9} {'CPU, ms':>9} {'compile, s':>10} {'peak, GB':>9}"
    ]
    rows = []
    for (i, size), compiling in programs.items():
        (program, seconds), name = compiling.result(), ours[i].name
        row = _row(ours[i], size, program, cpus[i], on_cpu[i].result()[0])
        is_right = row["value_error"] < VALUE and row["gradient_error"] < GRADIENT
        rows.append(
            {"workload": name, "points": size, "compile_s": seconds, "right": is_right} | row
        )
        lines.append(
            f"{name:12} {size:6} {row['ms_per_point']:9.3f} {row['cpu_ms_per_point']:9.3f} "
            f"{seconds:10.1f} {row['peak_GB']:9.2f}{'' if is_right else '  differs from the CPU'}"
        )
    return Report(lines, {"rows": rows}, all(row["right"] for row in rows))
