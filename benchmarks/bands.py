"""Whether fits in bands of energy are unbiased, cover the truth, and gain from the spectra.

    python benchmarks/bands.py [--seed N] [--fields N] [--faint-fields N]

Fields are simulated photon by photon, in five bands. The PSF is three times wider in the softest
than in the hardest, and the sources' index has a scatter of 0.3. docs/validation.md has the two
cases. The run resumes where it stopped, and exits non-zero on a miss.
"""

import argparse
import sys
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
from coverage import SIMULATIONS, TARGETS, report
from journal import Journal, code_version, verdict

import cpg_jax as cpg

jax.config.update("jax_enable_x64", True)

EDGES = np.geomspace(1, 10, 6) * u.keV
SLOPES, SCATTER, BACKGROUND_INDEX = [3.0, -2.0], 0.3, 3.0
QUANTITIES = {"ln N": "n_sources", "ln F": "total_flux", "index": "photon_index"}
LARGEST_BIAS, LARGEST_RATIO = 3.0, 0.5


@dataclass
class Case:
    """Sources and a soft background, both uniform.

    Attributes:
        widest: the PSF's σ in the softest band, in bins.
        exposures: in the softest and the hardest band.
        density, flux: sources in a bin, and the mean flux of each.
        reference: the index that the response is built for.
        background: counts in a bin.
        stream: sets this case's random numbers apart from the other's.
    """

    side: int
    widest: float
    exposures: tuple[float, float]
    density: float
    flux: float
    index: float
    reference: float
    background: float
    stream: int

    def __post_init__(self) -> None:
        self.bins = cpg.FlatBins(self.side, 1.0)
        self.template = cpg.Template(1.0, self.bins.padded(3))
        number = self.density * self.template.bins.n_bins
        self.truth = np.array([*np.log([number, number * self.flux]), self.index, 0.0])
        soft = cpg.Bands(EDGES, BACKGROUND_INDEX)
        self.rate = self.background * np.array([band.photons_per_flux for band in soft])

    def instrument(self, reference: float) -> cpg.BandedInstrument:
        widths, exposures = np.geomspace(
            [self.widest, self.exposures[0]], [self.widest / 3, self.exposures[1]], 5
        ).T
        each = [
            cpg.Instrument(cpg.GaussianPSF(w), e) for w, e in zip(widths, exposures, strict=True)
        ]
        return cpg.BandedInstrument(cpg.Bands(EDGES, reference), each)

    def built_for(self, reference: float) -> cpg.Response:
        instrument = self.instrument(reference)
        return cpg.build_response(instrument, self.bins, self.template, progress=False)

    @cached_property
    def response(self) -> cpg.Response:
        return self.built_for(self.reference)

    @cached_property
    def telescope(self) -> cpg.BandedInstrument:
        """For the simulations, with another reference than the fit's."""
        return self.instrument(self.index)

    def simulate(self, seed: int, number: int) -> np.ndarray:
        law = cpg.BrokenPowerLaw.from_natural(*np.exp(self.truth[:2]), SLOPES)
        sources = [(law, self.template, cpg.PowerLawSpectrum(self.index, SCATTER))]
        seed = [seed, self.stream, number]
        return cpg.simulate(self.telescope, self.bins, sources, rate=self.rate, seed=seed).counts

    def model(self, response: cpg.Response, in_bands: bool) -> cpg.Model:
        """Sized for a bright image, so that most fields reuse its compiled code."""
        pilots = np.sort([self.simulate(2**31, i).sum(axis=0).ravel() for i in range(40)], axis=1)
        counts = np.round(1.15 * np.quantile(pilots, 0.9, axis=0)).reshape(self.bins.shape)
        spectrum = cpg.PowerLawSpectrum(cpg.uniform(-1, 4), SCATTER) if in_bands else None
        sources = cpg.Population(
            "sources",
            response,
            n_sources=cpg.log_uniform(1, 1e8),
            total_flux=cpg.log_uniform(1, 1e8),
            indices=SLOPES,
            spectrum=spectrum,
        )
        rate = self.rate if in_bands else self.background
        counts = np.multiply.outer(np.eye(5)[0], counts) if in_bands else counts
        return cpg.Model(counts, [sources, cpg.Poisson("background", rate, cpg.uniform(0, 3))])

    @cached_property
    def banded(self) -> cpg.Model:
        return self.model(self.response, in_bands=True)

    @cached_property
    def summed(self) -> cpg.Model:
        """It is told the sources' true index, which sets its PSF."""
        response = self.built_for(self.index)
        return self.model(cpg.Response(response.eps, response.mu), in_bands=False)


BRIGHT = Case(20, 0.6, (0.7, 1.4), 0.6, 24.0, 1.7, 2.2, 4.0, stream=0)
FAINT = Case(64, 0.45, (1.0, 1.0), 1.0, 3.0, 1.0, 1.5, 10.0, stream=1)


