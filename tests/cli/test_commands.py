import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import cpg_jax as cpg
from cpg_jax.cli import main
from cpg_jax.cli.output import file_stem

ROOT = Path(__file__).parents[2]
CONFIG = ROOT / "tests/data/config_v1.toml"


def run(*arguments):
    return main([*map(str, arguments), "--quiet"])


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    assert run("simulate", CONFIG, "--out", folder) == 0
    return folder


def test_simulate_writes_an_image_and_its_catalogue(data):
    counts, catalogue = cpg.read_map(data / "counts.fits"), Table.read(data / "catalogue.fits")
    assert counts.bins.bin_size == pytest.approx(2 / 60) and 65 < len(catalogue) < 135
    assert catalogue["COUNTS"].sum() < counts.values.sum() < catalogue["COUNTS"].sum() + 100
    assert run("simulate", CONFIG, "--out", data) == 1


def test_response_writes_files_that_load(tmp_path):
    assert run("response", CONFIG, "--out", tmp_path) == 0
    assert cpg.load_response(tmp_path / "sources.response.fits").bins.shape == (6, 6)


def test_fit_writes_its_files_and_keeps_them_unless_asked(data, tmp_path, capsys):
    command = ["fit", CONFIG, "--data-dir", data, "--out", tmp_path]
    assert run(*command) == 0
    plots = {
        "corner",
        "counts",
        "flux_fraction",
        "residuals",
        "response_sources",
        "source_counts",
        "traces",
    }
    assert {path.name for path in tmp_path.iterdir()} == {
        "posterior.nc",
        "summary.json",
        *(f"{p}.png" for p in plots),
    }
    flux = summary(tmp_path)["parameters"]["sky.total_flux"]
    assert abs(flux["median"] - 0.6) < 4 * (flux["q84"] - flux["median"]) and flux["r_hat"] < 1.02
    assert (
        cpg.load_result(tmp_path / "posterior.nc").inflation["sky.total_flux"] == flux["inflation"]
    )

    assert run(*command, "--method", "map") == 1
    assert "--overwrite" in capsys.readouterr().err and summary(tmp_path)["method"] == "nuts"
    assert run(*command, "--method", "map", "--overwrite") == 0
    assert summary(tmp_path)["method"] == "map" and not (tmp_path / "posterior.nc").exists()


def test_a_name_cannot_leave_the_folder():
    assert file_stem("../a b") == "%2E%2E%2Fa%20b"


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_command_resumes_to_the_same_draws(data, tmp_path, how):
    config = tmp_path / "long.toml"
    config.write_text(CONFIG.read_text().replace("draws = 300", "draws = 3000"))
    command = [sys.executable, "-m", "cpg_jax", "fit", config, "--data-dir", data, "--out"]
    with subprocess.Popen([*command, tmp_path / "a"]) as process:
        while process.poll() is None and not (tmp_path / "a/checkpoint.npz").exists():
            time.sleep(0.01)
        process.send_signal(how)
    assert not (tmp_path / "a/summary.json").exists()
    assert (
        b"Resuming"
        in subprocess.run([*command, tmp_path / "a"], check=True, capture_output=True).stderr
    )
    subprocess.run([*command, tmp_path / "b"], check=True)
    np.testing.assert_array_equal(
        *(cpg.load_result(tmp_path / f"{n}/posterior.nc")._z for n in "ab")
    )


@pytest.mark.slow
def test_demo(tmp_path):
    assert run("demo", "--out", tmp_path) == 0
    found = summary(tmp_path)
    assert found["calibrated"] and all(
        found["parameters"][n]["r_hat"] < 1.02 for n in found["truth"]
    )


@pytest.mark.slow
def test_the_3fhl_example(shared, tmp_path):
    assert (
        run(
            "fit",
            ROOT / "examples/fermi_3fhl.toml",
            "--data-dir",
            shared / "data/fermi_wcs",
            "--out",
            tmp_path,
        )
        == 0
    )
    assert summary(tmp_path)["parameters"]["sources.counts"]["q2.5"] > 1000
