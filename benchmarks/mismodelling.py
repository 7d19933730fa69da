"""Whether a wrong diffuse model makes false sources, and a flexible one still finds real ones.

    python benchmarks/mismodelling.py DATA [--seed N] [--skies N] [--source-skies N] [--only WAY]

DATA has the Fermi HEALPix maps of docs/fermi.md. Skies in the Galactic Centre region are drawn from
Model O and fitted with the older model `dif` (`forward`), or the other way round (`swapped`). The
map is fitted as it is, and times a smooth field. Their excess is smooth, or made of sources. A sky
is judged as `significance` judges it, but one null distribution serves all the skies of a model.
With the `right` map each sky has null skies of its own. Their p-values must then be uniform, and
the residual test must keep to its level.
The run resumes where it stopped, and exits non-zero on a miss.
"""

import argparse
import sys
import warnings
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import jax
import numpy as np
from journal import Journal, code_version, verdict
from scipy import stats

import cpg_jax as cpg
from cpg_jax.fitting.checks.background import LEVEL, has_failed, tested_background
from cpg_jax.fitting.detection.ratio import LikelihoodRatio, Null
from cpg_jax.fitting.detection.significance import p_value
from cpg_jax.inference.peak import find_peak

jax.config.update("jax_enable_x64", True)

# The norms are those of a fit to the real counts with no sources.
MODEL_O = {"ModelO_r25_q1_pibrem": 8.34, "ModelO_r25_q1_ics": 3.84}
DIF, OTHERS = {"template_dif": 12.85}, {"template_iso": 0.22, "template_bub": 0.66}
# The true maps, and the fitted
WAYS = {"forward": (MODEL_O, DIF), "swapped": (DIF, MODEL_O), "right": (DIF, DIF)}
EXCESS = 1.65  # times template_gce
BREAK, SLOPES = 1.76e-10, [5.0, -1.0]  # of its sources, which lie just below the 3FGL's threshold
# A fitted amplitude would follow the whole region, where the map is better than at the centre. The
# field could then not undo the map's error there, and the excess would come out too faint.
FIELD = cpg.GaussianField(scale=6.0, amplitude=0.3)
NULL_SKIES, RIGHT_SKIES, NULLS_EACH = 199, 100, 19
CLAIM, FOUND = 0.05, 0.9  # the p-value of a claim, and the share of skies with sources to find
UNLIKELY = 0.01  # the chance of a miss in each check, if all is right


class Region:
    """NPTFit's, with its maps. Fluxes are those of the whole template, in photons / cm² / s."""

    def __init__(self, folder: Path, seed: int, way: str) -> None:
        self.folder, self.seed, self.way = folder, seed, way
        self.bins = cpg.read_map(folder / "fermidata_counts.npy").bins
        true, self.fitted = (self.summed(maps) for maps in WAYS[way])
        self.mask = self.bins.mask_disc(30) | self.bins.mask_band(2)
        self.mask |= self.map("fermidata_pscmask") == 1
        exposure = cpg.read_map(folder / "fermidata_exposure.npy", like=self.bins)
        self.instrument = cpg.fermi_lat(exposure)
        self.halo = cpg.Template(self.map("template_gce") / exposure.values, self.bins)
        fine = cpg.build_response(self.instrument, self.bins, self.halo, self.mask, progress=False)
        self.response = fine.coarsened(0.005)
        counts = EXCESS * self.map("template_gce")[~self.mask].sum()
        self.flux = counts / float(np.sum(self.response.moment(1)))
        self.rate = (true + self.summed(OTHERS)) * ~self.mask
        self.skies: dict[tuple[int, bool], np.ndarray] = {}

    def map(self, name: str) -> np.ndarray:
        return cpg.read_map(self.folder / f"{name}.npy", like=self.bins).values

    def summed(self, norms: dict[str, float]) -> np.ndarray:
        return sum(norm * self.map(name) for name, norm in norms.items())

    def sky(self, number: int, has_sources: bool) -> np.ndarray:
        if (number, has_sources) not in self.skies:
            self.skies[number, has_sources] = self.simulate(number, has_sources)
        return self.skies[number, has_sources]

    def simulate(self, number: int, has_sources: bool) -> np.ndarray:
        """Counts, photon by photon."""
        one = cpg.BrokenPowerLaw.from_natural(1.0, 1.0, SLOPES)
        sources = cpg.BrokenPowerLaw.from_natural(
            self.flux * float(one.breaks[0]) / BREAK, self.flux, SLOPES
        )
        excess = {"populations": [(sources, self.halo)]}
        if not has_sources:
            excess = {"diffuse": [(self.flux, self.halo)]}
        rng = np.random.default_rng([self.seed, number, has_sources])
        return cpg.simulate(self.instrument, self.bins, rate=self.rate, seed=rng, **excess).counts


