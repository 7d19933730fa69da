"""Whether default fits converge, on the kinds of field that are hard to sample.

    python benchmarks/convergence.py [--seed N] [--fields N] [--kinds KIND ...] [--compare]
                                     [--config CONFIG DATA_DIR] [--out DIR]

Each field is simulated photon by photon through the demo's instrument, and fitted by
``cpg.fit(model)`` with the paper's priors. The run resumes where it stopped, and exits non-zero
unless every fit converges with at most 0.2% of its draws diverged. With ``--compare`` each is also
fitted uncompressed, and five quantiles of every parameter must agree within Monte Carlo error.
With ``--config``, that one model is fitted in place of the fields.
"""

import argparse
import sys
import time
import warnings
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
from arviz_stats.base import array_stats
from journal import Journal, code_version

import cpg_jax as cpg
from cpg_jax.config.config import Config

jax.config.update("jax_enable_x64", True)

KINDS = ("demo", "bright-slope", "faint-slope", "twenty-sources", "half-diffuse", "all-diffuse")
KINDS += ("faint-cut-off",)
MAX_R_HAT, MIN_ESS, MAX_DIVERGED = 1.01, 400, 0.002
QUANTILES, MAX_SIGMAS = (0.025, 0.16, 0.5, 0.84, 0.975), 4.0  # 1,500 pass that nine times in ten
INSTRUMENT, BINS = cpg.nustar(exposure=2e5), cpg.FlatBins(12, 0.2 / 12)
TEMPLATE, BACKGROUND = cpg.Template(1.0, BINS.padded(0.1)), cpg.background_map(INSTRUMENT, BINS)
N_SOURCES, FLUX, RATE = 600.0, 1.5e-3, 0.01  # the demo's


def simulate(kind: str, seed: list[int]) -> np.ndarray:
    rng = np.random.default_rng(seed)
    number, flux, slopes, diffuse = N_SOURCES, FLUX, [3.0, -2.0], 0.0
    if kind == "bright-slope":
        slopes[0] = rng.uniform(2.1, 2.5)
    elif kind == "faint-slope":
        number, slopes[1] = 3000.0, rng.uniform(0.8, 0.98)
    elif kind == "faint-cut-off":  # its brightest sources give about ten counts
        number, flux, slopes = 5000.0, FLUX / 2, [30.0, rng.uniform(0.0, 0.9)]
    elif kind == "twenty-sources":
        number, flux = 20.0, FLUX / 10
    elif kind == "half-diffuse":
        number, flux, diffuse = N_SOURCES / 2, FLUX / 2, FLUX / 2
    elif kind == "all-diffuse":
        flux, diffuse = 0.0, FLUX
    sources = [(cpg.BrokenPowerLaw.from_natural(number, flux, slopes), TEMPLATE)] if flux else []
    return cpg.simulate(
        INSTRUMENT, BINS, sources, diffuse=[(diffuse, TEMPLATE)], rate=RATE * BACKGROUND, seed=rng
    ).counts


@cache
def response() -> cpg.Response:
    return cpg.build_response(INSTRUMENT, BINS, TEMPLATE, progress=False).coarsened(0.005)


@cache
def first_model(kind: str) -> cpg.Model:
    """Sized for a bright image of its kind, so that most fields reuse its compiled code."""
    pilots = np.sort([simulate(kind, [2**31, i]).ravel() for i in range(40)], axis=1)
    total_flux, steepest = cpg.log_uniform(1e-12, 1.0), 1 if kind.startswith("faint") else 0
    priors = {
        "n_sources": cpg.log_uniform(0.1, 1e20),
        "indices": [
            cpg.uniform_angle(2, 30 if "cut" in kind else 5),
            cpg.uniform_angle(-3, steepest),
        ],
    }
    if kind.endswith("diffuse"):
        parts = [cpg.Population("sources", response(), **priors), cpg.Poisson("cxb", response())]
        sky = cpg.SharedFlux("sky", parts, total_flux)
    else:
        sky = cpg.Population("sources", response(), total_flux=total_flux, **priors)
    detector = cpg.Poisson("background", BACKGROUND, cpg.uniform(0.8 * RATE, 1.2 * RATE))
    return cpg.Model(np.round(1.1 * np.quantile(pilots, 0.85, axis=0)), [sky, detector])


