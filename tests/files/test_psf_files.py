"""PSFs that are a series of images, or a map of radii."""

import pickle

import mocks
import numpy as np
import pytest
from astropy.io import fits

import cpg_jax as cpg

RNG = np.random.default_rng(0)


def image(kind, sigma, **keywords):
    y, x = np.mgrid[-70:71, -70:71]
    cards = fits.Header({"CDELT1": 1.0, "CUNIT1": "arcsec", **keywords})
    return kind(7 * np.exp(-(x * x + y * y) / (2 * sigma**2)), cards)


def series(path, **keywords):
    cases = [(1000, 0, 6.0), (1000, 20, 12.0), (4000, 0, 9.0), (4000, 20, 15.0)]
    hdus = [
        image(
            fits.ImageHDU if i else fits.PrimaryHDU,
            sigma,
            CBD10001=f"ENERG({energy})eV",
            CBD20001=f"THETA({angle})arcmin",
            **keywords,
        )
        for i, (energy, angle, sigma) in enumerate(cases)
    ]
    return mocks.save(path, *hdus)


def variance(psf, x, y=0.0):
    """In square arcseconds along one axis, from the rule and from draws."""
    dx, dy, weights = psf.quadrature(np.array([x]), np.array([y]), np.array([0.5]), 4000)
    drawn = psf.draw(RNG, np.full(100_000, x), np.full(100_000, y))
    return np.array([np.sum(weights * (dx**2 + dy**2)) / 2, np.var(drawn)]) * 3600**2


def test_a_series_is_averaged_over_the_band_at_each_angle(tmp_path):
    band = cpg.Band("1 keV", "4 keV", 1.0)  # which is even in ln E
    psf = pickle.loads(pickle.dumps(cpg.read_psf(series(tmp_path / "p.fits"), band=band)))
    np.testing.assert_allclose(variance(psf, 0.0), (36 + 81) / 2, rtol=0.02)
    np.testing.assert_allclose(variance(psf, 0.3), (144 + 225) / 2, rtol=0.02)
    hard = cpg.Instrument(psf).for_band(cpg.Band("4 keV", "5 keV", 2.0)).psf
    np.testing.assert_allclose(variance(hard, 0.0), 81, rtol=0.02)
    np.testing.assert_allclose(
        variance(cpg.read_psf(tmp_path / "p.fits", hdu=1), 0), 144, rtol=0.02
    )
    with pytest.raises(ValueError, match="changes with energy"):
        cpg.read_psf(tmp_path / "p.fits")


def test_a_scanning_telescope_is_not_taken_to_point_at_the_middle(tmp_path):
    path = series(tmp_path / "p.fits", TELESCOP="eROSITA")
    psf = cpg.read_psf(path, band=cpg.Band("1 keV", "4 keV", 2.0))
    with pytest.raises(ValueError, match="usually scans"):
        cpg.Instrument(psf)
    assert cpg.Instrument(psf, pointings=[cpg.Pointing()]).psf is psf


def test_the_first_of_several_unlabelled_images_is_not_taken(tmp_path):
    path = mocks.save(tmp_path / "p.fits", image(fits.PrimaryHDU, 3), image(fits.ImageHDU, 9))
    with pytest.raises(ValueError, match="choose with hdu"):
        cpg.read_psf(path)


def size_map(path, scale=1.0, **keywords):
    """From 2″ in the middle to 6″ at the edge, and zero in one corner."""
    radii = 2 + 4 * np.hypot(*(np.indices((41, 41)) - 20)) / 20
    radii[:3, :3] = 0
    cards = mocks.header((41, 41), 10 / 3600, (53, 0), mocks.TANGENT, **keywords)
    return mocks.save(path, fits.PrimaryHDU(radii * scale, cards))


