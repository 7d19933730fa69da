"""The commonest products of the missions' pipelines, each made here and read."""

import astropy.units as u
import mocks
import numpy as np
import pytest
from astropy.io import fits

import cpg_jax as cpg

ONE_SIGMA = 1 - np.exp(-0.5)
pytestmark = pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")


def best(folder, text):
    return cpg.fit(mocks.model_of(folder, text + mocks.SKY), "map", progress=False).best


def test_some_planes_of_a_cube(tmp_path):
    cube = np.random.default_rng(1).poisson(2, (8, 6, 6))
    fits.writeto(tmp_path / "c.fits", cube, mocks.header((6, 6), 0.1, (0, 0)))
    found = cpg.read_map(tmp_path / "c.fits", band=[3, 4, 5])
    np.testing.assert_array_equal(found.values, cube[3:6].sum(axis=0))


def test_an_exposure_of_the_whole_sky_beside_a_small_image(tmp_path):
    cards = mocks.header((6, 6), 0.2, (184.5, -5.8))
    fits.writeto(tmp_path / "c.fits", np.full((6, 6), 5), cards)
    fits.writeto(
        tmp_path / "e.fits", np.full((90, 180), 1e11), mocks.header((90, 180), 2.0, (0, 0))
    )
    found = best(tmp_path, '[data]\ncounts = "c.fits"\n[instrument]\nexposure = "e.fits"')
    assert found["sky.total_flux"] == pytest.approx(180 / 1e11, rel=0.01)


def test_an_image_that_the_factor_does_not_divide(tmp_path):
    cards = mocks.header((31, 34), 1e-3, (150, 2.6), mocks.TANGENT)
    fits.writeto(tmp_path / "c.fits", np.ones((31, 34), "i2"), cards)
    found = best(tmp_path, '[data]\ncounts = "c.fits"\nrebin = 5\n[instrument]\nexposure = 1.0')
    assert found["sky.total_flux"] == pytest.approx(30 * 30, rel=0.01)


def test_events_on_a_grid_far_from_the_equator(tmp_path):
    rng, (low, high) = np.random.default_rng(1), np.sin(np.radians([-62, -58]))
    ra, dec = rng.uniform(226, 234, 20000), np.degrees(np.arcsin(rng.uniform(low, high, 20000)))
    mocks.save(tmp_path / "e.fits", mocks.table("EVENTS", {"RA": ra, "DEC": dec}))
    text = """
        [data]
        events = "e.fits"
        bins = { shape = 4, bin_size = 0.5, center = [230, -60], frame = "equatorial" }
    """
    data = mocks.config(tmp_path, text + mocks.SKY).data
    per_square_degree = 20000 / (8 * np.degrees(high - low))
    assert data.counts.sum() / data.bins.areas.sum() == pytest.approx(per_square_degree, rel=0.05)


def test_the_table_of_gtpsf(tmp_path):
    path = mocks.gtpsf(tmp_path / "p.fits", np.geomspace(1e3, 1e5, 4), [0.2] * 4, [3e11] * 4)
    assert cpg.read_psf(path).containment(ONE_SIGMA) == pytest.approx(0.2, rel=0.01)


def test_a_gadf_table_of_the_psf(tmp_path):
    edges = np.linspace(0, 0.6, 61)
    axes = [
        ("ENERG", "TeV", [0.1, 1, 10, 100]),
        ("THETA", "deg", [0.0, 1, 2]),
        ("RAD", "deg", edges),
    ]
    columns = {
        f"{name}_{end}": ([part], unit)
        for name, unit, values in axes
        for end, part in (("LO", values[:-1]), ("HI", values[1:]))
    }
    density = mocks.gaussian(edges[1:] - 0.005, 0.1)[None, :, None, None] * np.ones((2, 3))
    path = mocks.save(
        tmp_path / "p.fits", mocks.table("PSF", columns | {"RPSF": (density, "sr-1")})
    )
    assert cpg.read_psf(path).containment(ONE_SIGMA) == pytest.approx(0.1, rel=0.01)


def test_a_chandra_psf_whose_reference_pixel_is_the_observations(tmp_path):
    y, x = np.indices((61, 41))
    cards = mocks.header((61, 41), 0.492 / 3600, (150, 2.6), mocks.TANGENT, TELESCOP="CHANDRA")
    cards.update(CRPIX1=1000.2, CRPIX2=-240.6)
    fits.writeto(tmp_path / "p.fits", np.exp(-((x - 19) ** 2 + (y - 30) ** 2) / 32), cards)
    radius = cpg.read_psf(tmp_path / "p.fits").containment(ONE_SIGMA)
    assert radius * 3600 == pytest.approx(4 * 0.492, rel=0.02)


