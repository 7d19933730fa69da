import jax
import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax.kernels import fourier, recursion
from cpg_jax.likelihood.solvers.coefficients import coefficients, tables


def random_bins(rng, size):
    """One population over bins that range from typical to absurd."""
    eps = np.geomspace(1e-2, 1e2, 6)
    flux = 10 ** rng.uniform(-5, 2)
    population = cpg.BrokenPowerLaw(1.0, [flux], [rng.uniform(2.05, 12), rng.uniform(-4, 1.9)])
    counts = rng.integers(1, size, 48)
    mu = rng.random((6, 48)) ** 6
    mean = counts * 10 ** rng.normal(0, 0.4, 48)
    omega = 10 ** rng.uniform(-6, 0, 48)
    mu *= mean * omega / (eps @ mu * population.total_flux)
    table, scale = jax.jit(tables, static_argnums=2)([population], [(np.log(eps), None)], size)
    return coefficients(table, mu, mean * (1 - omega)), scale, counts


@pytest.mark.parametrize(("solver", "size"), [(recursion, 96), (fourier, 8), (fourier, 640)])
def test_a_fast_solver_is_right_wherever_it_trusts_itself(solver, size):
    rng = np.random.default_rng(size)
    shares = []
    for _ in range(12):
        nu, scale, counts = random_bins(rng, size)
        expected, expected_ratios = jax.jit(recursion.solve_in_logs)(nu, scale, counts)
        value, ratios, trusted = jax.jit(solver.solve)(nu, scale, counts)
        error = abs(value - expected) / np.maximum(1, abs(expected + nu[0]))
        assert error[trusted].max() < 3e-10
        gradient = (nu * expected_ratios).sum(axis=0)
        error = abs((nu * ratios).sum(axis=0) - gradient) / np.maximum(1, abs(gradient))
        assert error[trusted].max() < 1e-6
        shares.append(trusted.mean())
    assert np.mean(shares) > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("count", "size"), [(2900, 3072), (15_000, 16_384), (90_000, 98_304)])
def test_a_lone_bright_source_needs_no_fallback(count, size):
    """Far out, P(k) is one source making up what the rate leaves: about ν at k - rate."""
    law = cpg.BrokenPowerLaw(1e-3, [5.0], [3.0, 0.0])
    table, scale = jax.jit(tables, static_argnums=2)([law], [(np.zeros(1), None)], size)
    nu = coefficients(table, np.ones((1, 1)), np.array([100.0]))
    value, _, trusted = jax.jit(fourier.solve)(nu, scale, np.array([count]))
    assert trusted[0]
    assert value[0] + nu[0, 0] == pytest.approx(np.log(0.125 / (count - 100) ** 3), abs=3e-3)
