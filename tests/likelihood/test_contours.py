"""Contour sums and their fallback, against the recursion in logarithms and against mpmath."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax.model.density import TemplateMixture

slow = pytest.mark.slow
ROOT = Path(__file__).parents[2]
WORKLOAD = np.load(ROOT / "benchmarks/workloads/xray_single.npz")
COUNTS, RATE = WORKLOAD["counts"], WORKLOAD["rate"] + 5.0
RESPONSE = cpg.Response(WORKLOAD["eps"], WORKLOAD["mu"][0].astype(float))
TRUTH = cpg.BrokenPowerLaw(WORKLOAD["amplitude"][0], WORKLOAD["breaks"][0], WORKLOAD["indices"][0])
NUMBER, FLUX = float(TRUTH.n_sources), float(TRUTH.total_flux)


# Each form takes numbers from -1 to 1, and suits the image where they are all near zero.
def one_break(u):
    indices = [3 + 40 * u[2] ** 4 + 0.9 * u[2], -1.5 + 2.4 * u[3]]
    return cpg.BrokenPowerLaw.from_natural(NUMBER * 1e3 ** u[0], FLUX * 8 ** u[1], indices)


def three_breaks(u):
    indices = [3.5 + 1.4 * u[2], 1.7 + 4 * u[3], 1.3 + 4 * u[4], -1.1 + 2 * u[5]]
    ratios = [0.5 + 0.499 * u[6], 0.3 * 3.3 ** u[7]]
    return cpg.BrokenPowerLaw.from_natural(NUMBER * 1e3 ** u[0], FLUX * 8 ** u[1], indices, ratios)


def log_normal(u):
    number, sigma = NUMBER * 1e3 ** u[0], 0.5 * 6 ** u[2]
    return cpg.LogNormal(number, FLUX * 8 ** u[1] / number * jnp.exp(-(sigma**2) / 2), sigma)


def schechter(flux, norm, slope, knee):
    return norm / knee * (flux / knee) ** -slope * jnp.exp(-flux / knee)


def own_form(u):
    knee = FLUX / NUMBER * 100 ** u[0]
    parameters = {"norm": FLUX / knee * 8 ** u[1], "slope": 0.5 + 1.3 * u[2], "knee": knee}
    return cpg.CustomCounts(schechter, parameters, 1e-9, 3e-4)


def with_derivatives(like, form):
    """For each bin, ln P, and its derivatives by the form's numbers and by ln(rate)."""

    def by_bin(u):
        values = like.log_prob_bins([form(u)], RATE * 10 ** u[-1])
        return values, values

    return jax.jit(lambda u: jax.jacfwd(by_bin, has_aux=True)(u)[::-1])


def draws(size, n):
    """From beside the peak to the corners of a wide prior."""
    return np.random.default_rng(size).uniform(-1, 1, (n, size)) * np.geomspace(0.03, 1, n)[:, None]


@pytest.fixture(scope="module")
def like():
    found = cpg.Likelihood(COUNTS, [RESPONSE])
    assert found.route.has_contours
    return found


@pytest.fixture(scope="module")
def exact():
    return cpg.Likelihood(COUNTS, [RESPONSE], method="logsumexp")


@pytest.fixture(scope="module")
def approximate(like):
    return like.approximate(COUNTS[None]).of_bins(like, np.arange(COUNTS.size), COUNTS * 1.0)


