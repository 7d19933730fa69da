"""Whether a wrong diffuse model makes false sources, and a flexible one still finds real ones.

    python benchmarks/mismodelling.py DATA [--seed N] [--skies N] [--source-skies N]

DATA has the Fermi HEALPix maps of docs/fermi.md. Skies in the Galactic Centre region are drawn from
Model O, and fitted with the older model `dif`: as it is, times a smooth field, and with clumps as
well, which is the flexible model. Their excess is smooth, or made of sources. The run resumes where
it stopped, and exits non-zero on a miss.
"""

import argparse
import sys
import warnings
from functools import cached_property
from pathlib import Path

import jax
import numpy as np
from journal import Journal, code_version, verdict
from scipy import stats

import cpg_jax as cpg
from cpg_jax.fitting.detection.ratio import LikelihoodRatio, Null
from cpg_jax.fitting.detection.significance import p_value

jax.config.update("jax_enable_x64", True)

# The norms are those of a fit to the real counts with no sources.
BACKGROUND = {
    "ModelO_r25_q1_pibrem": 8.34,
    "ModelO_r25_q1_ics": 3.84,
    "template_iso": 0.22,
    "template_bub": 0.66,
}
EXCESS = 1.65  # times template_gce
BREAK, SLOPES = 1.76e-10, [5.0, -1.0]  # of its sources, which lie just below the 3FGL's threshold
# A fitted amplitude would follow the whole region, where the map is better than at the centre. The
# field could then not undo the map's error there, and the excess would come out too faint.
FIELD = cpg.GaussianField(scale=6.0, amplitude=0.3)
# Clumps stand for the map's errors in single pixels. They give about two counts each, with a tail
# of more, and hold up to about 2% of the diffuse light.
CLUMPS = {"amplitude": cpg.uniform(0, 3e14), "breaks": [3e-11], "indices": [3.0, -1.0]}
NULL_SKIES, SIMULATIONS = 199, 100  # for p-values, and for each calibration
CLAIM, FOUND = 0.05, 0.9  # the p-value of a claim, and the share of skies with sources to find
UNLIKELY = 0.01  # the chance of a miss in each check, if all is right


class Region:
    """NPTFit's, with its maps. Fluxes are those of the whole template, in photons / cm² / s."""

    def __init__(self, folder: Path, seed: int) -> None:
        self.folder, self.seed = folder, seed
        self.bins = cpg.read_map(folder / "fermidata_counts.npy").bins
        self.mask = self.bins.mask_disc(30) | self.bins.mask_band(2)
        self.mask |= self.map("fermidata_pscmask") == 1
        exposure = cpg.read_map(folder / "fermidata_exposure.npy", like=self.bins)
        self.instrument = cpg.fermi_lat(exposure)
        self.halo = cpg.Template(self.map("template_gce") / exposure.values, self.bins)
        self.response = self.response_to(self.halo)
        diffuse = self.map("template_dif") / exposure.values
        self.clumps = self.response_to(cpg.Template(diffuse, self.bins))
        counts = EXCESS * self.map("template_gce")[~self.mask].sum()
        self.flux = counts / float(np.sum(self.response.moment(1)))
        self.rate = sum(norm * self.map(name) for name, norm in BACKGROUND.items()) * ~self.mask
        self.skies: dict[tuple[int, bool], np.ndarray] = {}

    def map(self, name: str) -> np.ndarray:
        return cpg.read_map(self.folder / f"{name}.npy", like=self.bins).values

    def response_to(self, template: cpg.Template) -> cpg.Response:
        fine = cpg.build_response(self.instrument, self.bins, template, self.mask, progress=False)
        return fine.coarsened(0.005)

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
        self.region, self.name = region, name
        field = None if name == "rigid" else FIELD
        sources = cpg.Population(
            "sources",
            region.response,
            n_sources=cpg.log_uniform(10, 1e6),
            indices=[cpg.uniform_angle(2.5, 10), cpg.uniform_angle(-3, 0.5)],
        )
        smooth = cpg.Poisson("smooth", region.response)
        components = [
            cpg.Poisson("dif", region.map("template_dif"), cpg.uniform(8, 16), field=field),
            cpg.Poisson("iso", region.map("template_iso"), cpg.uniform(0, 2)),
            cpg.Poisson("bub", region.map("template_bub"), cpg.uniform(0, 2)),
            cpg.SharedFlux("excess", [sources, smooth], cpg.log_uniform(1e-8, 1e-5)),
        ]
        if name == "flexible":
            components.append(cpg.Population("clumps", region.clumps, **CLUMPS))
        self.model = cpg.Model(region.sky(0, False), components, region.mask, bins=region.bins)

    def fit(self, counts: np.ndarray) -> cpg.Result:
        model = self.model.with_counts(counts)
        return cpg.fit(
            model, "map", seed=self.region.seed, starts=2, calibrate=False, progress=False
        )

    @cached_property
    def null(self) -> Null:
        """Fitted to sky 0, which is not among those that are tested."""
        return Null(self.model, "sources", self.region.seed)

    @cached_property
    def ratio(self) -> LikelihoodRatio:
        return LikelihoodRatio(self.fit(self.region.sky(0, False)), self.null)

    def null_statistics(self) -> list[float]:
        return self.ratio.of(self.null.skies(NULL_SKIES), False).tolist()

    def statistics(self, n: int, has_sources: bool) -> list[float]:
        used = self.model.posterior.datasets[0].used
        skies = [[self.region.sky(1 + i, has_sources)[used] * 1.0] for i in range(n)]
        return self.ratio.of(skies, False).tolist()

    def p_values(self, journal: Journal, n: int, has_sources: bool) -> np.ndarray:
        null = np.array(journal.entry(f"{self.name} null", self.null_statistics))
        found = journal.entry(f"{self.name} {n} {has_sources}", self.statistics, n, has_sources)
        low, middle, high = np.quantile(found, [0, 0.5, 1])
        print(
            f"The {self.name} model: 2Δ ln L is {middle:.1f} ({low:.1f} to {high:.1f}), "
            f"and the null's 95% point is {np.quantile(null, 0.95):.1f}"
        )
        rng = np.random.default_rng(self.region.seed)
        return np.array([p_value(statistic, null, rng) for statistic in found])

    def flux_interval(self, number: int) -> list[float]:
        """The 2.5, 50 and 97.5% points of the sources' calibrated flux, over the true one."""
        fitted = self.fit(self.region.sky(1 + number, True))
        flux = cpg.calibrate(fitted, SIMULATIONS, progress=False)["sources.total_flux"]
        return np.quantile(flux / self.region.flux, [0.025, 0.5, 0.975]).tolist()


