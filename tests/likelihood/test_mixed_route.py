"""A fit of a deep image, with series for its faint bins and contour sums for its bright ones."""

import jax
import numpy as np
import pytest

import cpg_jax as cpg

N_BINS, RATE = 12_000, 2.0
EPS = np.geomspace(0.01, 1, 60)
RESPONSE = cpg.Response(EPS, np.outer(np.linspace(0.5, 1.5, N_BINS), np.full(60, 0.03 / N_BINS)))


def law_of(u):
    return cpg.BrokenPowerLaw.from_natural(300 * u[0], 6e4 * u[1], [2.5 * u[2], 0.5])


def image(seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(RATE, N_BINS)
    counts[rng.choice(N_BINS, 60, replace=False)] = np.geomspace(8, 2500 + 100 * seed, 60)
    return counts


@jax.jit
@jax.value_and_grad
def total(u, like):
    return like.estimate([law_of(u)], RATE * u[3]).total


@pytest.fixture(scope="module")
def exact():
    return cpg.Likelihood(image(0), [RESPONSE])


@pytest.fixture(scope="module")
def mixed(exact):
    return exact.approximate(image(0)[None]).of_bins(exact, np.arange(N_BINS), image(0) * 1.0)


def test_only_a_fit_takes_it_and_only_the_bright_bins_have_contours(exact, mixed):
    assert mixed.route.has_contours and N_BINS - 60 < mixed.route.n_faint_bins < N_BINS
    assert mixed.route.fits(image(0)) and not mixed.route.fits(image(30))
    assert mixed.cost < 0.75 * exact.cost and not exact.route.faint


@pytest.mark.slow
def test_it_has_the_value_and_gradient_of_the_series(exact, mixed):
    for u in np.random.default_rng(0).uniform(0.85, 1.15, (5, 4)):
        (ours, slope), (theirs, true_slope) = total(u, mixed), total(u, exact)
        assert abs(ours - theirs) < 1e-6
        np.testing.assert_allclose(slope, true_slope, rtol=1e-6, atol=1e-5)


@pytest.mark.slow
def test_each_bin_keeps_its_place_in_fewer_groups_and_in_other_images(exact, mixed):
    fewer = mixed.in_fewer_groups().of_bins(exact, np.arange(N_BINS), image(0) * 1.0)
    assert fewer.route.n_faint_bins == mixed.route.n_faint_bins
    for seed, like in [(0, fewer), *((seed, mixed.with_counts(image(seed))) for seed in (1, 30))]:
        found, error_bound = like.estimated_parts([law_of(np.ones(4))], RATE)
        true = exact.with_counts(image(seed)).log_prob_bins([law_of(np.ones(4))], RATE)
        assert error_bound < 1e-5
        np.testing.assert_allclose(found[:, 0], true, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_bright_bins_that_are_too_improbable_are_owned_to_and_redone(exact, mixed):
    steep = [cpg.BrokenPowerLaw.from_natural(300, 3000, [15.0, 0.5])]
    assert mixed.estimate(steep, RATE).error_bound > 1
    redone = mixed.with_fallback().estimate(steep, RATE).total
    np.testing.assert_allclose(redone, exact.log_prob(steep, RATE), rtol=1e-9)


@pytest.mark.slow
def test_a_model_takes_it_in_place_of_thinning_and_falls_back_on_that():
    counts = image(0)
    counts[np.argmax(counts)] = 40_000
    breaks, slopes = [cpg.log_uniform(1e2, 1e6)], [cpg.uniform(2.1, 20), 0.5]
    sources = cpg.Population("ps", RESPONSE, n_sources=300.0, breaks=breaks, indices=slopes)
    target = cpg.Model(counts, [sources, cpg.Poisson("sky", np.full(N_BINS, RATE), 1.0)]).posterior
    rough, anywhere = target.approximate_data, np.array(-np.inf)
    assert target.data[0].likelihood.route.has_outliers and rough[0].likelihood.route.faint
    near, far = np.array([6e4, 2.5]), np.array([3e3, 15.0])
    true = [target.likelihood_terms(x, target.data, anywhere).total for x in (near, far)]
    assert abs(target.likelihood_terms(near, rough, anywhere).total - true[0]) < 1e-6
    assert target.likelihood_terms(far, rough, anywhere).error_bound > 1
    redone = target.likelihood_terms(far, target.with_fallback(rough), anywhere).total
    np.testing.assert_allclose(redone, true[1], rtol=1e-9)
