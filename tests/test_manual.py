"""The code in the README, the docs and the examples runs."""

import doctest
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax.config.config import Config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
QUICK = {"method.md", "instruments.md", "models.md", "migrating.md"}
pytestmark = pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name in QUICK else [pytest.mark.slow])
        for page in PAGES
        if python_blocks(page)
    ],
)
def test_a_pages_code_prints_what_it_says(page, tmp_path, monkeypatch, capsys):
    """A comment after ``print(...)  # ``, on one line or several, is the expected output."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(python_blocks(page))
    exec(compile(code, page.name, "exec"), {"__name__": "manual"})
    printed = capsys.readouterr().out.splitlines()
    assert printed
    assert [
        line for line in re.findall(r"^(?:print\(.*)?\)  # (.*)", code, re.M) if line not in printed
    ] == []


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in ("fit", "calibrate")))
        for name in cpg.__all__
        if ">>>" in getattr(cpg, name).__doc__
    ],
)
def test_a_docstrings_example_prints_what_it_says(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = getattr(cpg, name).__doc__, {"cpg": cpg, "np": np}
    outcome = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    )
    assert outcome.attempted and not outcome.failed


def test_links_between_pages_resolve():
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert len(links) > 20 and [link for link in links if not link.exists()] == []


@pytest.mark.slow
def test_the_hierarchical_example_recovers_its_truth():
    example = runpy.run_path(str(ROOT / "examples/hierarchical.py"))
    samples = example["run"]()
    truth = {"log_n[0]": np.log(60), "log_n[1]": np.log(150), "diffuse_norm": 1.3}
    for name, value in truth.items():
        assert abs(samples[name].mean() - value) < 4 * samples[name].std() < 1.0


def test_the_example_configs_are_valid(request):
    mosaic = Config(ROOT / "examples/nustar_mosaic.toml", counts_needed=False)
    assert set(mosaic.truth) == set(mosaic.parameters)
    data = request.getfixturevalue("shared") / "data"
    assert (
        ~Config(ROOT / "examples/fermi_gc.toml", data / "fermi_healpix").data.mask
    ).sum() == 11265
    high = Config(ROOT / "examples/fermi_high_latitude.toml", data / "fermi_healpix")
    assert (~high.data.mask).sum() == 46224 and high.report.catalogues["3FGL"].flux.size == 3034
    image = Config(ROOT / "examples/fermi_3fhl.toml", data / "fermi_wcs").data
    assert image.counts.shape == (40, 80) and image.binning == (5, 2)


@pytest.mark.slow
def test_the_galactic_centre_intensities_are_nptfits(shared):
    example = runpy.run_path(str(ROOT / "examples/fermi_gc.py"))
    model = example["galactic_centre"](shared / "data/fermi_healpix", "nptf")
    result = cpg.fit(model, progress=False)
    intervals = {
        "gce_sources": (1.09e-7, 1.35e-7),
        "dsk_sources": (2.0e-8, 4.6e-8),
        "gce": (0.8e-9, 8e-9),
    }
    for name, (low, high) in intervals.items():
        assert low < np.median(result[f"{name}.intensity"]) < high
    assert result.converged
