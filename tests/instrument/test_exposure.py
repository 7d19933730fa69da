"""Exposure maps with chip gaps, and counts where there is no exposure."""

import numpy as np
import pytest
from astropy.wcs import WCS

import cpg_jax as cpg
from cpg_jax.cli import main
from cpg_jax.config.config import Config

quietly = pytest.mark.filterwarnings("error::cpg_jax.ModelWarning")
AXES = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-3, "CDELT2": 1e-3}
PIXELS, PSF = cpg.WCSBins(WCS(AXES), (12, 12)), cpg.GaussianPSF(1.5e-3)


def gapped(depth, bins=PIXELS):
    values = np.full((12, 12), 100.0)
    values[:, 4:6] = depth
    return cpg.SkyMap(values, bins, "exposure.fits")


def seen(instrument, bins=PIXELS):
    template = cpg.Template(1 / bins.areas.mean(), bins, normalize=False, margin=0.008)
    return cpg.diffuse_map(instrument, bins, template, accuracy=0.2, progress=False), template


@quietly
@pytest.mark.parametrize("depth", [0.0, 30.0])
@pytest.mark.parametrize("pointings", [None, [cpg.Pointing(roll=20, weight=0.5)] * 2])
def test_a_gap_at_landing_stays_sharp_in_responses_and_simulations(depth, pointings):
    exposure = gapped(depth)
    instrument = cpg.Instrument(PSF, exposure, pointings=pointings, exposure_at="Landing")
    mean, template = seen(instrument)
    np.testing.assert_allclose(mean, exposure.values, rtol=0.02)
    counts = cpg.simulate(instrument, PIXELS, diffuse=[(10.0, template)]).counts.sum(axis=0)
    expected = 10 * exposure.values.sum(axis=0)
    assert np.all(abs(counts - expected) <= 4.5 * np.sqrt(expected))
    np.testing.assert_array_equal(instrument.dead_pixels(PIXELS), exposure.values == 0)


@quietly
def test_by_default_a_sharp_map_is_never_blurred_in_silence():
    with pytest.warns(cpg.ModelWarning, match="zero in 24 pixels.*where photons land"):
        assert cpg.Instrument(PSF, gapped(1e-3)).exposure_at == "landing"
    for exposure in (gapped(30.0), gapped(0.0, cpg.FlatBins(12, 1e-3))):
        with pytest.raises(ValueError, match="sharper than the PSF.*exposure_at"):
            cpg.Instrument(PSF, exposure)
    smooth = cpg.SkyMap(100 + np.indices((12, 12))[0], PIXELS)
    assert cpg.Instrument(PSF, smooth).exposure_at == "source"
    assert seen(cpg.Instrument(PSF, gapped(0.0), exposure_at="source"))[0][6, 4] > 40


@quietly
def test_a_model_leaves_out_dead_bins_and_other_counts_without_exposure():
    def model(instrument, bins):
        response = cpg.build_response(instrument, bins, cpg.Template(1.0, bins), accuracy=0.02)
        parts = [cpg.Poisson("sky", response, 1.0), cpg.Poisson("detector", 1.0, 1.0)]
        return cpg.Model(np.full((12, 12), 2), parts)

    with pytest.warns(cpg.ModelWarning, match="48 counts are left out"):
        dead = model(cpg.Instrument(PSF, gapped(0.0), exposure_at="landing"), PIXELS)
    assert dead.overview().startswith("Fitting 120 of 144 bins, with 240 of 288 counts")
    flat = cpg.FlatBins(12, 1e-3)
    with pytest.warns(cpg.ModelWarning, match="48 counts are left out"):
        model(cpg.Instrument(exposure=gapped(0.0, flat)), flat)
    assert model(cpg.Instrument(PSF, gapped(0.0), exposure_at="source"), PIXELS).warnings == []


