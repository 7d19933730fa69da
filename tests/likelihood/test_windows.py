"""Overlapping bins, against the plain grids that they are made of."""

import astropy.units as u
import mocks
import numpy as np
import pytest
from astropy.wcs import WCS

import cpg_jax as cpg
from cpg_jax.sky.windows import Windows

BINS, INSTRUMENT = cpg.FlatBins(12, 1.0), cpg.Instrument(cpg.GaussianPSF(0.7))
TEMPLATE, LAW = cpg.Template(1.0, BINS, margin=3), cpg.SingleFlux(40.0, 12.0)
SLOPE = 0.5 + np.arange(144).reshape(12, 12) / 144
COUNTS = cpg.simulate(INSTRUMENT, BINS, [(LAW, TEMPLATE)], rate=SLOPE).counts
VALUES = {"ps.n_sources": 40.0, "sky.norm": 1.0}


def built(mask=None, bins=BINS, **options):
    return cpg.build_response(INSTRUMENT, bins, TEMPLATE, mask, accuracy=0.3, **options)


@pytest.fixture(scope="module")
def response():
    return built(window=2)


def model_of(response, field=None, template=SLOPE, **options):
    number = cpg.log_uniform(1, 1e3)
    sources = cpg.Population("ps", response, "single_flux", n_sources=number, flux=12.0)
    sky = cpg.Poisson("sky", template, cpg.uniform(0, 5), field=field)
    return cpg.Model(COUNTS, [sources, sky], **options)


def terms_of(model):
    posterior = model.posterior
    return np.asarray(posterior.log_likelihood_bins(posterior.unconstrain(VALUES)))


@pytest.mark.parametrize(("row", "column"), [(0, 0), (1, 0), (1, 1)])
def test_each_window_has_the_probability_of_that_bin_of_a_shifted_grid(response, row, column):
    grid = cpg.FlatBins(5, 2.0, center=(column - 1.0, row - 1.0))
    part = slice(row, row + 10), slice(column, column + 10)
    counts, rate = (a[part].reshape(5, 2, 5, 2).sum(axis=(1, 3)) for a in (COUNTS, SLOPE))
    expected = cpg.Likelihood(counts.ravel(), [built(bins=grid)]).log_prob_bins([LAW], rate.ravel())
    found = 4 * terms_of(model_of(response)).reshape(12, 12)[part][::2, ::2]
    np.testing.assert_allclose(found.ravel(), expected, atol=0.02)


def test_the_bins_themselves_stay_as_they_were(response):
    np.testing.assert_array_equal(response.mu, built().mu)
    assert model_of(response, window=1).log_likelihood(VALUES) == pytest.approx(
        model_of(built()).log_likelihood(VALUES)
    )
    plain, overlapping = (model_of(response, window=n).simulate(VALUES)[0].counts for n in (1, 2))
    np.testing.assert_array_equal(plain, overlapping)


def test_a_field_is_summed_in_the_windows_as_a_map_is(response):
    with_field = model_of(response, cpg.FunctionField(lambda: SLOPE), 1.0)
    np.testing.assert_allclose(terms_of(with_field), terms_of(model_of(response)), 1e-10)


def test_a_window_holds_no_masked_bin(response):
    mask = np.zeros((12, 12), bool)
    mask[5, 5] = True
    whole, early = terms_of(model_of(response)), terms_of(model_of(built(mask, window=2)))
    late, touches = terms_of(model_of(response, mask=mask)), np.zeros((12, 12), bool)
    touches[4:6, 4:6] = True
    np.testing.assert_allclose(late, np.where(touches, 0, whole.reshape(12, 12))[~mask], atol=1e-12)
    is_far = ~touches[~mask]
    np.testing.assert_allclose(early[is_far], late[is_far], atol=0.005)
    assert np.all(early[~is_far] < -0.1)


def test_a_saved_response_keeps_its_windows(response, tmp_path):
    cpg.save_response(tmp_path / "r.fits", response.coarsened(0.01))
    found, expected = cpg.load_response(tmp_path / "r.fits"), response.coarsened(0.01)
    np.testing.assert_allclose(terms_of(model_of(found)), terms_of(model_of(expected)), 1e-12)
    assert "every block of 2 × 2 bins" in model_of(found).overview()


