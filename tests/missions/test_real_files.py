"""Missions' own files, from the pipeline's output to a fit."""

import os
import shutil
from pathlib import Path

import mocks
import numpy as np
import pytest
from astropy.io import fits

import cpg_jax as cpg
from cpg_jax.cli import main
from cpg_jax.config.config import Config

EXAMPLES = Path(__file__).parents[2] / "examples"


def real(*names):
    """The folder of the files that docs/contributing.md lists."""
    folder = Path(os.environ.get("CPG_MISSION_FILES", ""))
    if absent := [name for name in names if not (folder / name).is_file()]:
        pytest.skip(f"CPG_MISSION_FILES does not name a folder with {absent[0]}")
    return folder


def fitted(example, folder, out):
    assert (
        main(
            [
                "fit",
                str(EXAMPLES / example),
                "--data-dir",
                str(folder),
                "--out",
                str(out),
                "--quiet",
            ]
        )
        == 0
    )
    summary = mocks.summary_in(out)
    assert summary["converged"] and (out / "number_counts.png").is_file()
    return summary["parameters"]


def test_the_all_sky_exposure_is_the_images_own(shared):
    band, folder = cpg.Band("10 GeV", "500 GeV", 2.5), shared / "data"
    own = cpg.read_exposure(folder / "fermi_wcs/fermi-3fhl-gc-exposure-cube.fits.gz", band=band)
    whole_sky = cpg.read_exposure(
        folder / "fermi_tools/fermi_3fhl_exposure_cube_hpx.fits.gz", own, band
    )
    print("the largest difference:", abs(whole_sky.values / own.values - 1).max())
    np.testing.assert_allclose(whole_sky.values, own.values, rtol=0.01)


@pytest.mark.slow
def test_the_diffuse_models_give_the_background_images_counts(shared):
    config = Config(EXAMPLES / "fermi_tools.toml", shared / "data")
    data, built = config.data, config.templates(lambda _: None, False)
    ours = (built["galactic"][0] + built["isotropic"][0])[~data.mask]
    theirs = data.summed(
        cpg.read_map(shared / "data/fermi_wcs/fermi-3fhl-gc-background.fits.gz").values
    )[~data.mask]
    print(
        "ours, theirs, and the bins' ratios:",
        ours.sum(),
        theirs.sum(),
        np.quantile(ours / theirs, [0, 0.05, 0.95, 1]),
    )
    assert ours.size == 36 * 18 and ours.sum() == pytest.approx(theirs.sum(), rel=0.05)
    assert np.quantile(abs(ours / theirs - 1), 0.9) < 0.05


@pytest.mark.slow
def test_the_fermi_example_finds_as_many_bright_sources_as_the_catalogue(shared, tmp_path):
    found = fitted("fermi_tools.toml", shared / "data", tmp_path)["sources.n_per_deg2_between"]
    config = Config(EXAMPLES / "fermi_tools.toml", shared / "data")
    (x, y, flux), data = config.report.catalogues["3FHL"], config.data
    listed = np.sum(~data.mask.ravel()[data.bins.locate(x, y)] & (flux > 1e-10))
    print("3FHL has", listed)
    assert abs(found["median"] * data.bins.areas[~data.mask].sum() - listed) < 2 * np.sqrt(listed)


@pytest.mark.slow
def test_the_erosita_example_finds_the_surveys_sources(shared, tmp_path):
    """The survey has about 200 to a square degree, and is 80% complete at the lower flux limit."""
    found = fitted("erosita.toml", shared / "data/erosita", tmp_path)
    assert 100 < found["sources.n_per_deg2_between"]["median"] < 400

    # The survey's mask, which the fit is not shown, has a hole about each source that it detected.
    chance = cpg.read_map(tmp_path / "source_maps.fits", hdu="CHANCE_sources").values
    holes = fits.getdata(shared / "data/erosita/mask.fits.gz") == 0
    in_a_hole = (holes.reshape(128, 4, 128, 4).mean(axis=(1, 3)) > 0.25)[np.isfinite(chance)]
    likeliest = np.argsort(-chance[np.isfinite(chance)])[:20]
    assert in_a_hole[likeliest].sum() >= 18 and in_a_hole.mean() < 0.3


@pytest.mark.slow
def test_erositas_bands_give_the_sources_an_active_galaxys_index(shared, tmp_path):
    found = fitted("erosita_bands.toml", shared / "data/erosita", tmp_path)
    assert 100 < found["sources.n_per_deg2_between"]["median"] < 400
    assert 1.4 < found["sources.photon_index"]["median"] < 2.2


@pytest.mark.slow
def test_fermis_bands_give_the_sources_an_index_like_the_catalogues(shared, tmp_path):
    """3FHL has 14 sources between the limits. The four brightest have indices from 2 to 2.7."""
    found = fitted("fermi_bands.toml", shared / "data", tmp_path)
    assert 7 < found["sources.n_per_deg2_between"]["median"] * 200 < 56
    assert 2 < found["sources.photon_index"]["median"] < 3.5


