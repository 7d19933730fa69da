"""The flexible components and the tests of a population, from a config."""

import mocks
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray

import cpg_jax as cpg
from cpg_jax.cli import main

CONFIG = """
[data]
counts = "counts.fits"

[instrument]
psf = { kind = "gaussian", sigma = 0.25 }

[components.ps]
kind = "population"
template = "uniform"
margin = 1
form = "free_form"
flux_knots = [3, 10, 30, 100]
total_flux = { log_uniform = [1, 1e5] }
significance = 20
inject = { form = "single_flux", n_sources = 30, flux = 30 }

[components.sky]
kind = "diffuse"
margin = 1
norm = { uniform = [0, 1e4] }
field = { kind = "gaussian", scale = 8, amplitude = 0.2 }
axes = [{ name = "height", knots = [0.5, 2] }, { name = "radius", knots = [3, 5, 7], shape = 4 }]
templates = [
    { profile = "disc", height = 0.5, radius = 3 },
    { profile = "disc", height = 0.5, radius = 5 },
    { profile = "disc", height = 0.5, radius = 7 },
    { profile = "disc", height = 2, radius = 3 },
    { profile = "disc", height = 2, radius = 5 },
    { profile = "disc", height = 2, radius = 7 },
]

[components.cat]
kind = "known_sources"
catalogue = { file = "sources.csv", flux = "flux" }
brighter_than = 50
factors = { log_normal = [0, 0.3] }

[report]
source_flux = 20
log_likelihood = true

[fit]
method = "map"
calibrate = 40
map.draws = 200

[truth]
ps.total_flux = 1500
ps.index = 1.5
sky.norm = 3000
sky.height = 1
"""
BINS = cpg.WCSBins.about((0.0, 0.0), 20, 1.0, "galactic")


@pytest.fixture
def folder(tmp_path):
    cpg.write_map(tmp_path / "counts.fits", np.random.default_rng(0).poisson(6, BINS.shape), BINS)
    (tmp_path / "sources.csv").write_text("GLON,GLAT,flux\n3,2,400\n355,-4,200\n1,1,20\n")
    return tmp_path


@pytest.mark.slow
def test_a_config_gives_the_model_that_python_does(folder):
    instrument = cpg.Instrument(cpg.GaussianPSF(0.25))

    def response(values):
        return cpg.build_response(
            instrument, BINS, cpg.Template(values, BINS, margin=1), accuracy=0.02
        )

    discs = [[response(cpg.disc_map(BINS, h, r)) for r in (3, 5, 7)] for h in (0.5, 2)]
    disc = cpg.Interpolated(discs, {"height": [0.5, 2], "radius": [3, 5, 7]}, {"radius": 4})
    flux, factors = cpg.log_uniform(1, 1e5), dist.LogNormal(0, 0.3)
    components = [
        cpg.Population(
            "ps", response(1.0), "free_form", flux_knots=[3, 10, 30, 100], total_flux=flux
        ),
        cpg.Poisson("sky", disc, cpg.uniform(0, 1e4), field=cpg.GaussianField(8, 0.2)),
        cpg.KnownSources("cat", instrument, BINS, ([3, 355], [2, -4], [400, 200]), factors=factors),
    ]
    ours, theirs = (
        mocks.model_of(folder, CONFIG),
        cpg.Model(cpg.read_map(folder / "counts.fits"), components),
    )
    assert ours.posterior.shapes == theirs.posterior.shapes
    values = ours.posterior.constrain(
        np.random.default_rng(0).normal(0.3, 0.3, ours.posterior.size)
    )
    assert ours.log_likelihood(values) == pytest.approx(theirs.log_likelihood(values), rel=1e-3)


@pytest.mark.slow
def test_a_simulated_sky_is_fitted_tested_and_mapped(folder, capsys):
    mocks.config(folder, CONFIG)
    config, out = str(folder / "c.toml"), folder / "out"
    assert main(["simulate", config, "--out", str(folder), "--overwrite", "--quiet"]) == 0
    assert main(["fit", config, "--out", str(out), "--quiet"]) == 0
    summary, printed = mocks.summary_in(out), capsys.readouterr().out
    assert summary["significance"]["ps"]["p_value"] < 0.05 and "Adding ps gives" in printed
    assert abs(summary["injection_test"]["ps"]["sigma"]) < 3.5
    assert {"significance_ps.png", "source_maps.png"} <= {path.name for path in out.iterdir()}
    assert xarray.open_datatree(out / "posterior.nc")["log_likelihood/counts"].shape == (
        1,
        200,
        400,
    )
    maps = [
        cpg.read_map(out / "source_maps.fits", hdu=f"PHOTONS_{n}") for n in ("ps", "sky", "cat")
    ]
    np.testing.assert_allclose(
        sum(m.values for m in maps), cpg.read_map(folder / "counts.fits").values
    )
    assert not BINS.difference(cpg.read_map(out / "source_maps.fits", hdu="CHANCE_ps").bins)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("scale = 8, ", "", "components.sky.field.scale is missing"),
        ("scale = 8", "l_max = 8", "unknown key components.sky.field.l_max"),
        ("[3, 5, 7], shape", "[3, 5], shape", "need 4 templates, not 6"),
        ("[3, 10, 30, 100]", "[100, 30, 10]", "flux_knots must be three or more"),
        ("significance = 20", "significance = 5", "components.ps.significance must be"),
        ("n_sources = 30, ", "", "components.ps.inject needs the parameters"),
        ("brighter_than = 50", "brighter_than = 500", "brighter_than leaves none"),
        ("height = 2, radius = 7", "height = 2", r"templates\[6\].radius is missing"),
        ("source_flux = 20", "source_flux = -1", "report.source_flux must be"),
    ],
)
def test_a_slip_is_named_before_any_work(folder, old, new, message):
    assert old in CONFIG
    with pytest.raises(ValueError, match=message):
        mocks.config(folder, CONFIG.replace(old, new))


def test_a_lone_populations_significance_is_refused_before_the_fit(folder, capsys):
    mocks.config(folder, CONFIG[: CONFIG.index("[components.sky]")])
    assert main(["fit", str(folder / "c.toml"), "--out", str(folder / "out"), "--quiet"]) == 1
    assert "cannot do without ps" in capsys.readouterr().err and not list(folder.glob("out/*"))


@pytest.mark.slow
def test_a_fit_is_written_although_its_extras_prove_impossible(folder, monkeypatch):
    def too_large(*arguments, **options):
        raise MemoryError("it needs 9 TB")

    for name in ("significance", "injection_test", "source_maps", "require_room_for_bins"):
        monkeypatch.setattr(f"cpg_jax.cli.detection.{name}", too_large)
    mocks.config(folder, CONFIG.replace("calibrate = 40", "map.starts = 1"))
    assert main(["fit", str(folder / "c.toml"), "--out", str(folder / "out"), "--quiet"]) == 0
    assert sum("9 TB" in message for message in mocks.summary_in(folder / "out")["warnings"]) == 4
