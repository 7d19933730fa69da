"""Simulated bright bins that stand for the observed ones, against a closed form."""

import numpy as np
import pytest

from cpg_jax.model.scores import BrightBins, brightest

SHARES = np.array([0.6, 0.3, 0.1])
SCORES = np.array([-1.0, 1.0, 3.0])  # their mean is 0, and their variance 1.8


@pytest.mark.parametrize("rho", [0.0, 0.03])
@pytest.mark.parametrize("observed", [20, 400])
def test_the_scores_variance_becomes_that_for_the_observed_counts(rho, observed):
    """Each bin has one source, whose spectrum is tilted one way or the other."""
    rng, n = np.random.default_rng(0), 100_000
    colours = SHARES * (1 + rng.choice([-1, 1], (n, 1)) * SCORES * np.sqrt(rho / 1.8))
    counts = rng.multinomial(np.ceil(100 * (1 + rng.pareto(3, n))).astype(int), colours)
    each = np.ones((n, 1, 1))
    bins = BrightBins(counts[:, None], each * np.log(SHARES), (each * SCORES)[..., None])
    assert bins.correlation == pytest.approx(rho, abs=5e-4)
    to_scores, to_squares = bins.changes(np.array([observed]))
    curvature = (counts.sum(axis=0) @ SCORES**2 + to_squares[0, 0]) / n
    assert curvature == pytest.approx(1.8 * observed, rel=0.01)
    variance = np.var(counts @ SCORES + to_scores[:, 0])
    assert variance == pytest.approx(1.8 * observed * (1 + rho * (observed - 1)), rel=0.03)


def test_the_brightest_tenth_of_the_bins_are_ranked():
    np.testing.assert_array_equal(brightest(np.arange(22).reshape(2, 11)), [[10, 9], [10, 9]])


def test_empty_images_change_nothing():
    empty = BrightBins(
        np.zeros((4, 2, 3)), np.full((4, 2, 3), -345.0), np.full((4, 2, 3, 1), np.nan)
    )
    assert not any(change.any() for change in empty.changes(np.array([3, 0])))
