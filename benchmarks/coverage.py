"""How often the intervals hold the truth, before and after calibration.

    python benchmarks/coverage.py [--seed N] [--fields N] [--nuts-fields N] [--out DIR]

Each field is 400 sources over 24′, of about 24 counts each, simulated photon by photon through
NuSTAR's on-axis PSF onto a 12′ detector. It is fitted and calibrated without use of the truth.
The run resumes where it stopped, and exits non-zero if a calibrated interval misses its target.
"""

import argparse
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from journal import Journal
from scipy import stats

import cpg_jax as cpg

jax.config.update("jax_enable_x64", True)

TARGETS = {0.68: (0.62, 0.74), 0.95: (0.91, 0.98)}
SIMULATIONS = 64
# The two slopes, and the background in counts per second
PRIORS = [cpg.uniform_angle(2.7, 5), cpg.uniform_angle(-3, 0), cpg.uniform(0.008, 0.012)]
N_SOURCES, FLUX = 400.0, 400 * 24 / 2.68e7
TRUTH = {"ln N": ("sources.n_sources", N_SOURCES), "ln F": ("sources.total_flux", FLUX)}


class Experiment:
    """Fields at one binning: with fixed slopes by MAP, or free ones and a background by NUTS."""

    def __init__(self, side: int, full: bool) -> None:
        self.name = f"{side}x{side}" + (" NUTS" if full else "")
        self.side, self.full, self.bins = side, full, cpg.FlatBins(side, 0.2 / side)
        self.instrument = cpg.nustar(psf=cpg.nustar().psf.psf, vignetting=None)
        self.template = cpg.Template(1.0, cpg.FlatBins(2 * side, 0.2 / side))
        self.background = cpg.background_map(self.instrument, self.bins)
        self.model: cpg.Model | None = None

    def simulate(self, seed: list[int]) -> np.ndarray:
        """Free slopes and background are drawn from their priors.

        The data say little of them, so intervals can only be right on average over the priors.
        """
        slopes, rate = [3.0, -2.0], 0.0
        if self.full:
            quantiles = np.random.default_rng([*seed, 1]).random(3)
            *slopes, rate = (float(p.icdf(q)) for p, q in zip(PRIORS, quantiles, strict=True))
        population = cpg.BrokenPowerLaw.from_natural(N_SOURCES, FLUX, slopes), self.template
        image = cpg.simulate(
            self.instrument, self.bins, [population], rate=rate * self.background, seed=seed
        )
        return image.counts

    def first_model(self) -> cpg.Model:
        """Sized for a bright image, so that nearly every field reuses its compiled code."""
        pilots = np.sort([self.simulate([2**31, i]).ravel() for i in range(200)], axis=1)
        slopes = PRIORS[:2] if self.full else [3.0, -2.0]
        components = [
            cpg.Population(
                "sources",
                cpg.build_response(self.instrument, self.bins, self.template, progress=False),
                n_sources=cpg.log_uniform(0.1, 1e8),
                total_flux=cpg.log_uniform(1e-12, 1.0),
                indices=slopes,
            )
        ]
        if self.full:
            components.append(cpg.Poisson("background", self.background, PRIORS[2]))
        return cpg.Model(np.round(1.15 * np.quantile(pilots, 0.97, axis=0)), components)

    def trial(self, seed: int, field: int) -> dict:
        self.model = self.model or self.first_model()
        model = self.model.with_counts(self.simulate([seed, self.side, self.full, field]))
        settings = {"chains": 2, "warmup": 120, "draws": 200} if self.full else {}
        method, seed = "nuts" if self.full else "map", (seed * 100_003 + field) % 2**32
        result = cpg.fit(model, method, seed=seed, progress=False, starts=3, **settings)
        result = cpg.calibrate(result, SIMULATIONS, progress=False)
        return {
            f"{kind} {label} {level}": np.log(np.array(fit.interval(name, level)) / truth).tolist()
            for kind, fit in [("calibrated", result), ("unadjusted", result.unadjusted)]
            for label, (name, truth) in TRUTH.items()
            for level in TARGETS
        }


def report(name: str, trials: list[dict]) -> bool:
    """Print the coverage and the median widths. Under 400 fields the target is binomial."""
    passed = True
    for label in TRUTH:
        for level, (low, high) in TARGETS.items():
            if len(trials) < 400:
                low, high = np.array(stats.binom.interval(0.99, len(trials), level)) / len(trials)
            line = f"{name:>9} {len(trials):4} fields  {label} {level:.0%}:"
            for kind in ("unadjusted", "calibrated"):
                ends = np.array([trial[f"{kind} {label} {level}"] for trial in trials])
                covered = np.mean((ends[:, 0] <= 0) & (ends[:, 1] >= 0))
                line += f"  {kind} {covered:6.1%} (width {np.median(np.diff(ends)):.3f})"
            passed &= low <= covered <= high
            print(
                line,
                "" if low <= covered <= high else f" MISS: target {low:.0%} to {high:.0%}",
                flush=True,
            )
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fields", type=int, default=400, help="for each binning, by MAP")
    parser.add_argument("--nuts-fields", type=int, default=24)
    parser.add_argument("--out", type=Path, default=Path("results/coverage"))
    args = parser.parse_args()
    warnings.simplefilter("ignore", cpg.ModelWarning)
    journal, passed = Journal(args.out / f"seed{args.seed}.jsonl"), True
    for side, full in [(4, False), (9, False), (24, False), (9, True)]:
        experiment, n = Experiment(side, full), args.nuts_fields if full else args.fields
        trials = [
            journal.entry(f"{experiment.name} {i}", experiment.trial, args.seed, i)
            for i in range(n)
        ]
        passed &= not trials or report(experiment.name, trials)
        jax.clear_caches()
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
