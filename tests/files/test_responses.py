from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import cpg_jax as cpg

SAMPLE = Path(__file__).parents[1] / "data/response_v1.fits"
WORLD = WCS(
    {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL2": 30, "CDELT1": -0.1, "CDELT2": 0.1}
)


@pytest.mark.parametrize(
    "bins",
    [
        cpg.FlatBins((2, 3), 0.1, (1, 2)),
        cpg.WCSBins(WORLD, (2, 3)),
        cpg.LabelBins(np.arange(12) // 2, cpg.HealpixBins(1, "nested")),
    ],
)
def test_a_response_keeps_its_geometry(tmp_path, bins):
    mask = np.arange(6) == 4
    built = cpg.build_response(
        cpg.Instrument(exposure=2.0), bins, cpg.Template(1.0, bins), mask, accuracy=0.01
    )
    cpg.save_response(tmp_path / "r.fits", built)
    loaded = cpg.load_response(tmp_path / "r.fits")
    np.testing.assert_array_equal(loaded.mu, built.mu)
    np.testing.assert_array_equal(loaded.mask.ravel(), mask)
    np.testing.assert_allclose(loaded.bins.centers, bins.centers, atol=1e-10)


def test_an_existing_file_is_kept_unless_asked(tmp_path):
    cpg.save_response(tmp_path / "r.fits", cpg.Response([1.0], [[0.5]]))
    other = cpg.Response.nptf([0.25], [1.0], [1.0])
    with pytest.raises(FileExistsError, match="overwrite=True"):
        cpg.save_response(tmp_path / "r.fits", other)
    assert cpg.load_response(tmp_path / "r.fits").mu == 0.5
    cpg.save_response(tmp_path / "r.fits", other, overwrite=True)
    assert cpg.load_response(tmp_path / "r.fits").mu == 0.25 and len(list(tmp_path.iterdir())) == 1


def test_format_version_1_opens():
    response = cpg.load_response(SAMPLE)
    assert response.bins.shape == (2, 2) and response.mask.tolist() == [[0, 0], [0, 1]]
    np.testing.assert_allclose(response.moment(1), [0.5, 0.5, 0.5, 0])


@pytest.mark.parametrize("lost", [2870, 2880, 2 * 2880, 9 * 2880 + 7])
def test_a_truncated_file_is_refused(tmp_path, lost):
    (tmp_path / "r.fits").write_bytes(SAMPLE.read_bytes()[:-lost])
    with pytest.raises(ValueError, match="r.fits.*truncated"):
        cpg.load_response(tmp_path / "r.fits")


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "r.fits").write_bytes(SAMPLE.read_bytes())
    fits.setval(tmp_path / "r.fits", "CPGRESP", value=4)
    with pytest.raises(ValueError, match="version 4.*upgrade"):
        cpg.load_response(tmp_path / "r.fits")