def test_events_with_only_pi(tmp_path):
    pi = np.random.default_rng(1).integers(200, 12000, 500)
    columns = {"RA": np.full(500, 150.0), "DEC": np.full(500, 2.0), "PI": (pi, "eV")}
    path = mocks.save(tmp_path / "e.fits", mocks.table("EVENTS", columns, TELESCOP="XMM"))
    found = cpg.read_events(path, cpg.HealpixBins(8), (0.5 * u.keV, 2 * u.keV))
    assert found.sum() == np.sum((pi >= 500) & (pi < 2000))


def test_icecubes_events_in_text(tmp_path):
    rows = np.random.default_rng(1).uniform([55e3, 2, 0, 0, -90], [56e3, 6, 3, 360, 90], (300, 5))
    header = "MJD[days] log10(E/GeV) AngErr[deg] RA[deg] Dec[deg]"
    np.savetxt(tmp_path / "e.csv", rows := rows.round(3), "%14.3f", header=header)
    bins = cpg.HealpixBins(4, frame="equatorial")
    found = cpg.read_events(tmp_path / "e.csv", bins)
    np.testing.assert_array_equal(found, bins.histogram(rows[:, 3], rows[:, 4]))


@pytest.mark.parametrize("unit", ["Primary Array", "UNKNOWN"])
def test_an_exposure_whose_unit_is_only_words(tmp_path, unit):
    cards = mocks.header((20, 20), 1e-3, (150, 2), mocks.TANGENT, BUNIT=unit)
    fits.writeto(tmp_path / "e.fits", np.full((20, 20), 2.8e4), cards)
    exposure = cpg.read_exposure(tmp_path / "e.fits")
    instrument, bins = cpg.Instrument(cpg.DeltaPSF(), exposure, 100.0), exposure.bins
    counts = cpg.diffuse_map(instrument, bins, cpg.Template(1.0, bins), progress=False)
    assert counts.sum() == pytest.approx(2.8e6)


def test_the_gaps_in_a_map_of_area_act_where_photons_land(tmp_path):
    area, cards = np.full((20, 20), 400.0), mocks.header((20, 20), 1e-3, (150, 2), mocks.TANGENT)
    area[:, 10], cards["BUNIT"] = 0, "cm**2"
    fits.writeto(tmp_path / "a.fits", area, cards)
    found = cpg.read_map(tmp_path / "a.fits")
    instrument, bins = cpg.Instrument(cpg.GaussianPSF(1e-3), 50 * u.ks, found), found.bins
    counts = cpg.diffuse_map(
        instrument, bins, cpg.Template(1.0, bins), accuracy=0.2, progress=False
    )
    assert instrument.flux_unit == "photons / cm² / s"
    np.testing.assert_allclose(counts[5:15, 9:12].mean(axis=0), [5e4, 0, 5e4], rtol=0.02)


@pytest.mark.parametrize("nside", [2, 16, 64])
@pytest.mark.parametrize("projection", ["AIT", "MOL"])
def test_an_image_of_the_whole_sky_covers_every_healpix_bin(tmp_path, projection, nside):
    cards = mocks.header((100, 200), 1.8, (0, 0), (f"GLON-{projection}", f"GLAT-{projection}"))
    fits.writeto(tmp_path / "e.fits", np.full((100, 200), 3e11), cards)
    found = cpg.read_exposure(tmp_path / "e.fits", cpg.HealpixBins(nside))
    np.testing.assert_allclose(found.values, 3e11)


@pytest.mark.parametrize(
    "bins", [cpg.WCSBins.about((0, 0), 20, 0.5, "galactic"), cpg.HealpixBins(32)]
)
def test_a_template_is_zero_beyond_its_edges_only_if_it_fades_there(bins):
    blob = np.exp(-np.sum((np.indices((40, 40)) - 19.5) ** 2, axis=0) / 32)
    own = cpg.WCSBins.about((0, 0), 40, 0.1, "galactic")
    found = cpg.regrid(cpg.SkyMap(blob / blob.sum(), own), bins, "sum")
    assert found.values.sum() == pytest.approx(1, rel=0.01)
    for values, conserve in ((blob + 1e-3, "sum"), (blob, "mean")):
        with pytest.raises(ValueError, match="does not cover"):
            cpg.regrid(cpg.SkyMap(values, own), bins, conserve)
