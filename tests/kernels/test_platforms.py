import jax
import jax.numpy as jnp
import numpy as np

from cpg_jax.kernels.platforms import per_platform

X = np.arange(6.0).reshape(2, 3)


def sine_or_cosine(x, y, traced=None):
    def version(function):
        def run(x, y):
            if traced is not None:
                traced.add(function)
            return [function(x) + y]

        return run

    versions = {"cpu": version(jnp.sin), "default": version(jnp.cos), "like": lambda x, y: [x]}
    return per_platform(x, y, **versions)[0]


def test_only_the_version_that_is_lowered_is_traced():
    for platform, expected in {"cpu": jnp.sin, "cuda": jnp.cos}.items():
        traced = set()
        function = jax.jit(lambda x, traced=traced: sine_or_cosine(x, 1.0, traced))
        text = jax.export.export(function, platforms=[platform])(X).mlir_module()
        assert traced == {expected}
        assert ("cosine " in text) == (platform == "cuda")


def test_it_runs_uncompiled_and_in_batches():
    with jax.default_device(jax.devices("cpu")[0]):
        np.testing.assert_allclose(sine_or_cosine(X, 1.0), np.sin(X) + 1)
        by_column = jax.vmap(sine_or_cosine, (1, None))(X, 1.0)
        np.testing.assert_allclose(by_column, np.sin(X.T) + 1)
        by_shift = jax.vmap(sine_or_cosine, (None, 0))(X, np.array([1.0, 2.0]))
        np.testing.assert_allclose(by_shift, [np.sin(X) + 1, np.sin(X) + 2])
