"""The scores of distinct pairs of a bin and a count, against those of whole images."""

import jax
import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax import machine
from cpg_jax.inference.calibration.information import from_simulations
from cpg_jax.inference.parallel import simulate_images
from cpg_jax.model import scorers
from cpg_jax.model.posterior import _scorer

VALUES = {"ps.n_sources": 900.0, "ps.total_flux": 6e4}


def images_at(posterior, seed, n=40):
    z = posterior.unconstrain(VALUES)
    return posterior.space.expansion(z, 1.0), simulate_images(
        posterior, np.tile(z, (n, 1)), seed, False
    )


@pytest.mark.parametrize(
    ("sigma", "is_wide", "is_split"), [(0.5, False, True), (0.5, True, False), (0.1, False, False)]
)
@pytest.mark.slow
def test_the_information_is_that_of_the_images_one_by_one(
    bright_model, monkeypatch, sigma, is_wide, is_split
):
    monkeypatch.setattr(machine, "on_accelerator", lambda: is_wide)
    posterior = bright_model(sigma).posterior
    at, images = images_at(posterior, 0)
    if is_split:
        monkeypatch.setattr(scorers, "_VERY_BRIGHT", np.quantile(images, 0.9))
    curvature, variance = from_simulations(posterior, at, images, np.eye(2), False)

    exact = cpg.Likelihood(np.full(64, 1200), posterior.datasets[0].responses, method="logsumexp")
    by_bin, z = jax.jit(jax.jacfwd(posterior.log_likelihood_bins)), posterior.unconstrain(VALUES)
    data = [[posterior.data[0]._replace(likelihood=exact.with_counts(c))] for (c,) in images]
    own = np.array([by_bin(z, each) for each in data])
    np.testing.assert_allclose(curvature, np.einsum("ibp,ibq->pq", own, own) / 40, rtol=1e-6)
    np.testing.assert_allclose(variance, np.cov(own.sum(axis=1).T) * 39 / 36, rtol=1e-6)


@pytest.mark.slow
def test_one_compilation_serves_every_image_and_a_second_calibration(bright_model):
    posterior = bright_model().posterior
    for seed in range(3):
        from_simulations(posterior, *images_at(posterior, seed, 100), np.eye(2), False)
    assert _scorer(posterior, 0)._compiled._cache_size() == 1
