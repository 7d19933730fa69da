"""What the command says before it starts, and the files that it leaves alone."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax.cli import main
from cpg_jax.config.config import Config

DATA = Path(__file__).parents[1] / "data"
CONFIG = """
[data]
counts = "counts.npy"
bins = { shape = 12, bin_size = "1 arcmin" }
mask = { file = "mask.npy", good = 0 }
[instrument]
exposure = "2 ks"
effective_area = 50
psf = { kind = "Gaussian", sigma = "10 arcsec" }
[response]
accuracy = 0.05
method = "Integrate"
[components.sky]
kind = "DIFFUSE"
template = "Uniform"
margin = "1 arcmin"
norm = { log_uniform = [1e-9, 1] }
[fit]
method = "MAP"
"""
pytestmark = pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")


@pytest.fixture
def home(tmp_path, monkeypatch):
    folder = tmp_path / "home"
    (folder / "out").mkdir(parents=True)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(folder))
    monkeypatch.chdir(tmp_path)
    np.save(folder / "counts.npy", np.full((12, 12), 3))
    np.save(folder / "mask.npy", np.arange(144).reshape(12, 12) >= 18)
    (folder / "c.toml").write_text(CONFIG)
    return folder


def fit(*more):
    return main(["fit", "~/c.toml", "--data-dir=~", "--out=~/out", "--quiet", *more])


def test_a_fit_begins_by_saying_what_it_uses(home, capsys):
    assert fit() == 0
    said = capsys.readouterr()
    assert said.out.splitlines()[:4] == [
        "Fitting 18 of 144 bins, with 54 of 432 counts",
        "  Area: 0.005 square degrees, in the flat frame",
        "  Mean exposure: 2e+03; with the area and losses, 1e+05 counts per unit flux",
        "  PSF: 68% within 15.1 arcsec",
    ]
    summary = json.loads((home / "out/summary.json").read_text())
    assert summary["overview"][0]["bins"] == 18 and not (home.parent / "~").exists()

    for path in {*(home / "out").iterdir()} - {*(home / "out").glob("*.png")}:
        path.unlink()  # a fit's own pictures do not stand in the way of the next
    (home / "c.toml").write_text(CONFIG.replace("good = 0", "good = 1"))
    assert fit("--method", "Map") == 0
    said = capsys.readouterr()
    assert said.out.startswith("Fitting 126 of 144 bins") and said.err == ""


def test_a_fit_from_python_says_it_too(capsys):
    model = cpg.Model([3, 5], [cpg.Poisson("a", 1.0, cpg.uniform(0, 9), exposure=7.0)], [0, 1])
    cpg.fit(model, "map", starts=1)
    assert capsys.readouterr().err.startswith("Fitting 1 of 2 bins, with 3 of 8 counts\n")
    cpg.fit(model, "map", starts=1, progress=False)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    "name", ["summary.json", "posterior.nc", "checkpoint.npz", "counts.png", "traces.png"]
)
def test_nothing_is_replaced_or_removed_without_overwrite(home, capsys, name):
    (home / "out" / name).write_text("precious")
    assert fit() == 1 and "--overwrite" in capsys.readouterr().err
    assert (home / "out" / name).read_text() == "precious"


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "[" * 5000 + "]" * 5000,
        "a = " + "{ b = " * 5000 + "1" + " }" * 5000,
        "[truth]\n" + "a." * 900 + "b = 1",
        "".join(
            f'[components.c{i}]\nkind = "shared_flux"\ncomponents = ["c{i + 1}"]\n'
            for i in range(5000)
        )
        + '[components.c5000]\nkind = "diffuse"',
    ],
    ids=["lists", "tables", "keys", "fluxes"],
)
def test_a_config_nested_thousands_deep_is_refused(home, capsys, text):
    (home / "c.toml").write_text(text)
    assert fit() == 1 and "nested" in capsys.readouterr().err


def test_choices_ignore_case_and_the_users_own_names_do_not(home):
    text = CONFIG.replace("effective_area = 50", 'effective_area = 50\npreset = "NuSTAR"')
    (home / "c.toml").write_text(text)
    assert Config(home / "c.toml").model(print, False).flux_unit.endswith("keV")
    assert cpg.load_scenario("SubBin").name == "subbin"
    assert cpg.Likelihood([1], method="LogSumExp").method == "logsumexp"
    with pytest.raises(ValueError, match="Did you mean 'sources.n_sources'"):
        cpg.load_result(DATA / "result_v1.nc")["Sources.n_sources"]


def population(home, rebin, margin, more=""):
    text = CONFIG.replace('mask = { file = "mask.npy", good = 0 }', f"rebin = {rebin}")
    text = text.replace('"DIFFUSE"', f'"population"\nform = "single_flux"\nflux = 1\n{more}')
    text = text.replace("norm =", "n_sources =").replace('margin = "1 arcmin"', margin)
    (home / "c.toml").write_text(text)
    return Config(home / "c.toml").model(print, False)


@pytest.mark.parametrize("rebin", [1, 4])
@pytest.mark.parametrize(
    ("margin", "side"), [('margin = "1 arcmin"', 14), ('margin = "45 arcsec"', 13.5), ("", 14)]
)
def test_the_area_that_n_refers_to_does_not_depend_on_rebin(home, rebin, margin, side):
    model = population(home, rebin, margin)
    assert f"N of sky refers to {side**2 / 3600:.5g} square degrees" in model.overview()
    assert model.posterior.datasets[0].means["sky"].sum() == pytest.approx(
        1e5 * 144 / side**2, rel=5e-3
    )


def test_a_response_stored_with_its_margin_rounded_up_is_still_used(home):
    shutil.copy(DATA / "response_v1_margin.fits", home / "stored.fits")
    model = population(home, 4, 'margin = "1 arcmin"', 'response = "stored.fits"')
    assert "margin rounded up" in model.warnings[0] and "0.11111 square" in model.overview()
    with pytest.raises(ValueError, match="not built from this config.*template differs"):
        population(home, 4, 'margin = "5 arcmin"', 'response = "stored.fits"')


def test_a_stored_response_of_another_exposure_is_refused_even_without_its_template(home):
    assert main(["response", "~/c.toml", "--out=~", "--quiet"]) == 0
    text = CONFIG.replace('"DIFFUSE"', '"population"\nform = "single_flux"\nflux = 1')
    text = text.replace('template = "Uniform"', 'response = "sky.response.fits"')
    (home / "c.toml").write_text(text := text.replace("norm =", "n_sources ="))
    assert Config(home / "c.toml").warnings == []
    (home / "c.toml").write_text(text.replace("2 ks", "20 ks"))
    with pytest.raises(ValueError, match="its exposure differs"):
        Config(home / "c.toml")
