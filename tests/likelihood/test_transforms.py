"""JAX transformations, and edges where derivatives could go wrong."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import cpg_jax as cpg

COUNTS = np.array([0, 3, 41, 300])
START, unravel = ravel_pytree(
    {
        "amplitude": 0.8,
        "breaks": np.array([9.0, 1.0]),
        "indices": np.array([3.0, 1.0, -1.0]),
        "rate": np.array([0.5, 2.0, 20.0, 150.0]),
        "eps": np.array([0.3, 1.0]),
        "mu": np.linspace(0.02, 0.5, 8).reshape(4, 2),
    }
)


def log_prob(vector):
    p = unravel(vector)
    like = cpg.Likelihood(COUNTS, [cpg.Response(p["eps"], p["mu"])])
    return like.log_prob([cpg.BrokenPowerLaw(p["amplitude"], p["breaks"], p["indices"])], p["rate"])


gradient = jax.jit(jax.grad(log_prob))


def differences(function, step=1e-5):
    steps = step * np.eye(START.size)
    return np.array([(function(START + h) - function(START - h)) / (2 * step) for h in steps])


@pytest.mark.slow
def test_first_derivatives_match_finite_differences():
    expected = differences(jax.jit(log_prob))
    np.testing.assert_allclose(gradient(START), expected, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(log_prob))(START), expected, rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_hessian_matches_finite_differences():
    hessian = jax.jit(jax.hessian(log_prob))(START)
    np.testing.assert_allclose(hessian, differences(gradient), rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_gradient_of_a_gradient():
    like = cpg.Likelihood([9], [cpg.Response([1.0], [[1.0]])])
    first = jax.jit(jax.grad(lambda n: like.log_prob([cpg.SingleFlux(n, 2.0)])))
    expected = float(first(3.0001) - first(2.9999)) / 2e-4
    assert jax.jit(jax.grad(first))(3.0) == pytest.approx(expected, rel=1e-6)


def test_vmap_equals_a_loop():
    batch = START * np.linspace(0.9, 1.1, 3)[:, None]
    expected = [gradient(row) for row in batch]
    np.testing.assert_allclose(jax.jit(jax.vmap(gradient))(batch), expected, rtol=1e-8, atol=1e-10)


EPS = np.append(0.0, np.geomspace(3e3, 2.6e7, 5))
MU = np.outer([1, 1, 1, 0, 0, 1], [0.5, 0.2, 0.05, 0.01, 0.004, 0.002])
EDGES = cpg.Likelihood([0, 2, 450, 0, 200, 30], [cpg.Response(EPS, MU)])


@jax.jit
@jax.value_and_grad
def natural(p):
    law = cpg.BrokenPowerLaw.from_natural(p[0], p[1] * p[2], p[3:5])
    return EDGES.log_prob([law], rate=p[5] * np.array([0, 0, 1, 0, 1, 1]))


@jax.jit
@jax.value_and_grad
def standard(p, like):
    return like.log_prob([cpg.BrokenPowerLaw(p[0], p[1], p[2:4])], rate=p[4])


@pytest.mark.slow
def test_no_nan_anywhere_in_the_papers_priors():
    rng = np.random.default_rng(0)
    for u in np.vstack([rng.random((150, 6)), rng.integers(0, 2, (60, 6))]):
        n, flux, rate = 10 ** (21 * u[0] - 1), 10 ** (15 * u[1] - 15), 10 ** (23 * u[5] - 8)
        slopes = 2 + 1e-12 + 8 * u[3], -5 * u[4]
        value, derivative = natural(np.array([n, flux, max(u[2], 1e-30), *slopes, rate]))
        assert np.isfinite(value) and np.all(np.isfinite(derivative)), u
        p = np.array([10 ** (9 * u[0] + 5), flux, 2 + 28 * u[3], 1.95 - 7 * u[4], rate])
        value, derivative = standard(p, EDGES)
        assert np.isfinite(value) and np.all(np.isfinite(derivative)), u


@pytest.mark.parametrize(
    "p",
    [
        [-1, 1e-6, 3, 0, 1],
        [np.nan, 1e-6, 3, 0, 1],
        [1e6, -1e-6, 3, 0, 1],
        [1e6, 1e-6, 1, 0, 1],
        [1e6, 1e-6, 3, 2, 1],
        [1e6, 1e-6, 3, 0, -1],
        [1e6, 1e-6, 3, 0, 0],  # valid, but bin 4 has counts and nothing to make them
    ],
)
def test_invalid_or_impossible_gives_minus_infinity_and_no_nan(p):
    value, derivative = standard(np.array(p, float), EDGES)
    assert value == -np.inf and np.all(np.isfinite(derivative))


def test_natural_coordinates_at_their_limits():
    assert natural(np.array([10, 1e-4, 0.5, 2.0, 0, 1]))[0] == -np.inf
    value, derivative = natural(np.array([10, 1e-4, 0.0, 3.0, 0, 1]))
    assert value == -np.inf and np.all(np.isfinite(derivative))  # bin 1 is left with nothing


def test_derivatives_at_zero_amplitude_and_zero_rate():
    like = EDGES.with_counts([0, 1, 3, 0, 0, 2])
    for p, i, step in [([0, 1e-6, 3, 0, 2], 0, 1e-2), ([1e7, 1e-6, 3, 0, 0], 4, 1e-8)]:
        value, derivative = standard(np.array(p, float), like)
        moved = standard(p + step * np.eye(5)[i], like)[0]
        assert derivative[i] == pytest.approx(float(moved - value) / step, rel=1e-4)


def test_negative_traced_mu_gives_minus_infinity():
    assert jax.jit(log_prob)(START.at[8].set(-0.1)) == -np.inf


def test_new_parameters_and_new_counts_do_not_recompile():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def evaluate(like, law):
        return like.log_prob([law], rate=1.0)

    like = cpg.Likelihood([4, 9], [cpg.Response([1.0], [[0.5], [0.2]])])
    first = evaluate(like, cpg.SingleFlux(3, 2))
    second = evaluate(like.with_counts([9, 30]), cpg.SingleFlux(4.5, 1.0))
    assert first != second


def test_a_likelihood_can_itself_be_differentiated_and_is_immutable():
    like = cpg.Likelihood([4], [cpg.Response([1.0], [[0.5]])])
    by_like = jax.grad(lambda like: like.log_prob([cpg.SingleFlux(3.0, 2.0)]))(like)
    assert any(jnp.any(leaf != 0) for leaf in jax.tree.leaves(by_like))
    with pytest.raises(AttributeError, match="immutable"):
        like.method = "logsumexp"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "rate"), [(300, 250.0), (430, 400.0), (500, 100.0), (450, 400.0)]
)
@pytest.mark.parametrize("amplitude", [0.0, 1e-20, 1e-12, 1e-3])
def test_the_derivative_by_a_population_that_is_not_there(count, rate, amplitude):
    """The transform's noise, times the tilt, must not pass for a bright source's chance."""
    response = cpg.Response(EPS, MU[:1])
    p = np.array([amplitude * 1e6, 1e-6, 3, -1, rate])
    fast, slow = (
        standard(p, cpg.Likelihood([count], [response], method=m))[1] for m in ("auto", "logsumexp")
    )
    assert float(fast[0]) == pytest.approx(float(slow[0]), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    "law",
    [
        lambda flux: cpg.BrokenPowerLaw.from_natural(10, flux, [3, -1]),
        lambda flux: cpg.SingleFlux(10, flux / 10),
    ],
)
def test_the_derivative_at_zero_flux_is_poissons(law):
    like = cpg.Likelihood([9], [cpg.Response([2.0], [[0.5]])])
    assert jax.grad(lambda flux: like.log_prob([law(flux)], 6.0))(0.0) == pytest.approx(9 / 6 - 1)


def test_one_bright_bin_does_not_pad_a_whole_new_image():
    like = cpg.Likelihood(np.zeros(20_000)).with_counts(np.r_[5000, np.zeros(19_999)])
    assert like.route.layout == ((19_999, 2), (1, 5120))


def test_a_bound_method_can_be_compiled_and_a_response_can_be_a_key():
    response, law = cpg.Response([1.0], [[1.0]]), cpg.SingleFlux(3.0, 2.0)
    value = jax.jit(cpg.Likelihood([0], [response]).log_prob)([law])
    assert value == pytest.approx(3 * (np.exp(-2) - 1))
    assert {response: 1, law: 2}[response] == 1 and law != cpg.SingleFlux(3.0, 2.0)
    with pytest.raises(AttributeError):
        law.flux = 1.0


@pytest.mark.slow
def test_scores_of_many_faint_bins_match_a_closed_form():
    """jaxlib 0.10.2 sums some thin matrix products wrongly past their 16,384th column."""
    rng = np.random.default_rng(0)
    eps, mu, maps = np.array([0.1, 0.4, 1.0]), rng.random((20_001, 3)), rng.random((3, 20_001))
    like = cpg.Likelihood(np.ones(20_001), [cpg.Response(eps, mu)])

    def by_bin(p):
        return like.log_prob_bins([cpg.SingleFlux(p[0], 2.0)], p[1:] @ maps)

    # At p = 1, with ln P(1) = ln ν₁ + ν₀, and both linear in p.
    ones = np.vstack([mu @ (2 * eps * np.exp(-2 * eps)), maps])
    zeros = np.vstack([mu @ np.expm1(-2 * eps), -maps])
    expected = ones / ones.sum(axis=0) + zeros
    np.testing.assert_allclose(jax.jit(jax.jacfwd(by_bin))(np.ones(4)).T, expected, atol=1e-10)
    total = jax.jit(jax.grad(lambda p: by_bin(p).sum()))(np.ones(4))
    np.testing.assert_allclose(total, expected.sum(axis=1), rtol=1e-10)


@pytest.mark.slow
def test_it_runs_with_compiling_switched_off():
    like = cpg.Likelihood([0, 3], [cpg.Response([1.0], np.full((2, 1), 0.5))])
    expected = float(like.log_prob([cpg.SingleFlux(3.0, 2.0)], 1.0))
    with jax.disable_jit():
        assert like.log_prob([cpg.SingleFlux(3.0, 2.0)], 1.0) == pytest.approx(expected, rel=1e-12)
