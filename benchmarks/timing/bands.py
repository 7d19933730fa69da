"""Time and memory as one image's photons are divided into more bands of energy."""

import itertools
import time

import astropy.units as u
import jax
import numpy as np

import cpg_jax as cpg

from .harness import interleaved

BANDS = 3, 10, 30
BINS = cpg.FlatBins(48, 1.0)
TEMPLATE = cpg.Template(1.0, BINS.padded(3))
COUNTS = 1, 10, 100  # in a bin, half of them from sources
SPECTRA = {
    "one index": cpg.PowerLawSpectrum(1.7),
    "scatter 0.3": cpg.PowerLawSpectrum(1.7, 0.3, points=3),  # as a Model would choose
}
TEN_OVER_ONE = 3.0


def instrument(place: float) -> cpg.Instrument:
    """From the softest energy at 0 to the hardest at 1, the PSF narrows and vignetting grows."""
    return cpg.Instrument(
        cpg.GaussianPSF(0.6 / 3**place), lambda x, y: np.exp(-(1 + place) * (x**2 + y**2) / 4000)
    )


def in_bands(n_bands: int) -> cpg.BandedInstrument:
    bands = cpg.Bands(np.geomspace(1, 10, n_bands + 1) * u.keV, 2.0)
    return cpg.BandedInstrument(bands, [instrument((e + 0.5) / n_bands) for e in range(n_bands)])


def built(telescope: cpg.Instrument | cpg.BandedInstrument) -> cpg.Response:
    start = time.perf_counter()
    response = cpg.build_response(telescope, BINS, TEMPLATE, progress=False)
    print(f"{response} took {time.perf_counter() - start:.0f} s to build", flush=True)
    return response


@jax.jit
@jax.value_and_grad
def _value_and_grad(parameters: tuple, like: cpg.Likelihood) -> jax.Array:
    return like.estimate(*parameters)[0]


def compiled(counts: np.ndarray, response: cpg.Response, *parameters: object) -> tuple:
    """The value and gradient as a fit finds them, and the megabytes that they read and write."""
    counts = counts.reshape(*counts.shape[:-2], -1)
    like = (cpg.Likelihood if counts.ndim == 1 else cpg.BandedLikelihood)(counts, [response])
    totals = np.atleast_2d(counts).sum(axis=0, keepdims=True)
    approximate = like.approximate(totals).of_bins(like, np.arange(like.n_bins), counts)
    arguments = jax.device_put(parameters), approximate if approximate.route.has_contours else like
    function = _value_and_grad.lower(*arguments).compile()
    if not np.isfinite(function(*arguments)[0]):
        raise RuntimeError(f"{like} has no finite likelihood")
    sizes = function.memory_analysis()
    used = sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    return lambda: jax.block_until_ready(function(*arguments)), used / 1e6


def measure(responses: dict[int, cpg.Response], mean: float, label: str) -> list[str]:
    """One row, for the same photons in one band and in several."""
    law = cpg.BrokenPowerLaw.from_natural(*TEMPLATE.bins.n_bins * np.array([1, mean / 2]), [3, -2])
    soft = cpg.Bands(np.geomspace(1, 10, max(BANDS) + 1) * u.keV, 3.0)
    rate = mean / 2 * np.array([band.photons_per_flux for band in soft])
    sources = [(law, TEMPLATE, SPECTRA[label])]
    cube = cpg.simulate(in_bands(max(BANDS)), BINS, sources, rate=rate).counts
    found = {1: compiled(cube.sum(axis=0), responses[1], [law], rate.sum())}
    for n in BANDS:
        counts, rates = (a.reshape(n, -1, *a.shape[1:]).sum(axis=1) for a in (cube, rate))
        found[n] = compiled(counts, responses[n], [(law, SPECTRA[label])], rates)
    times = interleaved({n: call for n, (call, _) in found.items()})
    cells = (f"{times[n] * 1e3:6.1f} ms {found[n][1]:5.1f} MB" for n in found)
    name = f"{mean:3} counts, {label}"
    print(f"{name:24}", *cells, f"{times[10] / times[1]:9.1f}", sep=" | ", flush=True)
    checks = {f"ten bands at {TEN_OVER_ONE:g} times one": times[10] <= TEN_OVER_ONE * times[1]}
    for few, many in itertools.pairwise(BANDS):
        growth = max(times[many] / times[few], found[many][1] / found[few][1])
        checks[f"linear growth from {few} to {many} bands"] = growth <= many / few
    return [f"{name.strip()}: {target}" for target, met in checks.items() if not met]


def run() -> list[str]:
    responses = {1: built(instrument(0.3))} | {n: built(in_bands(n)) for n in BANDS}
    print(f"{'bands':24}", *(f"{n:18}" for n in responses), "10 over 1", sep=" | ")
    cases = itertools.product(COUNTS, SPECTRA)
    return [target for mean, label in cases for target in measure(responses, mean, label)]
