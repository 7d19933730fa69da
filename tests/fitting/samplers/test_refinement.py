"""A transport that is refined by gradients, on a density that is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cpg_jax.inference.nuts.refinement import DRAWS, refined
from cpg_jax.inference.nuts.transport import Transport, bounded
from cpg_jax.inference.optimize import Gaussian

NUISANCE = np.arange(22) < 20
BENDS, WIDTHS = np.linspace(-0.2, 0.2, 20), np.linspace(0.3, 1.0, 20)


def ridges(a, b):
    """The last coordinate bends with the one before it, and the first twenty with both."""
    return 0.3 * bounded(a) ** 2, BENDS * bounded(a) ** 2 + 0.5 * b


def log_density(y):
    middle, middles = ridges(y[20], y[21])
    misses = jnp.hstack([(y[:20] - middles) / WIDTHS, y[20], (y[21] - middle) / 0.5])
    return -misses @ misses / 2


def draws(seed):
    y = np.random.default_rng(seed).normal(size=(DRAWS, 22))
    y[:, 21] = ridges(y[:, 20:21], 0.0)[0][:, 0] + 0.5 * y[:, 21]
    y[:, :20] = ridges(y[:, 20:21], y[:, 21:])[1] + WIDTHS * y[:, :20]
    return y, np.asarray(jax.vmap(jax.grad(log_density))(y))


@jax.jit
def in_w(transport, y):
    """Each draw's w, the log-density's gradient there, and the y to which w leads back."""

    def density(w):
        y, log_volume = transport.forward(w)
        return log_density(y) + log_volume

    w = jax.vmap(transport.inverse)(y)
    return w, jax.vmap(jax.grad(density))(w), jax.vmap(transport.forward)(w)[0]


@pytest.mark.slow
def test_gradients_straighten_ridges_that_the_peaks_gaussian_misses():
    factor = np.linalg.cholesky(np.linalg.inv(-jax.hessian(log_density)(np.zeros(22))))
    start = Transport.of_gaussian(Gaussian(np.zeros(22), factor), NUISANCE)
    unseen, divergences = draws(1)[0], []
    for transport in (start, refined(start, 2, *draws(0))):
        w, gradient, back = in_w(transport, unseen)
        np.testing.assert_allclose(back, unseen, atol=1e-10)
        divergences.append(np.sum((w + gradient) ** 2) / DRAWS)
    assert divergences[0] > 5 and divergences[1] < divergences[0] / 10
    np.testing.assert_allclose(np.cov(w.T), np.eye(22), atol=0.2)
