import headers
import mocks
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS

import cpg_jax as cpg
from cpg_jax.sky.frames import convert


def field(bins):
    """Smooth on the sphere, and with no symmetry that a wrong frame would keep."""
    x, y, z = cpg.HealpixBins(1).space.embed(*convert(*bins.centers, bins.frame, "galactic"))
    return 3 + x + 0.5 * y * z + z


def image(center, shape, size, frame):
    return cpg.WCSBins.about(center, shape, size, frame)


PATCH = image((266.4, -29.0), (9, 12), 2.0, "equatorial")  # about the Galactic Centre
WIDER = [
    cpg.HealpixBins(16, "nested", "galactic"),
    cpg.HealpixBins(64, "ring", "ecliptic"),
    image((0, 0), 45, 0.9, "galactic"),
    image((0, 0), 11, 3.6, "galactic"),
    image((265.6, -28.9), 40, 0.8, "fk4"),
]


@pytest.mark.parametrize("old", WIDER, ids=str)
def test_a_mean_is_the_fields_and_a_uniform_amount_stays_uniform(old):
    found = cpg.regrid(cpg.SkyMap(field(old), old), PATCH, "mean")
    np.testing.assert_allclose(found.values, field(PATCH), rtol=2e-3)
    amounts = cpg.SkyMap(old.areas / units.one, old)
    np.testing.assert_allclose(cpg.regrid(amounts, PATCH, "sum").values, PATCH.areas, rtol=1e-6)


@pytest.mark.parametrize("old", WIDER, ids=str)
@pytest.mark.parametrize("new", [PATCH, cpg.HealpixBins(32, frame="equatorial")], ids=str)
def test_one_bright_pixel_keeps_its_sum_and_its_place(old, new):
    values = np.zeros(old.shape)
    place = convert(np.array(1.1), np.array(0.7), "galactic", old.frame)
    values.flat[(pixel := old.locate(*place))] = 5.0
    far = new.mask_disc(8, convert(np.array(0.0), np.array(0.0), "galactic", new.frame))
    found = cpg.regrid(cpg.SkyMap(values, old), new, "sum", far).values
    assert found.sum() == pytest.approx(5, rel=2e-3)
    middle = new.space.embed(*convert(*(a.flat[pixel] for a in old.centers), old.frame, new.frame))
    assert np.degrees(np.linalg.norm(new.center_points @ found.ravel() / 5 - middle)) < 1.0


@pytest.mark.parametrize("seed", range(9))
def test_images_in_any_projection_keep_their_sum(seed):
    drawn = headers.draw(seed, centred=True)
    old = cpg.WCSBins(drawn.wcs, drawn.shape)
    values = np.pad(np.random.default_rng(seed).random((2, 2)), [(5, 5), (8, 8)])
    new = image(drawn.sky(8.5, 5.5), 15, 0.45 * drawn.size, "galactic")
    found = cpg.regrid(
        cpg.SkyMap(values, old), new, "sum", new.mask_disc(2.2 * drawn.size, new.middle)
    )
    assert found.values.sum() == pytest.approx(values.sum(), rel=1e-4)


@pytest.mark.parametrize("size", [0.05, 0.5])
def test_pixels_whose_edges_coincide_lose_nothing(size):
    values = np.random.default_rng(0).random((60, 60))
    old, new = (
        cpg.WCSBins(WCS(mocks.header((n, n), step, (0, 0))), n)
        for n, step in [(60, size), (20, 2 * size)]
    )
    expected = values[10:50, 10:50].reshape(20, 2, 20, 2).sum(axis=(1, 3))
    np.testing.assert_allclose(cpg.regrid(cpg.SkyMap(values, old), new, "sum"), expected, rtol=1e-4)


def test_healpix_is_degraded_by_whole_pixels_and_a_density_keeps_its_mean():
    fine, coarse = cpg.HealpixBins(8, "nested"), cpg.HealpixBins(2, "nested")
    values = np.random.default_rng(0).random(fine.n_bins)
    groups = values.reshape(-1, 16)
    np.testing.assert_allclose(cpg.regrid(cpg.SkyMap(values, fine), coarse, "sum"), groups.sum(1))
    density = cpg.SkyMap(values / units.sr, fine)
    np.testing.assert_allclose(cpg.regrid(density, coarse, "sum"), groups.mean(1))
    with pytest.raises(ValueError, match='conserve="sum"'):
        cpg.regrid(cpg.SkyMap(values, fine), coarse)


@pytest.mark.parametrize(
    "old", [image((0, 0), 6, 2.5, "galactic"), image((0, 0), 30, 0.5, "galactic")]
)
@pytest.mark.parametrize("new", [PATCH, cpg.HealpixBins(32)], ids=str)
def test_a_map_must_cover_what_is_not_masked(old, new):
    small = cpg.SkyMap(np.full(old.shape, 2.0), old, "small.fits")
    with pytest.raises(ValueError, match="small.fits does not cover the region"):
        cpg.regrid(small, new, "mean")
    mask = new.mask_disc(5, convert(np.array(0.0), np.array(0.0), "galactic", new.frame))
    np.testing.assert_allclose(cpg.regrid(small, new, "mean", mask).values, 2)
    with pytest.raises(ValueError, match="flat frame"):
        cpg.regrid(cpg.SkyMap(np.ones((4, 4)), cpg.FlatBins(4, 9)), new, "mean")


def test_a_gap_in_an_exposure_is_not_smeared():
    old, new = image((10, 10), 8, 0.02, "equatorial"), image((10, 10), 16, 0.01, "equatorial")
    values = np.ones((8, 8))
    values[:, 3] = 0
    found = cpg.regrid(cpg.SkyMap(values, old), new, "mean").values
    np.testing.assert_allclose(found, np.kron(values, np.ones((2, 2))), atol=1e-5)


