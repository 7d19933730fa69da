"""Fits with more nuisance parameters than there are simulated images."""

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import cpg_jax as cpg
from cpg_jax.inference.calibration import godambe
from cpg_jax.inference.parallel import simulate_images
from cpg_jax.plots.labels import shown_parameters

pytestmark = pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")
BINS = cpg.FlatBins(48, 1.0)
INSTRUMENT, TEMPLATE = cpg.Instrument(cpg.GaussianPSF(0.35)), cpg.Template(1.0, BINS, margin=2)
TRUTH = {"ps.n_sources": 300.0, "ps.flux": 15.0, "sky.norm": 10.0, "sky.field_amplitude": 0.3}


def test_the_pooled_scatter_is_right_with_fewer_images_than_parameters():
    rng, nuisance = np.random.default_rng(0), np.arange(300) >= 2
    design = rng.normal(size=(600, 300)) + 0.2 * rng.normal(size=(600, 1))
    own = design[:, 0] - design[:, 1:] @ np.linalg.lstsq(design[:, 1:], design[:, 0], rcond=None)[0]
    noise = np.sqrt(1.5) * np.eye(600) + np.outer(own, own) / (own @ own)
    curvature, prior = design.T @ design, np.eye(300)
    exact = godambe.Sandwich(curvature, design.T @ noise @ noise @ design, prior)
    errors = []
    for _ in range(20):
        found = godambe.pooled_scatter(
            rng.normal(size=(60, 600)) @ noise @ design, curvature, prior, nuisance
        )
        errors.append(np.diag(godambe.Sandwich(curvature, found, prior).after))
    assert exact.after[0, 0] / exact.before()[0, 0] > 4
    np.testing.assert_allclose(np.mean(errors, axis=0), np.diag(exact.after), rtol=0.15)


@pytest.fixture(scope="module")
def model():
    response = cpg.build_response(INSTRUMENT, BINS, TEMPLATE, accuracy=0.1).coarsened(0.01)
    priors = {"n_sources": cpg.log_uniform(1, 1e5), "flux": cpg.log_uniform(1, 1e3)}
    field = cpg.GaussianField(5.0, cpg.log_uniform(0.01, 1))
    components = [
        cpg.Population("ps", response, "single_flux", **priors),
        cpg.Poisson("sky", 1.0, cpg.uniform(0, 30), field=field),
    ]
    blank = cpg.Model(np.ones(BINS.shape), components)
    weights = np.random.default_rng(0).normal(size=blank.posterior.shapes["sky.field"])
    assert weights.size > 100
    return cpg.Model(blank.simulate(TRUTH | {"sky.field": weights})[0].counts, components)


@pytest.fixture(scope="module")
def sampled(model):
    return cpg.fit(model, calibrate=False, progress=False)


def assert_holds_the_truth(result):
    for name, value in TRUTH.items():
        assert abs(np.median(result[name]) - value) < 3.5 * result[name].std() < value, name


@pytest.mark.slow
def test_nuts_converges_and_is_calibrated_with_forty_images(sampled):
    result = cpg.calibrate(sampled, 40, progress=False)
    assert result.converged and 0.9 < result.inflation["ps.total_flux"] < 2.5
    assert_holds_the_truth(result)
    assert shown_parameters(result) == list(TRUTH)
    assert "sky.field[0]" not in str(result) and "entries of sky.field are not shown" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["map", "svi"])
def test_a_gaussian_fit_is_like_the_sampled_one(model, sampled, method):
    """Calibration gives it the posterior's true shape."""
    fits = cpg.fit(model, method, calibrate=False, progress=False), sampled
    result, sampled = (cpg.calibrate(fit, 40, progress=False) for fit in fits)
    assert result.converged
    for name in [*TRUTH, "sky.field[5]", "sky.field[60]"]:
        ours, theirs = result[name], sampled[name]
        print(name, np.median(ours), np.median(theirs), ours.std(), theirs.std())
        assert abs(np.median(ours) - np.median(theirs)) < 0.5 * theirs.std(), name
        assert ours.std() == pytest.approx(theirs.std(), rel=0.25), name
    assert result.best["sky.field_amplitude"] < 0.5
    assert_holds_the_truth(result)


