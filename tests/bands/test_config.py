"""Bands from a config, beside the same model from Python."""

import astropy.units as u
import mocks
import numpy as np
import pytest
from astropy.table import Table

import cpg_jax as cpg
from cpg_jax.cli import main

BANDS = cpg.Bands([1, 2, 4, 8] * u.keV, 2.0)
BINS = cpg.FlatBins(12, 1.0)
CONFIG = """
[band]
edges = ["1 keV", "2 keV", "4 keV", "8 keV"]
photon_index = 2

[data]
counts = "counts.fits"
bins = { shape = 12, bin_size = 1 }

[instrument]
exposure.by_band = [1, 1.5, 2]
psf.by_band = [
    { kind = "gaussian", sigma = 0.5 },
    { kind = "gaussian", sigma = 0.3 },
    { kind = "gaussian", sigma = 0.2 },
]

[components.ps]
kind = "population"
template = "uniform"
margin = 2
form = "single_flux"
n_sources = { log_uniform = [1, 1e5] }
flux = 12
spectrum = { kind = "power_law", photon_index = { uniform = [0, 4] }, scatter = 0.3 }

[components.flat]
kind = "poisson"
template = "uniform"
norm = { uniform = [0, 20] }
spectrum = { kind = "free" }

[fit]
method = "map"
calibrate = 40
checks = true

[truth]
ps.n_sources = 150
ps.photon_index = 1.2
flat.norm = 4
flat.band_fraction_1 = 0.7
flat.band_fraction_2 = 0.8
"""
VALUES = {"ps.n_sources": 150, "ps.photon_index": 1.2, "flat.norm": 4}
FREE = 'spectrum = { kind = "free" }'


@pytest.fixture
def counts(tmp_path):
    cube = np.random.default_rng(0).poisson(3, (3, *BINS.shape))
    cpg.write_cube(tmp_path / "counts.fits", cube, BINS, BANDS)
    for e, plane in enumerate(cube):
        cpg.write_map(tmp_path / f"{e}.fits", plane, BINS)
    (tmp_path / "spectrum.txt").write_text("0.5 4\n10 0.2\n", encoding="utf-8")
    return cube


@pytest.mark.slow
def test_a_config_gives_the_model_that_python_does(counts, tmp_path):
    text = CONFIG.replace(
        'counts = "counts.fits"', 'counts.by_band = ["0.fits", "1.fits", "2.fits"]'
    )
    text = text.replace(FREE, 'spectrum = { kind = "table", file = "spectrum.txt", unit = "keV" }')
    each = [cpg.Instrument(cpg.GaussianPSF(s), t) for s, t in [(0.5, 1), (0.3, 1.5), (0.2, 2)]]
    template = cpg.Template(1.0, BINS, margin=2)
    response = cpg.build_response(cpg.BandedInstrument(BANDS, each), BINS, template, accuracy=0.02)
    priors = {"n_sources": cpg.log_uniform(1, 1e5), "flux": 12}
    spectrum = cpg.PowerLawSpectrum(cpg.uniform(0, 4), 0.3)
    parts = [
        cpg.Population("ps", response, "single_flux", spectrum=spectrum, **priors),
        cpg.Poisson("flat", 1.0, cpg.uniform(0, 20), spectrum=cpg.PowerLawSpectrum(1.0)),
    ]
    expected = cpg.Model(counts, parts).log_likelihood(VALUES)
    for _ in ("built", "from the cache"):
        model = mocks.model_of(tmp_path, text.split("[truth]")[0])
        assert model.log_likelihood(VALUES) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_simulated_cube_is_fitted_and_reported(tmp_path):
    (path := tmp_path / "c.toml").write_text(CONFIG, encoding="utf-8")
    assert main(["simulate", str(path), "--out", str(tmp_path), "--quiet"]) == 0
    (catalogue,) = (file for file in tmp_path.glob("*.fits") if file.name != "counts.fits")
    assert Table.read(catalogue)["PHOTON_INDEX"].mean() == pytest.approx(1.2, abs=0.1)
    assert main(["fit", str(path), "--out", str(out := tmp_path / "fit"), "--quiet"]) == 0
    summary = mocks.summary_in(out)
    assert summary["parameters"]["ps.photon_index"]["median"] == pytest.approx(1.2, abs=0.3)
    assert summary["checks"]["spectrum_p_value"] > 0.01
    np.testing.assert_allclose(summary["checks"]["band_residual_rms"], [1, 1, 1], atol=0.3)
    assert (out / "spectra.png").is_file() and (out / "band_residuals.png").is_file()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[1, 1.5, 2]", "[1, 2]", "instrument.exposure has 2"),
        ("[1, 1.5, 2]", "[]", "an item for each"),
        ("[1, 1.5, 2]", "[1, -1, 2]", "exposure"),
        (', "8 keV"', "", "2 bands"),
        ('"2 keV", "4 keV"', '"4 keV", "2 keV"', "a low and a high"),
        ('"1 keV", "2 keV", "4 keV", "8 keV"', "1, 2, 4, 8", "with units"),
        ("edges", 'energy = ["1 keV", "8 keV"]\nedges', "both energy and edges"),
        ('edges = ["1 keV", "2 keV", "4 keV",', 'energy = ["1 keV",', "band.edges"),
        ("photon_index = 2\n", "", "reference spectrum"),
        ('"counts.fits"', '"0.fits"', "give a cube, or an image for each band"),
        ("flux = 12", "flux.by_band = [1, 2, 3]", "flux"),
        (FREE, "", "components.flat.spectrum is missing"),
        ('"free"', '"power_law"', "photon_index"),
        ('"free"', '"free", scatter = 1', "scatter"),
        ('"free"', '"free", shares = [1, 2]', "3 bands need 3 shares"),
        ('"free"', '"blackbody"', "power_law"),
        ('"free"', '"table", file = "spectrum.txt"', "unit"),
    ],
)
def test_bad_configs_are_refused(old, new, message, counts, tmp_path):
    assert old in CONFIG
    with pytest.raises(ValueError, match=message):
        mocks.model_of(tmp_path, CONFIG.replace(old, new).split("[truth]")[0])
