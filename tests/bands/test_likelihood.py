"""The likelihood in bands, against enumeration and against its own other routes."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from scipy import stats

import cpg_jax as cpg

EPS = [np.array([[0.9, 0.1], [0.3, 0.5], [0.1, 0.8]]), np.array([[0.2], [0.0], [1.1]])]
MU = [np.array([0.3, 0.2]), np.array([0.4])]
SPECTRA = [np.array([[1.0, 1.0, 1.0], [1.8, 0.7, 0.2]]), np.array([[0.5, 1.0, 1.5]])]
NUMBERS, FLUXES, RATE = [1.5, 0.8], [2.0, 1.3], np.array([0.8, 0.3, 0.05])
CUBE = np.array([k for k in itertools.product(range(8), repeat=3) if sum(k) < 8]).T  # every one


def small_bins(n_populations):
    return [
        cpg.BandedResponse(e, np.tile(m, (CUBE.shape[1], 1)))
        for e, m in zip(EPS[:n_populations], MU, strict=False)
    ]


def enumerated(n_populations):
    """The probability of each column of CUBE, summed over the number of each kind of source."""
    kinds = [
        (NUMBERS[p] * MU[p][q] / len(SPECTRA[p]), FLUXES[p] * EPS[p][:, q] * spectrum)
        for p in range(n_populations)
        for q in range(len(MU[p]))
        for spectrum in SPECTRA[p]
    ]
    means, light = map(np.array, zip(*kinds, strict=True))
    numbers = np.array(list(itertools.product(range(10), repeat=len(kinds))))
    chances = stats.poisson.pmf(numbers, means).prod(axis=1)
    numbers, chances = numbers[chances > 1e-17], chances[chances > 1e-17]
    return chances @ stats.poisson.pmf(CUBE, (RATE + numbers @ light)[..., None]).prod(axis=1)


def assert_marginals_of(joint, like, populations):
    total = CUBE.sum(axis=0)
    of_total = np.bincount(total, joint)[total]
    with np.errstate(invalid="ignore"):
        shares = np.array([np.bincount(total, joint * k)[total] for k in CUBE]) / (total * of_total)
    np.testing.assert_allclose(like.band_shares(populations, RATE), shares, rtol=1e-8)
    colour = stats.multinomial.logpmf(CUBE.T[1:], total[1:], shares.T[1:])
    np.testing.assert_allclose(
        like.log_prob_bins(populations, RATE), np.log(of_total) + np.append(0, colour), rtol=1e-8
    )


@pytest.mark.parametrize("n_populations", [1, 2])
def test_shares_and_values_are_those_of_an_enumeration(n_populations):
    laws = [cpg.SingleFlux(*pair) for pair in zip(NUMBERS, FLUXES, strict=True)]
    populations = list(zip(laws, SPECTRA, strict=True))[:n_populations]
    like = cpg.BandedLikelihood(CUBE, small_bins(n_populations))
    assert_marginals_of(enumerated(n_populations), like, populations)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "logsumexp"])
def test_a_power_law_and_a_log_normal_give_the_marginals_of_the_joint_distribution(method):
    """That is from the generating function in all three bands, on a small torus."""
    laws = [cpg.BrokenPowerLaw.from_natural(1.5, 3.0, [2.2, -1]), cpg.LogNormal(0.8, 1.3, 0.6)]
    size, radius = 24, 0.3
    z = radius * np.exp(2j * np.pi * np.indices((size,) * 3).reshape(3, -1) / size)
    points, weights = np.polynomial.legendre.leggauss(12)
    log_flux = (
        np.log(float(laws[0].breaks[0])) + (np.arange(-40, 80)[:, None] + points / 2 + 0.5) / 3
    )
    flux, weights = np.exp(log_flux).ravel(), np.tile(weights / 6, 120)
    exponent = RATE @ (z - 1)
    for law, eps, mu, spectra in zip(laws, EPS, MU, SPECTRA, strict=True):
        number = np.asarray(law.dnds(flux)) * flux * weights
        for (node, mass), spectrum in itertools.product(zip(eps.T, mu, strict=True), spectra):
            exponent += (
                mass / len(spectra) * np.expm1(np.outer(node * spectrum @ (z - 1), flux)) @ number
            )
    joint = np.fft.fftn(np.exp(exponent).reshape((size,) * 3)).real[tuple(CUBE)] / size**3
    like = cpg.BandedLikelihood(CUBE, small_bins(2), method=method)
    assert_marginals_of(
        joint / radius ** CUBE.sum(axis=0), like, list(zip(laws, SPECTRA, strict=True))
    )


def test_with_no_sources_it_is_the_binned_poisson_likelihood():
    rng = np.random.default_rng(0)
    rate = rng.uniform(0, 12, (4, 3, 5))
    counts, mask = rng.poisson(rate) * 1.0, rng.random((3, 5)) < 0.2
    counts[:, mask] = rate[:, mask] = np.nan
    like = cpg.BandedLikelihood(counts, mask=mask)
    value, gradient = jax.value_and_grad(lambda rate: like.log_prob([], rate))(rate)
    assert value == pytest.approx(np.nansum(stats.poisson.logpmf(counts, rate)), rel=1e-12)
    np.testing.assert_allclose(gradient, np.nan_to_num(counts / rate - 1), atol=1e-10)
    assert like.log_prob([], rate * [[[1]], [[0]], [[1]], [[1]]]) == -np.inf


def field(mean, n_bins=300, n_bands=4, seed=0):
    """A response whose nodes miss its means, as a built one's do, and counts with a heavy tail."""
    rng = np.random.default_rng(seed)
    eps = np.geomspace(0.02, 1, 12) * rng.dirichlet(np.full(n_bands, 4.0), 12).T
    mu = rng.uniform(0.5, 1.5, (n_bins, 12)) / (12 * n_bins)
    means = eps @ mu.T * rng.uniform(0.95, 1.05, (n_bands, n_bins))
    light = mean * (0.7 + 0.5 * rng.pareto(2.2, n_bins)) / n_bands
    counts = rng.poisson(light, (n_bands, n_bins))
    return counts, cpg.BandedResponse.with_means(eps, mu, means, None)


