import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import cpg_jax as cpg


def schechter(flux, norm, slope):
    return norm * flux**-slope * jnp.exp(-flux / 40)


LAWS = {
    "one break": cpg.BrokenPowerLaw(3.0, [2.0], [3.5, -1.0]),
    "three breaks": cpg.BrokenPowerLaw(0.2, [9.0, 2.0, 0.5], [4.0, 1.0, 2.0, 0.3]),
    "log-normal": cpg.LogNormal(12.0, 1.5, 0.8),
    "custom": cpg.CustomCounts(schechter, {"norm": 2.0, "slope": 1.4}, 1e-2, 500.0),
}


def integral(law, weight, low=0.0):
    dnds = jax.jit(lambda law, flux: law.dnds(flux))
    points = np.log([1e-16, 1e-2, 0.1, 0.5, 2, 9, 30, 100, 200, 300, 500, 1e9]).clip(
        np.log(low + 1e-16)
    )

    def integrand(s):
        return float(dnds(law, np.exp(s))) * np.exp(s) * weight(np.exp(s))

    return sum(
        integrate.quad(integrand, a, b, epsabs=0, epsrel=1e-11)[0]
        for a, b in zip(points, points[1:], strict=False)
    )


@pytest.mark.parametrize("name", LAWS)
def test_number_and_flux_are_integrals_of_dnds(name):
    law = LAWS[name]
    assert law.n_sources == pytest.approx(integral(law, np.ones_like), rel=1e-9)
    assert law.total_flux == pytest.approx(integral(law, lambda flux: flux), rel=1e-9)
    assert law.n_above(np.array([1.0]))[0] == pytest.approx(integral(law, np.ones_like, 1), 1e-9)


@pytest.mark.parametrize("name", LAWS)
def test_draws_follow_n_above(name):
    law = LAWS[name]
    flux = law.sample(jax.random.key(0), 20_000, min_flux=0.1)
    assert stats.kstest(law.n_above(flux) / law.n_above(0.1), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("name", ["log-normal", "custom"])
def test_quadrature_table_matches_adaptive_integration(name):
    law = LAWS[name]
    values, scale = jax.jit(lambda law: law.table(jnp.log(np.array([0.02, 1.0])), 260))(law)
    for i, eps in enumerate([0.02, 1.0]):
        for j in [0, 1, 15, 16, 31] + [250] * i:
            expected = integral(
                law, lambda f, j=j, e=eps: stats.poisson.pmf(j, e * f) if j else np.expm1(-e * f)
            )
            if eps == 1 or j < 2 or name == "custom":
                assert values[j, i] * np.exp(scale[j]) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.slow
def test_a_narrow_log_normal_is_a_single_flux_with_the_same_gradient():
    like = cpg.Likelihood([0, 7, 150], [cpg.Response([0.3, 1.0], np.full((3, 2), 0.2))])
    single = jax.jit(jax.value_and_grad(lambda p: like.log_prob([cpg.SingleFlux(*p)], 1.0)))
    narrow = jax.jit(jax.value_and_grad(lambda p: like.log_prob([cpg.LogNormal(*p, 1e-5)], 1.0)))
    for got, expected in zip(narrow(np.r_[9.0, 20]), single(np.r_[9.0, 20]), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-5)


def test_a_custom_function_is_differentiable():
    like = cpg.Likelihood([0, 7, 50], [cpg.Response([0.3, 1.0], np.full((3, 2), 0.2))])

    @jax.jit
    @jax.value_and_grad
    def log_prob(p):
        return like.log_prob(
            [cpg.CustomCounts(schechter, {"norm": p[0], "slope": p[1]}, 0.01, 500)]
        )

    p = np.array([2.0, 1.4])
    expected = [(log_prob(p + h)[0] - log_prob(p - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(log_prob(p)[1], expected, rtol=1e-6)
    assert log_prob(-p)[0] == -np.inf


def test_natural_coordinates_round_trip():
    law = LAWS["three breaks"]
    indices = np.tan(law.angles)
    again = cpg.BrokenPowerLaw.from_natural(
        law.n_sources, law.total_flux, indices, law.break_ratios
    )
    np.testing.assert_allclose([again.amplitude, *again.breaks], [0.2, 9, 2, 0.5], rtol=1e-12)


def test_divergent_totals_are_infinite():
    law = cpg.BrokenPowerLaw(1.0, [1.0], [2.0, 1.0])
    assert (law.n_sources, law.total_flux, law.n_above(1.0)) == (np.inf, np.inf, 1.0)
    with pytest.raises(ValueError, match="min_flux"):
        law.sample(jax.random.key(0), 3)


@pytest.mark.parametrize("name", LAWS)
def test_moments_between_limits_are_integrals_of_dnds(name):
    law, orders = LAWS[name], np.array([-1.0, 0.0, 1.0, 1.5, 3.0])
    expected = [
        integrate.quad(lambda f, k=k: f**k * float(law.dnds(f)), 0.3, 20, points=[0.5, 2, 9])[0]
        for k in orders
    ]
    np.testing.assert_allclose(law.moment(orders, 0.3, 20), expected, rtol=1e-7)
    assert law.moment(1) == pytest.approx(float(law.total_flux)) and law.moment(2, 4.0, 4.0) == 0
    by_limit = jax.grad(lambda high: law.moment(2, 0.3, high))(5.0)
    assert by_limit == pytest.approx(25 * float(law.dnds(5.0)), rel=1e-7)


def test_moments_that_diverge_or_hold_one_flux():
    steep = cpg.BrokenPowerLaw(1.0, [1.0], [2.0, 1.0])
    assert steep.moment([0, 1], [0, 1], [1, np.inf]).tolist() == [np.inf, np.inf]
    assert steep.moment(1, 0, np.e**3) == pytest.approx(1 + 3)
    assert cpg.SingleFlux(5, 2.0).moment(2, [0, 1, 2], [1, 2, 3]).tolist() == [0, 20, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, 2.0, 1.0), "high must be at least low"),
        ((1, -1.0), "low must be zero or more"),
        ((1, np.nan), "low must be zero or more"),
        ((np.inf,), "order must be finite"),
    ],
)
def test_a_moments_limits_are_checked(arguments, message):
    with pytest.raises(ValueError, match=message):
        LAWS["one break"].moment(*arguments)