@pytest.mark.slow
def test_a_checkpoint_gives_the_draws_of_an_unbroken_run(model, tmp_path):
    settings = {
        "calibrate": False,
        "progress": False,
        "warmup": 120,
        "checkpoint": tmp_path / "run.npz",
    }
    cpg.fit(model, max_draws=25, **settings)
    resumed = cpg.fit(model, max_draws=50, **settings)
    unbroken = cpg.fit(model, max_draws=50, **settings | {"checkpoint": None})
    np.testing.assert_allclose(resumed.z, unbroken.z, atol=1e-6)


@pytest.mark.slow
def test_the_checks_of_fit_pass_and_the_result_is_saved(model, sampled, tmp_path):
    assert abs(cpg.quantile_residuals(sampled).std() - 1) < 0.1
    assert cpg.compare_halves(sampled, "ps", simulations=40, progress=False).sigma < 3.5
    cpg.save_result(tmp_path / "r.nc", sampled)
    np.testing.assert_array_equal(
        cpg.load_result(tmp_path / "r.nc", model)["sky.field"], sampled["sky.field"]
    )


@pytest.mark.slow
def test_with_no_counts_to_go_by_a_fitted_amplitude_keeps_its_prior():
    """One bin says nothing of a field, whatever the coordinates expect of it."""
    bins, field = cpg.FlatBins(12, 1.0), cpg.GaussianField(4.0, cpg.log_uniform(0.01, 1))
    lit = np.zeros(bins.shape)
    lit[3, 3] = 1.0
    model = cpg.Model(
        9 * lit, [cpg.Poisson("sky", lit, cpg.uniform(0, 99), field=field)], bins=bins
    )
    draws = np.log10(cpg.fit(model, progress=False)["sky.field_amplitude"])
    np.testing.assert_allclose(np.quantile(draws, [0.1, 0.5, 0.9]), [-1.8, -1, -0.2], atol=0.12)


