import jax
import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax.kernels import fourier, logsumexp, recursion
from cpg_jax.likelihood.series import coefficients, tables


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
    return coefficients(table, mu.T, mean * (1 - omega)), scale, counts


@pytest.mark.parametrize(("solver", "size"), [(recursion, 96), (fourier, 8), (fourier, 640)])
def test_a_fast_solver_is_right_wherever_it_trusts_itself(solver, size):
    rng = np.random.default_rng(size)
    shares = []
    for _ in range(12):
        nu, scale, counts = random_bins(rng, size)
        expected, expected_ratios = jax.jit(logsumexp.solve)(nu, scale, counts)
        value, ratios, trusted = jax.jit(solver.solve)(nu, scale, counts)
        error = abs(value - expected) / np.maximum(1, abs(expected + nu[0]))
        assert error[trusted].max() < 3e-10
        gradient = (nu * expected_ratios).sum(axis=0)
        error = abs((nu * ratios).sum(axis=0) - gradient) / np.maximum(1, abs(gradient))
        assert error[trusted].max() < 1e-6
        shares.append(trusted.mean())
    assert np.mean(shares) > 0.5
