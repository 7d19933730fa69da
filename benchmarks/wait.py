"""How long a user waits, beside an earlier commit, in new processes with empty caches.

    python benchmarks/wait.py [--against 027b2a7] [--workloads DIR] [--fermi DATA_DIR] [--rounds 3]

The two take turns, and the ratio is of their medians. It exits non-zero if a target is missed.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from timing.harness import Workload, first_call, in_own_process

import cpg_jax as cpg

ROOT = Path(__file__).resolve().parents[1]
FIRST_CALL, DEMO, RESPONSE = 1.0, 0.5, 0.2  # the most of the earlier time that each may take


def _from(code: Path, function: Callable[..., float], *arguments: object) -> float:
    if not Path(cpg.__file__).is_relative_to(code):
        raise RuntimeError(f"{cpg.__file__} was imported, and not the code in {code}")
    return function(*arguments)


def timed(function: Callable[..., float], *arguments: object, code: Path) -> float:
    with patch.object(sys, "path", [str(code), *sys.path]):  # which the new process inherits
        return in_own_process(_from, code, function, *arguments)[0]


def demo(code: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(code), "CPG_CACHE_DIR": f"{folder}/cache"}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        start, command = time.perf_counter(), [sys.executable, "-m", "cpg_jax", "demo", "--quiet"]
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return time.perf_counter() - start


def high_latitude(folder: Path) -> float:
    """CPU seconds for the response of examples/fermi_high_latitude.toml."""
    exposure = cpg.read_map(folder / "fermidata_exposure.npy")
    start, bins = time.process_time(), exposure.bins
    instrument, template = cpg.fermi_lat(exposure), cpg.Template(1.0, bins)
    cpg.build_response(instrument, bins, template, bins.mask_band(50), progress=False)
    return time.process_time() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", default="027b2a7", metavar="COMMIT")
    parser.add_argument("--workloads", type=Path, default=ROOT / "benchmarks/workloads")
    parser.add_argument("--fermi", type=Path, metavar="DATA_DIR", help="also a HEALPix response")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", default="", metavar="WORD", help="the rows with this in them")
    args = parser.parse_args()
    jobs = {
        f"first call, {path.stem}": (partial(timed, first_call, Workload.read(path)), FIRST_CALL)
        for path in sorted(args.workloads.glob("*.npz"))
    }
    jobs["cpg demo"] = demo, DEMO
    if args.fermi:
        jobs["HEALPix response, CPU"] = partial(timed, high_latitude, args.fermi), RESPONSE
    if not (jobs := {name: job for name, job in jobs.items() if args.only in name}):
        parser.error(f"no row has {args.only} in it")

    command, passed = ["git", "-C", str(ROOT), "archive", args.against, "cpg_jax"], True
    archive = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    with tempfile.TemporaryDirectory() as earlier, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(earlier, filter="data")
        print(f"{'':26} {args.against:>9} {'now':>9}")
        for name, (job, limit) in jobs.items():
            times = [[job(code=c) for c in (Path(earlier), ROOT)] for _ in range(args.rounds)]
            before, now = np.median(times, axis=0)
            verdict = "" if now <= limit * before else f"MISSED {limit}"
            print(
                f"{name:26} {before:7.1f} s {now:7.1f} s {now / before:5.2f}", verdict, flush=True
            )
            passed &= not verdict
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
