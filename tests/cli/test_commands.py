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
from cpg_jax.cli import demo, main
from cpg_jax.cli.folder import file_stem

ROOT = Path(__file__).parents[2]
CONFIG = ROOT / "tests/data/config_v1.toml"


def run(*arguments):
    return main([*map(str, arguments), "--quiet"])


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def keys_in(record, above=()):
    """The path to every entry of nested tables."""
    items = record.items() if isinstance(record, dict) else ()
    return {above}.union(*(keys_in(value, (*above, key)) for key, value in items))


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
    report = '[report]\nflux_limits = [1e-6, inf]\ncatalogue = {file="catalogue.fits", flux="FLUX"}'
    (data / "fit.toml").write_text(CONFIG.read_text() + report)
    command = ["fit", data / "fit.toml", "--out", tmp_path]
    assert run(*command) == (0 if summary(tmp_path)["converged"] else 3)  # of 600 draws
    plots = {
        "corner",
        "counts",
        "flux_fraction",
        "number_counts",
        "residuals",
        "response_sources",
        "source_counts",
        "traces",
    }
    assert {path.name for path in tmp_path.iterdir()} == {
        "posterior.nc",
        "summary.json",
        "parameters.ecsv",
        "source_counts.ecsv",
        "report.html",
        *(f"{p}.png" for p in plots),
    }
    released = json.loads((ROOT / "tests/data/summary_v1.json").read_text(encoding="utf-8"))
    assert keys_in(released) - keys_in(summary(tmp_path)) == set()
    flux = summary(tmp_path)["parameters"]["sky.total_flux"]
    assert abs(flux["median"] - 0.6) < 4 * (flux["q84"] - flux["median"]) and flux["r_hat"] < 1.02
    assert (
        cpg.load_result(tmp_path / "posterior.nc").inflation["sky.total_flux"] == flux["inflation"]
    )

    assert run(*command, "--method", "map") == 1
    assert "--overwrite" in capsys.readouterr().err and summary(tmp_path)["method"] == "nuts"
    assert run(*command, "--method", "map", "--overwrite") == 0
    assert summary(tmp_path)["method"] == "map" and not (tmp_path / "posterior.nc").exists()
    assert summary(tmp_path)["converged"] is True
    between = summary(tmp_path)["parameters"]["sources.total_flux_between"]
    assert between["median"] == summary(tmp_path)["parameters"]["sources.total_flux"]["median"]


def test_a_name_cannot_leave_the_folder():
    assert file_stem("../a b") == "%2E%2E%2Fa%20b"


@pytest.mark.slow
@pytest.mark.parametrize("how", ["interrupted", "killed"])
def test_a_stopped_command_resumes_to_the_same_draws(data, tmp_path, how):
    if how == "interrupted" and sys.platform == "win32":
        pytest.skip("on Windows, Ctrl-C goes to every process of the console, pytest too")
    config = tmp_path / "long.toml"
    config.write_text(CONFIG.read_text().replace("draws = 300", "draws = 3000"))
    command = [sys.executable, "-m", "cpg_jax", "fit", config, "--data-dir", data, "--out"]
    # A background job ignores SIGINT, and would pass that on to the command.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen([*command, tmp_path / "a"]) as process:
        signal.signal(signal.SIGINT, before)
        while process.poll() is None and not (tmp_path / "a/checkpoint.npz").exists():
            time.sleep(0.01)
        if how == "killed":
            process.kill()
        else:
            process.send_signal(signal.SIGINT)
    assert not (tmp_path / "a/summary.json").exists()
    assert (
        b"Resuming"
        in subprocess.run([*command, tmp_path / "a"], check=True, capture_output=True).stderr
    )
    subprocess.run([*command, tmp_path / "b"], check=True)
    np.testing.assert_array_equal(
        *(cpg.load_result(tmp_path / f"{n}/posterior.nc").z for n in "ab")
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_the_demo_converges_with_no_warning(tmp_path, seed):
    assert run("demo", "--out", tmp_path, "--seed", seed) == 0
    found = summary(tmp_path)
    assert found["converged"] is True and found["calibrated"] and found["warnings"] == []


@pytest.mark.slow
def test_the_demos_posterior_near_a_slope_of_two_is_dynestys():
    """Nested sampling has the priors' own coordinates, and shares no code with the chart."""
    model, live_points = demo.field(0, progress=False)[0], 500
    nuts = cpg.fit(model, draws=1500, calibrate=False, progress=False)
    nested = cpg.fit(model, "dynesty", live_points=live_points, calibrate=False, progress=False)
    ours, theirs = (np.mean(fit["sources.index_1"] < 2.1) for fit in (nuts, nested))
    size = nuts.info["convergence"]["sources.index_1"]["ess_tail"]
    print(f"P(n1 < 2.1): NUTS {ours:.4f} (ESS {size:.0f}), dynesty {theirs:.4f}")
    assert abs(ours - theirs) < 3 * np.sqrt(0.05 * 0.95 * (1 / size + 1 / live_points))
    assert 0.03 < ours < 0.07


def test_the_demo_takes_over_the_settings_of_an_earlier_demos_checkpoint(tmp_path):
    earlier = {"chains": 2, "target_accept": 0.9}
    np.savez(tmp_path / "checkpoint.npz", format_version=2, identity=json.dumps(earlier))
    assert demo.sampler(tmp_path / "checkpoint.npz") == earlier
    assert demo.sampler(ROOT / "tests/data/checkpoint_v2.npz") == {} == demo.sampler(tmp_path / "x")


def assert_within(found, intervals):
    assert found["converged"] is True
    for name, (low, high) in intervals.items():
        assert low < found["parameters"][name]["median"] < high


@pytest.mark.slow
def test_the_galactic_centre_config_converges_on_nptfits_intensities(shared, tmp_path):
    data = shared / "data/fermi_healpix"
    assert run("fit", ROOT / "examples/fermi_gc.toml", "--data-dir", data, "--out", tmp_path) == 0
    intervals = {
        "gce_sources": (1.09e-7, 1.35e-7),
        "dsk_sources": (2e-8, 4.6e-8),
        "gce": (8e-10, 8e-9),
    }
    assert_within(summary(tmp_path), {f"{name}.intensity": v for name, v in intervals.items()})


@pytest.mark.slow
def test_the_high_latitude_config_converges_on_nptfits_intensities(shared, tmp_path):
    config, data = ROOT / "examples/fermi_high_latitude.toml", shared / "data/fermi_healpix"
    assert run("fit", config, "--data-dir", data, "--out", tmp_path) == 0
    found = summary(tmp_path)
    nptfit = {
        "ps.intensity_between": (1.130e-7, 1.215e-7, 1.300e-7),
        "iso.intensity": (1.621e-7, 1.686e-7, 1.746e-7),
        "dif.intensity": (1.886e-7, 1.932e-7, 1.978e-7),
    }
    result = cpg.load_result(tmp_path / "posterior.nc")
    for name, (low, median, high) in nptfit.items():
        assert low < np.median(result.unadjusted[name]) < high  # NPTFit's are uncalibrated too
        assert found["parameters"][name]["q16"] < median < found["parameters"][name]["q84"]
    sizes = [
        min(row["ess"], row["ess_tail"]) for row in found["parameters"].values() if "ess" in row
    ]
    assert found["converged"] is True and found["calibrated"]
    assert found["gradients"] < 250 * min(sizes)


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
    assert summary(tmp_path)["converged"] is True
    assert summary(tmp_path)["parameters"]["sources.counts"]["q2.5"] > 1000
