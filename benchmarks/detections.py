"""N(>F) of deep fields whose bright sources are fitted as a catalogue of detections.

    python benchmarks/detections.py [--seed N] [--fields 100] [--workers 2]

Each field is simulated photon by photon. A filter that knows nothing of the library finds its
sources and measures them in an aperture. docs/validation.md describes the fields. The run resumes
where it stopped, and exits non-zero if N(>F) is biased or its intervals do not cover.
"""

import argparse
import multiprocessing
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import jax
import numpy as np
from journal import Journal, code_version, verdict
from scipy import ndimage, stats

import cpg_jax as cpg

jax.config.update("jax_enable_x64", True)

SIDE, BIN, BACKGROUND = 300, 5, 0.12  # pixels; and counts in each
PIXELS, INSTRUMENT = cpg.FlatBins(SIDE, 1.0), cpg.Instrument(cpg.GaussianPSF(1.0))
LIMIT, COMPLETE = 8.0, 30.0  # counts: about the faintest that is detected, and where all are
FLUXES = LIMIT / 3, LIMIT
LEVELS, BIAS = (0.68, 0.95), 0.05
APERTURE = np.hypot(*np.mgrid[-3:4, -3:4]) < 2.6
HELD = 0.948  # of a source's photons, in the aperture about the pixel that holds it


def detected(image: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The peaks of the smoothed image, with their counts above the level of the rest."""
    smooth = ndimage.gaussian_filter(image * 1.0, 1.0)
    is_peak = (smooth == ndimage.maximum_filter(smooth, 5)) & (smooth > 0.85)
    level = image[~ndimage.binary_dilation(is_peak, APERTURE)].mean()
    flux = (ndimage.convolve(image * 1.0, APERTURE * 1.0) - level * APERTURE.sum()) / HELD
    return *(axis[is_peak] for axis in PIXELS.centers), flux[is_peak]


@cache
def sky() -> tuple[cpg.BrokenPowerLaw, cpg.Template, cpg.Response]:
    template = cpg.Template(1.0, PIXELS.rebinned(BIN), margin=BIN)
    response = cpg.build_response(INSTRUMENT, PIXELS.rebinned(BIN), template, progress=False)
    return cpg.BrokenPowerLaw(1.6, [40.0], [2.5, 1.6]), template, response


def trial(seed: int, number: int) -> dict:
    """The ends of each interval on ln N(>F), and its median, less the truth."""
    warnings.simplefilter("ignore", cpg.ModelWarning)
    truth, template, response = sky()
    image = cpg.simulate(
        INSTRUMENT, PIXELS, [(truth, template)], rate=BACKGROUND, seed=[seed, number]
    )
    catalogue = detected(image.counts)
    sources = cpg.Population(
        "sources",
        response,
        detections=cpg.Detections(catalogue, COMPLETE),
        amplitude=cpg.log_uniform(1e-4, 1e4),
        breaks=[cpg.log_uniform(2, 1000)],
        indices=[cpg.uniform_angle(1.5, 10), cpg.uniform_angle(0, 1.99)],
    )
    background = cpg.Poisson("background", BIN**2, cpg.uniform(0, 1))
    model = cpg.Model(PIXELS.rebin(image.counts, BIN), [sources, background])
    result = cpg.fit(model, "map", seed=number, progress=False)
    found = {"usable": result.usable, "detected": catalogue[0].size}
    for flux in FLUXES:
        above = result.between(flux)["sources.n_sources_between"] / float(truth.n_above(flux))
        shares = [0.5, *(0.5 + sign * level / 2 for level in LEVELS for sign in (-1, 1))]
        found[f"{flux:.2g}"] = np.log(np.quantile(above, shares)).tolist()
    jax.clear_caches()
    return found


def report(trials: list[dict]) -> bool:
    n, passed = len(trials), True
    usable, found = (np.mean([one[key] for one in trials]) for key in ("usable", "detected"))
    print(f"{n} fields, with {found:.0f} detections each; {usable:.0%} of the fits are usable")
    for flux in FLUXES:
        errors, *ends = np.transpose([one[f"{flux:.2g}"] for one in trials])
        line = f"ln N(>{flux:.2g} counts): bias {errors.mean():+.3f} ± {stats.sem(errors):.3f}"
        passed &= verdict(
            f"{line}, scatter {errors.std():.3f}", abs(errors.mean()) < np.log1p(BIAS)
        )
        for level, low, high in zip(LEVELS, ends[::2], ends[1::2], strict=True):
            covered, (least, most) = (
                np.sum((low <= 0) & (high >= 0)),
                stats.binom.interval(0.99, n, level),
            )
            line = (
                f"  {level:.0%} intervals cover in {covered} (by chance {least:.0f} to {most:.0f})"
            )
            passed &= verdict(line, least <= covered <= most)
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fields", type=int, default=100)
    parser.add_argument(
        "--workers", type=int, default=2, help="processes; most of the work is compiling"
    )
    parser.add_argument("--out", type=Path, default=Path("results/detections"))
    args = parser.parse_args()
    journal = Journal(args.out / f"seed{args.seed}-{code_version(__file__)}.jsonl")
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(args.out / "compiled"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    with ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn")) as pool:
        waiting = [i for i in range(args.fields) if str(i) not in journal.entries]
        running = {i: pool.submit(trial, args.seed, i) for i in waiting}
        trials = [
            journal.entry(str(i), lambda i: running[i].result(), i) for i in range(args.fields)
        ]
    return 0 if report(trials) else 1


if __name__ == "__main__":
    sys.exit(main())
