"""The stand-ins for a likelihood, against the likelihood itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax.likelihood.banded import SpectralPopulation
from cpg_jax.likelihood.colour_grid import ColourGrid
from cpg_jax.likelihood.colours import Factors
from cpg_jax.likelihood.flux_grid import MOST_BINS, BinContours, FluxGrid
from cpg_jax.likelihood.rate_expansion import Coefficients, RateExpansion
from cpg_jax.model.density import TemplateMixture

COUNTS = np.array([0, 1, 2, 5, 14, 40, 130, 700])
EPS = np.append(0.0, np.geomspace(1e-3, 1, 40))
MU = np.random.default_rng(0).uniform(0.2, 1, (2, COUNTS.size, EPS.size)) / 4000
RESPONSES, SHARES = [cpg.Response(EPS, mu) for mu in MU], np.array([0.3, 0.7])
RATE, WEIGHTS = 0.5 + np.sqrt(COUNTS), np.arange(1.0, 9.0)
LAWS = {
    "power law": lambda u: cpg.BrokenPowerLaw(2 * u[0], [30 * u[1]], [2.3 * u[2], 1.2]),
    "log-normal": lambda u: cpg.LogNormal(200 * u[0], 20 * u[1], 1.5 * u[2]),
}


@pytest.mark.parametrize("name", ["power law", pytest.param("log-normal", marks=pytest.mark.slow)])
def test_a_grid_of_flux_follows_each_bin_and_the_gradient(name):
    grid = FluxGrid.of([RESPONSES], COUNTS, WEIGHTS, COUNTS.max(), BinContours.n_nodes(COUNTS) + 9)
    exact = cpg.Likelihood(
        COUNTS, [cpg.Response(EPS, np.tensordot(SHARES, MU, 1))], method="logsumexp"
    )

    def ours(u):
        mixture = TemplateMixture(LAWS[name](u), SHARES, None)
        return grid.estimate([mixture], u[3] * np.resize(RATE, MOST_BINS), -np.inf)[::2]

    def theirs(u):
        terms = exact.log_prob_bins([LAWS[name](u)], u[3] * RATE)
        return terms @ WEIGHTS, terms

    both = [jax.jit(jax.value_and_grad(function, has_aux=True)) for function in (ours, theirs)]
    for u in np.random.default_rng(1).uniform(0.9, 1.4, (5, 4)):
        ((total, terms), slope), ((wanted, by_bin), wanted_slope) = (f(u) for f in both)
        np.testing.assert_allclose(terms[: COUNTS.size], by_bin, rtol=0, atol=2e-3)
        np.testing.assert_allclose(total, wanted, rtol=0, atol=0.03)
        np.testing.assert_allclose(slope, wanted_slope, rtol=0.01, atol=0.05)
    assert both[0](np.array([1.0, 1.0, 0.3, -1.0]))[0][0] == -np.inf


def test_a_grid_in_bands_follows_each_bin_while_the_spectra_change():
    rng, tilts = np.random.default_rng(2), np.linspace(-0.15, 0.15, EPS.size)
    by_band = np.array([0.5 + tilts, 0.3 + 0 * tilts, 0.2 - tilts]) * EPS
    means = by_band @ MU[0].T * rng.uniform(0.95, 1.05, (3, COUNTS.size))
    response = cpg.BandedResponse.with_means(by_band, MU[0], means, None)
    cube = rng.multinomial(COUNTS, [0.4, 0.3, 0.3]).T * 1.0
    grid = ColourGrid.of([response], cube, WEIGHTS, COUNTS.max(), BinContours.n_nodes(COUNTS) + 9)
    exact, rate = cpg.BandedLikelihood(cube, [response]), np.outer([0.2, 0.3, 0.5], RATE)
    ours = jax.jit(lambda sources: grid.estimate([sources], jnp.tile(rate, MOST_BINS // 8), 0))
    for u in rng.uniform(0.9, 1.4, (3, 4)):
        spectra = Factors(2 * u[3] * rng.uniform(0.85, 1.15, (2, 3)))
        sources = SpectralPopulation(LAWS["power law"](u), spectra, 0.7)
        wanted = exact.log_prob_bins([sources], rate)
        np.testing.assert_allclose(ours(sources).terms[:8], wanted, rtol=0.003, atol=0.005)


def test_an_expansion_in_the_rate_follows_more_coefficients_than_it_has_bins():
    rng, n_bins = np.random.default_rng(3), 600
    counts, modes = rng.poisson(rng.gamma(4, 2, n_bins)), rng.normal(0, 0.006, (80, n_bins))
    response = cpg.Response(EPS, np.outer(rng.uniform(0.2, 1, n_bins), MU[0, 0]))
    exact, few = cpg.Likelihood(counts, [response]), np.argsort(counts)[9::10]
    grid = FluxGrid.of([[response.take(few)]], counts[few], np.ones(60), counts.max(), 1024)
    laws = [LAWS["power law"](u) for u in rng.uniform(0.95, 1.2, (400, 3))]
    rates = 6 * np.exp(rng.normal(size=(400, 80)) @ modes)
    terms = np.array([exact.log_prob_bins([law], r) for law, r in zip(laws, rates, strict=True)])

    def estimates(coefficients):
        expansion = RateExpansion(grid, np.resize(few, MOST_BINS), coefficients)
        function = jax.jit(lambda law, rate: expansion.estimate([law], rate, 0))
        return jax.tree.map(lambda *a: np.array(a), *map(function, laws, rates))

    blank = Coefficients.blank(np.full(n_bins, 6.0))
    alone = estimates(blank)
    fitted = blank.fitted(
        alone.terms[:360, :60], np.ones(60), rates[:360], terms[:360], np.ones(360)
    )
    at_fixed = np.array([exact.log_prob([law], blank.rate) for law in laws])
    added, wanted = estimates(fitted[0]).total - alone.total, terms.sum(axis=1) - at_fixed
    assert np.std(wanted[360:]) > 2 and np.std((added - wanted)[360:]) < 0.02