def trusted(like, form):
    return jax.jit(lambda u: like._solved([form(u)], RATE * 10 ** u[-1]).solution.accuracy.trusted)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "size"),
    [
        (one_break, 5),
        pytest.param(three_breaks, 9, marks=slow),
        pytest.param(log_normal, 4, marks=slow),
        pytest.param(own_form, 4, marks=slow),
    ],
)
def test_each_bin_agrees_in_value_and_gradient_over_a_wide_prior(like, exact, form, size):
    ours, theirs = with_derivatives(like, form), with_derivatives(exact, form)
    is_trusted, shares = trusted(like, form), []
    for u in np.vstack([draws(size, 20), np.random.default_rng(0).uniform(-1, 1, (10, size))]):
        (values, slopes), (expected, expected_slopes) = ours(u), theirs(u)
        np.testing.assert_allclose(values, expected, rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(slopes, expected_slopes, rtol=1e-6, atol=1e-6)
        shares.append(is_trusted(u).mean())
    assert max(shares) == 1 and min(shares) < 0.5  # so that both routes were tried


@pytest.mark.parametrize(
    ("form", "size"), [(one_break, 5), (log_normal, 4), pytest.param(own_form, 4, marks=slow)]
)
def test_an_estimate_is_never_more_than_its_error_bound_too_low(approximate, exact, form, size):
    estimate = jax.jit(lambda u: approximate.estimate([form(u)], RATE)[:2])
    in_full, error_bounds = jax.jit(lambda u: exact.log_prob([form(u)], RATE)), []
    for u in draws(size, 30):
        (value, error_bound), expected = estimate(u), in_full(u)
        assert expected <= value + error_bound + 1e-9 * abs(expected)
        assert error_bound > 1e-3 or abs(expected - value) <= error_bound + 1e-9
        error_bounds.append(error_bound)
    assert min(error_bounds) < 1e-6 and max(error_bounds) > 1


def test_the_reference_cases_of_large_counts():
    cases = json.loads((ROOT / "tests/data/log_prob_cases.json").read_text())
    cases = [c for c in cases if 700 < c["count"] < 3400 and len(c["breaks"]) == 1]
    function = jax.jit(lambda like, law, rate: like._solved([law], rate).solution)
    n_trusted = 0
    for case in cases:
        like = cpg.Likelihood(np.zeros(9), [cpg.Response(case["eps"], [case["mu"]] * 9)])
        like = like.padded_for(np.outer([700, 3400], np.ones(9))).with_counts([case["count"]] * 9)
        law = cpg.BrokenPowerLaw(case["amplitude"], case["breaks"], case["indices"])
        solution = function(like, law, np.array(case["rate"]))
        if solution.accuracy.trusted[0]:
            assert solution.log_prob[0] == pytest.approx(case["log_prob"], rel=1e-9, abs=1e-9)
            n_trusted += 1
    assert n_trusted >= 5  # most of the cases lie far out in a tail


@slow
def test_totals_agree_in_reverse_mode_in_a_batch_and_to_second_order(like, exact):
    def total(u, like):
        return like.log_prob([one_break(u)], RATE * 10 ** u[-1])

    u = draws(5, 6)
    shares = [trusted(like, one_break)(row).mean() for row in u]
    assert shares[0] == 1 > shares[-1]
    batched = jax.jit(jax.vmap(jax.value_and_grad(total), (0, None)))
    for rows in (u, np.tile(u[:1], (6, 1))):
        for ours, theirs in zip(batched(rows, like), batched(rows, exact), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-7)
    hessian = jax.jit(jax.hessian(total))
    for row in u[[0, -1]]:
        np.testing.assert_allclose(hessian(row, like), hessian(row, exact), rtol=1e-6, atol=1e-5)


@slow
def test_gradients_by_a_response_and_by_the_weights_of_a_blend():
    def total(parameters, like):
        return like.log_prob(
            [TemplateMixture(TRUTH, parameters, None), log_normal(np.zeros(3))], RATE
        )

    doubled = cpg.Response(np.tile(RESPONSE.eps, 2), np.hstack([RESPONSE.mu, RESPONSE.mu[::-1]]))
    rank_one = cpg.Response(RESPONSE.eps, np.outer(np.linspace(0, 0.2, 81), RESPONSE.mu[40]))

    def of_scales(scales, method):
        moved = cpg.Response(doubled.eps * scales[0], doubled.mu * scales[1])
        like = cpg.Likelihood(COUNTS, [moved, rank_one], method=method)
        assert like.route.has_contours == (method == "auto")
        return total(scales[2:], like)

    function = jax.jit(jax.value_and_grad(of_scales), static_argnums=1)
    scales = np.array([1.02, 0.97, 0.7, 0.2])
    for pair in zip(function(scales, "auto"), function(scales, "logsumexp"), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-8)


@slow
def test_a_subclass_with_a_table_of_its_own_is_not_summed_as_its_parent(like):
    class Doubled(cpg.BrokenPowerLaw):
        def table(self, log_eps, max_count):
            values, scale = super().table(log_eps, max_count)
            return 2 * values, scale

    half = Doubled(TRUTH.amplitude / 2, TRUTH.breaks, TRUTH.indices)
    np.testing.assert_allclose(*(like.log_prob([law], RATE) for law in (half, TRUTH)), rtol=1e-10)


@pytest.mark.slow
def test_images_of_one_sky_share_a_few_routes(like, exact):
    rng, routes = np.random.default_rng(0), set()
    for _ in range(40):
        image = rng.poisson(rng.choice(COUNTS, COUNTS.size) * rng.uniform(0.85, 1.15))
        routes.add((new := like.with_counts(image)).route)
    assert len(routes) <= 3 and new.route.has_contours
    expected = exact.with_counts(image).log_prob([TRUTH], RATE)
    np.testing.assert_allclose(new.log_prob([TRUTH], RATE), expected, rtol=1e-10)


def test_images_of_a_few_bins_share_one_route():
    response = cpg.Response([1.0], [[1.0]])
    assert len({cpg.Likelihood([count], [response]).route for count in (600, 1500, 4000)}) == 1


@slow
def test_an_estimate_takes_the_fallback_only_where_it_matters(approximate, exact):
    with_fallback, mended = approximate.with_fallback(), []
    estimate = jax.jit(
        jax.value_and_grad(lambda u, like, cutoff: like.estimate([one_break(u)], RATE, cutoff)[0])
    )
    none = np.array(-np.inf)
    error_bound = jax.jit(lambda u: approximate.estimate([one_break(u)], RATE)[1])
    for u in draws(5, 20):
        (value, slopes), (expected, expected_slopes) = (
            estimate(u, with_fallback, none),
            estimate(u, exact, none),
        )
        np.testing.assert_allclose(value, expected, rtol=1e-12, atol=1e-6)
        np.testing.assert_allclose(slopes, expected_slopes, rtol=1e-5, atol=1e-4)
        rough = estimate(u, approximate, none)[0]
        far_below = estimate(u, with_fallback, rough + error_bound(u))[0]
        np.testing.assert_allclose(far_below, rough, rtol=1e-12)
        mended.append(bool(abs(value - rough) > 1e-3))
    assert set(mended) == {True, False}
