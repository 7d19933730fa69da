"""What closed forms for counts of 0 and 1 save on many faint bins, and what a low-rank μ would.

    python benchmarks/faint_bins.py DATA_DIR [--workloads DIR]

DATA_DIR holds the Fermi maps, for the high-latitude sky. The run exits non-zero if the closed forms
change a value, or are slower.
"""

import argparse
import sys
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np
from timing.harness import Workload, interleaved, timed_call

import cpg_jax as cpg
from cpg_jax.likelihood.solvers import layout

jax.config.update("jax_enable_x64", True)

ERRORS = (1e-2, 1e-3)  # the largest singular value left out, over the first
NOISE = 1.05  # on a ratio of times


def high_latitude(folder: Path) -> Workload:
    """The pixels of examples/fermi_high_latitude.toml, with sources like those that it finds."""
    counts, exposure, diffuse, isotropic = (
        cpg.read_map(folder / f"{name}.npy")
        for name in ("fermidata_counts", "fermidata_exposure", "template_dif", "template_iso")
    )
    bins, instrument = counts.bins, cpg.fermi_lat(exposure)
    used = ~(mask := bins.mask_band(50))
    response = cpg.build_response(instrument, bins, cpg.Template(1.0, bins), mask, progress=False)
    law = cpg.BrokenPowerLaw.from_natural(8e3, 1.5e-6, [2.2, -0.5])
    eps, mu = np.asarray(response.eps), np.asarray(response.mu)[None, used]
    shape = sum(
        poisson.values[used] / poisson.values[used].mean() for poisson in (diffuse, isotropic)
    )
    rate = shape / 2 * (counts.values[used].mean() - float(law.total_flux) * (mu[0] @ eps).mean())
    parameters = (np.array([a]) for a in (law.amplitude, law.breaks, law.indices))
    return Workload("high latitude", counts.values[used], eps, mu, rate, *parameters)


def low_rank(response: cpg.Response, error: float) -> cpg.Response:
    left, sizes, right = np.linalg.svd(np.asarray(response.mu), full_matrices=False)
    kept = sizes > error * sizes[0]
    return cpg.Response.unchecked(
        eps=response.eps, _weights=(left * sizes)[:, kept], _basis=right[kept]
    )


def compare(workload: Workload) -> bool:
    counts, responses = workload.counts, workload.responses
    likelihoods = {"as it is": cpg.Likelihood(counts, responses)}
    with patch.object(layout, "_SIZES", layout._SIZES[1:]):
        likelihoods["with no closed forms"] = cpg.Likelihood(counts, responses)
    for error in ERRORS:
        factored = [low_rank(response, error) for response in responses]
        ranks = " + ".join(str(len(response._basis)) for response in factored)
        likelihoods[f"μ to {error:g}: rank {ranks}"] = cpg.Likelihood(counts, factored)

    calls = {
        name: timed_call(like, workload.laws, workload.rate) for name, like in likelihoods.items()
    }
    values = np.array([call() for call in calls.values()])
    times = np.array(list(interleaved(calls).values()))
    sizes = f"{counts.size} bins, {workload.eps.size} nodes"
    print(f"{workload.name}: {sizes}, {np.mean(counts < 2):.0%} with a count of 0 or 1")
    for name, seconds, value in zip(calls, times, values, strict=True):
        print(f"  {name:26} {seconds * 1e3:6.1f} ms, ln L off by {abs(value - values[0]):.1g}")
    return bool(np.isclose(*values[:2], rtol=1e-12) and times[0] < NOISE * times[1])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, metavar="DATA_DIR")
    parser.add_argument("--workloads", type=Path, metavar="DIR", help="that holds fermi_gc.npz")
    args = parser.parse_args()
    workloads = [Workload.read(args.workloads / "fermi_gc.npz")] if args.workloads else []
    passed = [compare(workload) for workload in (*workloads, high_latitude(args.data))]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