@pytest.mark.slow
def test_a_fitted_amplitude_has_its_marginal_likelihood():
    """With many counts the coefficients integrate out in closed form."""
    bins, field = cpg.FlatBins(12, 1.0), cpg.GaussianField(3.0, cpg.log_uniform(1e-4, 0.1))
    blank = cpg.Model(np.ones(bins.shape), [cpg.Poisson("sky", 1.0, 2e3, field=field)], bins=bins)
    basis, rng = blank.posterior.datasets[0].supports["sky"].arrays[0], np.random.default_rng(2)
    counts = rng.poisson(2e3 * np.exp(0.006 * rng.normal(size=len(basis)) @ basis))
    result = cpg.fit(blank.with_counts(counts), progress=False)
    amplitudes = np.geomspace(1e-4, 0.1, 300)
    heights = [
        stats.multivariate_normal.logpdf(
            counts / 2e3 - 1, None, a**2 * basis.T @ basis + np.eye(144) / 2e3
        )
        for a in amplitudes
    ]
    expected = np.interp([0.16, 0.5, 0.84], np.cumsum(special.softmax(heights)), amplitudes)
    found = np.mean(result["sky.field_amplitude"][:, None] < expected, axis=0)
    np.testing.assert_allclose(found, [0.16, 0.5, 0.84], atol=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("n_bands", [1, 2])
def test_scores_through_the_rate_are_those_by_each_parameter(n_bands):
    bins, instrument = cpg.FlatBins(6, 1.0), INSTRUMENT
    spectrum, flat = None, 1.0
    if n_bands > 1:
        bands = cpg.Bands(["1 keV", "2 keV", "4 keV"], 2)
        instrument, flat = cpg.BandedInstrument(bands, [INSTRUMENT] * 2), [0.6, 0.4]
        spectrum = cpg.PowerLawSpectrum(cpg.uniform(0, 4))
    response = cpg.build_response(instrument, bins, cpg.Template(1.0, bins), accuracy=0.05)
    number = cpg.log_uniform(1, 1e3)
    sources = cpg.Population(
        "ps", response, "single_flux", n_sources=number, flux=9.0, spectrum=spectrum
    )
    counts, x = np.full(bins.shape if n_bands == 1 else (2, 6, 6), 20), bins.centers[0]
    field = cpg.FunctionField(lambda a: 1 + a * x, a=cpg.uniform(-0.1, 0.1))
    tilted = cpg.Model(counts, [sources, cpg.Poisson("sky", flat, cpg.uniform(0, 9), field=field)])
    ends = [np.multiply.outer(flat, 1 + a * x) for a in (-0.1, 0.1)]
    shape = cpg.Interpolated(ends, {"a": [-0.1, 0.1]})
    plain = cpg.Model(counts, [sources, cpg.Poisson("sky", shape, cpg.uniform(0, 9))])
    assert plain.parameters == tilted.parameters
    z = np.full(len(plain.parameters), 0.2)
    skies = simulate_images(plain.posterior, np.tile(z, (30, 1)), 0, False)
    at, images = jax.device_get(plain.posterior.space.expansion(z, 1.0)), np.array(skies)[:, 0]
    ours, theirs = (m.posterior.image_scores(0, at, images, False) for m in (tilted, plain))
    np.testing.assert_allclose(np.vstack(ours), np.vstack(theirs), rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_known_sources_fitted_fluxes_are_found():
    rng, bins = np.random.default_rng(0), cpg.FlatBins(32, 1.0)
    image = cpg.simulate(
        INSTRUMENT, bins, [(cpg.LogNormal(30, 300.0, 0.5), cpg.Template(1.0, bins))], rate=3.0
    )
    true = image.catalogues[0]
    rough = true.x, true.y, true.flux * rng.lognormal(0, 0.5, true.flux.size)
    known = cpg.KnownSources("cat", INSTRUMENT, bins, rough, factors=dist.LogNormal(0, 0.5))
    model = cpg.Model(image.counts, [known, cpg.Poisson("sky", 1.0, cpg.uniform(0, 9))])
    flux = cpg.fit(model, "map", calibrate=20, progress=False)["cat.factors"] * known.flux
    pulls = (flux.mean(axis=0) - true.flux[known.rows]) / flux.std(axis=0)
    assert 0.6 < pulls.std() < 1.4 and np.median(flux.std(axis=0) / flux.mean(axis=0)) < 0.1


@pytest.mark.slow
def test_a_free_form_recovers_a_bump_that_a_broken_power_law_misses():
    def bumpy(flux):
        return 2.5e4 * flux**-2.2 * (1 + 6 * jax.numpy.exp(-(jax.numpy.log(flux / 40) ** 2) / 0.18))

    bins, instrument = cpg.FlatBins(160, 1.0), cpg.Instrument(cpg.GaussianPSF(0.1))
    truth, template = cpg.CustomCounts(bumpy, {}, 1.0, 300.0), cpg.Template(1.0, bins, margin=1)
    counts = cpg.simulate(instrument, bins, [(truth, template)], rate=1.0).counts
    response = cpg.build_response(instrument, bins, template, accuracy=0.5).coarsened(0.002)
    flux, wide = np.geomspace(4, 200, 12), cpg.log_uniform(1e3, 1e7)
    slopes = [cpg.uniform_angle(2, 8), cpg.uniform_angle(-3, 1)]
    forms = {
        "free_form": {"flux_knots": np.geomspace(1, 300, 20), "roughness": 2.0},
        "broken_power_law": {"n_sources": wide, "indices": slopes},
    }
    worst = {}
    for form, own in forms.items():
        sources = cpg.Population("ps", response, form, total_flux=wide, **own)
        model = cpg.Model(counts, [sources, cpg.Poisson("sky", 1.0, cpg.uniform(0, 3))])
        bands = cpg.fit(model, "map", calibrate=80, progress=False, starts=2).source_counts["ps"]
        low, middle, high = (
            np.interp(np.log(flux), np.log(bands.flux), np.log(b)) for b in bands.dnds[1:4]
        )
        worst[form] = abs((middle - np.log(truth.dnds(flux))) / (high - low) * 2).max()
    print(worst)
    assert worst["free_form"] < 3.5 and worst["broken_power_law"] > 7


@pytest.mark.slow
def test_arviz_finds_the_leave_one_out_score_of_a_saved_result(tmp_path):
    counts = np.random.default_rng(1).poisson(3, 16)
    model = cpg.Model(counts, [cpg.Poisson("flat", 1.0, cpg.uniform(0, 30))], np.arange(16) == 2)
    cpg.save_result(tmp_path / "r.nc", cpg.fit(model, progress=False), log_likelihood=True)
    saved, kept = arviz.from_netcdf(tmp_path / "r.nc"), np.delete(counts, 2)
    assert saved.log_likelihood["place"].values.tolist() == [0, 1, *range(3, 16)]
    exact = stats.nbinom.logpmf(kept, kept.sum() - kept + 1, 14 / 15).sum()
    assert arviz.loo(saved).elpd_loo == pytest.approx(exact, abs=0.2)
    assert cpg.load_result(tmp_path / "r.nc", model).converged
