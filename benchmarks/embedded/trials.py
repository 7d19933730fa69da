"""Each trial gives plain numbers, for a journal."""

import time
from functools import cache

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import cpg_jax as cpg

from . import pulsars

LEVELS = (0.68, 0.95)
LUMINOSITIES = pulsars.BREAK * np.array([0.5, 1.0, 3.0])
FIELDS, FIELD_BINS, FLUX = 8, cpg.FlatBins(8, 1.0), 4.0
HYPERPRIORS = {"mean": (dist.Normal, 4.5, 0.5), "scatter": (dist.Uniform, 0.0, 0.6)}
WIDER, FLUXES = 1.15, np.array([3.0, 10.0, 30.0])


def timed_pulsars(way: str, seed: int) -> tuple[cpg.Result, float]:
    """A default fit, from its counts and responses. Call it in a new process."""
    data = pulsars.photons(np.random.default_rng([seed, 0]))
    pulsars.responses()
    start = time.perf_counter()
    if way == "numpyro":
        result = cpg.fit(pulsars.in_numpyro, model_args=data, seed=seed, progress=False)
    else:
        result = cpg.fit(pulsars.as_model(*data), seed=seed + 1, progress=False)
    return result, time.perf_counter() - start


@cache
def _pulsar_model() -> cpg.Model:
    return pulsars.as_model(pulsars.photons(np.random.default_rng(2**31))[0], None)


def luminosity(seed: int, number: int) -> dict[str, float]:
    """The errors in ln N(>L) of the bulge, and in the other parameters."""
    counts = pulsars.photons(np.random.default_rng([seed, 1, number]))[0]
    model = _pulsar_model().with_counts(counts)
    result = cpg.fit(model, "map", seed=number, calibrate=False, progress=False, starts=3)
    bands = result.source_counts["bulge"].luminosity
    found = np.interp(np.log(LUMINOSITIES), np.log(bands.flux), np.log(bands.n_above[2]))
    errors = found - np.log(pulsars.N_BULGE * pulsars.true_above(LUMINOSITIES))
    named = {f"ln N(>{at:.0e})": error for at, error in zip(LUMINOSITIES, errors, strict=True)}
    return named | {
        "ln break": np.log(np.median(result["break"]) / pulsars.BREAK),
        "slope": np.median(result["slope"]) - pulsars.TRUE_SLOPE,
    }


def _deep_field(seed: list[int]) -> tuple[np.ndarray, cpg.BrokenPowerLaw]:
    bins, truth = cpg.FlatBins(64, 1.0), cpg.BrokenPowerLaw.from_natural(2500.0, 2e4, [3.0, 0.0])
    instrument = cpg.Instrument(cpg.GaussianPSF(0.5 * WIDER))
    sources = [(truth, cpg.Template(1.0, bins, margin=3))]
    return cpg.simulate(instrument, bins, sources, rate=1.0, seed=seed).counts, truth


@cache
def _psf_model(is_fitted: bool) -> cpg.Model:
    bins, instrument = cpg.FlatBins(64, 1.0), cpg.Instrument(cpg.GaussianPSF(0.5))
    template, options = cpg.Template(1.0, bins, margin=3), {"progress": False}
    if is_fitted:
        response = cpg.uncertain_psf(instrument, bins, template, cpg.uniform(0.8, 1.4), **options)
    else:
        response = cpg.build_response(instrument, bins, template, **options)
    priors = {"n_sources": cpg.log_uniform(10, 1e6), "total_flux": cpg.log_uniform(1e2, 1e6)}
    sources = cpg.Population("ps", response, indices=[cpg.uniform_angle(2.3, 6), 0.0], **priors)
    counts = _deep_field([2**31])[0]
    return cpg.Model(counts, [sources, cpg.Poisson("sky", 1.0, cpg.uniform(0, 5))])


def psf_width(seed: int, number: int, is_fitted: bool) -> dict[str, float]:
    """The errors in ln N(>F), when the true PSF is wider than the model's."""
    counts, truth = _deep_field([seed, 2, number])
    model = _psf_model(is_fitted).with_counts(counts)
    result = cpg.fit(model, "map", seed=number, calibrate=False, progress=False, starts=3)
    bands = result.source_counts["ps"]
    found = np.interp(np.log(FLUXES), np.log(bands.flux), np.log(bands.n_above[2]))
    errors = found - np.log(truth.n_above(FLUXES))
    named = {f"ln N(>{at:g})": float(error) for at, error in zip(FLUXES, errors, strict=True)}
    return named | ({"scale": np.median(result["psf_scale"]) - WIDER} if is_fitted else {})


def _survey(seed: list[int]) -> tuple[list[np.ndarray], dict[str, float]]:
    """Eight images, and the hyperparameters, which are drawn from their priors."""
    rng = np.random.default_rng(seed)
    truth = {
        "mean": rng.normal(*HYPERPRIORS["mean"][1:]),
        "scatter": rng.uniform(*HYPERPRIORS["scatter"][1:]),
    }
    numbers = np.exp(rng.normal(truth["mean"], truth["scatter"], FIELDS))
    instrument, template = _field()
    laws = [[(cpg.SingleFlux(number, FLUX), template)] for number in numbers]
    return [
        cpg.simulate(instrument, FIELD_BINS, law, rate=1.0, seed=rng).counts for law in laws
    ], truth


@cache
def _field() -> tuple[cpg.Instrument, cpg.Template]:
    return cpg.Instrument(cpg.GaussianPSF(0.7)), cpg.Template(1.0, FIELD_BINS, margin=2)


def hierarchy(response: cpg.Response, images: list[np.ndarray]) -> None:
    mean, scatter = (numpyro.sample(k, kind(*rest)) for k, (kind, *rest) in HYPERPRIORS.items())
    with numpyro.plate("fields", len(images)):
        numbers = jnp.exp(numpyro.sample("log_n", dist.Normal(mean, scatter)))
    for i, image in enumerate(images):
        counts = cpg.CPGCounts([cpg.SingleFlux(numbers[i], FLUX)], [response], 1.0)
        numpyro.sample(f"field_{i}", counts, obs=image.ravel())


@cache
def _survey_model() -> cpg.Model:
    """Sized for bright images, so that the surveys share its compiled code."""
    instrument, template = _field()
    response = cpg.build_response(instrument, FIELD_BINS, template, progress=False)
    return cpg.from_numpyro(hierarchy, response.coarsened(0.01), [np.full(64, 60)] * FIELDS)


def survey(seed: int, number: int) -> dict:
    """Each interval's ends, less the truth."""
    images, truth = _survey([seed, 3, number])
    result = cpg.fit(_survey_model().with_counts(*images), seed=number, progress=False)
    found = {
        f"{name} {level}": np.subtract(result.interval(name, level), truth[name]).tolist()
        for name in truth
        for level in LEVELS
    }
    return found | {"usable": result.usable, "power": float(np.mean(result.info["powers"]))}
