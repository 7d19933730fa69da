"""An output folder holds one whole run, and none of the user's files is lost."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import mocks
import numpy as np
import pytest

from cpg_jax.cli import main
from cpg_jax.cli.folder import Folder, claimed

CONFIG = """
[data]
counts = "c.npy"
bins = { shape = 3, bin_size = 1 }
[components.a]
kind = "poisson"
template = "uniform"
norm = { uniform = [0, 100] }
"""
OUT = Path("out")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("c.npy", np.full((3, 3), 5))
    OUT.mkdir()


def run(config, *options, command="fit"):
    Path("c.toml").write_text(config, encoding="utf-8")
    return main([command, "c.toml", "--out", str(OUT), "--quiet", *options])


def contents():
    return {path.name: path.read_text() for path in OUT.iterdir()}


@pytest.mark.parametrize("is_killed", [False, True])
@pytest.mark.parametrize("renames", range(6))
def test_an_exchange_that_is_stopped_at_any_step_leaves_the_run_before(
    monkeypatch, renames, is_killed
):
    before = {"summary.json": "old", "a.png": "old", "gone.png": "old", "notes.txt": "mine"}
    for name, text in before.items():
        (OUT / name).write_text(text)
    replace, steps = os.replace, iter(range(99))

    def stopping(source, target):
        if next(steps) == renames:
            raise KeyboardInterrupt
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", stopping)
        if is_killed:
            patch.setattr(Folder, "tidy", lambda _: None)
        with Folder(OUT, True).replacing(lambda: ["gone.png"], "summary.json") as aside:
            for name in ("summary.json", "a.png", "b.png"):
                (aside / name).write_text("new")
    if is_killed:  # a summary is there only with all of its own run
        assert (OUT / "summary.json").exists() == (renames < 2)
        with claimed(OUT, False):
            pass
    assert contents() == before


def test_a_folder_serves_one_command_at_a_time(capsys):
    with claimed(OUT, False):
        assert run(CONFIG, "--method", "map") == 1
    assert "another cpg command is writing" in capsys.readouterr().err and contents() == {}


@pytest.mark.parametrize("name", ["spectra.png", "corner.png", "source_maps.fits"])
def test_a_checkpoint_does_not_waive_the_check_on_other_files(capsys, name):
    for one in (name, "checkpoint.npz"):
        (OUT / one).write_text("mine")
    assert run(CONFIG) == 1 and name in capsys.readouterr().err
    assert contents() == {name: "mine", "checkpoint.npz": "mine"}


def test_a_damaged_checkpoint_gives_way_to_overwrite_and_a_short_run_exits_3(capsys):
    np.savez(OUT / "checkpoint.npz", a=np.arange(1000))
    os.truncate(OUT / "checkpoint.npz", 4000)
    short = CONFIG + "[fit.nuts]\nchains = 2\nwarmup = 50\ndraws = 20\n"
    assert run(short) == 1 and "delete the checkpoint" in capsys.readouterr().err
    assert run(short, "--overwrite") == 3 and "not converged" in capsys.readouterr().err
    assert mocks.summary_in(OUT)["usable"] is False and (OUT / "posterior.nc").exists()


def test_a_fit_against_a_limit_writes_its_files_and_names_the_parameter(capsys):
    assert run(CONFIG.replace("[0, 100]", "[0, 2]"), "--method", "map") == 3
    assert "a.norm to pass its prior's upper limit, 2" in capsys.readouterr().err
    assert mocks.summary_in(OUT)["usable"] is False and (OUT / "corner.png").exists()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
def test_a_full_disk_is_one_line_and_leaves_nothing():
    Path("c.toml").write_text(CONFIG + "[fit.svi]\nsteps = 100\ndraws = 20000\n")
    program = """import resource, sys
resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000))
from cpg_jax.cli import main
sys.exit(main("fit c.toml --out out --method svi --quiet".split()))"""
    ran = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert ran.returncode == 1 and "Traceback" not in ran.stderr and contents() == {}


def test_long_names_that_differ_at_the_end_get_a_file_each():
    text = CONFIG + '[instrument]\npsf = { kind = "delta" }\n[response]\naccuracy = 0.1\n'
    for where in ("диска", "балджа"):
        text += f'[components."Неразрешённые точечные источники {where}"]\nkind = "population"\n'
        text += 'form = "single_flux"\ntemplate = "uniform"\nflux = 2\nn_sources = 5\n'
    assert run(text, command="response") == 0 and len(list(OUT.glob("*.response.fits"))) == 2


@pytest.mark.skipif(sys.platform == "win32", reason="it allows no such name")
@pytest.mark.parametrize("name", ["a\nb.npy", "a\rb\x7f.npy", 'a"\\.npy'])
def test_inspect_keeps_any_name_inside_its_text(capsys, name):
    np.save(name, np.arange(9).reshape(3, 3))
    assert main(["inspect", name]) == 0
    assert tomllib.loads(capsys.readouterr().out)["data"]["counts"] == name
