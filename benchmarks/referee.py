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
# The image has about 3 sources above the slight second break, and 17 above the clear one.
SLIGHT = cpg.BrokenPowerLaw(0.3, [60.0, 3.0], [5.0, 1.9, -1.0])
CLEAR = cpg.BrokenPowerLaw(1.5, [60.0, 3.0], [5.0, 1.5, -1.0])
LAWS = {"one": ONE_BREAK, "slight": SLIGHT, "clear": CLEAR}
SIMULATIONS, SKIES_WITH_TWO = 39, 5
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


def p_value(seed: int, number: int, kind: str) -> float:
    if number % 50 == 0:  # each sky compiles code of its own, which would use up the memory maps
        jax.clear_caches()
    counts = image(LAWS[kind], [seed, number, list(LAWS).index(kind)])
    both = [one.with_counts(counts) for one in rivals()]
    return cpg.compare(*both, SIMULATIONS, seed=1000 * seed + number, progress=False).p_value


def comparison(args: argparse.Namespace, journal: Journal) -> bool:
    def preferred(n: int, kind: str) -> int:
        each = (journal.entry(f"p {i} {kind}", p_value, args.seed, i, kind) for i in range(n))
        return sum(p <= 0.05 for p in each)

    n, false = SKIES_WITH_TWO, preferred(args.skies, "one")
    print(f"A slight second break is found in {preferred(n, 'slight')} of {n} skies")
    found, (low, high) = preferred(n, "clear"), stats.binom.interval(1 - UNLIKELY, args.skies, 0.05)
    is_found = verdict(f"A clear one is found in {found}", found == n)
    line = f"Two are preferred in {false} of {args.skies} skies with one ({low:g} to {high:g})"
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
