"""A few very bright bins, which are taken by thinning."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import cpg_jax as cpg
from cpg_jax.likelihood.cumulative import cumulative_probability
from cpg_jax.likelihood.solvers import layout

COUNTS = np.array([3, 0, 17_000, 12, 40, 5, 9_000, 7, 1, 22, 4, 9])
BRIGHT = COUNTS > 4096
RESPONSE = cpg.Response([0.1, 0.4, 1.0], np.random.default_rng(0).uniform(0.01, 0.05, (12, 3)))
RATE = np.full(12, 2.0)
SMOOTH = cpg.BrokenPowerLaw.from_natural(50, 400, [2.4, -1])
KINKED = cpg.BrokenPowerLaw(1e-4, [17_100.0], [3.0, 0.0])  # its break is at the brightest bin


@pytest.fixture(scope="module")
def like():
    return cpg.Likelihood(COUNTS, [RESPONSE])


@pytest.fixture(scope="module")
def in_full():
    return cpg.Likelihood(COUNTS, [RESPONSE], method="logsumexp")


def test_only_a_few_bins_far_above_the_rest_are_set_apart():
    def apart(counts):
        groups, n = layout.plan_with_outliers(np.array(counts), 30)
        assert layout.fits(groups, np.array(counts))
        return sum(bins for bins, _ in groups[len(groups) - n :])

    assert apart([10] * 100 + [400_000, 30_000, 900]) == 2
    assert apart([10] * 100 + [9000]) == 0
    assert apart([50_000] * 100 + [400_000]) == 0
    assert apart([10] * 1000 + [20_000] * 100) == 0


def test_new_counts_gain_and_lose_their_outliers(like):
    faint = like.with_counts(COUNTS.clip(0, 50))
    assert (
        like.route.has_outliers and not faint.route.has_outliers and faint.route.layout[-1][1] < 100
    )
    assert faint.with_counts(COUNTS).route.layout == like.route.layout


@pytest.mark.slow
@pytest.mark.parametrize("law", [SMOOTH, KINKED], ids=["smooth", "kinked"])
def test_outliers_agree_with_the_recursion(like, in_full, law):
    expected = in_full.log_prob_bins([law], RATE)
    np.testing.assert_allclose(like.log_prob_bins([law], RATE), expected, rtol=1e-9)


@pytest.mark.slow
def test_values_are_approximate_only_below_a_cutoff(like):
    exact = float(like.log_prob([KINKED], RATE))
    above, below = (like.estimate([KINKED], RATE, exact + more)[0] for more in (-1e-6, 10))
    assert float(above) == pytest.approx(exact, rel=1e-14) and 1e-3 < abs(below - exact) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("bad", [0, 2])
def test_an_impossible_rate_spoils_its_own_bin_alone(like, bad):
    function = jax.jit(lambda rate: like.log_prob_bins([KINKED], rate))
    expected = np.where(np.arange(12) == bad, -np.inf, function(RATE))
    np.testing.assert_allclose(function(np.where(np.arange(12) == bad, -1.0, RATE)), expected)


@pytest.mark.slow
def test_gradients_agree_with_the_recursion_over_wide_priors(like, in_full):
    function = jax.jit(jax.value_and_grad(lambda p, like: like.log_prob([p[0]], p[1])))
    rng = np.random.default_rng(1)
    for _ in range(12):
        number, flux, rate = np.exp(rng.uniform([-2, -3, -3], [12, 13, 9]))
        law = cpg.BrokenPowerLaw.from_natural(number, flux, rng.uniform([2, -3], [5, 0]))
        (value, ours), (expected, theirs) = (
            function((law, rate * RATE), each) for each in (like, in_full)
        )
        scales = abs(ravel_pytree((law, rate * RATE))[0])
        np.testing.assert_allclose(value, expected, rtol=1e-9)
        np.testing.assert_allclose(
            *(ravel_pytree(g)[0] * scales for g in (ours, theirs)), rtol=1e-6, atol=1e-6
        )


@pytest.mark.slow
def test_other_forms_and_a_response_of_rank_one():
    responses = [cpg.Response([0.5, 1.0], np.outer(np.arange(1, 13), [0.01, 0.02])), RESPONSE]
    ours, theirs = (cpg.Likelihood(COUNTS, responses, method=m) for m in ("auto", "logsumexp"))
    assert ours.route.has_outliers
    for flux in (3.0, 8_900.0):
        laws = [cpg.LogNormal(20, 5.0, 2.5), cpg.SingleFlux(4, flux)]
        np.testing.assert_allclose(
            ours.log_prob_bins(laws, RATE), theirs.log_prob_bins(laws, RATE), rtol=1e-9
        )


@pytest.mark.slow
def test_an_outliers_cumulative_probability():
    found = cumulative_probability(COUNTS, [SMOOTH], [RESPONSE], RATE)[BRIGHT]
    alone = cpg.Response(RESPONSE.eps, RESPONSE.mu[BRIGHT])
    expected = cumulative_probability(COUNTS[BRIGHT], [SMOOTH], [alone], RATE[BRIGHT])
    np.testing.assert_allclose(1 - found, 1 - expected, rtol=1e-4)
    assert (found < 1 - 1e-6).all()


@pytest.mark.slow
def test_outliers_lower_for_cuda_with_no_callback(like):
    function = jax.jit(jax.value_and_grad(lambda law, like: like.log_prob([law], 1.0)))
    text = jax.export.export(function, platforms=["cuda"])(SMOOTH, like).mlir_module()
    assert "stablehlo.case" in text and "stablehlo.custom_call" not in text
