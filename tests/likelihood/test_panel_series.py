"""Smooth source counts on panels, against a fine quadrature and the recursion in logarithms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax.kernels.trust import is_trusted

RNG = np.random.default_rng(0)
COUNTS = np.append(RNG.poisson(3.0, 200), [11, 17, 24, 31, 45, 60])
RESPONSE = cpg.Response(np.geomspace(0.02, 1, 12), RNG.uniform(0, 2e-4, (COUNTS.size, 12)))


def schechter(flux, u):
    knee = 20 * 8 ** u[0]
    return 100 * 5 ** u[1] / knee * (flux / knee) ** (u[2] - 0.5) * jnp.exp(-flux / knee)


def rounded(flux, u):
    ratio, sharpness = flux / (10 * 8 ** u[0]), 4 * 3 ** u[2]
    return 10 * 5 ** u[1] * (1 + ratio**sharpness) ** (-2.5 / sharpness)


def bump(flux, u):
    z = jnp.log(flux / (20 * 4 ** u[0])) / (0.25 * 6 ** u[2])
    return 50 * 5 ** u[1] / flux * jnp.exp(-(z**2) / 2) + 30 * flux**-2.0


def own(function, nodes=64):
    return lambda u: cpg.CustomCounts(function, {"u": u}, 0.05, 900.0, nodes)


def log_normal(u):
    return cpg.LogNormal(200 * 5 ** u[1], 8 * 8 ** u[0], 0.4 * 20 ** u[2])


def draws(n):
    return np.random.default_rng(1).uniform(-1, 1, (n, 3)) * np.geomspace(0.05, 1, n)[:, None]


@pytest.fixture(scope="module")
def like():
    found = cpg.Likelihood(COUNTS, [RESPONSE])
    assert not found.route.has_contours
    return found


@pytest.fixture(scope="module")
def exact():
    return cpg.Likelihood(COUNTS, [RESPONSE], method="logsumexp")


@pytest.mark.slow
@pytest.mark.parametrize(
    "function", [schechter, pytest.param(rounded, marks=pytest.mark.slow), bump]
)
def test_a_formula_is_trusted_only_where_its_error_is_within_the_bound(like, exact, function):
    quick = jax.jit(lambda u: like._solved([own(function)(u)], jnp.array(2.5)).solution)
    fine = jax.jit(lambda u: exact.log_prob_bins([own(function, 400)(u)], 2.5))
    order, shares = np.argsort(COUNTS, kind="stable"), []
    for u in draws(40):
        solution, expected = quick(u), np.asarray(fine(u))[order]
        error = abs(solution.log_prob - expected)[solution.accuracy.trusted]
        assert is_trusted(expected[solution.accuracy.trusted], error).all()
        shares.append(np.mean(solution.accuracy.trusted))
    assert shares[0] > 0.99 and min(shares) < 1


@pytest.mark.slow
@pytest.mark.parametrize("form", [log_normal, pytest.param(own(schechter), marks=pytest.mark.slow)])
def test_values_and_gradients_agree_with_and_without_the_fallback(like, exact, form):
    total = jax.jit(jax.value_and_grad(lambda u, like: like.log_prob([form(u)], 2.5)))
    trusted = jax.jit(
        lambda u: like._solved([form(u)], jnp.array(2.5)).solution.accuracy.trusted.all()
    )
    for u in draws(20):
        (value, gradient), (expected, slopes) = total(u, like), total(u, exact)
        np.testing.assert_allclose(value, expected, rtol=1e-10)
        np.testing.assert_allclose(gradient, slopes, rtol=1e-7, atol=1e-7)
    assert {bool(trusted(u)) for u in draws(20)} == {True, False}


@pytest.mark.slow
def test_a_power_law_beside_a_log_normal_goes_on_panels_too():
    populations = [cpg.BrokenPowerLaw(5.0, [9.0], [2.6, -1.0]), log_normal(np.zeros(3))]
    ours, theirs = (cpg.Likelihood(COUNTS, [RESPONSE] * 2, method=m) for m in ("auto", "logsumexp"))
    assert ours._solved(populations, jnp.array(2.5)).solution.accuracy.trusted.all()
    values = (like.log_prob_bins(populations, 2.5) for like in (ours, theirs))
    np.testing.assert_allclose(*values, rtol=1e-10)
