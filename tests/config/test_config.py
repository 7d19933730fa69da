import math
from pathlib import Path

import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax.cli import main
from cpg_jax.config.config import Config

SAMPLE = (Path(__file__).parents[1] / "data/config_v1.toml").read_text()
MAPS = """
[data]
counts = 'mes données\\counts é.npy'
bins = { shape = 4, bin_size = 1 }
mask = { file = "mask.npy" }
rebin = 2
[instrument]
exposure = "exposure.npy"
[components.smooth]
kind = "poisson"
templates = ["exposure.npy", "uniform"]
norm = { gamma = [2, 1] }
"""


def quiet(message):
    pass


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mes données").mkdir()
    mask = np.arange(16).reshape(4, 4) == 0
    np.save(tmp_path / "mask.npy", mask)
    np.save(tmp_path / "mes données/counts é.npy", np.where(mask, np.nan, 2))
    np.save(tmp_path / "exposure.npy", np.where(mask, np.nan, 0.25))
    np.save(tmp_path / "counts.npy", np.ones((6, 6)))
    return tmp_path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_config_as_windows_saves_it_with_nan_under_the_mask(folder, encoding):
    (folder / "my fit.toml").write_bytes(MAPS.replace("\n", "\r\n").encode(encoding))
    model = Config(folder / "my fit.toml").model(quiet, False)
    assert model.describe()["datasets"][0]["counts"] == 30
    value = model.log_likelihood({"smooth.norm": 8.0, "smooth.weight_1": 0.3})
    whole, holed = (k * np.log(k) - k - np.log(math.factorial(k)) for k in (8, 6))
    assert value == pytest.approx(3 * whole + holed)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "n_sources = {",
            "n_source = {",
            "unknown key components.sources.n_source. Did you mean 'n_sources'?",
        ),
        ("[instrument]", "[instrumnet]", "unknown key instrumnet. Did you mean 'instrument'?"),
        (
            "[truth]",
            "[report]\nflux_limits = [2, 1]\n[truth]",
            "report.flux_limits: the flux limits",
        ),
        (
            "[truth]",
            "[report]\nflux_limits = [1]\n[truth]",
            "report.flux_limits must be two numbers",
        ),
        ("[truth]", "[report]\nflux_limit = [1, 2]\n[truth]", "Did you mean 'flux_limits'?"),
        ("draws = 300", "draws = 300\nmax_draws = 900", "fit.nuts: max_draws caps a run"),
        ("warmup", "warm_up", "unknown key fit.nuts.warm_up. Did you mean 'warmup'?"),
        ("draws = 300", "draws = 0", "fit.nuts: draws must be a whole number"),
        ("{ log_uniform = [1, 1e5] }", "{ loguniform = [1, 1e5] }", "Did you mean 'log_uniform'?"),
        (
            "{ log_uniform = [1, 1e5] }",
            "{ uniform = [-1, 5] }",
            "sources.n_sources, uniform(-1.0, 5.0), reaches outside",
        ),
        (
            "[1e-3, 10]",
            "[0, 10]",
            "components.sky.total_flux: a prior needs finite limits with 0 <",
        ),
        ("[0.9]", "[1.9]", "sky.fraction_1 must be from 0 to 1"),
        ('"counts.npy"', '"count.npy"', "data.counts: no such file"),
        ('"haze"]', '"hase"]', "Did you mean 'haze'?"),
        ('"30 arcsec"', '"30 kg"', "instrument.psf: sigma is in kg"),
        ("format = 1", "format = 2", "upgrade cpg_jax"),
        ("sky.total_flux", "sky.flux", "unknown key truth.sky.flux"),
        ("seed = 2", "seed = 2 2", "line 38"),
        ("shape = [6, 6]", "shape = [6, 5]", "counts.npy has shape (6, 6)"),
    ],
)
def test_a_wrong_config_is_refused_before_any_computing(folder, capsys, old, new, message):
    text = SAMPLE.replace("counts.fits", "counts.npy")
    assert old in text
    (folder / "c.toml").write_text(text.replace(old, new))
    assert main(["fit", str(folder / "c.toml"), "--out", str(folder / "out")]) == 1
    assert message in capsys.readouterr().err and not (folder / "out").exists()


def test_responses_are_reused_until_their_inputs_change(folder, monkeypatch):
    monkeypatch.setenv("CPG_CACHE_DIR", str(folder / "cache"))
    text = SAMPLE.replace('"2 ks"', '"exposure map.npy"')

    def build(text, exposure):
        log = []
        (folder / "c.toml").write_text(text)
        np.save(folder / "exposure map.npy", np.full((6, 6), exposure))
        (response,) = Config(folder / "c.toml", counts_needed=False).templates(log.append, False)[
            "sources"
        ]
        return log[0].split()[0], float(response.moment(1).sum())

    (first, mean), same, brighter = (
        build(text, 1),
        build(text.replace("1e5", "1e6"), 1),
        build(text, 2),
    )
    assert (first, same, brighter) == (
        "Built",
        ("Reused", mean),
        ("Built", pytest.approx(2 * mean)),
    )
    assert build(text.replace("30 arcsec", "20 arcsec"), 1)[0] == "Built"


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(__import__("sys").modules, "emcee", None)
    with pytest.raises(ImportError, match=r'pip install ".\[emcee\]"'):
        cpg.fit(cpg.Model([1], [cpg.Poisson("a", 1.0, cpg.uniform(0, 1))]), "emcee")