def test_chandras_channels_are_its_energies():
    path = real("chandra_test.fits") / "chandra_test.fits"
    bins, band = (
        cpg.WCSBins.about((148.96, 69.68), 8, 0.02, "equatorial"),
        cpg.Band("511 eV", "7008 eV"),
    )
    by_channel = cpg.read_events(
        real("chandra_noener_test.fits") / "chandra_noener_test.fits", bins, band
    )
    assert by_channel.sum() > 3000
    np.testing.assert_array_equal(by_channel, cpg.read_events(path, bins, band))


def test_rosats_matrix_gives_the_sum_of_its_rows():
    path = real("pspcb_gain2_256.rsp") / "pspcb_gain2_256.rsp"
    with fits.open(path) as hdus:
        rows, bounds, total = hdus[1].data, hdus["EBOUNDS"].data, 0.0
        for row in rows:
            channels = row["F_CHAN"] + np.arange(row["N_CHAN"])
            inside = row["MATRIX"][: row["N_CHAN"]][(channels >= 52) & (channels <= 201)]
            total += inside.sum() * (1 / row["ENERG_LO"] - 1 / row["ENERG_HI"])
        low, high = float(bounds["E_MIN"][51]), float(bounds["E_MAX"][200])
    found = cpg.read_area(path, cpg.Band(f"{low} keV", f"{high} keV", 2))
    assert found == pytest.approx(total / (1 / low - 1 / high), rel=1e-4)


@pytest.mark.slow
def test_icecubes_first_season_goes_through_to_a_fit(tmp_path):
    folder = real("IC40_exp.csv", "IC40_effectiveArea.csv", "IC40_uptime.csv")
    for name, place in [
        ("exp", "events/IC40_exp"),
        ("effectiveArea", "irfs/IC40_effectiveArea"),
        ("uptime", "uptime/IC40_exp"),
    ]:
        (tmp_path / place).parent.mkdir()
        shutil.copy(folder / f"IC40_{name}.csv", tmp_path / f"{place}.csv")
    found = fitted("icecube.toml", tmp_path, tmp_path / "out")
    assert found["atmosphere.norm"]["median"] == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_a_chandra_image_and_its_psf_go_through_to_a_fit(tmp_path):
    folder = real(
        "acisf08478_000N001_r0043_regevt3_srcimg.fits", "acisf08478_000N001_r0043b_psf3.fits"
    )
    found = fitted("chandra.toml", folder, tmp_path)
    total = found["sources.counts"]["median"] + found["background.counts"]["median"]
    assert total == pytest.approx(mocks.summary_in(tmp_path)["overview"][0]["counts"], rel=0.3)


@pytest.mark.slow
def test_a_hess_run_goes_through_to_a_fit(tmp_path):
    found = fitted("hess.toml", real("hess_dl3_dr1_obs_id_023523.fits.gz"), tmp_path)
    assert 0.5 < found["background.norm"]["median"] < 1.5


@pytest.mark.slow
def test_an_xmm_newton_field_goes_from_inspect_to_a_fit(tmp_path, capsys, monkeypatch):
    names = [f"0201901401_pn_exp1-0.50-2.00keV{kind}.fits" for kind in ("img", "expmap")]
    monkeypatch.chdir(folder := real(*names, "pn.arf", "pn.rmf"))
    assert main(["inspect", *names, "pn.arf", "pn.rmf"]) == 0
    text = capsys.readouterr().out.replace("[data]\n", "[data]\nrebin = 16\n")
    # No PSF comes with these files, so this King profile stands for the mirror's.
    king = 'psf = { kind = "king", sigma = "3.3 arcsec", gamma = 1.6 }'
    text = text.replace("[instrument]\n", f"[instrument]\n{king}\n") + XMM_MODEL
    (tmp_path / "xmm.toml").write_text(text, encoding="utf-8")
    found = fitted(tmp_path / "xmm.toml", folder, tmp_path / "out")
    print({name: value["best"] for name, value in found.items()})
    assert 0.02 < found["sources.flux_fraction"]["best"] < 0.9


XMM_MODEL = """
[data.mask]
exclude = { text = "fk5; circle(149.591, -11.064, 7')" }  # the galaxy cluster
[components.sky]
kind = "diffuse"
template = "uniform"
[components.sources]
kind = "population"
template = "uniform"
n_sources = { log_uniform = [1, 1e5] }
indices = [{ uniform_angle = [2, 5] }, { uniform_angle = [-3, 0.9] }]
[components.all]
kind = "shared_flux"
components = ["sources", "sky"]
total_flux = { log_uniform = [1e-5, 1] }
"""
