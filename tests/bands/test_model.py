"""Models in bands: beside one-band models, through fits, and in saved results."""

import pickle
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from scipy import stats

import cpg_jax as cpg

BANDS = cpg.Bands([1, 2, 4, 8] * u.keV, 2.0)
SHARES = np.array([4, 2, 1]) / 7
BINS = cpg.FlatBins(14, 1.0)
TEMPLATE = cpg.Template(1.0, BINS, margin=2)
TELESCOPE = cpg.BandedInstrument(
    BANDS, [cpg.Instrument(cpg.GaussianPSF(sigma)) for sigma in (0.5, 0.3, 0.2)]
)
TRUTH = {
    "ps.n_sources": 150.0,
    "ps.total_flux": 2400.0,
    "ps.photon_index": 1.2,
    "flat.norm": 4.0,
    "flat.photon_index": 3.0,
}
pytestmark = pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")


def sources(response, spectrum=None, name="ps"):
    wide = cpg.log_uniform(1, 1e5)
    return cpg.Population(
        name, response, "single_flux", n_sources=wide, total_flux=wide, spectrum=spectrum
    )


def fitted_index():
    return cpg.PowerLawSpectrum(cpg.uniform(0, 4))


def flat(spectrum=None):
    return cpg.Poisson("flat", 1.0, cpg.uniform(0, 20), spectrum=spectrum)


def built(instrument, template=TEMPLATE):
    return cpg.build_response(instrument, BINS, template, accuracy=0.1, progress=False)


@pytest.fixture(scope="module")
def response():
    return built(TELESCOPE)


@pytest.fixture(scope="module")
def model(response):
    parts = [sources(response, cpg.PowerLawSpectrum(cpg.uniform(0, 4), 0.3)), flat(fitted_index())]
    blank = cpg.Model(np.ones((3, *BINS.shape)), parts, BINS.mask_disc(8))
    return blank.with_counts(blank.simulate(TRUTH)[0].counts)


@pytest.fixture(scope="module")
def result(model):
    return cpg.fit(model, calibrate=60, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize("n_bands", [1, 3])
def test_one_spectrum_and_one_instrument_give_the_summed_images_posterior(n_bands):
    bands = BANDS if n_bands == 3 else cpg.Bands([1, 8] * u.keV, 2.0)
    instrument = cpg.Instrument(cpg.GaussianPSF(0.3), lambda x, y: 1 + x / 20)
    telescope, shares = cpg.BandedInstrument(bands, instrument), SHARES if n_bands == 3 else [1.0]
    sky = [(cpg.SingleFlux(150, 16.0), TEMPLATE)]
    counts = cpg.simulate(telescope, BINS, sky, rate=4 * np.array(shares)).counts
    index, total = cpg.PowerLawSpectrum(2.0), counts.sum(axis=0)
    banded = cpg.Model(counts, [sources(built(telescope), index), flat(index)])
    summed = cpg.Model(total, [sources(built(instrument)), flat()])
    assert banded.parameters == summed.parameters
    constant = stats.multinomial.logpmf(counts.reshape(n_bands, -1).T, total.ravel(), shares).sum()
    for values in np.random.default_rng(0).uniform(0.1, 3, (6, 3)) * [150, 2400, 4]:
        values = dict(zip(summed.parameters, values, strict=True))
        expected = summed.log_likelihood(values) + constant
        assert banded.log_likelihood(values) == pytest.approx(expected, rel=1e-9)
    ours, theirs = (
        cpg.fit(m, calibrate=False, progress=False, draws=2000) for m in (banded, summed)
    )
    for name in theirs.samples:
        assert ours.best[name] == pytest.approx(theirs.best[name], rel=1e-3)
        assert stats.ks_2samp(ours[name], theirs[name], method="asymp").statistic < 0.06


def test_a_map_and_a_spectrum_give_the_poisson_likelihood_of_their_product():
    rng = np.random.default_rng(0)
    image, cube = rng.uniform(1, 3, (2, 4)), rng.uniform(1, 3, (3, 2, 4))
    counts = rng.poisson(6, cube.shape)
    parts = [
        cpg.Poisson("map", image, 2.0, spectrum=fitted_index()),
        cpg.Poisson("cube", cube, 0.5),
        cpg.Poisson("reshared", cube**2, 0.1, spectrum=cpg.FreeSpectrum()),
    ]
    values = {"map.photon_index": 0.0}
    values |= {"reshared.band_fraction_1": 0.2, "reshared.band_fraction_2": 0.75}
    shapes = cube**2 / (cube**2).sum(axis=(1, 2), keepdims=True) * (cube**2).sum()
    mean = 2 * np.multiply.outer(SHARES[::-1], image) + cube / 2
    mean += 0.1 * np.array([0.2, 0.6, 0.2])[:, None, None] * shapes
    found = cpg.Model(counts, parts, bands=BANDS).log_likelihood(values)
    assert found == pytest.approx(stats.poisson.logpmf(counts, mean).sum(), rel=1e-6)


@pytest.mark.slow
def test_nuts_recovers_the_truth_and_says_that_it_needs_calibrating(result):
    assert result.converged
    for name, truth in TRUTH.items():
        assert abs(np.median(result[name]) - truth) < 4 * result[name].std()
    assert result["ps.photon_index"].std() < 0.15
    assert "in different bands may share" in " ".join(result.unadjusted.warnings)
    assert not result.takes_bins_as_independent


@pytest.mark.slow
def test_a_result_that_lacks_a_derived_quantity_is_calibrated(result):
    older = {k: v for k, v in result.unadjusted.samples.items() if k != "ps.counts"}
    again = cpg.calibrate(replace(result.unadjusted, samples=older), 60, progress=False)
    np.testing.assert_allclose(again["ps.counts"], result["ps.counts"])
    assert set(again.inflation) == set(result.inflation) - {"ps.counts"}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["map", "svi", "emcee"])
