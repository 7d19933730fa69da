"""Responses in bands: against one-band builds, against simulated photons, and in files."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

import cpg_jax as cpg
from cpg_jax.responses.rings import Rings

BANDS = cpg.Bands([1, 2, 4, 8] * u.keV, 2.0)
BINS = cpg.FlatBins(6, 1.0)
TEMPLATE = cpg.Template(lambda x, y: 1 + x**2 / 8, BINS, margin=2)
SIGMAS = 0.6, 0.35, 0.2


def vignetted(bands=BANDS):
    """The hard band's exposure falls threefold across the image, and the soft band's not at all."""
    each = [
        cpg.Instrument(cpg.GaussianPSF(sigma), lambda x, y, e=e: 2 * np.exp(-0.09 * e * (y + 3)))
        for e, sigma in enumerate(SIGMAS)
    ]
    return cpg.BandedInstrument(bands, each)


def mosaic():
    places = [cpg.Pointing((-1, 0), roll=20), cpg.Pointing((1.5, 1), weight=2)]
    each = [
        cpg.Instrument(
            cpg.KingPSF(sigma / 2, 3),
            efficiency=lambda x, y, e=e: np.where(x > 0, 1, 0.9 - 0.3 * e),
            field_of_view=4,
            pointings=places,
        )
        for e, sigma in enumerate(SIGMAS)
    ]
    return cpg.BandedInstrument(BANDS, each)


def built(instrument, bins=BINS, template=TEMPLATE, accuracy=0.1, **options):
    return cpg.build_response(
        instrument, bins, template, accuracy=accuracy, progress=False, **options
    )


@pytest.fixture(scope="module")
def small():
    return built(vignetted(), mask=np.eye(6), accuracy=0.05)


def on_sphere():
    each = [cpg.Instrument(cpg.GaussianPSF(15 * sigma)) for sigma in SIGMAS]
    bins = cpg.HealpixBins(4)
    return cpg.BandedInstrument(BANDS, each), bins, cpg.Template(lambda x, y: 91 - abs(y), bins)


def not_round():
    each = [
        cpg.Instrument(cpg.EllipticalPSF(cpg.GaussianPSF(s), [0, 3], [1, 2]), field_of_view=9)
        for s in SIGMAS
    ]
    return cpg.BandedInstrument(BANDS, each), BINS, TEMPLATE


CASES = {
    "vignetted": lambda: (vignetted(), BINS, TEMPLATE),
    "mosaic": lambda: (mosaic(), BINS, TEMPLATE),
    "healpix": on_sphere,
    "not round": not_round,
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_each_band_has_the_moments_of_its_own_response(case):
    instrument, *where = CASES[case]()
    response = built(instrument, *where, accuracy=1)
    for e, one in enumerate(instrument.instruments):
        alone, ours = built(one, *where, accuracy=1), response.of_bands(slice(e, e + 1))
        means = np.asarray(alone.moment(1))
        np.testing.assert_allclose(response.band_means[e], means, atol=3e-3 * means.max())
        assert float(ours.moment(2).sum() / alone.moment(2).sum()) == pytest.approx(1, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("index", [1.0, 3.0])
def test_a_reweighted_response_is_like_one_built_for_that_index(index):
    direct, other = (
        built(vignetted(cpg.Bands([1, 2, 4, 8] * u.keV, i)), accuracy=1) for i in (index, 2)
    )
    ours = other.coloured(cpg.PowerLawSpectrum(index).colours(other.folding)).of_bands(slice(None))
    np.testing.assert_allclose(ours.moment(1), direct.moment(1), rtol=1e-8)
    np.testing.assert_allclose(ours.moment(2), direct.moment(2), rtol=0.04)
    assert float(ours.moment(2).sum() / direct.moment(2).sum()) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("by_rings", [True, False])
def test_one_instrument_for_all_bands_gives_the_one_band_response(by_rings, monkeypatch):
    if not by_rings:
        monkeypatch.setattr(Rings, "of", lambda plans: None)
    instrument = cpg.Instrument(cpg.GaussianPSF(0.3), lambda x, y: 2 + x / 5)
    ours, plain = (
        built(i, accuracy=0.05) for i in (cpg.BandedInstrument(BANDS, instrument), instrument)
    )
    np.testing.assert_allclose(ours.band_eps, np.outer([4 / 7, 2 / 7, 1 / 7], plain.eps), rtol=1e-9)
    np.testing.assert_allclose(ours.mu, plain.mu, atol=1e-9 * float(plain.mu.max()))


def test_coarsening_keeps_each_bins_mean_in_each_band():
    rng = np.random.default_rng(0)
    fine = cpg.BandedResponse(rng.random((3, 400)) ** 2, rng.random((5, 400)))
    coarse = fine.coarsened(0.01)
    assert coarse.eps.size < 50
    np.testing.assert_allclose(coarse.band_means, fine.band_means, rtol=1e-12)
    np.testing.assert_allclose(coarse.moment(1), fine.moment(1), rtol=1e-9)
    np.testing.assert_allclose(coarse.moment(2), fine.moment(2), rtol=0.012)


@pytest.mark.slow
@pytest.mark.parametrize("complete", [True, False])
def test_simulated_photons_fall_in_the_bands_that_the_likelihood_says(complete, monkeypatch):
    """By the bin's total, since bright bins are harder. Errors are from the images' own scatter."""
    if not complete:
        monkeypatch.setattr("cpg_jax.simulation.images.MAX_CATALOGUE", 0)
    instrument, rate = vignetted(), np.array([1.5, 0.3, 0.1])
    law = cpg.BrokenPowerLaw.from_natural(150, 400, [3.2, 0.3])
    spectrum = cpg.PowerLawSpectrum(1.3, 0.6)
    drawn = [
        cpg.simulate(instrument, BINS, [(law, TEMPLATE, spectrum)], rate=rate, seed=s)
        for s in range(1500)
    ]
    counts = np.array([image.counts.reshape(3, -1) for image in drawn])
    response = built(instrument, accuracy=1).take(np.tile(np.arange(36), len(counts)))
    like, total = (
        cpg.BandedLikelihood(np.hstack(counts), [response]),
        counts.sum(axis=1, keepdims=True),
    )
    shares = (
        np.nan_to_num(like.band_shares([(law, spectrum)], rate)).reshape(3, -1, 36).swapaxes(0, 1)
    )
    for low, high in [(1, 4), (4, 8), (8, 16), (16, 10**6)]:
        excess = ((counts - total * shares) * ((total >= low) & (total < high))).sum(axis=2)
        assert abs(excess.mean(axis=0) / excess.std(axis=0)).max() * len(counts) ** 0.5 < 4
    expected = (
        400 * spectrum.colours(response.folding).mean * response.band_means[:, :36].sum(axis=1)
    )
    excess = counts.sum(axis=2) - 36 * rate - np.asarray(expected)
    assert abs(excess.mean(axis=0) / excess.std(axis=0)).max() * len(counts) ** 0.5 < 4
    if complete:
        indices = np.concatenate([image.catalogues[0].photon_index for image in drawn])
        assert (indices.mean(), indices.std()) == pytest.approx((1.3, 0.6), abs=0.005)


def test_diffuse_light_and_a_background_are_simulated_with_their_maps_means():
    instrument, spectrum = vignetted(), cpg.FreeSpectrum([1, 2, 4])
    rate = 3e3 * cpg.background_map(instrument, BINS)
    counts = cpg.simulate(instrument, BINS, diffuse=[(4e4, TEMPLATE, spectrum)], rate=rate).counts
    means = cpg.diffuse_map(instrument, BINS, TEMPLATE, accuracy=0.1, progress=False)
    means = rate + 4e4 * means * np.array([1 / 4, 1, 4])[:, None, None]
    assert 70 < ((counts - means) ** 2 / means).sum() < 155  # χ², on 108 degrees of freedom


def assert_same(found, response):
    assert isinstance(found, cpg.BandedResponse) and found.folding.is_like(response.folding)
    for name in ("band_eps", "mu", "band_means", "mask"):
        np.testing.assert_allclose(
            getattr(found, name), getattr(response, name), rtol=1e-7, atol=1e-15
        )


def test_a_saved_response_comes_back_whole_and_knows_its_instrument(small, tmp_path):
    cpg.save_response(path := tmp_path / "r.fits", small)
    assert fits.getval(path, "CPGRESP") == 2
    assert_same(cpg.load_response(path, vignetted(), TEMPLATE), small)
    for other in (mosaic(), vignetted(cpg.Bands([1, 2, 4, 8] * u.keV, 1.5)), cpg.Instrument()):
        with pytest.raises(ValueError, match="not built from this instrument"):
            cpg.load_response(path, other)
    cpg.save_response(path, plain := cpg.BandedResponse([[1, 2], [3, 0]], [[0.1, 0.2]]), True)
    np.testing.assert_array_equal(cpg.load_response(path).band_eps, plain.band_eps)


def test_a_response_of_format_2_opens(small):
    stored = cpg.load_response(Path(__file__).parents[1] / "data/response_v2.fits", vignetted())
    assert stored.folding.is_like(small.folding) and stored.mask.sum() == 6
    np.testing.assert_allclose(stored.band_means, small.band_means, rtol=0.02)
    np.testing.assert_allclose(stored.moment(2), small.moment(2), rtol=0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: built(vignetted(), method="nptf"), "takes neither"),
        (lambda: cpg.simulate(vignetted(), BINS, rate=1.0), "for each of the 3 bands"),
        (lambda: cpg.simulate(vignetted(), BINS, rate=np.ones((6, 6))), "for each of the 3 bands"),
        (lambda: cpg.simulate(cpg.Instrument(), BINS, diffuse=[(1, TEMPLATE, [1])]), "needs bands"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
