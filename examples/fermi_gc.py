"""NPTFit's Galactic Centre analysis, sampled with NUTS.

    python examples/fermi_gc.py DATA_DIR [--response nptf|cpg] [--no-calibrate] [--out DIR]

docs/fermi.md says where to get the data.
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np

import cpg_jax as cpg

jax.config.update("jax_enable_x64", True)


def galactic_centre(folder: Path, response: str, radius: float = 30) -> cpg.Model:
    counts = cpg.read_map(folder / "fermidata_counts.npy")
    bins = counts.bins
    exposure = cpg.read_map(folder / "fermidata_exposure.npy", like=bins)
    sources = cpg.read_map(folder / "fermidata_pscmask.npy", like=bins).values == 1
    mask = bins.mask_disc(radius) | bins.mask_band(2) | sources
    instrument = cpg.fermi_lat(exposure)
    mean, in_region = exposure.values.mean(), exposure.values[~mask].mean()

    def template(name: str) -> np.ndarray:
        return cpg.read_map(folder / f"template_{name}.npy", like=bins).values

    def population(name: str) -> cpg.Population:
        # NPTFit's templates are in counts and not normalised, and its priors are in counts:
        # the amplitude at the whole sky's mean exposure, and the break at the region's.
        density = cpg.Template(template(name) * mean / exposure.values, bins, normalize=False)
        method = "nptf" if response == "nptf" else "integrate"
        return cpg.Population(
            f"{name}_sources",
            cpg.build_response(instrument, bins, density, mask, method=method).coarsened(0.005),
            amplitude=cpg.log_uniform(1e-6 * mean, 10 * mean),
            breaks=[cpg.uniform(0.05 / in_region, 40 / in_region)],
            indices=[cpg.uniform(2.05, 30), cpg.uniform(-2, 1.95)],
        )

    norms = {"dif": 12.85} | dict.fromkeys(["iso", "gce", "bub"], cpg.uniform(0, 2))
    smooth = [cpg.Poisson(name, template(name), norm, exposure) for name, norm in norms.items()]
    return cpg.Model(counts, [*smooth, population("gce"), population("dsk")])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("--response", choices=["nptf", "cpg"], default="nptf")
    parser.add_argument("--calibrate", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a folder for the posterior and a checkpoint")
    args = parser.parse_args()
    args.out = args.out and args.out.expanduser()
    posterior = args.out and args.out / "posterior.nc"
    if posterior and posterior.exists():
        parser.error(f"{posterior} exists: choose another --out")
    try:
        model = galactic_centre(args.data_dir, args.response)
    except (FileNotFoundError, ValueError) as error:
        parser.error(str(error))

    start = time.perf_counter()
    checkpoint = args.out and args.out / "checkpoint.npz"
    result = cpg.fit(model, seed=args.seed, calibrate=args.calibrate, checkpoint=checkpoint)
    print(f"The fit took {time.perf_counter() - start:.0f} s")
    if posterior:
        cpg.save_result(posterior, result)

    print(result)
    print(
        "\nMean intensity over the region in photons / cm² / s / sr (16th, 50th, 84th percentile)"
    )
    fits = {"": result.unadjusted, ", calibrated": result} if result.unadjusted else {"": result}
    for name in ("gce_sources", "dsk_sources", "gce"):
        for label, fit in fits.items():
            percentiles = np.percentile(fit[f"{name}.intensity"], [16, 50, 84])
            print(f"{name + label:>24}", *(f"{value:9.3g}" for value in percentiles))


if __name__ == "__main__":
    main()
