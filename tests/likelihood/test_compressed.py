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
    grid = FluxGrid.of([RESPONSES], COUNTS, WEIGHTS, COUNTS, BinContours.n_nodes(COUNTS) + 9)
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


def test_a_grid_follows_counts_that_end_sharply_about_the_brightest_source():
    counts, eps = np.array([3, 2000]), np.geomspace(0.01, 1, 30)
    response = cpg.Response(eps, np.full((2, 30), 1e-4))
    image = np.append(counts, np.zeros(9))
    grid = FluxGrid.of([[response]], counts, np.ones(2), image, BinContours.n_nodes(counts))
    exact, rate = cpg.Likelihood(counts, [response], method="logsumexp"), jnp.ones(MOST_BINS)

    @jax.jit
    def error(flux):
        law = [cpg.BrokenPowerLaw(1.0, [flux], [16.0, 0.5])]
        return grid.estimate(law, rate, -np.inf).total - exact.log_prob(law, 1.0)

    assert max(abs(error(flux)) for flux in np.geomspace(600, 3000, 12)) < 2e-3


def test_a_grid_in_bands_follows_each_bin_while_the_spectra_change():
    rng, tilts = np.random.default_rng(2), np.linspace(-0.15, 0.15, EPS.size)
    by_band = np.array([0.5 + tilts, 0.3 + 0 * tilts, 0.2 - tilts]) * EPS
    means = by_band @ MU[0].T * rng.uniform(0.95, 1.05, (3, COUNTS.size))
    response = cpg.BandedResponse.with_means(by_band, MU[0], means, None)
    cube = rng.multinomial(COUNTS, [0.4, 0.3, 0.3]).T * 1.0
    grid = ColourGrid.of([response], cube, WEIGHTS, COUNTS, BinContours.n_nodes(COUNTS) + 9)
    exact, rate = cpg.BandedLikelihood(cube, [response]), np.outer([0.2, 0.3, 0.5], RATE)
    ours = jax.jit(lambda sources: grid.estimate([sources], jnp.tile(rate, MOST_BINS // 8), 0))
    for u in rng.uniform(0.9, 1.4, (3, 4)):
        spectra = Factors(2 * u[3] * rng.uniform(0.85, 1.15, (2, 3)))
        sources = SpectralPopulation(LAWS["power law"](u), spectra, 0.7)
        wanted = exact.log_prob_bins([sources], rate)
        np.testing.assert_allclose(ours(sources).terms[:8], wanted, rtol=0.003, atol=0.005)
