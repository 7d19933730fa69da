import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from astropy_healpix import HEALPix

import cpg_jax as cpg
from cpg_jax.sky.spaces import SPHERE


def tangent_bins():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [359.9, 70], [4, 2.5]
    wcs.wcs.cd = [[-0.08, 0.06], [0.06, 0.08]]
    return cpg.WCSBins(wcs, (4, 6))


def test_flat_bins_run_along_x_first_and_take_any_angle_unit():
    bins = cpg.FlatBins((2, 3), 30 * u.arcmin, center=(1 * u.deg, 0))
    assert bins.locate([0.3, 1.7, 0.3, 1.8], [-0.1, -0.1, 0.4, 0]).tolist() == [0, 2, 3, -1]
    assert bins.padded(0.6).shape == (6, 7)
    with pytest.raises(ValueError, match="bin_size is in s"):
        cpg.FlatBins(2, 1 * u.s)


def test_wcs_bins_agree_with_astropy_through_rebinning_and_padding():
    bins = tangent_bins()
    rows, columns = np.indices(bins.shape)
    lon, lat = bins.wcs.pixel_to_world_values(columns, rows)
    np.testing.assert_array_equal(bins.locate(lon, lat).ravel(), np.arange(24))
    np.testing.assert_array_equal(bins.rebinned(2).locate(lon, lat), rows // 2 * 3 + columns // 2)
    np.testing.assert_array_equal(bins.padded(0.1).locate(lon, lat), (rows + 1) * 8 + columns + 1)
    np.testing.assert_array_equal(bins.rebin(rows, 2), [[2, 2, 2], [10, 10, 10]])
    np.testing.assert_allclose(bins.areas, 0.01, rtol=2e-4)
    with pytest.raises(ValueError, match="larger than the shape"):
        bins.rebinned(5)


@pytest.mark.parametrize("order", ["ring", "nested"])
def test_healpix_masks_agree_with_angular_separations(order):
    bins = cpg.HealpixBins(8, order)
    lon, lat = HEALPix(8, order).healpix_to_lonlat(np.arange(768))
    distance = SkyCoord(lon, lat).separation(SkyCoord(350, 20, unit="deg")).deg
    np.testing.assert_array_equal(bins.mask_disc(40, (350, 20)), distance > 40)
    np.testing.assert_array_equal(bins.mask_ring(15, 40, (-10, 20)), abs(distance - 27.5) > 12.5)
    np.testing.assert_array_equal(bins.mask_band(12), abs(lat.deg) < 12)


def test_offsets_on_the_sphere_keep_distance_and_bearing():
    origin = SPHERE.embed(np.array(40.0), np.array(75.0))
    moved = SPHERE.displace(origin, np.array(12.0), np.array(16.0))
    expected = SkyCoord(40, 75, unit="deg").directional_offset_by(
        np.arctan2(12, 16) * u.rad, 20 * u.deg
    )
    np.testing.assert_allclose(SPHERE.coordinates(moved), [expected.ra.deg, expected.dec.deg])
    np.testing.assert_allclose(SPHERE.offsets(origin, moved), [12, 16])


def test_label_bins():
    bins = cpg.LabelBins([[7, 7, -1], [2, 7, 2]], cpg.FlatBins((2, 3), 1.0))
    assert bins.areas.tolist() == [2, 3]
    assert bins.histogram([-1, 1, 1, 0], [-0.5, -0.5, 0.5, 0.5]).tolist() == [1, 2]
    assert bins.rebin([[1, 2, np.nan], [4, 5, 6]]).tolist() == [10, 8]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([[1, -1], [1, 1]], r"disc.npy\[0, 1\] is -1"),
        ([[0, 0], [0, 0]], "disc.npy is zero everywhere"),
        ([[1, 1], [np.nan, 1]], r"disc.npy\[1, 0\] is nan"),
    ],
)
def test_a_bad_template_is_named(values, message):
    with pytest.raises(ValueError, match=message):
        cpg.Template(cpg.SkyMap(values, cpg.FlatBins(2, 1.0), "disc.npy"))


def test_nan_is_filled_under_the_mask_only():
    holed = cpg.SkyMap([[1, 2, np.nan]], cpg.FlatBins((1, 3), 1.0), "exposure.fits")
    assert holed.filled([[False, False, True]]).values.tolist() == [[1, 2, 2]]
    with pytest.raises(ValueError, match=r"exposure.fits is NaN or UNSEEN inside.*\[0, 2\]"):
        holed.filled([[True, False, False]])


def test_right_ascension_is_positive_and_a_telescope_points_at_the_middle():
    bins = tangent_bins()
    assert bins.centers[0].min() >= 0 and bins.centers[0].max() > 359
    assert cpg.HealpixBins(2).centers[0].min() < -150
    seen = cpg.background_map(cpg.nustar(1.0), bins)
    np.testing.assert_allclose(seen[1:3, 2:4], seen[1:3, 2:4].mean(), rtol=0.01)
    assert seen.sum() == pytest.approx(1, rel=0.01)


def test_a_map_per_solid_angle_is_a_density():
    bins = cpg.WCSBins(WCS({"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CDELT2": 20}), (4, 1))
    template = cpg.Template(cpg.SkyMap(np.ones((4, 1)) / u.sr / u.s, bins))
    np.testing.assert_allclose(template.mass, bins.areas.ravel() / bins.areas.sum())
