"""Whether p-values are uniform, limits cover, and the chances of a source are right.

    python benchmarks/significance.py [--seed N] [--skies N] [--limit-skies N]

Skies are simulated photon by photon, with a PSF that spills, and fitted with the right model. The
run resumes where it stopped, and exits non-zero on a miss.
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

BINS, INSTRUMENT = cpg.FlatBins(24, 1.0), cpg.Instrument(cpg.GaussianPSF(0.5))
TEMPLATE, WIDE = cpg.Template(1.0, BINS, margin=2), cpg.log_uniform(1, 1e6)
BACKGROUND, SIMULATIONS = 5.0, 39
FLUX, NUMBER = 8.0, 60.0  # of the sources that a limit must cover
UNLIKELY = 0.01  # the chance of a miss in each check, if all is right


@cache
def model() -> cpg.Model:
    response = cpg.build_response(INSTRUMENT, BINS, TEMPLATE, progress=False).coarsened(0.003)
    sources = cpg.Population("ps", response, n_sources=WIDE, total_flux=WIDE, indices=[3.0, -2.0])
    counts = np.random.default_rng(0).poisson(BACKGROUND, BINS.shape)
    return cpg.Model(counts, [sources, cpg.Poisson("sky", 1.0, cpg.uniform(0, 20))])


def fitted(seed: int, number: int, sources: list) -> cpg.Result:
    seed = (seed * 100_003 + 2 * number + len(sources)) % 2**32
    counts = cpg.simulate(INSTRUMENT, BINS, sources, rate=BACKGROUND, seed=seed).counts
    return cpg.fit(
        model().with_counts(counts), "map", seed=seed, calibrate=False, progress=False, starts=2
    )


def p_value(seed: int, number: int) -> float:
    result = fitted(seed, number, [])
    return cpg.significance(result, "ps", SIMULATIONS, limit=False, progress=False).p_value


def limit(seed: int, number: int) -> float:
    result = fitted(seed, number, [(cpg.SingleFlux(NUMBER, FLUX), TEMPLATE)])
    return float(cpg.upper_limit(result, "ps", FLUX, 0.8, 50, progress=False).n_sources[0])


def chances(seed: int, sigma: float) -> list[list[float]]:
    """For each fifth of the range of chances: the bins, their mean, and the share with a source."""
    bins, instrument = cpg.FlatBins(128, 1.0), cpg.Instrument(cpg.GaussianPSF(sigma))
    template = cpg.Template(1.0, bins, margin=3)
    truth = cpg.BrokenPowerLaw.from_natural(6000, 1e5, [3.0, -1.0])
    image = cpg.simulate(instrument, bins, [(truth, template)], rate=2.0, seed=seed)
    response = cpg.build_response(instrument, bins, template, progress=False).coarsened(0.003)
    sources = cpg.Population("ps", response, n_sources=WIDE, total_flux=WIDE, indices=[3.0, -1.0])
    sky = cpg.Poisson("sky", 1.0, cpg.uniform(0, 9))
    result = cpg.fit(
        cpg.Model(image.counts, [sources, sky]), "map", calibrate=False, progress=False, starts=2
    )
    chance, true = cpg.source_maps(result, 10.0, draws=4).chance["ps"], image.catalogues[0]
    holds = bins.histogram(true.x[true.flux > 10], true.y[true.flux > 10]) > 0
    groups = [np.minimum(chance // 0.2, 4) == i for i in range(5)]
    return [[int(g.sum()), chance[g].mean(), holds[g].mean()] for g in groups if g.any()]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--skies", type=int, default=200, help="with no sources")
    parser.add_argument("--limit-skies", type=int, default=100, help="with sources")
    parser.add_argument("--out", type=Path, default=Path("results/significance"))
    args = parser.parse_args()
    warnings.simplefilter("ignore", cpg.ModelWarning)
    journal = Journal(args.out / f"seed{args.seed}-{code_version(__file__)}.jsonl")
    checks = []
    for sigma in (0.15, 0.4, 0.8):
        for n, given, found in journal.entry(f"chances {sigma}", chances, args.seed, sigma):
            line = f"PSF of {sigma} bins: of {n:5} given {given:.1%}, {found:.1%} hold a source"
            checks.append(verdict(line, abs(found - given) < 0.02 + 1.5 / np.sqrt(n)))
    if n := args.skies:
        p = np.array([journal.entry(f"p {i}", p_value, args.seed, i) for i in range(n)])
        tenths = np.bincount(np.ceil(p * 10 - 1e-9).astype(int) - 1, minlength=10)
        line = f"p-values of {n} skies, by tenths: {tenths}"
        checks.append(verdict(line, stats.chisquare(tenths).pvalue > UNLIKELY))
        claims = int(np.sum(p <= 0.05))
        line = f"{claims} have p of 0.05 or less"
        checks.append(verdict(line, stats.binomtest(claims, n, 0.05).pvalue > UNLIKELY))
    if n := args.limit_skies:
        limits = np.array([journal.entry(f"limit {i}", limit, args.seed, i) for i in range(n)])
        covered = int(np.sum(limits >= NUMBER))
        line = f"80% limits cover the truth in {covered} of {n} skies"
        checks.append(verdict(line, stats.binom.cdf(covered, n, 0.8) > UNLIKELY))
    return 0 if all(checks) else 1


if __name__ == "__main__":
    sys.exit(main())