@pytest.mark.parametrize(
    ("keywords", "scale", "options"),
    [
        ({"BUNIT": "arcsec", "ECF": 0.9}, 1, {}),
        ({"BUNIT": "logical", "ECF": 0.9}, 0.1, {"gamma": 3.0}),
        ({"BUNIT": "physical", "ECF": 0.9, "LTM1_1": 0.05, "LTM2_2": 0.05}, 2, {}),
        ({}, 1 / 60, {"fraction": 0.9, "unit": "arcmin"}),
    ],
)
def test_a_map_of_radii_gives_each_source_its_own(tmp_path, keywords, scale, options):
    psf = cpg.read_psf(size_map(tmp_path / "p.fits", scale, **keywords), **options)
    for dec, radius in ((0, 2), (200 / 3600, 6)):
        drawn = np.hypot(*psf.draw(RNG, np.full(50_000, 53.0), np.full(50_000, dec)))
        assert np.mean(drawn < radius / 3600) == pytest.approx(0.9, abs=0.006)
    assert np.hypot(*psf.draw(RNG, np.full(999, 53.055), np.full(999, -0.055))).mean() > 3 / 3600


@pytest.mark.parametrize("keywords", [{"BUNIT": "arcsec"}, {}])
def test_a_map_of_radii_is_never_an_image_of_a_source(tmp_path, keywords):
    with pytest.raises(ValueError, match="give fraction"):
        cpg.read_psf(size_map(tmp_path / "p.fits", **keywords))


def test_a_config_folds_a_source_through_its_own_part_of_the_map(tmp_path):
    size_map(tmp_path / "p.fits", BUNIT="arcsec")
    text = """
        [data]
        bins = { shape = 41, bin_size = "10 arcsec", center = [53, 0], frame = "equatorial" }
        [instrument]
        psf = { file = "p.fits", fraction = 0.393 }
    """
    config = mocks.config(tmp_path, text + mocks.SKY, counts_needed=False)
    for row, sigma in ((20, 2), (35, 5)):
        place = [a[row, 20] for a in config.data.bins.centers]
        point = cpg.Template(1.0, cpg.WCSBins.about(place, 1, 1e-6, "equatorial"))
        counts = cpg.diffuse_map(
            config.sky.instrument, config.data.bins, point, accuracy=0.1, progress=False
        )
        held = np.mean(abs(RNG.normal(0, sigma, 10**6)) < 5) ** 2
        assert counts[row, 20] == pytest.approx(held, abs=0.01)


@pytest.mark.parametrize("name", ["VIGNET", "VIGNETTING"])
def test_vignetting_has_either_name(tmp_path, name):
    edges = np.linspace(1, 12, 12)[None]
    row = {"ENERG_LO": edges[:, :-1], "ENERG_HI": edges[:, 1:], "THETA": [[0.0, 4, 8]]}
    row[name] = np.outer([1, 0.8, 0.5], np.ones(11))[None]
    path = mocks.save(tmp_path / "v.fits", mocks.table("V", row))
    assert cpg.read_vignetting(path, (2, 8))(np.array(4 / 60)) == pytest.approx(0.8)


def test_images_for_ranges_of_energy_hold_throughout_them(tmp_path):
    soft = image(fits.ImageHDU, 4.0, EXTNAME="PSF_0p5-2keV")
    path = mocks.save(tmp_path / "p.fits", soft, image(fits.ImageHDU, 12.0, EXTNAME="PSF_2-8keV"))
    for low, high, expected in ((0.5, 2, 16), (2, 8, 144), (1, 4, 80)):
        psf = cpg.read_psf(path, band=cpg.Band(f"{low} keV", f"{high} keV", 1.0))
        np.testing.assert_allclose(variance(psf, 0.0), expected, rtol=0.03)


def test_an_image_of_a_source_may_state_an_enclosed_fraction(tmp_path):
    psf = cpg.read_psf(mocks.save(tmp_path / "p.fits", image(fits.PrimaryHDU, 6.0, ECF=0.95)))
    np.testing.assert_allclose(variance(psf, 0.0), 36, rtol=0.02)
