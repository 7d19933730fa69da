import jax
import mpmath as mp
import numpy as np
import pytest
import twin

from cpg_jax.kernels import power_law
from cpg_jax.kernels.power_law import power_law_table

table = jax.jit(power_law_table, static_argnums=4)
ROWS = [0, 1, 2, 3, 7, 29, 31, 100, 255]


def random_law(rng, n_breaks):
    steep = rng.random() < 0.4
    indices = rng.uniform(-25, 25, n_breaks + 1) if steep else rng.uniform(-3, 5, n_breaks + 1)
    indices[0] = rng.uniform(1.01, 110 if steep else 6)
    indices[-1] = rng.uniform(-25 if steep else -3, 1.99)
    if rng.random() < 0.3:
        indices = np.round(indices).clip([2] + [-25] * n_breaks, [110] * n_breaks + [1])
    breaks = np.exp(-np.cumsum(10 ** rng.uniform(-4, 0.7, n_breaks)))
    return breaks, indices


@pytest.mark.parametrize("n_breaks", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_table_matches_mpmath_from_dim_to_bright(n_breaks):
    rng = np.random.default_rng(n_breaks)
    for log_eps in np.r_[-40, 20, np.linspace(-4, 8, 12)]:
        breaks, indices = random_law(rng, n_breaks)
        eps = np.exp(log_eps + np.array([0.0, 1.5]))
        values, scale = table(2.0, np.log(breaks), indices, np.log(eps), ROWS[-1])
        for j in ROWS:
            expected = [
                float(twin.power_law_entry(j, e, 2.0, breaks, indices) / mp.exp(float(scale[j])))
                for e in eps
            ]
            message = f"row {j}, x = {eps[0] * breaks}, n = {indices}"
            np.testing.assert_allclose(values[j], expected, rtol=1e-10, err_msg=message)


@pytest.mark.parametrize("reverse", [False, True])
def test_the_accelerator_recurrence_equals_the_loop(reverse):
    rng = np.random.default_rng(0)
    factor, source = rng.random(37), rng.random((37, 3))
    expected, order = np.zeros((38, 3)), range(37)[:: -1 if reverse else 1]
    for j in order:  # the spare row, which is both before the first and after the last, stays zero
        expected[j] = factor[j] * expected[j - order.step] + source[j]
    for way in (power_law._parallel, power_law._sequential):
        found = jax.jit(way, static_argnums=(0, 1))(lambda *row: row, reverse, [factor, source])
        np.testing.assert_allclose(found, expected[:-1], 1e-13)
