"""Contour sums against the recursion in logarithms."""

from pathlib import Path

import jax
import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax.likelihood.contour_plan import plan
from cpg_jax.likelihood.contours import Contours


@pytest.mark.parametrize("name", ["xray_single", "uniform"])
def test_trusted_bins_are_right_over_a_wide_prior(name):
    w = np.load(Path(__file__).parents[2] / f"benchmarks/workloads/{name}.npz")
    counts, eps, mu, rate = w["counts"] * 1.0, w["eps"], w["mu"][0].astype(float), w["rate"]
    order = np.argsort(counts)
    contours = Contours.of(
        plan(counts[order], eps.size, eps.size)[0], order, counts[order], mu[order]
    )
    exact = cpg.Likelihood(counts, [cpg.Response(eps, mu)], method="logsumexp")
    fast = jax.jit(
        lambda law: contours.log_prob([law], [(np.log(eps), None)], jax.numpy.array(rate))
    )

    truth = cpg.BrokenPowerLaw(w["amplitude"][0], w["breaks"][0], w["indices"][0])
    assert fast(truth)[1].all()
    ours = jax.grad(lambda law: fast(law)[0].sum())(truth)
    theirs = jax.grad(lambda law: exact.log_prob([law], rate))(truth)
    for pair in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-7)

    n_trusted = 0
    for u in np.random.default_rng(0).uniform(-1, 1, (40, 6)):
        law = cpg.BrokenPowerLaw.from_natural(
            truth.n_sources * 100 ** u[0],
            truth.total_flux * 5 ** u[1],
            [2 + 28 * u[2] ** 2, 1.5 + 3 * u[3], -1.1 + 2 * u[4]],
            [abs(u[5])],
        )
        values, trusted = fast(law)
        expected = exact.log_prob_bins([law], rate)[order]
        np.testing.assert_allclose(values[trusted], expected[trusted], rtol=1e-10, atol=1e-10)
        n_trusted += trusted.sum()
    assert n_trusted > 10 * counts.size
