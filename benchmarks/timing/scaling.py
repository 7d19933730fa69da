"""Time and memory as problems grow."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import cpg_jax as cpg

from .harness import Workload, in_own_process, interleaved


def seconds_per_call(workload: Workload) -> float:
    call = workload.value_and_grad()
    if not np.isfinite(call()):
        raise RuntimeError(f"{workload.name} has no finite likelihood")
    return interleaved({"ours": call}, 3)["ours"]


def measure(workload: Workload) -> tuple[float, float]:
    seconds, memory = in_own_process(seconds_per_call, workload)
    print(f"{workload.name:24} {seconds * 1e3:9.1f} ms {memory:6.2f} GB", flush=True)
    return seconds, memory


def run(base: Workload) -> list[str]:
    """Linear growth is 10 times, and a limit of 20 leaves room for caches."""
    spread = np.outer(base.eps, np.linspace(0.96, 1.04, 10)).ravel()
    larger = [
        replace(
            base,
            name="10x the bins",
            counts=np.tile(base.counts, 10),
            mu=np.tile(base.mu, (1, 10, 1)),
            rate=np.tile(base.rate, 10),
        ),
        replace(base, name="10x the counts", counts=base.counts * 10, eps=base.eps * 10),
        replace(base, name="10x the nodes", eps=spread, mu=base.mu.repeat(10, axis=2) / 10),
    ]
    calls = {workload.name: workload.value_and_grad() for workload in (base, *larger)}
    if not all(np.isfinite(call()) for call in calls.values()):
        raise RuntimeError("a larger problem has no finite likelihood")
    times, missed = interleaved(calls), []
    for workload, limit in zip(larger, [20, 6, 20], strict=True):
        seconds = times[workload.name]
        growth = seconds / times[base.name]
        print(f"{workload.name:24} {seconds * 1e3:9.1f} ms, {growth:.1f} times {base.name}")
        missed += [f"{workload.name}: {limit} times the time"] * (growth > limit)
    brightening = 100_000 / base.counts[0]
    bright = replace(
        base,
        name="one bin of 100,000",
        counts=np.array([100_000]),
        eps=base.eps * brightening,
        mu=base.mu[:, :1],
        rate=base.rate[:1],
    )
    return missed + ["one bin of 100,000 counts: under 2 GB"] * (measure(bright)[1] >= 2)


def whole_sky(folder: Path) -> list[str]:
    """Every Fermi pixel, with isotropic and disc populations over the diffuse emission."""
    counts = cpg.read_map(folder / "fermidata_counts.npy")
    exposure = cpg.read_map(folder / "fermidata_exposure.npy")
    maps = {name: np.load(folder / f"template_{name}.npy") for name in ("dif", "iso", "bub", "dsk")}
    instrument, near = cpg.fermi_lat(exposure), counts.bins.mask_disc(10)
    f, weight = cpg.psf_correction(instrument, counts.bins, near, progress=False)
    eps = exposure.values.max() * np.geomspace(1e-3, 1, 32)
    landed = np.outer(exposure.values, f)
    mass = np.stack(
        [np.interp(landed, np.append(0, eps), row) @ weight for row in np.eye(33)[1:]], 1
    )
    densities = np.array([maps[name] / exposure.values for name in ("iso", "dsk")])
    sky = Workload(
        "whole Fermi sky",
        counts.values,
        eps,
        (densities / densities.sum(axis=1, keepdims=True))[:, :, None] * mass,
        12.85 * maps["dif"] + 0.3 * maps["iso"] + maps["bub"],
        amplitude=np.array([3e12, 1e12]),
        breaks=np.array([[3e-10], [3e-10]]),
        indices=np.array([[2.3, 1.0], [2.1, 0.5]]),
    )
    seconds, memory = measure(sky)
    return ["whole Fermi sky: under 2 s and 4 GB"] * (seconds >= 2 or memory >= 4)
