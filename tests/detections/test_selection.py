"""The sources that a catalogue leaves, against direct integration."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import cpg_jax as cpg
from cpg_jax.sources.selection import Selection, Unlisted

SELECTION = Selection(limit=30.0, error=6.0, counts_per_flux=1.0)
FLUX = np.geomspace(1e-12, 300, 40_001)
LEFT = stats.norm.cdf((30 - FLUX) / np.sqrt(36 + FLUX - 30))
LAWS = {
    "broken": cpg.BrokenPowerLaw(1.6, [40.0], [2.5, 1.6]),
    "log-normal": cpg.LogNormal(500, 20.0, 0.8),
}


def summed(law, weights):
    return integrate.simpson(np.asarray(law.dnds(FLUX)) * FLUX * weights, x=np.log(FLUX))


@pytest.mark.parametrize("name", LAWS)
def test_the_probabilities_are_those_of_the_thinned_population(name):
    eps, mu, rate = np.array([0.03, 0.3, 0.9]), np.array([0.004, 0.002, 0.001]), 2.0
    g = [
        summed(LAWS[name], LEFT * (mu @ (stats.poisson.pmf(j, np.outer(eps, FLUX)) - (j == 0))))
        for j in range(61)
    ]
    g[:2] = g[0] - rate, g[1] + rate
    expected = [np.exp(g[0])]
    for k in range(1, 61):  # Panjer's recursion
        expected.append(sum(j * g[j] * expected[k - j] for j in range(1, k + 1)) / k)
    like = cpg.Likelihood(np.arange(61), [cpg.Response(eps, np.tile(mu, (61, 1)))])
    found = like.log_prob_bins([Unlisted(LAWS[name], SELECTION)], rate)
    np.testing.assert_allclose(found[:30], np.log(expected[:30]), atol=1e-3)
    np.testing.assert_allclose(found, np.log(expected), atol=2e-2)


@pytest.mark.parametrize("name", LAWS)
def test_each_source_is_either_listed_or_left(name):
    law, left = LAWS[name], Unlisted(LAWS[name], SELECTION)
    listed = float(SELECTION.expected(law).sum())
    found = listed, left.integral(1, 0.0, np.inf), listed + left.integral(0, 1.0, np.inf)
    expected = summed(law, 1 - LEFT) + law.n_above(FLUX[-1]), summed(law, LEFT * FLUX)
    np.testing.assert_allclose(found[:2], expected, rtol=1e-3)
    np.testing.assert_allclose(found[2], law.n_above(1.0), rtol=0.01)


@pytest.mark.slow
def test_the_gradient_is_that_of_the_value():
    like = cpg.Likelihood([0, 3, 25], [cpg.Response([0.2, 0.9], np.full((3, 2), 0.002))])

    def value(x):
        law = cpg.BrokenPowerLaw(x[0], x[1:2], x[2:])
        return like.log_prob([Unlisted(law, SELECTION)], 1.0) + SELECTION.expected(law)[3]

    x, steps, value = np.array([1.6, 21.3, 2.5, 1.6]), 1e-6 * np.eye(4), jax.jit(value)
    differences = [(value(x + step) - value(x - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(jax.grad(value)(x), differences, rtol=1e-5)