def without_sources(analyses: list[Analysis], journal: Journal, n: int) -> list[bool]:
    """Only the last is held to chance."""
    print(f"{n} skies with a smooth excess")
    for analysis in analyses:
        claims = int(np.sum(analysis.p_values(journal, n, False) <= CLAIM))
        print(f"  It claims sources in {claims}", flush=True)
    allowed = int(stats.binom.isf(UNLIKELY, n, CLAIM))
    return [verdict(f"  Chance allows {allowed}", claims <= allowed)]


def with_sources(flexible: Analysis, journal: Journal, n: int) -> list[bool]:
    print(f"{n} skies with an excess of sources")
    found = int(np.sum(flexible.p_values(journal, n, True) <= CLAIM))
    checks = [verdict(f"  It finds them in {found}", found >= FOUND * n)]
    low, middle, high = np.transpose(
        [journal.entry(f"flux {i}", flexible.flux_interval, i) for i in range(n)]
    )
    covered = int(np.sum((low <= 1) & (high >= 1)))
    line = (
        f"  Its 95% interval covers their flux in {covered}; on average it gives "
        f"{middle.mean():.2f} ({low.mean():.2f} to {high.mean():.2f}) of the truth"
    )
    return [*checks, verdict(line, stats.binom.cdf(covered, n, 0.95) > UNLIKELY)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the HEALPix maps' folder, or the one above it")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--skies", type=int, default=40, help="with no sources")
    parser.add_argument("--source-skies", type=int, default=8)
    parser.add_argument("--out", type=Path, default=Path("results/mismodelling"))
    args = parser.parse_args()
    if min(args.skies, args.source_skies) < 1:
        parser.error("give at least one sky of each kind")
    warnings.simplefilter("ignore", cpg.ModelWarning)
    inner = args.data / "fermi_healpix"
    try:
        region = Region(inner if inner.is_dir() else args.data, args.seed)
        analyses = [Analysis(region, name) for name in ("rigid", "smooth", "flexible")]
    except (FileNotFoundError, ValueError) as error:
        parser.error(str(error))
    journal = Journal(args.out / f"seed{args.seed}-{code_version(__file__)}.jsonl")
    checks = without_sources(analyses, journal, args.skies)
    checks += with_sources(analyses[-1], journal, args.source_skies)
    return 0 if all(checks) else 1


if __name__ == "__main__":
    sys.exit(main())
