"""Every method on one simulated field, against the posterior integrated on a grid."""

import json

import numpy as np
import pytest
from scipy import special

import cpg_jax as cpg

NUTS = {"chains": 2, "warmup": 200, "draws": 500, "progress": False}
NAME = "α/$x$ 100%"
N, F = f"{NAME}.n_sources", f"{NAME}.total_flux"


@pytest.fixture(scope="module")
def model():
    bins = cpg.FlatBins(10, 1.0)
    instrument, template = cpg.Instrument(cpg.DeltaPSF()), cpg.Template(1.0, bins)
    counts = cpg.simulate(instrument, bins, [(cpg.SingleFlux(200, 4.0), template)]).counts
    response = cpg.build_response(instrument, bins, template, accuracy=0.01)
    priors = {"n_sources": cpg.log_uniform(0.1, 1e20), "total_flux": cpg.log_uniform(1e-3, 1e9)}
    return cpg.Model(counts, [cpg.Population(NAME, response, "single_flux", **priors)])


@pytest.fixture(scope="module")
def grid(model):
    """ln N, ln F and the log-likelihood over the region that holds the posterior."""
    logs = np.stack(
        np.meshgrid(np.linspace(4.4, 6.4, 41), np.linspace(6.2, 7.1, 41), indexing="ij"), -1
    )
    return logs, cpg.LogProbability(model).log_likelihood(np.exp(logs))


@pytest.fixture(scope="module")
def by_nuts(model):
    return cpg.fit(model, **NUTS)


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("nuts", {}),
        ("emcee", {"walkers": 12, "warmup": 100, "draws": 600}),
        pytest.param("dynesty", {"live_points": 120}, marks=pytest.mark.slow),
        ("map", {}),
        ("svi", {"steps": 300}),
    ],
)
def test_each_method_finds_the_posterior(model, grid, by_nuts, method, settings):
    result = by_nuts if method == "nuts" else cpg.fit(model, method, progress=False, **settings)
    assert result.converged or method == "emcee"  # whose walkers are too short for that
    logs, like = grid
    weights = special.softmax(like).ravel()
    for name, values in zip((N, F), logs.reshape(-1, 2).T, strict=True):
        mean = weights @ values
        sigma = np.sqrt(weights @ (values - mean) ** 2)
        assert abs(np.log(result[name]).mean() - mean) < 0.2 * sigma  # 3.5σ at 300 samples
        assert np.log(result[name]).std() == pytest.approx(sigma, rel=0.15)
    if method == "dynesty":
        evidence = special.logsumexp(like) + np.log(0.05 * 0.0225 / (21 * 12 * np.log(10) ** 2))
        assert abs(result.info["log_evidence"] - evidence) < 3 * result.info["log_evidence_error"]
    peak = cpg.fit(model, "map")
    assert peak.info["best_lp"] == pytest.approx(model.log_likelihood(peak.best), abs=1e-8)
    assert -1e-6 < peak.info["best_lp"] - result.info["best_lp"] < 0.05


def test_the_profile_likelihood_is_the_ridge_of_the_grid(grid, by_nuts):
    logs, like = grid
    profile = cpg.profile_likelihood(by_nuts, N, np.exp(logs[10:31:10, 0, 0]))
    assert np.all(abs(profile - like[10:31:10].max(axis=1) - 0.02) <= 0.0201)


def test_a_wrong_setting_is_refused(model):
    with pytest.raises(ValueError, match="no setting 'draw'. Did you mean 'draws'"):
        cpg.fit(model, draw=10)


def test_a_delta_psf_needs_no_inflation(by_nuts):
    calibrated = cpg.calibrate(by_nuts, 400, progress=False)
    assert by_nuts.warnings == []
    assert [calibrated.inflation[N], calibrated.inflation[F]] == pytest.approx([1, 1], abs=0.11)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_result_is_saved_whole_and_arviz_opens_it(model, by_nuts, tmp_path):
    import arviz

    result, path = cpg.calibrate(by_nuts, 30, progress=False), tmp_path / "posterior.nc"
    cpg.save_result(path, result)
    loaded = cpg.load_result(path, model)
    assert json.dumps(loaded.summary()) == json.dumps(result.summary())
    np.testing.assert_array_equal(
        loaded.source_counts[NAME].n_above, result.source_counts[NAME].n_above
    )
    np.testing.assert_array_equal(cpg.calibrate(loaded, 30, progress=False)[N], result[N])
    assert arviz.from_netcdf(path).posterior["α%2F$x$ 100%25.n_sources"].shape == (2, 500)
    with pytest.raises(FileExistsError):
        cpg.save_result(path, result)
    with pytest.raises(ValueError, match="another model"):
        cpg.load_result(path, model.with_counts(np.ones((10, 10))))


def test_names_stay_plain_text_in_plots(by_nuts):
    figure = cpg.plots.corner(by_nuts)
    figure.draw_without_rendering()
    assert figure.axes[-1].get_xlabel() == "log₁₀ α/\\$x\\$ 100%.total_flux\n[counts]"
