import numpy as np
import numpyro.distributions as dist
import pytest

import cpg_jax as cpg

BINS = cpg.FlatBins(10, 1.0)


def components(psf, flux):
    response = cpg.build_response(
        cpg.Instrument(psf), BINS, cpg.Template(1.0, BINS), accuracy=0.3, progress=False
    )
    return [
        cpg.Population("ps", response, "single_flux", n_sources=cpg.log_uniform(1, 1e5), flux=flux),
        cpg.Poisson("sky", 1.0, 1e-4),
    ]


def test_once_every_source_is_seen_the_error_is_that_of_their_number():
    """Counted once, however many bins each lights. More area then helps, as its root."""
    found = cpg.forecast(
        components(cpg.GaussianPSF(0.05), 1.0), {"ps.n_sources": 50.0}, 40.0, 4.0, progress=False
    )
    assert found.errors["ps.n_sources"] == pytest.approx(np.sqrt(50 / 4), rel=0.15)
    assert found.truth["ps.counts"] == pytest.approx(50 * 40, rel=0.03)
    assert found.faintest_flux["ps"] < 0.01 and "down to" in str(found)


@pytest.mark.slow
def test_a_psf_that_spills_is_allowed_for_by_forecasts_profiles_and_evidences():
    parts, truth = components(cpg.GaussianPSF(0.8), 30.0), {"ps.n_sources": 200.0}
    error = cpg.forecast(parts, truth, progress=False).errors["ps.n_sources"]
    assert error == pytest.approx(np.sqrt(200), rel=0.2)
    model = cpg.Model(np.zeros(BINS.shape), parts)
    model = model.with_counts(model.simulate(truth)[0].counts)
    result = cpg.fit(model, "map", progress=False)
    values = result.best["ps.n_sources"] + error * np.array([-1, 0, 1])
    calibrated, plain = (
        -np.diff(cpg.profile_likelihood(one, "ps.n_sources", values), 2)[0]
        for one in (result, result.unadjusted)
    )
    assert calibrated == pytest.approx(1, rel=0.3) and plain > 3
    nested = cpg.fit(model, "dynesty", live_points=30, calibrate=False, progress=False)
    assert "log_evidence" not in nested.info and "no evidence" in nested.table()


def test_models_of_other_images_are_not_compared():
    first, second = (
        cpg.Model(c, [cpg.Poisson("sky", 1.0, cpg.uniform(0, 9))]) for c in ([1, 2], [1, 3])
    )
    with pytest.raises(ValueError, match="same counts"):
        cpg.compare(first, second)


def test_a_long_exposure_and_a_vector_with_a_dependent_prior_are_taken_as_given():
    typical = cpg.Parameter("typical", cpg.uniform(0, 4))
    levels = cpg.Parameter(
        "w", cpg.Dependent(lambda t: dist.LogNormal(t, 1.0).expand([2]), typical)
    )
    model = cpg.Model(
        np.zeros(100), [cpg.Poisson("sky", 1.0, cpg.Dependent(lambda w: w[1], levels))]
    )
    found = cpg.forecast(model, {"typical": 2.0, "w": [1.0, 50.0]}, exposure=400, progress=False)
    assert found.truth["w[1]"] == pytest.approx(50)
    assert found.errors["w[1]"] == pytest.approx(np.sqrt(50 / 400 / 100), rel=0.25)


def test_the_statistic_of_a_comparison_has_no_prior_in_it():
    priors = cpg.uniform(0, 1e-10), dist.LogNormal(np.log(4e-12), 3.0)
    models = [cpg.Model(np.full(50, 4), [cpg.Poisson("sky", 1e12, prior)]) for prior in priors]
    assert cpg.compare(*models, 20, progress=False).statistic == pytest.approx(0, abs=0.02)
