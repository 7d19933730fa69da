import json
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from astropy import units
from astropy.table import Table

import cpg_jax as cpg
from cpg_jax.cli import main

NAME = "=a <b>&amp; \"c\" 'd' $e$ #%_"
CONFIG = f"""
data.counts = "counts.fits"
instrument = {{ psf = {{ kind = "gaussian", sigma = 0.3 }}, exposure = "1e5 cm2 s" }}
response.accuracy = 0.2
report.published = [{{ label = "$x", flux = [2e-5, 1e-4], n_above = [2, 1], error = [0.2, 0.1] }}]
fit = {{ method = "map", calibrate = 30 }}
[components.{json.dumps(NAME)}]
kind = "population"
template = "uniform"
form = "single_flux"
n_sources = {{ log_uniform = [1, 1e4] }}
flux = 1e-4
"""


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.sources = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, bins = tmp_path_factory.mktemp("report"), cpg.FlatBins(8, 1.0)
    sources = [(cpg.SingleFlux(100.0, 10.0), cpg.Template(1.0, bins, margin=2))]
    cpg.write_map(
        folder / "counts.fits",
        cpg.simulate(cpg.Instrument(cpg.GaussianPSF(0.3)), bins, sources).counts,
        bins,
    )
    (folder / "c.toml").write_text(CONFIG)
    assert main(["fit", str(folder / "c.toml"), "--out", str(folder), "--quiet"]) == 0
    return folder


def test_a_map_fit_writes_its_curves_and_parameters_with_units(folder):
    summary = json.loads((folder / "summary.json").read_text())["parameters"]
    parameters, counts = (
        Table.read(folder / f"{name}.ecsv") for name in ("parameters", "source_counts")
    )
    assert list(parameters["name"]) == list(summary) and set(counts["population"]) == {NAME}
    assert list(parameters["q84"]) == [row["q84"] for row in summary.values()]
    assert counts["flux"].unit == units.Unit("ph / (cm2 s)")
    assert counts["dnds_median_per_deg2"].unit == units.Unit("cm2 s / (ph deg2)")
    assert counts["n_above_median"][0] == pytest.approx(
        summary[f"{NAME}.n_sources"]["median"], 0.02
    )
    assert counts["n_above_median"][-1] == 0 and parameters.meta["usable"]
    assert not any(
        line.lstrip('"').startswith("=")
        for path in folder.glob("*.ecsv")
        for line in path.read_text().splitlines()
    )


def test_the_page_has_the_verdict_first_needs_no_network_and_keeps_names_as_text(folder):
    page = Page((folder / "report.html").read_text(encoding="utf-8"))
    assert "b" not in page.tags and f"{NAME}.n_sources" in page.texts
    headings = [
        "The fit by map has converged. Its intervals allow for correlated bins.",
        "What was read",
        "Tables",
        "Plots",
        "Checks",
    ]
    assert [text for text in page.texts if text in headings] == headings
    assert len(page.sources) > 4 and all(one.startswith("data:") for one in page.sources)


def test_latex_keeps_names_as_text_and_rounds_to_the_errors():
    model = cpg.Model(np.full(100, 4), [cpg.Poisson(NAME, 1e7, cpg.uniform(0, 1e-6))])
    line = cpg.latex_table(cpg.fit(model, "map", progress=False)).splitlines()[4]
    name, value, _ = line.split(" & ")
    quoted = r"\texttt{\char34}c\texttt{\char34} 'd'"
    assert name == r"=a \textless{}b\textgreater{}\&amp; " + quoted + r" \$e\$ \#\%\_.norm"
    assert re.fullmatch(r"\$4\.0\d\^\{\+0\.2\d\}_\{-0\.[12]\d\} \\times 10\^\{-7\}\$", value)


@pytest.mark.slow
def test_a_config_compares_two_models_and_forecasts(folder, capsys):
    truth = f"[truth]\n{json.dumps(NAME + '.n_sources')} = 100\n"
    (folder / "wrong.toml").write_text(
        CONFIG.replace("1e-4\n", "3e-5\n").replace("calibrate = 30", 'compare_with = "c.toml"')
        + truth
    )
    assert main(["fit", str(folder / "wrong.toml"), "--out", str(folder / "both"), "--quiet"]) == 0
    assert (
        json.loads((folder / "both/summary.json").read_text())["comparison"]["c.toml"]["p_value"]
        == 1 / 201
    )
    assert "prefers c.toml" in capsys.readouterr().out and (folder / "both/comparison.png").exists()
    assert main(["forecast", str(folder / "wrong.toml"), "--area", "4", "--quiet"]) == 0
    assert "is known to 30% down to" in capsys.readouterr().out
