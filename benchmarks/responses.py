"""Time and memory to build μ_B(ε).

    python benchmarks/responses.py [--fermi DATA_DIR]

It exits non-zero if a build takes longer than its target, or 4 GB.
"""

import argparse
import sys
import time
from pathlib import Path

from timing.harness import in_own_process

import cpg_jax as cpg


def mosaic() -> float:
    """Eight rotated, overlapping, vignetted NuSTAR pointings over 800 bins."""
    start = time.perf_counter()
    centers = [((i - 1.5) * 0.19, (j - 0.5) * 0.19) for i in range(4) for j in range(2)]
    instrument = cpg.nustar(pointings=[cpg.Pointing(center, roll=20) for center in centers])
    bins = cpg.FlatBins((20, 40), 0.02)
    cpg.build_response(instrument, bins, cpg.Template(1.0, bins.padded(0.2)), progress=False)
    return time.perf_counter() - start


def fermi(folder: Path, name: str) -> float:
    start = time.perf_counter()
    exposure = cpg.read_map(folder / "fermidata_exposure.npy")
    bins, sources = exposure.bins, cpg.read_map(folder / "fermidata_pscmask.npy").values == 1
    template = cpg.Template(
        cpg.read_map(folder / f"template_{name}.npy").values / exposure.values, bins
    )
    mask = bins.mask_disc(30) | bins.mask_band(2) | sources
    cpg.build_response(cpg.fermi_lat(exposure), bins, template, mask, progress=False)
    return time.perf_counter() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fermi", type=Path, metavar="DATA_DIR", help="also the Galactic Centre")
    args = parser.parse_args()
    jobs = [("800-bin mosaic", 30, (mosaic,))]
    if args.fermi:
        jobs += [
            (f"Fermi region, {name}", 60, (fermi, args.fermi, name)) for name in ("gce", "dsk")
        ]
    passed = True
    for label, limit, job in jobs:
        seconds, memory = in_own_process(*job)
        met = seconds < limit and memory < 4
        print(
            f"{label:20} {seconds:6.1f} s {memory:5.2f} GB",
            "" if met else f"MISSED {limit} s or 4 GB",
        )
        passed &= met
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
