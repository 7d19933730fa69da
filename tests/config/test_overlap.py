"""The bins that a config fits, when its pixels are finer than its PSF."""

import mocks
import numpy as np
import pytest
from astropy.io import fits

import cpg_jax as cpg
from cpg_jax.cli import main
from cpg_jax.config.binning import suited_width

PIXEL, SIDE = 0.01, 48
CONFIG = """format = 1
[data]
counts = "counts.fits"
{data}
[instrument]
exposure = 100.0
psf = {{ kind = "gaussian", sigma = {sigma} }}
{instrument}
[components.ps]
kind = "population"
template = "uniform"
{more}
"""


@pytest.fixture
def folder(tmp_path):
    bins = cpg.FlatBins(SIDE, PIXEL)
    sources = [(cpg.SingleFlux(30, 30.0), cpg.Template(1.0, bins, margin=0.03))]
    counts = cpg.simulate(cpg.Instrument(cpg.GaussianPSF(0.012)), bins, sources, rate=0.3).counts
    fits.writeto(tmp_path / "counts.fits", counts, mocks.header(bins.shape, PIXEL, (30, 0)))
    return tmp_path


def text(data="", sigma=0.012, instrument="", more=""):
    return CONFIG.format(data=data, sigma=sigma, instrument=instrument, more=more)


@pytest.mark.parametrize(
    ("data", "sigma", "binning"),
    [
        ("", 0.012, (2, 2)),
        ("", 0.003, (1, 1)),
        ("rebin = 6", 0.012, (3, 2)),
        ("rebin = 3", 0.012, (1, 3)),
        ("rebin = 1", 0.012, (1, 1)),
        ("overlap = false", 0.012, (1, 1)),
        ("rebin = 4\noverlap = false", 0.012, (4, 1)),
    ],
)
def test_the_width_follows_the_psf_unless_it_is_given(folder, data, sigma, binning):
    read = mocks.config(folder, text(data, sigma)).data
    assert read.binning == binning and read.counts.shape == (SIDE // binning[0],) * 2
    assert read.counts.sum() == fits.getdata(folder / "counts.fits").sum()


def test_healpix_pixels_finer_than_the_psf_overlap_too(tmp_path):
    np.save(tmp_path / "counts.npy", counts := np.random.default_rng(0).poisson(1, 12 * 32**2))
    bins = 'bins = { nside = 32, frame = "galactic" }'
    read = mocks.config(tmp_path, text(bins, 2.2).replace(".fits", ".npy")).data
    assert read.binning == (2, 2) and read.bins.nside == 16 and read.counts.sum() == counts.sum()


def test_a_fitted_psf_has_windows_of_two_widths(folder):
    config = mocks.config(folder, text(instrument="psf_scale = { uniform = [0.95, 1.05] }"))
    assert config.data.binning == (2, "mixed")
    assert "single bins and blocks of 2 × 2" in config.model(print, False).overview()


@pytest.mark.slow
def test_every_stage_of_a_fit_takes_overlapping_bins(folder):
    more = "significance = 20\n[report]\nsource_flux = 0.1\nflux_limits = [0.1, inf]\n"
    (folder / "c.toml").write_text(text(more=more + "[fit]\nchecks = true"), encoding="utf-8")
    assert main(["fit", str(folder / "c.toml"), "--out", str(folder / "out"), "--quiet"]) == 0
    summary = mocks.summary_in(folder / "out")
    number = summary["parameters"]["ps.n_sources_between"]
    assert abs(number["median"] - 30) < 3 * (number["q84"] - number["q16"]) / 2
    assert summary["significance"]["ps"]["p_value"] < 0.05 and summary["overview"][0]["window"] == 2
    assert (folder / "out/source_maps.fits").exists()


@pytest.mark.parametrize(("side", "width"), [(512, 16), (504, 12), (509, 8)])
def test_a_width_near_the_psfs_is_preferred_if_it_trims_less(side, width):
    assert suited_width(4.0, cpg.FlatBins(side, 1.0)) == width
