"""NumPyro models, luminosity functions and instrument errors, on simulated skies.

    python benchmarks/embedding.py [--seed N] [--only TRIAL ...] [--surveys N] [--skies N]

``pulsars`` fits one model as a NumPyro function and as a ``Model``, each in a new process: run it
on a quiet machine. ``hierarchy`` measures the coverage of two hyperparameters over surveys of eight
fields. ``luminosity`` and ``psf`` measure biases. The run resumes where it stopped, and exits
non-zero on a miss.
"""

import argparse
import multiprocessing
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from convergence import MAX_SIGMAS, sigmas_apart
from embedded import trials
from journal import Journal, code_version, verdict
from scipy import stats

import cpg_jax as cpg

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", cpg.ModelWarning)

MOST_SLOWER, MOST_ERRORS = 1.5, 3.0  # than the Model; and of a mean, for it to count as no bias


def _timed(way: str, seed: int) -> tuple[cpg.Result, float]:
    result, seconds = trials.timed_pulsars(way, seed)
    return replace(result, model=None, unadjusted=None), seconds


def pulsars(args: argparse.Namespace, journal: Journal) -> bool:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        (ours, quick), (theirs, slow) = (
            pool.apply(_timed, (way, args.seed)) for way in ("model", "numpyro")
        )
    apart = sigmas_apart(ours, theirs)
    line = f"pulsars: {quick:.0f} s as a Model, {slow:.0f} s in NumPyro: {slow / quick:.2f} times"
    return all(
        [
            verdict(line, slow < MOST_SLOWER * quick),
            verdict(
                f"pulsars: usable: {ours.usable}, {theirs.usable}", ours.usable and theirs.usable
            ),
            verdict(
                f"pulsars: quantiles within {apart:.1f} Monte Carlo errors", apart < MAX_SIGMAS
            ),
        ]
    )


def hierarchy(args: argparse.Namespace, journal: Journal) -> bool:
    """The targets are those of coverage.py for under 400 fields: binomial, at 99%."""
    found = [journal.entry(f"survey {i}", trials.survey, args.seed, i) for i in range(args.surveys)]
    usable, power = (np.mean([one[key] for one in found]) for key in ("usable", "power"))
    print(f"hierarchy: {usable:.1%} of {len(found)} are usable; the mean power is {power:.2f}")
    passed = True
    for name in trials.HYPERPRIORS:
        for level in trials.LEVELS:
            ends = np.array([one[f"{name} {level}"] for one in found])
            covered = np.mean((ends[:, 0] <= 0) & (ends[:, 1] >= 0))
            low, high = np.array(stats.binom.interval(0.99, len(found), level)) / len(found)
            line = f"hierarchy: {name} {level:.0%}: {covered:.1%} (target {low:.1%} to {high:.1%})"
            passed &= verdict(line, low <= covered <= high)
    return passed


def _unbiased(label: str, found: list[dict[str, float]], is_judged: bool = True) -> bool:
    passed = True
    for name in found[0]:
        errors = [one[name] for one in found]
        mean, error = np.mean(errors), stats.sem(errors)
        line = f"{label}: {name} errs by {mean:+.3f} ± {error:.3f}; scatter {np.std(errors):.3f}"
        passed &= verdict(line, abs(mean) < MOST_ERRORS * error or not is_judged)
    return passed


def luminosity(args: argparse.Namespace, journal: Journal) -> bool:
    found = [
        journal.entry(f"luminosity {i}", trials.luminosity, args.seed, i) for i in range(args.skies)
    ]
    return _unbiased("luminosity", found)


def psf(args: argparse.Namespace, journal: Journal) -> bool:
    passed = True
    for label, is_fitted in [("psf fixed", False), ("psf fitted", True)]:
        each = range(args.skies)
        found = [
            journal.entry(f"{label} {i}", trials.psf_width, args.seed, i, is_fitted) for i in each
        ]
        passed &= _unbiased(label, found, is_fitted)
    return passed


def main() -> int:
    steps = {step.__name__: step for step in (pulsars, hierarchy, luminosity, psf)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=steps, default=list(steps))
    parser.add_argument("--surveys", type=int, default=200)
    parser.add_argument("--skies", type=int, default=40)
    parser.add_argument("--out", type=Path, default=Path("results/embedding"))
    args = parser.parse_args()
    version = code_version(__file__, trials.__file__, trials.pulsars.__file__)
    journal = Journal(args.out / f"seed{args.seed}-{version}.jsonl")
    verdicts = [steps[name](args, journal) for name in args.only]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