def test_every_method_finds_the_same_index(model, result, method):
    ours = cpg.fit(model, method, calibrate=False, progress=False)
    draws = result.unadjusted["ps.photon_index"]
    assert np.median(ours["ps.photon_index"]) == pytest.approx(
        np.median(draws), abs=draws.std() / 3
    )
    assert ours["ps.photon_index"].std() == pytest.approx(draws.std(), rel=0.25)


@pytest.mark.slow
def test_the_checks_pass_a_right_model(result, model):
    residuals = cpg.band_residuals(result)
    assert residuals.shape == (3, *BINS.shape)
    np.testing.assert_array_equal(np.isnan(residuals[1]), BINS.mask_disc(8))
    for plane in (*residuals, cpg.quantile_residuals(result)):
        assert abs(np.nanmean(plane)) < 0.3 and 0.75 < np.nanstd(plane) < 1.25
    for band in (None, 2):
        check = cpg.predictive_histogram(result, band=band, progress=False)
        assert check.p_value > 0.01 and check.spectrum_p_value > 0.01
    assert cpg.compare_halves(result, "ps", progress=False).sigma < 4


@pytest.mark.slow
def test_the_checks_fail_a_wrong_spectrum(model, response):
    counts = model.simulate(TRUTH)[0].counts
    parts = [sources(response, cpg.PowerLawSpectrum(3.0)), flat(cpg.PowerLawSpectrum(3.0))]
    wrong = cpg.fit(cpg.Model(counts, parts, BINS.mask_disc(8)), "map", progress=False)
    assert np.nanmean(cpg.band_residuals(wrong)[2]) > 0.5
    assert cpg.predictive_histogram(wrong, progress=False).spectrum_p_value < 0.01


@pytest.mark.slow
def test_a_saved_result_keeps_its_spectra_and_is_plotted_without_the_model(result, model, tmp_path):
    cpg.save_result(tmp_path / "r.nc", result)
    loaded = cpg.load_result(tmp_path / "r.nc")
    assert loaded.info["spectra"] == result.info["spectra"]
    (spectra,), (facts,) = loaded.info["spectra"], loaded.info["overview"]
    np.testing.assert_allclose(spectra["total"][2], facts["band_counts"], rtol=0.1)
    (ax,) = cpg.plots.spectra(loaded).axes
    assert [t.get_text() for t in ax.get_legend().texts] == ["ps", "flat", "all", "observed"]
    residuals = cpg.band_residuals(cpg.load_result(tmp_path / "r.nc", model))
    figure = cpg.plots.band_residuals(residuals, BINS, BANDS)
    assert figure.axes[2].get_title().startswith("4")


@pytest.mark.slow
def test_a_checkpoint_knows_the_bands_and_the_spectra(model, response):
    counts, mask = model.simulate(TRUTH)[0].counts, BINS.mask_disc(8)
    assert model.with_counts(counts).fingerprint() == model.fingerprint()
    assert model.with_counts(counts[::-1]).fingerprint() != model.fingerprint()
    spectra = [cpg.PowerLawSpectrum(2.0, cutoff=cutoff) for cutoff in ("3 keV", "5 keV")]
    first, second = (cpg.Model(counts, [sources(response, s)], mask) for s in spectra)
    assert first.fingerprint() != second.fingerprint()


@pytest.mark.slow
def test_the_log_probability_can_be_sent_to_another_process(model):
    function, point = cpg.LogProbability(model), [TRUTH[name] for name in model.parameters]
    assert pickle.loads(pickle.dumps(function))(point) == pytest.approx(function(point), rel=1e-12)