def test_a_config_brings_each_map_to_the_counts_but_never_the_counts(tmp_path):
    cards = mocks.header((6, 6), 0.2, (184.5, -5.8))
    fits.writeto(tmp_path / "counts.fits", np.full((6, 6), 5, "i4"), cards)
    fits.writeto(
        tmp_path / "exposure.fits", np.full((90, 180), 1e11), mocks.header((90, 180), 2, (0, 0))
    )
    tangent = mocks.header((30, 30), 0.1, (83.6, 22.0), mocks.TANGENT)
    fits.writeto(tmp_path / "model.fits", np.full((30, 30), 0.5), tangent)
    good = np.ones((30, 30), "i2")
    good[15, 15] = 0
    fits.writeto(tmp_path / "mask.fits", good, tangent)
    text = """
        [data]
        counts = "counts.fits"
        mask = { file = "mask.fits", good = 1 }
        [instrument]
        exposure = "exposure.fits"
        [components.model]
        kind = "poisson"
        template = "model.fits"
        norm = 1
    """
    read = mocks.config(tmp_path, text + mocks.SKY)
    built, hole = read.templates(lambda _: None, False), cpg.read_map(tmp_path / "mask.fits").bins
    np.testing.assert_allclose(built["model"][0], 2, rtol=1e-3)
    used = ~read.data.mask.ravel()
    np.testing.assert_allclose(built["sky"][0].moment(1)[used], 1e11 / 36, rtol=1e-3)
    place = convert(*(a[15, 15] for a in hole.centers), "equatorial", "galactic")
    assert not used[read.data.bins.locate(*place)] and (~used).sum() <= 4
    with pytest.raises(ValueError, match="counts.fits.*does not lie on the same bins"):
        mocks.config(tmp_path, text.replace("mask =", 'bins = { like = "model.fits" }\nmask ='))


@pytest.mark.parametrize(
    "bins", [cpg.FlatBins((31, 34), 0.1, (1, 2)), image((150, 60), (31, 34), 0.1, "equatorial")]
)
def test_a_ragged_edge_is_trimmed_and_the_rest_stays_in_place(bins):
    values = np.random.default_rng(0).poisson(3, bins.shape)
    with pytest.warns(cpg.ModelWarning, match=r"last 1 row\(s\) and 4 column\(s\) are trimmed"):
        coarse, summed = bins.rebinned(5), bins.rebin(values, 5)
    x, y = (np.repeat(a.ravel(), values.ravel()) for a in bins.centers)
    np.testing.assert_array_equal(coarse.histogram(x, y), summed)
    assert summed.sum() == values[:30, :30].sum()


@pytest.mark.filterwarnings("ignore:The factor")
@pytest.mark.slow
def test_a_trimmed_image_gives_the_intensity_and_keeps_its_pointing(tmp_path):
    fits.writeto(
        tmp_path / "c.fits",
        np.ones((31, 34), "i2"),
        mocks.header((31, 34), 1e-3, (150, 2.6), mocks.TANGENT),
    )
    text = '[data]\ncounts = "c.fits"\nrebin = 5\n[instrument]\nexposure = 1.0\nfield_of_view = 1'
    model = mocks.model_of(tmp_path, text + mocks.SKY)
    assert "trimmed" in model.warnings[0]
    best = cpg.fit(model, "map", progress=False).best
    assert best["sky.intensity"] * np.radians(1e-3) ** 2 == pytest.approx(1, rel=2e-3)
    assert model.posterior.datasets[0].instruments[0].pointings[0].center == pytest.approx(
        (150, 2.6)
    )


def test_exposures_of_a_mosaic_are_added_where_each_has_a_value(tmp_path):
    bins = image((0, 0), (4, 12), 0.5, "galactic")
    for name, longitude in (("a", 1.0), ("b", -1.0)):
        fits.writeto(
            tmp_path / f"{name}.fits",
            np.full((8, 8), 10.0),
            mocks.header((8, 8), 0.5, (longitude, 0)),
        )
    found = cpg.read_exposure([tmp_path / "a.fits", tmp_path / "b.fits"], bins)
    np.testing.assert_allclose(found.values[0], np.repeat([10, 20, 10], 4), rtol=1e-3)
    with pytest.raises(ValueError, match="does not cover"):
        cpg.read_exposure([tmp_path / "a.fits"], bins)


def test_maps_that_meet_inside_a_pixel_cover_it_together(tmp_path):
    for name, longitude in (("a", 1.0), ("b", -1.0)):
        fits.writeto(
            tmp_path / f"{name}.fits",
            np.full((20, 20), 10.0),
            mocks.header((20, 20), 0.1, (longitude, 0)),
        )
    found = cpg.read_exposure(
        [tmp_path / "a.fits", tmp_path / "b.fits"], image((0, 0), 3, 0.5, "galactic")
    )
    np.testing.assert_allclose(found.values, 10, rtol=2e-3)


@pytest.mark.parametrize("n_planes", [1, 2])
def test_the_zeros_about_an_all_sky_image_stay_out_of_its_rim(tmp_path, n_planes):
    cards = mocks.header((90, 180), 2.0, (0, 0), ("GLON-AIT", "GLAT-AIT"))
    on_sky = np.isfinite(cpg.WCSBins(WCS(cards), (90, 180)).centers[0])
    path = mocks.cube_at(
        tmp_path / "e.fits", 1e11 * np.array([on_sky] * n_planes), cards, [1e3, 1e4][:n_planes]
    )
    found = cpg.read_exposure(path, image((180, 30), 12, 0.5, "galactic"))
    np.testing.assert_allclose(found.values, 1e11)
