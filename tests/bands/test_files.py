"""Counts in bands, from cubes, lists of images and events."""

import astropy.units as u
import mocks
import numpy as np
import pytest
from astropy.io import fits

import cpg_jax as cpg

BANDS = cpg.Bands([1, 2, 4, 8] * u.GeV, 2.0)
CARDS = mocks.header((2, 3), 0.5, (10, 20))
PLANES = np.arange(36.0).reshape(6, 2, 3)


def values(maps):
    return np.array([one.values for one in maps])


@pytest.mark.parametrize(
    "bins",
    [
        cpg.FlatBins((2, 6), 0.5),
        cpg.WCSBins.about((10, 20), (2, 6), 0.5, "galactic"),
        cpg.HealpixBins(1),
    ],
)
def test_a_written_cube_comes_back_on_its_bins(bins, tmp_path):
    cube = PLANES.reshape(3, *bins.shape)
    cpg.write_cube(path := tmp_path / "c.fits", cube, bins, BANDS)
    found = cpg.read_cube(path, BANDS)
    np.testing.assert_array_equal(values(found), cube)
    np.testing.assert_allclose(found[2].bins.centers, bins.centers, atol=1e-9)
    np.testing.assert_array_equal(cpg.read_map(path, band=BANDS[1]).values, cube[1])
    with pytest.raises(FileExistsError):
        cpg.write_cube(path, cube, bins, BANDS)


def test_planes_are_added_within_each_band_and_never_split(tmp_path):
    path = mocks.counts_cube(tmp_path / "c.fits", PLANES, CARDS, [0.5, 1, 1.5, 2, 4, 6, 8])
    expected = [PLANES[1] + PLANES[2], PLANES[3], PLANES[4] + PLANES[5]]
    np.testing.assert_array_equal(values(cpg.read_cube(path, BANDS)), expected)
    with pytest.raises(ValueError, match="The edges are"):
        cpg.read_cube(path, cpg.Bands([1, 3, 8] * u.GeV, 2.0))


def test_a_cube_with_no_energies_needs_a_plane_for_each_band(tmp_path):
    path = mocks.save(tmp_path / "c.fits", fits.PrimaryHDU(PLANES[:3], CARDS))
    np.testing.assert_array_equal(values(cpg.read_cube(path, BANDS)), PLANES[:3])
    with pytest.raises(ValueError, match="3 plane.s. and no energies, and there are 2 bands"):
        cpg.read_cube(path, cpg.Bands([1, 2, 4] * u.GeV, 2.0))


def test_a_list_of_images_must_be_distinct_and_in_order(tmp_path):
    paths = [
        mocks.counts_cube(tmp_path / f"{e}.fits", PLANES[e : e + 1], CARDS, [2**e, 2 ** (e + 1)])
        for e in range(3)
    ]
    np.testing.assert_array_equal(values(cpg.read_cube(paths, BANDS)), PLANES[:3])
    for given, message in [
        (paths[::-1], "4 GeV"),
        (paths[:2], "3 bands and 2 images"),
        ([paths[0]] * 3, "twice|more than once"),
    ]:
        with pytest.raises(ValueError, match=message):
            cpg.read_cube(given, BANDS)


def test_a_model_refuses_maps_of_other_bands(tmp_path):
    cpg.write_cube(path := tmp_path / "c.fits", PLANES[:3], cpg.FlatBins((2, 3), 1.0), BANDS)
    maps = cpg.read_cube(path, BANDS)
    with pytest.raises(ValueError, match="where the model's band is"):
        cpg.Model(maps, [cpg.Poisson("b", maps[::-1], cpg.uniform(0, 2))], bands=BANDS)


def test_each_event_is_counted_in_one_band(tmp_path):
    energy = np.array([500, 1000, 1999, 2000, 3000, 4000, 7999, 8000], "f4")
    columns = {"L": np.full(8, 10.1), "B": np.full(8, 20.1), "ENERGY": (energy, "MeV")}
    path = mocks.save(tmp_path / "e.fits", mocks.table("EVENTS", columns))
    bins = cpg.WCSBins.about((10, 20), 2, 0.5, "galactic")
    cube = cpg.read_events(path, bins, BANDS)
    np.testing.assert_array_equal(cube.sum(axis=(1, 2)), [2, 2, 2])
    np.testing.assert_array_equal(cube, [cpg.read_events(path, bins, band) for band in BANDS])