@pytest.mark.slow
def test_a_mixture_is_the_response_of_the_mixed_template(model, response):
    counts, spectrum = model.simulate(TRUTH)[0].counts, cpg.PowerLawSpectrum(1.0, 0.3)
    other = built(TELESCOPE, cpg.Template(lambda x, y: 10 + x, BINS, margin=2))
    mixed = cpg.Model(counts, [sources(cpg.Mixture([response, other], [0.3]), spectrum)])
    like = cpg.BandedLikelihood(counts, [response, other])
    laws = [cpg.SingleFlux(600 * share, 5.0) for share in (0.3, 0.7)]
    expected = like.log_prob([(law, spectrum.replaced(points=7)) for law in laws])
    found = mixed.log_likelihood({"ps.n_sources": 600, "ps.total_flux": 3000})
    assert found == pytest.approx(float(expected), rel=1e-4)


@pytest.mark.slow
def test_a_joint_model_shares_an_index_and_takes_an_image_with_no_bands(model):
    plain = cpg.Model([3, 5], [flat()])
    joint = cpg.Model.joint([model, model, plain])
    assert joint.parameters == model.parameters
    expected = 2 * model.log_likelihood(TRUTH) + stats.poisson.logpmf([3, 5], 4).sum()
    assert joint.log_likelihood(TRUTH) == pytest.approx(expected, rel=1e-10)
    assert cpg.fit(joint, "map", progress=False).info["spectra"][2] is None


@pytest.mark.slow
def test_bins_with_no_instrument_are_drawn_with_each_bands_mean():
    response = cpg.BandedResponse(SHARES[:, None], np.full((2000, 1), 1 / 2000))
    spectrum = cpg.PowerLawSpectrum(cpg.uniform(0, 4))
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.outer(SHARES[::-1], 10 * rng.poisson(0.5, 2000)) + SHARES[:, None])
    model = cpg.Model(counts, [sources(response, spectrum), flat(fitted_index())], bands=BANDS)
    result = cpg.fit(model, "map", progress=False)
    assert result.best["ps.photon_index"] == pytest.approx(0, abs=0.1)
    assert result.best["flat.photon_index"] == pytest.approx(2, abs=0.2)
    for band in (0, 2):
        check = cpg.predictive_histogram(result, 100, band=band, progress=False)
        assert check.p_value > 0.01 and check.spectrum_p_value > 0.01


CUBE, PLAIN = np.ones((3, 2, 2)), cpg.Response([1.0], np.ones((4, 1)))
BARE = cpg.BandedResponse(np.ones((3, 1)), np.ones((4, 1)))


@pytest.mark.parametrize(
    ("counts", "parts", "bands", "message"),
    [
        (CUBE[0], [flat(fitted_index())], None, "bands"),
        (CUBE[:2], [flat(fitted_index())], BANDS, "3 bands on its first axis"),
        (CUBE, [flat()], BANDS, "one map: give a map for each band, or a spectrum"),
        (CUBE, [sources(PLAIN)], BANDS, "needs a response in bands"),
        (CUBE, [sources(BARE, fitted_index())], None, "needs energies"),
        (CUBE, [sources(BARE)], cpg.Bands([1, 2] * u.keV, 2), "has 3 bands, and the model has 1"),
        (CUBE, [flat(cpg.FreeSpectrum([1, 0, 1]))], BANDS, "counts in band 2"),
        (CUBE, [cpg.Poisson("a", CUBE * [[[1]], [[0]], [[1]]], 1.0)], BANDS, "counts in band 2"),
        (CUBE, [cpg.Poisson("a", CUBE, 1.0, exposure=2.0)], BANDS, "a number for each"),
        (
            CUBE,
            [cpg.Poisson("a", CUBE * [[[1]], [[0]], [[1]]], 1.0, spectrum=fitted_index())],
            BANDS,
            "zero in band 2",
        ),
        (
            CUBE,
            [
                cpg.SharedFlux(
                    "s",
                    [cpg.Poisson("b", CUBE), cpg.Poisson("a", 1.0, spectrum=fitted_index())],
                    1.0,
                )
            ],
            BANDS,
            "shares a flux",
        ),
        (CUBE, [flat(cpg.PowerLawSpectrum(2.0, 0.3))], BANDS, "scatter"),
        (CUBE * [[[-1]], [[2]], [[1]]], [sources(BARE)], None, "is -1"),
    ],
)
def test_bad_models_are_refused(counts, parts, bands, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cpg.fit(cpg.Model(counts, parts, bands=bands), "map", progress=False)
