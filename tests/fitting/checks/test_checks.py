"""Calibration and the checks of fit, on a field whose PSF spills between bins."""

import numpy as np
import pytest
from scipy import stats

import cpg_jax as cpg

BINS = cpg.FlatBins(16, 1.0)
INSTRUMENT, UNIFORM = cpg.Instrument(cpg.GaussianPSF(0.35)), cpg.Template(1.0, BINS.padded(2))
LAW = cpg.SingleFlux(500, 8.0)


@pytest.fixture(scope="module")
def model():
    response = cpg.build_response(INSTRUMENT, BINS, UNIFORM, accuracy=0.5).coarsened(0.01)
    priors = {"n_sources": cpg.log_uniform(1, 1e6), "total_flux": cpg.log_uniform(1, 1e6)}
    idle = cpg.Poisson("idle", 1e-4, cpg.uniform(0, 1))  # far too faint for the data to constrain
    with pytest.warns(cpg.ModelWarning, match="degenerate"):
        return cpg.Model(
            np.full((16, 16), 63), [cpg.Population("ps", response, "single_flux", **priors), idle]
        )


def fit(model, *populations):
    return cpg.fit(
        model.with_counts(cpg.simulate(INSTRUMENT, BINS, populations).counts),
        "map",
        starts=2,
    )


@pytest.fixture(scope="module")
def result(model):
    return fit(model, (LAW, UNIFORM))


@pytest.mark.slow
def test_calibration_matches_the_scatter_of_repeated_fits(model, result):
    calibrated, independent = result, "take bins as independent"
    assert independent in result.unadjusted.table() and independent not in result.table()
    np.testing.assert_array_equal(cpg.calibrate(result, progress=False).z, result.z)
    truth = {"ps.n_sources": 500, "ps.total_flux": 4000, "idle.norm": 0.5}
    images = [model.simulate(truth, seed)[0].counts for seed in range(80)]
    settings = {"starts": 1, "calibrate": False}
    repeats = [cpg.fit(model.with_counts(image), "map", **settings).best for image in images]
    for name in ("ps.n_sources", "ps.total_flux"):
        scatter = np.std([np.log(best[name]) for best in repeats])
        assert np.log(calibrated[name]).std() == pytest.approx(scatter, rel=0.3)
    assert calibrated.inflation["ps.total_flux"] > 1.3
    assert stats.kstest(calibrated["idle.norm"], "uniform").statistic < 0.03


def test_a_norm_that_the_data_ignore_keeps_its_prior(result):
    assert stats.kstest(result["idle.norm"], "uniform").statistic < 0.03


def test_the_checks_pass_on_the_right_model(result):
    residuals = cpg.quantile_residuals(result)
    assert abs(residuals.mean()) < 0.15 and 0.85 < residuals.std() < 1.15
    assert cpg.predictive_histogram(result, 100, progress=False).p_value > 0.02
    assert cpg.compare_halves(result, "ps", simulations=60, progress=False).sigma < 3


@pytest.mark.slow
def test_the_checks_flag_a_lopsided_template(model):
    lopsided = cpg.Template(lambda x, y: 1 + 3.0 * (y > 0), BINS.padded(2))
    result = fit(model, (LAW, lopsided))
    halves = cpg.compare_halves(result, "ps", simulations=60, progress=False)
    assert halves.sigma > 5 and 2.8 < halves.ratio < 5.5
    residuals = cpg.quantile_residuals(result)
    assert residuals[8:].mean() - residuals[:8].mean() > 0.8


def test_the_histogram_flags_the_wrong_source_counts(model):
    result = fit(model, (cpg.SingleFlux(4e4, 0.1), UNIFORM), (cpg.SingleFlux(20, 40.0), UNIFORM))
    histogram = cpg.predictive_histogram(result, 100, progress=False)
    assert histogram.p_value < 0.02 and histogram.observed.sum() == 256
    assert "p = 0.0099" in cpg.plots.count_histogram(histogram).axes[0].get_title()


@pytest.mark.slow
def test_without_an_instrument_calibration_says_what_it_needs():
    response = cpg.Response([1.0], np.full((30, 1), 1 / 30))
    counts = np.random.default_rng(0).poisson(3.0 * np.random.default_rng(1).poisson(2, 30))
    sources = cpg.Population(
        "ps", response, "single_flux", n_sources=cpg.log_uniform(1, 1e4), flux=3
    )
    result = cpg.fit(cpg.Model(counts, [sources]), "map", starts=1)
    assert cpg.predictive_histogram(result, 50, progress=False).p_value > 0.02
    with pytest.raises(ValueError, match="build_response"):
        cpg.calibrate(result)