class Analysis:
    """One model of the region, and one null distribution for all of its skies."""

    def __init__(self, region: Region, name: str) -> None:
        self.region, self.name = region, f"{region.way}, {name}"
        field = None if name == "rigid" else FIELD
        sources = cpg.Population(
            "sources",
            region.response,
            n_sources=cpg.log_uniform(10, 1e6),
            indices=[cpg.uniform_angle(2.5, 10), cpg.uniform_angle(-3, 0.5)],
        )
        smooth = cpg.Poisson("smooth", region.response)
        components = [
            cpg.Poisson("diffuse", region.fitted, cpg.uniform(0.6, 1.3), field=field),
            cpg.Poisson("iso", region.map("template_iso"), cpg.uniform(0, 2)),
            cpg.Poisson("bub", region.map("template_bub"), cpg.uniform(0, 2)),
            cpg.SharedFlux("excess", [sources, smooth], cpg.log_uniform(1e-8, 1e-5)),
        ]
        self.model = cpg.Model(region.sky(0, False), components, region.mask, bins=region.bins)

    @cached_property
    def result(self) -> cpg.Result:
        options = {"seed": self.region.seed, "starts": 2, "calibrate": False, "progress": False}
        return cpg.fit(self.model, "map", **options)

    @cached_property
    def null(self) -> Null:
        """Fitted to sky 0, which is not among those that are tested."""
        return Null(self.model, "sources", self.region.seed).with_template_errors()

    @cached_property
    def ratio(self) -> LikelihoodRatio:
        return LikelihoodRatio(self.result, self.null)

    def null_statistics(self) -> list[float]:
        return self.ratio.of(self.ratio.null_skies(NULL_SKIES, self.region.seed), False).tolist()

    def statistics(self, n: int, has_sources: bool) -> list[float]:
        used = self.model.posterior.datasets[0].used
        skies = [[self.region.sky(1 + i, has_sources)[used] * 1.0] for i in range(n)]
        return self.ratio.of(skies, False).tolist()

    def own_p_values(self, n: int) -> list[float]:
        """Of skies with no sources, each among null skies that are fitted to it alone."""
        used, seed, skies = self.model.posterior.datasets[0].used, self.region.seed, []
        for i in range(n):
            image = [self.region.sky(1 + i, False)[used] * 1.0]
            skies += [image, *self.ratio.null_skies(NULLS_EACH, seed * n + i, image)]
        rows, rng = self.ratio.of(skies, False).reshape(n, -1), np.random.default_rng(seed)
        return [p_value(row[0], row[1:], rng) for row in rows]

    def background_test(self, number: int, has_sources: bool) -> dict:
        model = self.model.with_counts(self.region.sky(1 + number, has_sources))
        peak = find_peak(model.posterior, self.region.seed, 2).z
        return tested_background(replace(self.result, model=model, center=peak), False)

    def claims(self, journal: Journal, n: int, has_sources: bool) -> int:
        null = np.array(journal.entry(f"{self.name} null", self.null_statistics))
        found = journal.entry(f"{self.name} {n} {has_sources}", self.statistics, n, has_sources)
        rng = np.random.default_rng(self.region.seed)
        high = [i for i, statistic in enumerate(found) if p_value(statistic, null, rng) <= CLAIM]
        tests = [
            journal.entry(
                f"{self.name} {i} {has_sources} test", self.background_test, i, has_sources
            )
            for i in high
        ]
        failed = sum(map(has_failed, tests))
        print(
            f"{self.name}: the median 2Δ ln L is {np.median(found):.1f}, and the null's 95% point "
            f"{np.quantile(null, 0.95):.1f}; {len(high)} of {n} skies pass it, and the background "
            f"fails in {failed} of those"
        )
        return len(high) - failed


def checks_if_right(region: Region, journal: Journal) -> list[bool]:
    analysis, n = Analysis(region, "rigid"), RIGHT_SKIES
    p = np.array(journal.entry("right", analysis.own_p_values, n))
    tests = [journal.entry(f"right {i}", analysis.background_test, i, False) for i in range(n // 2)]
    fifths = np.bincount(np.ceil(5 * p - 1e-9).astype(int) - 1, minlength=5)
    line = f"right: p-values by fifths {fifths}, with {np.sum(p <= CLAIM)} at {CLAIM} or less"
    failed, allowed = sum(map(has_failed, tests)), stats.binom.isf(UNLIKELY, len(tests), LEVEL)
    return [
        verdict(line, stats.chisquare(fifths).pvalue > UNLIKELY),
        verdict(f"  The background fails in {failed} of {len(tests)}", failed <= allowed),
    ]


def checks_of(region: Region, journal: Journal, args: argparse.Namespace) -> list[bool]:
    if region.way == "right":
        return checks_if_right(region, journal)
    allowed, checks = int(stats.binom.isf(UNLIKELY, args.skies, CLAIM)), []
    for name in ("rigid", "field"):
        analysis = Analysis(region, name)
        claims = analysis.claims(journal, args.skies, False)
        line = f"  With no sources it claims them in {claims}; chance allows {allowed}"
        checks.append(verdict(line, claims <= allowed))
    found = analysis.claims(journal, args.source_skies, True)
    line = f"  With sources it finds them in {found}"
    return [*checks, verdict(line, found >= FOUND * args.source_skies)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the HEALPix maps' folder, or the one above it")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--skies", type=int, default=40, help="with no sources")
    parser.add_argument("--source-skies", type=int, default=8)
    parser.add_argument("--only", nargs="+", choices=WAYS, default=list(WAYS))
    parser.add_argument("--out", type=Path, default=Path("results/mismodelling"))
    args = parser.parse_args()
    if min(args.skies, args.source_skies) < 1:
        parser.error("give at least one sky of each kind")
    warnings.simplefilter("ignore", cpg.ModelWarning)
    inner = args.data / "fermi_healpix"
    try:
        regions = [
            Region(inner if inner.is_dir() else args.data, args.seed, way) for way in args.only
        ]
    except (FileNotFoundError, ValueError) as error:
        parser.error(str(error))
    journal = Journal(args.out / f"seed{args.seed}-{code_version(__file__)}.jsonl")
    checks = [check for region in regions for check in checks_of(region, journal, args)]
    return 0 if all(checks) else 1


if __name__ == "__main__":
    sys.exit(main())