def power_law_at(theta, like, mean):
    n_bands, number = like.n_bands, 3.0 * like.n_bins * jnp.exp(theta[0])
    law = cpg.BrokenPowerLaw.from_natural(
        number, 1.5 * mean * like.n_bins * jnp.exp(theta[1]), [3 + theta[2], -1]
    )
    tilts = np.linspace(-1, 1, n_bands) * (theta[3] + np.array([[-0.2], [0.2]]))
    return [(law, jnp.exp(tilts))], 0.6 * mean / n_bands * jnp.exp(
        theta[4] * np.linspace(0, 2, n_bands)
    )


def total_at(theta, like, mean):
    return like.log_prob(*power_law_at(theta, like, mean))


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0.3, 8, 150])
def test_every_route_agrees_with_log_sum_exp_from_the_peak_to_far_away(mean):
    counts, response = field(mean, 600)
    quick = cpg.BandedLikelihood(counts, [response])
    exact = cpg.BandedLikelihood(counts, [response], method="logsumexp")
    both = jax.jit(jax.value_and_grad(total_at))
    steps = np.random.default_rng(1).uniform(-1, 1, (8, 5)) * [4, 3, 0.9, 3, 2]
    for theta in steps * np.linspace(0, 1, 8)[:, None]:
        value, gradient = both(theta, exact, mean)
        found = both(theta, quick, mean)
        assert found[0] == pytest.approx(float(value), rel=1e-10)
        np.testing.assert_allclose(found[1], gradient, atol=1e-7 * abs(gradient).max())
    for axis, slope in zip(1e-5 * np.eye(5), gradient, strict=True):
        rise = both(theta + axis, exact, mean)[0] - both(theta - axis, exact, mean)[0]
        assert rise / 2e-5 == pytest.approx(float(slope), abs=1e-6 * float(abs(gradient).max()))


