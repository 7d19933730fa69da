import goodness
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Predictive, log_likelihood

import cpg_jax as cpg

RESPONSE = cpg.Response([0.1, 1.0], np.outer(np.linspace(0.5, 1.5, 60), [0.03, 0.01]))


@pytest.mark.parametrize(
    "law",
    [
        cpg.BrokenPowerLaw(20.0, [6.0], [2.2, 1.9]),
        pytest.param(
            cpg.BrokenPowerLaw.from_natural(1e20, 900.0, [3.0, -2.0]), marks=pytest.mark.slow
        ),
        pytest.param(cpg.LogNormal(300.0, 2.0, 1.0), marks=pytest.mark.slow),
    ],
    ids=["infinite N", "Poisson limit", "log-normal"],
)
@pytest.mark.slow
def test_samples_follow_log_prob(law):
    response = cpg.Response(RESPONSE.eps, RESPONSE.mu[::30])
    samples = cpg.CPGCounts([law], [response], 1.5).sample(jax.random.key(1), (2000,))
    assert goodness.p_value(np.asarray(samples[:, 1]), [law], [response], 1.5, 1) > 1e-3


def test_log_prob_broadcasts():
    law, response = cpg.SingleFlux(50.0, 3.0), cpg.Response(RESPONSE.eps, RESPONSE.mu[:2])
    values = cpg.CPGCounts([law], [response], np.array([1.0, 2.0])).log_prob(np.c_[[0, 4, 9]])
    expected = cpg.Likelihood([4, 4], [response]).log_prob_bins([law], [1.0, 2.0])
    assert values.shape == (3, 2)
    np.testing.assert_allclose(values[1], expected)


def model(counts=None):
    n_sources = numpyro.sample("n", dist.LogUniform(10.0, 1e4))
    with numpyro.plate("bins", 60):
        law = cpg.SingleFlux(n_sources, 4.0)
        numpyro.sample("counts", cpg.CPGCounts([law], [RESPONSE], 0.5), obs=counts)


@pytest.mark.slow
def test_predictive_nuts_and_log_likelihood():
    counts = Predictive(model, {"n": np.array([100.0])})(jax.random.key(0))["counts"][0]
    mcmc = MCMC(
        NUTS(model), num_warmup=150, num_samples=150, num_chains=2, chain_method="vectorized",
        progress_bar=False,
    )  # fmt: skip
    mcmc.run(jax.random.key(1), counts)
    draws = mcmc.get_samples()["n"]
    assert abs(draws.mean() - 100) < 4 * draws.std() < 80
    pointwise = log_likelihood(model, {"n": draws[:2]}, counts)["counts"]
    expected = cpg.Likelihood(counts, [RESPONSE]).log_prob([cpg.SingleFlux(draws[0], 4.0)], 0.5)
    assert pointwise.shape == (2, 60) and pointwise[0].sum() == pytest.approx(expected)


def test_masks_of_either_convention_leave_bins_out_under_jit():
    counts, keep = np.array([3, np.nan, 1]), np.array([True, False, True])
    expected = [dist.Poisson(2.0).log_prob(3), 0, dist.Poisson(2.0).log_prob(1)]
    for masked in (
        lambda r: cpg.CPGCounts(rate=r, mask=~keep),
        lambda r: cpg.CPGCounts(rate=r).mask(keep),
    ):
        values = jax.jit(lambda rate, masked=masked: masked(rate).log_prob(counts))(np.full(3, 2.0))
        np.testing.assert_allclose(values, expected)


@pytest.mark.slow
def test_a_node_at_zero_does_not_lose_a_population_of_infinite_flux():
    response = cpg.Response([0.0, 1.0], np.full((8, 2), 0.5))
    draws = cpg.CPGCounts([cpg.BrokenPowerLaw(10.0, [3.0], [1.9, 0.0])], [response]).sample(
        jax.random.key(0)
    )
    assert draws.min() > 20


@pytest.mark.slow
def test_a_draw_with_invalid_parameters_is_marked():
    response = cpg.Response([1.0], np.full((50, 1), 0.02))

    def model():
        slope = numpyro.sample("slope", dist.Normal(2.5, 0.5))
        law = cpg.BrokenPowerLaw.from_natural(200.0, 1000.0, [slope, -1.0])
        numpyro.sample("counts", cpg.CPGCounts([law], [response], 1.0))

    drawn = Predictive(model, {"slope": np.array([4.0, 1.9])})(jax.random.key(0))["counts"]
    assert drawn[0].mean() > 10 and (drawn[1] == -1).all()
