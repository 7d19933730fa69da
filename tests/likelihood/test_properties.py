"""Identities that any correct likelihood obeys, at seeded random parameters."""

import numpy as np
import pytest
from scipy import stats

import cpg_jax as cpg
from cpg_jax.likelihood.cumulative import cumulative_probability

K = np.arange(400)
EPS, MU = np.array([0.1, 0.5, 1.0]), np.array([0.3, 0.1, 0.05])
RESPONSE = cpg.Response(EPS, np.tile(MU, (K.size, 1)))
ONE, TWO = cpg.Likelihood(K, [RESPONSE]), cpg.Likelihood(K, [RESPONSE] * 2)


@pytest.fixture(params=range(4))
def law(request):
    rng = np.random.default_rng(request.param)
    indices = [rng.uniform(12, 20), rng.uniform(-3, 0.9)]
    return cpg.BrokenPowerLaw.from_natural(rng.uniform(5, 50), rng.uniform(20, 90), indices)


def test_probabilities_sum_to_one_with_the_closed_form_moments(law):
    p = np.exp(ONE.log_prob_bins([law], rate=2.5))
    (top, bottom), weight, flux = law.indices, law.amplitude * law.breaks[0], law.breaks[0]
    mean = 2.5 + MU @ EPS * weight * flux * (1 / (top - 2) + 1 / (2 - bottom))
    variance = mean + MU @ EPS**2 * weight * flux**2 * (1 / (top - 3) + 1 / (3 - bottom))
    mean, variance = float(mean), float(variance)
    assert p.sum() == pytest.approx(1, abs=1e-11)
    assert p @ K == pytest.approx(mean, rel=1e-10)
    assert p @ (K - mean) ** 2 == pytest.approx(variance, rel=1e-8)
    counts = cpg.CPGCounts([law], [RESPONSE], 2.5)
    assert (counts.mean[0], counts.variance[0]) == pytest.approx((mean, variance), rel=1e-12)


def test_many_faint_sources_are_poisson(law):
    faint = cpg.BrokenPowerLaw.from_natural(1e20, law.total_flux, law.indices)
    expected = stats.poisson.logpmf(K, MU @ EPS * law.total_flux)
    np.testing.assert_allclose(ONE.log_prob_bins([faint])[:80], expected[:80], rtol=1e-10)


def test_splitting_a_population_changes_nothing(law):
    parts = [cpg.BrokenPowerLaw(law.amplitude * f, law.breaks, law.indices) for f in (0.3, 0.7)]
    np.testing.assert_allclose(TWO.log_prob_bins(parts), ONE.log_prob_bins([law]), rtol=1e-9)


def test_a_break_between_equal_slopes_changes_nothing(law):
    (top, bottom), flux = law.indices, law.breaks[0]
    for same in [
        cpg.BrokenPowerLaw(law.amplitude, [flux, flux / 7], [top, bottom, bottom]),
        cpg.BrokenPowerLaw(law.dnds(3 * flux), [3 * flux, flux], [top, top, bottom]),
    ]:
        np.testing.assert_allclose(ONE.log_prob_bins([same]), ONE.log_prob_bins([law]), rtol=1e-9)


def test_cumulative_probability_is_the_running_sum(law):
    expected = np.cumsum(np.exp(ONE.log_prob_bins([law], 1.0)))
    np.testing.assert_allclose(cumulative_probability(K, [law], [RESPONSE], 1.0), expected, 1e-9)


def test_no_populations_is_poisson_and_nothing_at_all_allows_only_zero():
    like, rate = cpg.Likelihood([0, 3, 400]), np.array([0.0, 1.5, 20.0])
    np.testing.assert_allclose(
        like.log_prob_bins([], rate), stats.poisson.logpmf([0, 3, 400], rate)
    )
    assert like.log_prob_bins([]).tolist() == [0, -np.inf, -np.inf]


def test_masked_bins_are_left_out_whatever_they_hold():
    counts, mask = np.array([[7, np.nan], [-1, 2]]), [[0, 1], [1, 0]]
    values = cpg.Likelihood(counts, mask=mask).log_prob_bins(rate=[[3, np.nan], [-5, 1]])
    np.testing.assert_allclose(values, stats.poisson.logpmf([7, 2], [3, 1]))
    assert cpg.Likelihood(counts, mask=np.ones((2, 2))).log_prob(rate=1.0) == 0


@pytest.mark.parametrize(("exposure", "tolerance"), [([1, 2, 1, 0, 2, 1], 1e-12), (None, 2e-4)])
def test_nptf_with_an_exposure_per_bin(exposure, tolerance):
    exposure = np.array(exposure or [1.0, 1.013, 1.02, 1.031, 1.04, 1.05])
    f, weight, template = np.array([0.2, 0.7]), np.array([1.5, 1.0]), np.linspace(0.1, 0.6, 6)
    counts, law = [3, 0, 12, 1, 30, 5], cpg.SingleFlux(4.0, 6.0)
    response = cpg.Response.nptf(template, f, weight, exposure)
    exact = cpg.Response(np.outer(exposure, f).ravel(), np.kron(np.diag(template), weight))
    values = [cpg.Likelihood(counts, [r]).log_prob_bins([law], 0.5) for r in (response, exact)]
    np.testing.assert_allclose(*values, rtol=tolerance)
    np.testing.assert_allclose(response.mu @ response.eps, template * exposure, rtol=1e-13)


def test_a_response_of_rank_one_is_factored_and_no_other():
    rng = np.random.default_rng(0)
    mu = np.outer(rng.random(300), rng.random(100))
    response = cpg.Response(np.linspace(0, 1, 100), mu)
    weights, (_, basis) = response._kernel_form()
    assert weights.shape == (300, 1)
    np.testing.assert_allclose(weights @ basis, mu * (response.eps > 0), rtol=1e-14)
    mu[7, 3] *= 1 + 1e-12
    assert cpg.Response(response.eps, mu)._kernel_form()[0].shape == (300, 100)