def fitted(model: cpg.Model, counts: np.ndarray, seed: int, number: int) -> cpg.Result:
    seed = (seed * 100_003 + number) % 2**32
    return cpg.fit(
        model.with_counts(counts), "map", seed=seed, calibrate=False, progress=False, starts=3
    )


def intervals(seed: int, number: int) -> dict:
    """Each interval's ends, less the truth."""
    result = fitted(BRIGHT.banded, BRIGHT.simulate(seed, number), seed, number)
    result, found = cpg.calibrate(result, SIMULATIONS, progress=False), {}
    for (label, name), truth in zip(QUANTITIES.items(), BRIGHT.truth, strict=False):
        scale = np.log if label.startswith("ln") else np.array
        found[f"median {label}"] = float(np.median(scale(result[f"sources.{name}"])) - truth)
        for kind, fit in [("calibrated", result), ("unadjusted", result.unadjusted)]:
            for level in TARGETS:
                ends = scale(fit.interval(f"sources.{name}", level)) - truth
                found[f"{kind} {label} {level}"] = ends.tolist()
    return found


def pooled_fit(seed: int, fields: int) -> tuple[list[float], list[float]]:
    """The offsets from the truth of one fit to all the fields, and their sandwich errors."""
    images = np.array([BRIGHT.simulate(seed, i).reshape(5, -1) for i in range(fields)])
    roomy = cpg.BandedLikelihood(images[0], [BRIGHT.response]).padded_for(images)
    likelihoods = [roomy.with_counts(image) for image in images]

    @jax.jit
    @jax.grad
    def score(theta: jax.Array, like: cpg.BandedLikelihood) -> jax.Array:
        law = cpg.BrokenPowerLaw.from_natural(*jnp.exp(theta[:2]), SLOPES)
        sources = law, cpg.PowerLawSpectrum(theta[2], SCATTER)
        return like.log_prob([sources], BRIGHT.rate * jnp.exp(theta[3]))

    def scores(theta: np.ndarray) -> np.ndarray:
        return np.array([score(theta, like) for like in likelihoods])

    theta, steps = BRIGHT.truth, 1e-4 * np.eye(4)
    curvature = np.array([(scores(theta - h) - scores(theta + h)).sum(0) / 2e-4 for h in steps])
    for _ in range(4):  # Newton's method
        theta = theta + np.linalg.solve(curvature, scores(theta).sum(axis=0))
    pulls = np.linalg.solve(curvature, scores(theta).T)
    return (theta - BRIGHT.truth).tolist(), np.sqrt((pulls**2).sum(axis=1)).tolist()


def errors_on_number(seed: int, number: int) -> list[float]:
    """In ln N, from the bands and from the same field's summed image."""
    counts = FAINT.simulate(seed, number)
    pairs = (FAINT.banded, counts), (FAINT.summed, counts.sum(axis=0))
    results = [fitted(model, image, seed, number) for model, image in pairs]
    return [float(np.log(np.median(r["sources.n_sources"])) - FAINT.truth[0]) for r in results]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fields", type=int, default=400, help="for the bias and the coverage")
    parser.add_argument("--faint-fields", type=int, default=40, help="for the gain")
    parser.add_argument("--out", type=Path, default=Path("results/bands"))
    args = parser.parse_args()
    warnings.simplefilter("ignore", cpg.ModelWarning)
    journal = Journal(args.out / f"seed{args.seed}-{code_version(__file__)}.jsonl")
    checks = []
    if n := args.fields:
        trials = [journal.entry(f"bright {i}", intervals, args.seed, i) for i in range(n)]
        checks.append(report("bands", tuple(QUANTITIES), trials))
        pooled = journal.entry(f"pooled {n}", pooled_fit, args.seed, n)
        for label, bias, error in zip(QUANTITIES, *pooled, strict=False):
            medians = np.array([trial[f"median {label}"] for trial in trials])
            line = (
                f"Pooled bias in {label:>5}: {bias:+.4f} ± {error:.4f} ({bias / error:+.1f}σ). "
                f"Single fields' medians: {medians.mean():+.4f}, and spread {medians.std():.3f}"
            )
            checks.append(verdict(line, abs(bias) < LARGEST_BIAS * error))
    if n := args.faint_fields:
        errors = [journal.entry(f"faint {i}", errors_on_number, args.seed, i) for i in range(n)]
        banded, summed = np.sqrt(np.mean(np.square(errors), axis=0))
        line = (
            f"Faint, hard sources, {n} fields: the rms error on ln N is {banded:.3f} in bands and "
            f"{summed:.3f} summed, a ratio of {banded / summed:.2f}"
        )
        checks.append(verdict(line, banded <= LARGEST_RATIO * summed))
    return 0 if all(checks) else 1


if __name__ == "__main__":
    sys.exit(main())
