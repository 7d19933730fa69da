"""Whole images against method="logsumexp", and how often contour sums need their fallback.

    python benchmarks/agreement.py [--workloads DIR] [--seed N] [--draws 40]

Each workload is fitted by NUTS under the paper's natural priors. Every bin's ln P and derivatives
are then compared at the peak, in the posterior, on the way out from it, and over the whole prior.
It exits non-zero if they differ by more than the tests allow.
"""

import argparse
import sys
import warnings
from collections import Counter
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np
from timing.harness import Workload

import cpg_jax as cpg
from cpg_jax.inference import target
from cpg_jax.likelihood.solvers.solution import is_too_rough
from cpg_jax.model.density import Data

jax.config.update("jax_enable_x64", True)

VALUE, GRADIENT = 1e-9, 1e-6  # relative, or absolute below 1


def fitted(model: cpg.Model, seed: int) -> cpg.Result:
    """Prints how much of the fit needed more than the contour sums."""
    too_rough: Counter[bool] = Counter()

    def counted(*arguments: float) -> bool:
        too_rough[answer := bool(is_too_rough(*arguments))] += 1
        return answer

    with patch.object(target, "is_too_rough", counted):
        result = cpg.fit(
            model,
            seed=seed,
            chains=2,
            warmup=150,
            draws=300,
            compress=False,
            calibrate=False,
            progress=False,
        )
    if model.posterior.approximate_data[0].likelihood.route.has_contours:
        steps, used = result.info["gradients"], result.info["fallback"]
        print(f"  the fallback ran in {too_rough[True]} of {too_rough[False]} steps to the peak")
        print(f"  the chains took {steps} steps, and {'took it up' if used else 'never needed it'}")
    else:
        print("  fitted by series, which are quicker here")
    return result


def compare(workload: Workload, seed: int, n: int) -> bool:
    print(workload.name, flush=True)
    ours, theirs = (workload.model(method) for method in ("auto", "logsumexp"))
    result, posterior, rng = fitted(ours, seed), ours.posterior, np.random.default_rng(seed)
    near = rng.choice(result.z.reshape(-1, posterior.size), n)
    anywhere = posterior.from_unit_cube(rng.random((n, posterior.size)))
    places = {
        "peak": result.center[None],
        "posterior": near,
        "between": near + np.geomspace(0.003, 0.5, n)[:, None] * (anywhere - near),
        "whole prior": anywhere,
    }

    @jax.jit
    def by_bin(z: jax.Array, data: Data) -> tuple[jax.Array, jax.Array]:
        return jax.jacfwd(lambda z: (posterior.log_likelihood_bins(z, data),) * 2, has_aux=True)(z)

    @jax.jit
    def untrusted(z: jax.Array, data: Data) -> jax.Array:
        inputs = posterior.density.inputs(posterior.constrain(z), 0, data[0].maps)
        accuracy = data[0].likelihood._solved(*inputs).solution.accuracy
        return (~accuracy.trusted).mean() if accuracy else np.nan

    passed = True
    for name, points in places.items():
        errors = []
        for z in points:
            pairs = zip(by_bin(z, posterior.data), by_bin(z, theirs.posterior.data), strict=True)
            errors.append([np.max(abs(a - b) / np.maximum(abs(b), 1)) for a, b in pairs])
        gradient, value = np.max(errors, axis=0)
        row = f"  {name:12} value {value:.0e}, gradient {gradient:.0e}"
        if posterior.data[0].likelihood.route.has_contours:
            shares = np.array([untrusted(z, posterior.data) for z in points])
            row += f"; fallback at {np.mean(shares > 0):.0%} of points, {shares.mean():.1%} of bins"
        met = value < VALUE and gradient < GRADIENT
        print(row, "" if met else "MISSED", flush=True)
        passed &= bool(met)
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workloads", type=Path, default=Path(__file__).parent / "workloads")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=40, help="in each region")
    args = parser.parse_args()
    if not (paths := sorted(args.workloads.glob("*.npz"))):
        parser.error(f"{args.workloads} holds no .npz workloads")
    warnings.simplefilter("ignore", cpg.ModelWarning)  # the chains are short
    passed = [compare(Workload.read(path), args.seed, args.draws) for path in paths]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
