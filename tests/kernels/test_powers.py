"""Quick powers against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cpg_jax.kernels.powers import power, with_quick_powers

BASES = np.array([-3.0, -0.2, 0.0, 1e-30, 0.7, 1.0, 4e20])


@pytest.mark.parametrize("y", [-2.0, -0.5, 0.0, 1.0, 2.0, 3.0, 2.7])
def test_a_power_is_numpys_whatever_the_signs(y):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(power(BASES, y), BASES**y, rtol=1e-13)


@pytest.mark.parametrize(("x", "y"), [(0.7, -2.3), (3e8, 0.4), (0.0, 2.0), (0.0, 1.0), (-2.0, 3.0)])
def test_its_derivatives_are_jaxs(x, y):
    by = (0, 1) if x >= 0 else 0
    np.testing.assert_allclose(jax.grad(power, by)(x, y), jax.grad(jnp.power, by)(x, y), rtol=1e-13)


def test_a_formula_keeps_its_value_and_gradient_and_loses_its_powers():
    def total(index, evaluate):
        def formula(x):
            return x**-index * jax.nn.softplus(x) ** 2 + 2.0 ** (x / index) + (x - 1) ** 2.0

        return evaluate(formula, np.geomspace(0.1, 5, 7)).sum()

    ours = jax.value_and_grad(total)(1.5, with_quick_powers)
    np.testing.assert_allclose(ours, jax.value_and_grad(total)(1.5, lambda f, x: f(x)), rtol=1e-13)
    steps = jax.make_jaxpr(lambda index: total(index, with_quick_powers))(1.5).eqns
    shapes = [step.outvars[0].aval.shape for step in steps if step.primitive.name == "pow"]
    assert shapes.count((7,)) == 1  # that with an array for its exponent


def test_a_power_keeps_its_digits_over_the_whole_range_of_floats():
    x = np.append(np.geomspace(1e-300, 1e300, 2001), np.linspace(0.5, 2.0, 2001))
    error = abs(np.asarray(jax.jit(power)(x, 0.37)) / x**0.37 - 1)
    assert np.all(error < 4e-16 * (1 + abs(np.log(x))))
    np.testing.assert_array_equal(power(np.array([np.inf, np.nan]), 2.0), [np.inf, np.nan])


def test_its_second_derivatives_are_jaxs():
    ours, theirs = (jax.hessian(f, (0, 1))(0.7, -2.3) for f in (power, jnp.power))
    np.testing.assert_allclose(ours, theirs, rtol=1e-13)
