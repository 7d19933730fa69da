"""The branch that a batch runs only where it is needed, against ``jnp.where``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cpg_jax.kernels.conditional import run_if

X = np.random.default_rng(0).normal(size=(3, 5, 2))
Y = np.array([0.3, -1.2])


def branch(x, y):
    return [jnp.sin(x * y) * x[0], (x @ y) ** 3]


def ours(x, y):
    vector, number = run_if(x[0] > 0, branch, x, y)
    return vector.sum() + number


def plain(x, y):
    vector, number = branch(x, y)
    return jnp.where(x[0] > 0, vector.sum() + number, 0.0)


def over_x(function):
    return jax.vmap(function, (0, None))


def summed(function):
    return lambda x, y: function(x, y).sum()


TRANSFORMS = {
    "needed": (lambda f: f, abs(X[0, 0])),
    "idle": (lambda f: jax.grad(f, (0, 1)), -abs(X[0, 0])),
    "batch": (over_x, X[0]),
    "batch of batches": (lambda f: over_x(over_x(f)), X),
    "batch of gradients": (lambda f: over_x(jax.value_and_grad(f, (0, 1))), X[0]),
    "gradient of a batch": (lambda f: jax.grad(summed(over_x(over_x(f))), (0, 1)), X),
    "forward": (lambda f: jax.jacfwd(over_x(f), (0, 1)), X[0]),
    "hessians": (lambda f: over_x(jax.hessian(f, (0, 1))), X[0]),
    "reverse twice": (lambda f: jax.jacrev(jax.grad(summed(over_x(f)), 1)), X[0]),
}


def assert_as_plain(name):
    transform, x = TRANSFORMS[name]
    found, expected = (jax.tree.leaves(jax.jit(transform(f))(x, Y)) for f in (ours, plain))
    for pair in zip(found, expected, strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_values_and_derivatives_are_those_of_where(name):
    assert_as_plain(name)


def test_an_accelerators_passes_give_the_same(accelerator_kernels):
    for name in ("batch", "batch of batches", "gradient of a batch"):
        assert_as_plain(name)


def test_it_runs_uncompiled():
    with jax.disable_jit():
        np.testing.assert_allclose(
            over_x(jax.grad(ours))(X[0], Y), over_x(jax.grad(plain))(X[0], Y)
        )


def test_a_batch_runs_it_for_just_the_points_that_need_it():
    seen = []

    def watched(x):
        jax.debug.callback(lambda x: seen.append(float(x)), x)
        return [2 * x]

    def doubled_if_large(x):
        return run_if(x > 5, watched, x)[0]

    found = jax.vmap(doubled_if_large)(np.array([1.0, 7.0, 2.0, 3.0, 9.0]))
    assert found.tolist() == [0, 14, 0, 0, 18]
    jax.effects_barrier()
    assert sorted(seen) == [7, 9]
