"""How often the intervals hold the truth, before and after calibration.

    python benchmarks/coverage.py [--seed N] [--fields N] [--nuts-fields N] [--cases CASE ...]

Each field is simulated photon by photon, then fitted and calibrated without use of the truth.
docs/validation.md describes the cases. The run resumes where it stopped, and exits non-zero if a
calibrated interval misses its target.
"""

import argparse
import sys
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
from journal import Journal, code_version
from scipy import stats

import cpg_jax as cpg

jax.config.update("jax_enable_x64", True)

TARGETS = {0.68: (0.62, 0.74), 0.95: (0.91, 0.98)}
N_SOURCES, COUNTS_EACH = 400.0, 24.0
BRIGHT = 20.0  # counts: the F of N(>F)
QUICK = {"starts": 3, "calibrate": 64}
SHORT_CHAINS = QUICK | {"chains": 2, "warmup": 120, "draws": 200}


@dataclass
class Case:
    """Fields of one kind.

    Attributes:
        exposure: counts per unit flux.
        priors: of the two slopes and the background's norm, from which each field's are drawn.
            The data say little of them, so intervals can only be right on average over the priors.
            Without them the slopes are known, and there is no background.
        stream: sets this case's random numbers apart from the others'.
        settings: for ``fit``.
    """

    instrument: cpg.Instrument
    bins: cpg.FlatBins
    template: cpg.Template
    exposure: float
    stream: list[int]
    priors: list[Any] = field(default_factory=list)
    quantities: tuple[str, ...] = ("ln N", "ln F")
    method: str = "map"
    fields: int = 400
    settings: dict[str, int] = field(default_factory=QUICK.copy)

    @cached_property
    def background(self) -> np.ndarray:
        return cpg.background_map(self.instrument, self.bins)

    def simulate(self, seed: list[int]) -> tuple[np.ndarray, cpg.BrokenPowerLaw]:
        slopes, rate = [3.0, -2.0], 0.0
        if self.priors:
            quantiles = np.random.default_rng([*seed, 1]).random(3)
            *slopes, rate = (float(p.icdf(q)) for p, q in zip(self.priors, quantiles, strict=True))
        flux = N_SOURCES * COUNTS_EACH / self.exposure
        truth = cpg.BrokenPowerLaw.from_natural(N_SOURCES, flux, slopes)
        sources, rate = [(truth, self.template)], rate * self.background
        return cpg.simulate(self.instrument, self.bins, sources, rate=rate, seed=seed).counts, truth

    @cached_property
    def first_model(self) -> cpg.Model:
        """Sized for a bright image, so that most fields reuse its compiled code."""
        pilots = np.sort([self.simulate([2**31, i])[0].ravel() for i in range(200)], axis=1)
        response = cpg.build_response(self.instrument, self.bins, self.template, progress=False)
        components = [
            cpg.Population(
                "sources",
                response.coarsened(0.005),
                n_sources=cpg.log_uniform(0.1, 1e8),
                total_flux=cpg.log_uniform(2.68e-5 / self.exposure, 2.68e7 / self.exposure),
                indices=self.priors[:2] or [3.0, -2.0],
            )
        ]
        if self.priors:
            components.append(cpg.Poisson("background", self.background, self.priors[2]))
        return cpg.Model(np.round(1.15 * np.quantile(pilots, 0.9, axis=0)), components)

    def trial(self, seed: int, number: int) -> dict:
        """Each interval's ends, less the truth."""
        counts, truth = self.simulate([seed, *self.stream, number])
        model, seed = self.first_model.with_counts(counts), (seed * 100_003 + number) % 2**32
        result = cpg.fit(model, self.method, seed=seed, progress=False, **self.settings)
        result = result.between(BRIGHT / self.exposure)
        measures = {
            "ln N": ("n_sources", truth.n_sources, np.log),
            "ln F": ("total_flux", truth.total_flux, np.log),
            "n1": ("index_1", truth.indices[0], np.array),
            "ln N(>F)": ("n_sources_between", truth.n_above(BRIGHT / self.exposure), np.log),
        }
        found: dict[str, Any] = {"usable": result.usable}
        for label in self.quantities:
            name, value, scale = measures[label]
            for kind, fit in [("calibrated", result), ("unadjusted", result.unadjusted)]:
                for level in TARGETS:
                    ends = scale(fit.interval(f"sources.{name}", level)) - scale(float(value))
                    found[f"{kind} {label} {level}"] = ends.tolist()
        return found


def nustar_case(side: int, free: bool = False, **rest: Any) -> Case:
    """Sources over 24′, through NuSTAR's on-axis PSF onto a 12′ detector."""
    instrument = cpg.nustar(psf=cpg.nustar().psf.psf, vignetting=None)
    template = cpg.Template(1.0, cpg.FlatBins(2 * side, 0.2 / side))
    priors = [cpg.uniform_angle(2.7, 5), cpg.uniform_angle(-3, 0), cpg.uniform(0.008, 0.012)]
    bins = cpg.FlatBins(side, 0.2 / side)
    return Case(instrument, bins, template, 2.68e7, [side, free], priors if free else [], **rest)


def heavy_case(stream: int, **rest: Any) -> Case:
    """A heavy bright tail and a Gaussian PSF, over a background of one to three counts a bin."""
    instrument, bins = cpg.Instrument(cpg.GaussianPSF(0.4)), cpg.FlatBins(20, 1.0)
    per_count = 1 / cpg.background_map(instrument, bins).mean()
    background = cpg.uniform(per_count, 3 * per_count)
    priors = [cpg.uniform_angle(2.1, 3), cpg.uniform_angle(-3, 0), background]
    template, quantities = cpg.Template(1.0, bins.padded(2)), ("ln N", "ln F", "n1", "ln N(>F)")
    return Case(instrument, bins, template, 1.0, [20, stream], priors, quantities, **rest)


CASES = {
    "4x4": nustar_case(4),
    "9x9": nustar_case(9),
    "24x24": nustar_case(24),
    "9x9-nuts": nustar_case(9, free=True, method="nuts", fields=24, settings=SHORT_CHAINS),
    "heavy": heavy_case(0, settings={}),
    "heavy-nuts": heavy_case(1, method="nuts", fields=100, settings=SHORT_CHAINS),
}


def report(name: str, quantities: tuple[str, ...], trials: list[dict]) -> bool:
    """Print the coverage and the median widths. Under 400 fields the target is binomial."""
    passed = True
    print(
        f"{name:>10}: {sum(trial['usable'] for trial in trials)} of {len(trials)} fits are usable"
    )
    for label in quantities:
        for level, (low, high) in TARGETS.items():
            if len(trials) < 400:
                low, high = np.array(stats.binom.interval(0.99, len(trials), level)) / len(trials)
            line = f"{name:>10} {len(trials):4} fields  {label:>8} {level:.0%}:"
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
    parser.add_argument("--fields", type=int, help="for each case by MAP; default 400")
    parser.add_argument("--nuts-fields", type=int, help="by NUTS; default 24, or 100 if heavy")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--out", type=Path, default=Path("results/coverage"))
    args = parser.parse_args()
    warnings.simplefilter("ignore", cpg.ModelWarning)
    journal, passed = Journal(args.out / f"seed{args.seed}-{code_version(__file__)}.jsonl"), True
    for name in args.cases:
        case = CASES[name]
        asked = args.nuts_fields if case.method == "nuts" else args.fields
        numbers = range(case.fields if asked is None else asked)
        trials = [journal.entry(f"{name} {i}", case.trial, args.seed, i) for i in numbers]
        passed &= not trials or report(name, case.quantities, trials)
        jax.clear_caches()
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
