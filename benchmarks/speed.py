"""Our value and gradient beside the authors' C++ value, on the same arrays in one run.

    python benchmarks/speed.py [--workloads DIR] [--posterior] [--scaling] [--bands]
                               [--sky DATA_DIR]

Without ``cpg_likelihood`` the baseline is our own log-sum-exp path. The run exits non-zero if
values disagree or a target is missed. It runs unchanged on a GPU.
"""

import argparse
import sys
import time
from pathlib import Path

import jax
import numpy as np
from timing import bands, compressed, posterior, scaling
from timing.harness import FORMS, Workload, first_call, in_own_process, interleaved

jax.config.update("jax_enable_x64", True)

TARGETS = {"xray_single": 18, "uniform": 10, "fermi_gc": 4, "xray_mosaic": 120}
OVER_LOGSUMEXP = {"xray_mosaic": 8}
FIRST_CALL_SECONDS = 10
OTHER_FORMS = 1.5  # times a power law


def compare(workload: Workload) -> list[str]:
    """Print one row, and return the targets that it misses."""
    calls = {method: workload.value_and_grad(method) for method in ("auto", "logsumexp")}
    if (peer := workload.peer()) is not None:
        calls["C++"] = peer
    values = {name: float(call()) for name, call in calls.items()}
    if not np.allclose(list(values.values()), values["auto"], rtol=1e-9, atol=0):
        sys.exit(f"{workload.name}: the values disagree: {values}")
    first, memory = in_own_process(first_call, workload)
    times = interleaved(calls | {"compressed": compressed.gradient(workload)})
    quick = times["compressed"]
    ratios = {name: seconds / times["auto"] for name, seconds in times.items()}
    row = f"{workload.name:12} {times['auto'] * 1e3:9.2f} {first:9.1f} {memory:9.2f}"
    print(
        row,
        *(f"{times[name] * 1e3:9.1f} {ratios[name]:6.1f}x" for name in list(calls)[1:]),
        f"{quick * 1e3:12.2f}",
        f"{times['C++'] / quick:6.0f}x" if peer else "",
        flush=True,
    )
    checks = {
        f"first call under {FIRST_CALL_SECONDS} s": first < FIRST_CALL_SECONDS,
        f"{TARGETS.get(workload.name)}x the C++": ratios.get("C++", np.inf)
        >= TARGETS.get(workload.name, 0),
        "8x log-sum-exp": ratios["logsumexp"] >= OVER_LOGSUMEXP.get(workload.name, 0),
    }
    if peer and (wanted := compressed.TARGETS.get(workload.name)):
        checks[f"compressed, {wanted}x the C++"] = times["C++"] >= wanted * quick
    return [f"{workload.name}: {target}" for target, met in checks.items() if not met]


def compare_forms(workload: Workload) -> list[str]:
    """Populations in the other forms, fitted to the same image."""
    calls = {form: workload.value_and_grad(form=form) for form in (None, *FORMS)}
    if not all(np.isfinite(call()) for call in calls.values()):
        sys.exit(f"{workload.name}: a form has no finite likelihood")
    base, *others = interleaved(calls).values()
    ratios = dict(zip(FORMS, np.array(others) / base, strict=True))
    print(f"{workload.name:12}", *(f"{form} {ratio:.2f}x " for form, ratio in ratios.items()))
    return [
        f"{workload.name}: {form} at {OTHER_FORMS}x"
        for form in ratios
        if ratios[form] > OTHER_FORMS
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workloads", type=Path, default=Path(__file__).parent / "workloads")
    parser.add_argument(
        "--posterior", action="store_true", help="also time 1,000 effective samples"
    )
    parser.add_argument(
        "--scaling", action="store_true", help="also time ten times larger problems"
    )
    parser.add_argument("--bands", action="store_true", help="also time up to 30 bands of energy")
    parser.add_argument(
        "--sky", type=Path, metavar="DATA_DIR", help="also time the whole Fermi sky"
    )
    args = parser.parse_args()
    workloads = {path.stem: Workload.read(path) for path in sorted(args.workloads.glob("*.npz"))}
    if not workloads:
        parser.error(f"{args.workloads} holds no .npz workloads")

    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {time.strftime('%Y-%m-%d')}")
    has_peer = next(iter(workloads.values())).peer() is not None
    if not has_peer:
        print("cpg_likelihood cannot be imported, so the baseline is our log-sum-exp path")
    print(
        f"{'':12} {'ours, ms':>9} {'first, s':>9} {'peak, GB':>9} {'log-sum-exp, ms':>17}",
        f"{'C++, ms':>17}" * has_peer,
        f"{'compressed, ms':>16}",
    )
    missed = [target for workload in workloads.values() for target in compare(workload)]
    print("Time over a power law's:")
    missed += [target for workload in workloads.values() for target in compare_forms(workload)]
    if args.posterior:
        missed += posterior.run(workloads["xray_single"])
    if args.scaling:
        missed += scaling.run(workloads["xray_single"])
    if args.bands:
        missed += bands.run()
    if args.sky:
        missed += scaling.whole_sky(args.sky)
    for target in missed:
        print("MISSED", target)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
