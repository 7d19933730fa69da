"""Whether comparisons of models have their stated level, and forecasts their stated errors.

    python benchmarks/referee.py [--seed N] [--only comparison|forecast] [--skies N] [--fits N]

Skies are simulated photon by photon, with a PSF that spills. The run resumes where it stopped, and
exits non-zero on a miss.
"""

import argparse
import sys
import warnings
from functools import cache
from pathlib import Path

import jax
import numpy as np
from journal import Journal, code_version, verdict
from scipy import stats

import cpg_jax as cpg

jax.config.update("jax_enable_x64", True)

BINS, INSTRUMENT = cpg.FlatBins(24, 1.0), cpg.Instrument(cpg.GaussianPSF(0.4))
TEMPLATE, WIDE = cpg.Template(1.0, BINS, margin=2), cpg.log_uniform(1, 1e6)
ONE_BREAK = cpg.BrokenPowerLaw.from_natural(500.0, 4000.0, [3.5, -1.0])
TWO_BREAKS = cpg.BrokenPowerLaw(0.3, [60.0, 3.0], [5.0, 1.9, -1.0])
SIMULATIONS, CLEAR_SKIES = 39, 5
UNLIKELY, AGREEMENT = 0.01, 0.2  # the chance of a miss if all is right; and of the errors
FIELDS = {"bright": (300.0, 9000.0), "faint": (2000.0, 5000.0)}  # N and the total flux
BACKGROUND = 1.0


@cache
def model(**shape: object) -> cpg.Model:
    response = cpg.build_response(INSTRUMENT, BINS, TEMPLATE, progress=False).coarsened(0.005)
    sources = cpg.Population("ps", response, n_sources=WIDE, total_flux=WIDE, **shape)
    return cpg.Model(image(ONE_BREAK, [2**31]), [sources, cpg.Poisson("sky", 1.0, BACKGROUND)])


def image(law: cpg.SourceCounts, seed: list[int]) -> np.ndarray:
    return cpg.simulate(INSTRUMENT, BINS, [(law, TEMPLATE)], rate=BACKGROUND, seed=seed).counts


@cache
def rivals() -> list[cpg.Model]:
    bright, middle = cpg.uniform_angle(2.1, 8), cpg.uniform(-1, 4)
    second = model(indices=(bright, middle, -1.0), break_ratios=(cpg.log_uniform(0.01, 0.9),))
    return [model(indices=(bright, -1.0)), second]


def p_value(seed: int, number: int, has_two: bool) -> float:
    if number % 50 == 0:  # each sky compiles code of its own, which would use up the memory maps
        jax.clear_caches()
    counts = image(TWO_BREAKS if has_two else ONE_BREAK, [seed, number, has_two])
    both = [one.with_counts(counts) for one in rivals()]
    return cpg.compare(*both, SIMULATIONS, seed=1000 * seed + number, progress=False).p_value


def comparison(args: argparse.Namespace, journal: Journal) -> bool:
    def preferred(n: int, has_two: bool) -> int:
        each = (journal.entry(f"p {i} {has_two}", p_value, args.seed, i, has_two) for i in range(n))
        return sum(p <= 0.05 for p in each)

    true, false = preferred(CLEAR_SKIES, True), preferred(args.skies, False)
    low, high = stats.binom.interval(1 - UNLIKELY, args.skies, 0.05)
    line = (
        f"Two breaks are preferred in {false} of {args.skies} skies with one ({low:g} to {high:g})"
    )
    is_found = verdict(f"and in {true} of {CLEAR_SKIES} with two", true == CLEAR_SKIES)
    return verdict(line, low <= false <= high) and is_found


def medians(seed: int, number: int, field: str) -> list[float]:
    law = cpg.BrokenPowerLaw.from_natural(*FIELDS[field], [3.5, -1.0])
    fitted = model(indices=(3.5, -1.0)).with_counts(image(law, [seed, number, len(field)]))
    result = cpg.fit(fitted, "map", seed=number, calibrate=False, progress=False, starts=2)
    return [float(np.median(result[name])) for name in result.parameters]


def forecast(args: argparse.Namespace, journal: Journal) -> bool:
    passed, planned = True, model(indices=(3.5, -1.0))
    for field, (number, flux) in FIELDS.items():
        truth = {"ps.n_sources": number, "ps.total_flux": flux}
        errors = cpg.forecast(planned, truth, seed=args.seed, progress=False).errors
        found = [
            journal.entry(f"{field} {i}", medians, args.seed, i, field) for i in range(args.fits)
        ]
        for name, scatter in zip(planned.parameters, np.std(found, axis=0, ddof=1), strict=True):
            line = f"{field}: {name}: forecast {errors[name]:.3g}, scatter {scatter:.3g}"
            passed &= verdict(line, abs(errors[name] / scatter - 1) < AGREEMENT)
    return passed


def main() -> int:
    steps = {step.__name__: step for step in (forecast, comparison)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=steps, default=list(steps))
    parser.add_argument("--skies", type=int, default=200, help="with one break")
    parser.add_argument("--fits", type=int, default=100, help="of each field")
    parser.add_argument("--out", type=Path, default=Path("results/referee"))
    args = parser.parse_args()
    warnings.simplefilter("ignore", cpg.ModelWarning)
    journal = Journal(args.out / f"seed{args.seed}-{code_version(__file__)}.jsonl")
    verdicts = [steps[name](args, journal) for name in args.only]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