CONFIG = """
[data]
counts = "counts.fits"
rebin = {rebin}
[instrument]
exposure = "exposure.fits"
psf = {{ kind = "gaussian", sigma = 1.5e-3 }}
[response]
accuracy = 0.2
[components.smooth]
norm = {{ log_uniform = [1e-9, 1e9] }}
{component}
"""
DIFFUSE = 'kind = "diffuse"\nmargin = 0.008\ntemplate = '


@pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")
@pytest.mark.parametrize(("rebin", "bins"), [(1, 120), (2, 30), (3, 16)])
@pytest.mark.parametrize(
    "component",
    [
        DIFFUSE + '"uniform"',
        DIFFUSE + '"exposure.fits"\nin_counts = true',
        'kind = "poisson"\ntemplate = "uniform"',
        'kind = "poisson"\ntemplate = "counts.fits"',
        'kind = "background"',
    ],
)
def test_a_config_fits_each_bin_without_its_dead_pixels(tmp_path, rebin, bins, component):
    """Every kind of component is then in proportion to the counts, which are even where live."""
    cpg.write_map(tmp_path / "exposure.fits", gapped(0.0), PIXELS)
    cpg.write_map(tmp_path / "counts.fits", np.where(gapped(0.0).values, 2, 50), PIXELS)
    (tmp_path / "c.toml").write_text(CONFIG.format(rebin=rebin, component=component))
    model = Config(tmp_path / "c.toml").model(print, False)
    assert "1,200 counts lie where the exposure is zero. They are left out." in model.warnings
    (dataset,) = model.posterior.datasets
    assert (dataset.used.size, dataset.observed.sum()) == (bins, 240)
    ratio = dataset.means["smooth"][0] / dataset.observed
    np.testing.assert_allclose(ratio, ratio.mean(), rtol=0.02)


@pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")
def test_a_simulated_image_keeps_its_counts_out_of_dead_pixels(tmp_path):
    cpg.write_map(tmp_path / "exposure.fits", gapped(0.0), PIXELS)
    text = CONFIG.format(rebin=4, component='kind = "background"\n[truth]\nsmooth.norm = 50')
    (tmp_path / "c.toml").write_text(text.replace("rebin", 'bins.like = "exposure.fits"\nrebin'))
    assert main(["simulate", str(tmp_path / "c.toml"), "--out", str(tmp_path)]) == 0
    counts = cpg.read_map(tmp_path / "counts.fits").values
    assert counts[:, 4:6].sum() == 0 and counts.sum() == pytest.approx(5000 * 10 / 12, rel=0.07)


@pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")
def test_on_flat_bins_a_config_masks_the_bins_with_counts_and_no_exposure(tmp_path):
    flat = cpg.FlatBins(12, 1e-3)
    cpg.write_map(tmp_path / "exposure.fits", gapped(0.0, flat), flat)
    cpg.write_map(tmp_path / "counts.fits", np.ones((12, 12)), flat)
    text = CONFIG.format(rebin=3, component='kind = "background"')
    (tmp_path / "c.toml").write_text(text.replace('"gaussian", sigma = 1.5e-3', '"delta"'))
    config = Config(tmp_path / "c.toml")
    assert config.data.mask.tolist() == [[False, True, False, False]] * 4
    assert any("Every bin with such a pixel is masked" in line for line in config.warnings)


@pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")
@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("efficiency", "efficiency is zero, and are left out"),
        ("exposure = 1\neffective_area", "the exposure is zero. They are left out"),
        ('preset = "fermi-lat"\nexposure', "the exposure is zero. They are left out"),
    ],
)
def test_counts_where_any_map_of_the_instrument_is_zero_are_told_of(tmp_path, key, message):
    cpg.write_map(tmp_path / "exposure.fits", gapped(0.0).values / 100, PIXELS)
    cpg.write_map(tmp_path / "counts.fits", np.ones((12, 12)), PIXELS)
    text = CONFIG.format(rebin=3, component='kind = "background"')
    (tmp_path / "c.toml").write_text(text.replace("exposure =", f"{key} ="))
    assert f"24 counts lie where {message}" in Config(tmp_path / "c.toml").warnings[-1]