@pytest.mark.slow
@pytest.mark.parametrize("number", [0.0, 40.0])
def test_the_gradient_is_right_in_a_gap_of_the_distribution_and_with_no_sources(number):
    """Sources of 200 counts leave 110 all but impossible."""
    counts = np.array([[3, 60, 100, 0, 2] * 4, [2, 50, 110, 1, 1] * 4])
    response = cpg.BandedResponse([[0.5], [0.5]], np.full((20, 1), 0.01))

    def total(theta, like):
        return like.log_prob([(cpg.SingleFlux(theta[0], 200.0), theta[1:3])], theta[3:])

    theta = np.array([number, 1.1, 0.9, 45.0, 30.0])
    likes = [cpg.BandedLikelihood(counts, [response], method=m) for m in ("auto", "logsumexp")]
    np.testing.assert_allclose(*(jax.grad(total)(theta, like) for like in likes), 1e-7, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("shares", [[1.0], [0.5, 0.3, 0.2]])
def test_with_one_spectrum_for_everything_the_bands_add_a_constant(shares):
    counts, whole = field(8, n_bands=len(shares))
    response = cpg.BandedResponse(np.outer(shares, whole.eps), whole.mu)
    banded, summed = (
        cpg.BandedLikelihood(counts, [response]),
        cpg.Likelihood(counts.sum(0), [whole]),
    )
    colour = stats.multinomial.logpmf(counts.T, counts.sum(axis=0), shares).sum()
    for number, rate in [(900, 5.0), (20, 0.1), (1e6, 30.0)]:
        law = cpg.BrokenPowerLaw.from_natural(number, 3000.0, [2.5, 0])
        found = banded.log_prob([law], rate * np.array(shares))
        assert found == pytest.approx(float(summed.log_prob([law], rate)) + colour, rel=1e-12)


def test_very_faint_sources_have_each_bins_exact_mean():
    counts, response = field(3, 6)
    like, spectrum = cpg.BandedLikelihood(counts, [response]), np.array([2.0, 1.0, 0.5, 0.1])
    value = like.log_prob([(cpg.SingleFlux(1e12, 1e-10), spectrum)], np.full(4, 0.1))
    means = 0.1 + 100 * spectrum[:, None] * response.band_means
    assert value == pytest.approx(stats.poisson.logpmf(counts, means).sum(), rel=1e-8)


@pytest.mark.slow
def test_it_can_be_batched_differentiated_twice_and_given_traced_counts():
    counts, response = field(20, 40)
    like, points = cpg.BandedLikelihood(counts, [response]), np.outer([0, 0.1, -0.2], np.ones(5))
    gradient = jax.jit(jax.grad(total_at))
    batched = jax.vmap(jax.grad(total_at), (0, None, None))(points, like, 20)
    np.testing.assert_allclose(batched, [gradient(p, like, 20) for p in points], rtol=1e-9)
    steps = [(gradient(h, like, 20) - gradient(-h, like, 20)) / 2e-5 for h in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(jax.hessian(total_at)(points[0], like, 20), steps, rtol=1e-5)

    @jax.jit
    def of_counts(counts):
        return total_at(points[0], cpg.BandedLikelihood(counts, [response], max_count=250), 20)

    assert of_counts(counts) == pytest.approx(float(total_at(points[0], like, 20)), rel=1e-11)
    assert of_counts(counts + [[0.5], [-0.5], [0], [0]]) == -np.inf
    assert np.isnan(of_counts(counts + 100))
    other = np.roll(counts, 1, axis=0) * 2
    assert total_at(points[0], like.with_counts(other), 20) == pytest.approx(
        float(total_at(points[0], cpg.BandedLikelihood(other, [response]), 20)), rel=1e-11
    )


@pytest.mark.slow
@pytest.mark.parametrize("mean", [8, 150])
def test_it_lowers_for_cuda_with_no_host_callback(mean):
    counts, response = field(mean, 600)
    function = jax.jit(jax.value_and_grad(total_at))
    like = cpg.BandedLikelihood(counts, [response])
    text = jax.export.export(function, platforms=["cuda"])(np.zeros(5), like, mean).mlir_module()
    assert not re.search(r"stablehlo\.(custom_call|infeed|outfeed|send|recv)", text)


@pytest.mark.slow
def test_a_numpyro_model_recovers_the_index():
    bands, bins = cpg.Bands(["1 keV", "2 keV", "4 keV", "8 keV"], 2.0), cpg.FlatBins(16, 1.0)
    instrument, template = cpg.BandedInstrument(bands, cpg.Instrument()), cpg.Template(1.0, bins)
    law, rate = cpg.SingleFlux(200, 10.0), np.array([2.0, 0.5, 0.1])
    sources = [(law, template, cpg.PowerLawSpectrum(1.2))]
    counts = cpg.simulate(instrument, bins, sources, rate=rate).counts
    response = cpg.build_response(instrument, bins, template, accuracy=0.1)
    like = cpg.BandedLikelihood(counts, [response])

    def model():
        spectrum = cpg.PowerLawSpectrum(numpyro.sample("index", cpg.uniform(0, 4)))
        numpyro.factor("counts", like.log_prob([(law, spectrum)], rate))

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=100, num_samples=200, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    draws = mcmc.get_samples()["index"]
    assert draws.std() < 0.1 and abs(draws.mean() - 1.2) < 4 * draws.std()


ONE, LAW = cpg.BandedResponse([[1.0], [2.0]], np.ones((3, 1))), cpg.SingleFlux(1.0, 1.0)
COUNTS = np.ones((2, 3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cpg.BandedResponse([1.0], [[1.0]]), "shape .bands, nodes"),
        (lambda: cpg.BandedLikelihood([1, 2, 3], [ONE]), "bands on a first axis"),
        (lambda: cpg.BandedLikelihood(COUNTS.T, [ONE]), "has 2 bands, and counts has 3"),
        (lambda: cpg.BandedLikelihood([[2, 1, 1], [-1, 1, 1]], [ONE]), r"counts\[1, 0\] is -1"),
        (lambda: cpg.BandedLikelihood(COUNTS / 2, [ONE]), "whole"),
        (lambda: cpg.BandedLikelihood(COUNTS, [cpg.Response([1], [[1]])]), "BandedResponse"),
        (lambda: cpg.BandedLikelihood(COUNTS, [ONE], mask=COUNTS), "mask has shape"),
        (lambda: cpg.BandedLikelihood(COUNTS).log_prob([], 1.0), "one number for each band"),
        (lambda: cpg.BandedLikelihood(COUNTS).log_prob([], np.ones(3)), "one number for each band"),
        (lambda: cpg.BandedLikelihood(COUNTS).log_prob([], [1, -1]), "non-negative"),
        (lambda: cpg.BandedLikelihood(COUNTS).with_counts(COUNTS[0]), "must have shape"),
    ],
)
def test_bad_counts_and_rates_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    ("spectrum", "message"),
    [
        ([1.0, 1.0, 1.0], "a factor for each of the 2 bands"),
        ([1.0, -1.0], "non-negative"),
        (np.exp, "FixedSpectrum"),
        (cpg.PowerLawSpectrum(2.0), "does not know its energies"),
        (cpg.PowerLawSpectrum(cpg.uniform(1, 3)), "only a Model"),
        (cpg.FreeSpectrum(), "only a Model"),
    ],
)
def test_bad_spectra_are_refused(spectrum, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cpg.BandedLikelihood(COUNTS, [ONE]).log_prob([(LAW, spectrum)])