def test_populations_must_agree_on_the_window(response):
    parts = [
        cpg.Population(name, own, "single_flux", n_sources=3.0, flux=4.0)
        for name, own in [("a", response), ("b", built())]
    ]
    with pytest.raises(ValueError, match="response of b with window=2"):
        cpg.Model(COUNTS, parts)


@pytest.mark.parametrize("order", ["ring", "nested"])
def test_healpix_windows_are_compact_and_include_each_coarser_pixel(order):
    fine, coarse = cpg.HealpixBins(8, order), cpg.HealpixBins(4, order)
    members = Windows.on(fine, 2, np.arange(fine.n_bins)).members
    parents = np.append(coarse.locate_points(fine.center_points), -1)[members]
    assert set(parents[0, np.ptp(parents, axis=0) == 0]) == set(range(coarse.n_bins))
    assert all(len(set(own)) == 4 for own in members.T)
    points = fine.center_points[:, members]
    chords = np.linalg.norm(points - points[:, :1], axis=0)[members >= 0]
    assert np.degrees(chords.max()) < 2.2 * np.sqrt(fine.areas[0])


def test_windows_in_bands_have_the_light_of_their_bins():
    bands = cpg.Bands([1.0, 2.0, 4.0] * u.keV, photon_index=2.0)
    instrument = cpg.BandedInstrument(bands, [INSTRUMENT, cpg.Instrument(cpg.GaussianPSF(0.4))])
    response = cpg.build_response(instrument, BINS, TEMPLATE, window=3, accuracy=0.1)
    expected = Windows.on(BINS, 3, np.arange(144)).summed(np.asarray(response.band_means))
    np.testing.assert_allclose(response.origin.windowed.response.band_means, expected, 1e-9)


@pytest.mark.slow
def test_calibrated_errors_match_the_scatter_of_fits_and_beat_one_grid():
    bins, truth = cpg.FlatBins(32, 1.0), cpg.SingleFlux(150.0, 5.0)
    template, instrument = cpg.Template(1.0, bins, margin=3), cpg.Instrument(cpg.GaussianPSF(0.5))
    images = [
        cpg.simulate(instrument, bins, [(truth, template)], rate=0.5, seed=i).counts
        for i in range(100)
    ]

    def model(counts, own, rate, **options):
        response = cpg.build_response(instrument, own, template, accuracy=0.3, **options)
        number = cpg.log_uniform(1, 1e5)
        sources = cpg.Population("ps", response, "single_flux", n_sources=number, flux=5.0)
        return cpg.Model(counts, [sources, cpg.Poisson("sky", rate, cpg.uniform(0, 5))])

    def estimates(model, images):
        options = {"calibrate": False, "progress": False, "starts": 1}
        fits = (cpg.fit(model.with_counts(image), "map", **options) for image in images)
        return np.log([result.best["ps.n_sources"] / 150 for result in fits])

    coarse, sliding = [bins.rebin(one, 2) for one in images], model(images[0], bins, 1.0, window=2)
    errors = estimates(sliding, images)
    assert abs(errors.mean()) < 3 * errors.std() / 10
    assert errors.std() < estimates(model(coarse[0], bins.rebinned(2), 4.0), coarse).std()
    claimed = cpg.forecast(sliding, {"ps.n_sources": 150.0, "sky.norm": 0.5}, progress=False)
    assert claimed.errors["ps.n_sources"] / 150 == pytest.approx(errors.std(), rel=0.2)


@pytest.mark.parametrize("width", [2, 3, "mixed"])
@pytest.mark.parametrize("turn", [np.s_[::-1, :], np.s_[:, ::-1], np.s_[::-1, ::-1]])
def test_a_mirrored_image_has_the_same_windows(width, turn):
    cards, shape = mocks.header((6, 8), 0.1, (30, 20)), (6, 8)
    mirrored = cards.copy()
    for axis, own in zip("21", turn, strict=True):
        mirrored[f"CDELT{axis}"] *= own.step or 1
    values = np.random.default_rng(0).random(shape)
    found = [
        Windows.on(cpg.WCSBins(WCS(header), shape), width, np.arange(48)).summed(image.ravel())
        for header, image in [(cards, values), (mirrored, values[turn])]
    ]
    np.testing.assert_allclose(found[1].reshape(shape)[turn], found[0].reshape(shape))
