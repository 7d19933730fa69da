import jax
import mpmath as mp
import numpy as np
import pytest
import twin  # noqa: F401 (sets mpmath's precision)

from cpg_jax.special import expn, expn_tilde

ORDERS = [-7.5, -2.0, 0.0, 0.5, 1.0, 1 + 1e-9, 1.95, 2.0, 3.0, 3 - 1e-7, 4.3, 30.0, 100.5]
XS = [1e-20, 1e-6, 0.03, 0.999, 1.0, 1.7, 12.0, 90.0, 600.0]


def exact(order, x):
    return mp.expint(mp.mpf(order) + mp.mpf(10) ** -25, x)


def test_expn_matches_mpmath():
    expected = [[float(exact(n, x)) for x in XS] for n in ORDERS]
    np.testing.assert_allclose(expn(np.c_[ORDERS], np.array(XS)), expected, rtol=2e-12)


def test_expn_tilde_keeps_its_precision_at_small_x():
    orders = [n for n in ORDERS if n > 1]
    expected = [[float(exact(n, x) - 1 / (n + mp.mpf(10) ** -25 - 1)) for x in XS] for n in orders]
    np.testing.assert_allclose(expn_tilde(np.c_[orders], np.array(XS)), expected, rtol=2e-12)


@pytest.mark.parametrize(("order", "x"), [(3.0, 0.2), (1.0, 1.0), (2.5, 7.0), (2.0, 1e-5)])
def test_expn_derivatives(order, x):
    by_order, by_x = jax.jit(jax.grad(expn, (0, 1)))(order, x)
    assert by_x == pytest.approx(-float(exact(order - 1, x)), rel=1e-10)
    expected = (exact(order + mp.mpf(1e-12), x) - exact(order - mp.mpf(1e-12), x)) / 2e-12
    assert by_order == pytest.approx(float(expected), rel=1e-10)


def test_values_at_zero():
    assert (expn(3.0, 0.0), expn(1.0, 0.0), expn_tilde(3.0, 0.0)) == (0.5, np.inf, 0.0)