def sigmas_apart(ours: cpg.Result, theirs: cpg.Result) -> float:
    """The most by which the two runs' shares of draws below a common quantile differ."""
    found = []
    for name in ours.parameters:
        for share in QUANTILES:
            edge = np.quantile(np.append(ours[name], theirs[name]), share)
            below = [1.0 * (result.samples[name] <= edge) for result in (ours, theirs)]
            variance = (
                share * (1 - share) * sum(1 / array_stats.ess(b, method="mean") for b in below)
            )
            found.append(abs(below[0].mean() - below[1].mean()) / np.sqrt(variance))
    return float(max(found))


def trial(kind: str, seed: int, field: int, compare: bool) -> dict:
    model = first_model(kind).with_counts(simulate(kind, [seed, KINDS.index(kind), field]))
    return judged(model, (seed * 100_003 + field) % 2**32, compare)


def of_config(path: Path, data: Path, seed: int, compare: bool) -> dict:
    return judged(Config(path, data, True, False).model(lambda _: None, False), seed, compare)


def judged(model: cpg.Model, seed: int, compare: bool) -> dict:
    start, fit = time.perf_counter(), partial(cpg.fit, model, calibrate=False, progress=False)
    result = fit(seed=seed)
    seconds = time.perf_counter() - start
    mixing = result.info["convergence"].values()
    return {
        "converged": result.converged,
        "r_hat": max(row["r_hat"] for row in mixing),
        "ess": min(min(row["ess"], row["ess_tail"]) for row in mixing),
        "diverged": float(result.stats["diverging"].mean()),
        "draws": result.stats["diverging"].size,
        "retunes": result.info["retunes"],
        "gradients": result.info["gradients"],
        "seconds": seconds,
        "compression": {
            k: v for k, v in (result.info["compression"] or {}).items() if k != "chosen"
        },
        "sigmas": sigmas_apart(result, fit(seed=seed ^ 2**31, compress=False)) if compare else 0.0,
    }


def passes(fit: dict) -> bool:
    mixed = fit["r_hat"] < MAX_R_HAT and fit["ess"] >= MIN_ESS
    return (
        fit["converged"]
        and mixed
        and fit["diverged"] <= MAX_DIVERGED
        and fit["sigmas"] < MAX_SIGMAS
    )


def report(kind: str, fits: list[dict]) -> None:
    """The worst of each measure. Gradients include the warm-up, the jumps and any retuning."""
    costs = [fit["gradients"] / max(fit["ess"], 1) for fit in fits]
    print(
        f"{kind:>14}: {sum(map(passes, fits))} of {len(fits)} pass;"
        f" R-hat {max(fit['r_hat'] for fit in fits):.4f},"
        f" ESS {min(fit['ess'] for fit in fits):.0f},"
        f" diverged {max(fit['diverged'] for fit in fits):.2%};"
        f" {sum(fit['retunes'] > 0 for fit in fits)} retuned;"
        f" {sum(bool(fit['compression']) for fit in fits)} compressed;"
        f" gradients per effective sample: median {np.median(costs):.0f}, most {max(costs):.0f}",
        flush=True,
    )
    if apart := max(fit["sigmas"] for fit in fits):
        print(f"{'':>14}  quantiles are within {apart:.1f} sigma of an uncompressed run's")
    for field, fit in enumerate(fits):
        if not passes(fit):
            print(f"  MISS: field {field}: {fit}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fields", type=int, default=10, help="of each kind")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--compare", action="store_true", help="with uncompressed runs")
    parser.add_argument("--config", nargs=2, type=Path, metavar=("CONFIG", "DATA_DIR"))
    parser.add_argument("--out", type=Path, default=Path("results/convergence"))
    args = parser.parse_args()
    if args.fields < 1:
        parser.error("--fields must be at least 1")
    warnings.simplefilter("ignore", cpg.ModelWarning)
    journal, passed = Journal(args.out / f"seed{args.seed}-{code_version(__file__)}.jsonl"), True
    if args.config:
        fit = of_config(*args.config, args.seed, args.compare)
        report(args.config[0].stem, [fit])
        return 0 if passes(fit) else 1
    for kind in args.kinds:
        fits = [
            journal.entry(f"{kind} {i} {args.compare}", trial, kind, args.seed, i, args.compare)
            for i in range(args.fields)
        ]
        report(kind, fits)
        passed &= all(map(passes, fits))
        jax.clear_caches()
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
