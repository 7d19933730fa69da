"""The declared keys, their JSON schema and their page."""

import json
import tomllib
from pathlib import Path

import jsonschema
import platformdirs
import pytest

from cpg_jax.cli import main
from cpg_jax.config.cache import cache_folder
from cpg_jax.config.schema.export import json_schema, markdown
from cpg_jax.config.schema.root import ConfigFile, FitTable
from cpg_jax.fitting.settings import DEFAULTS

ROOT = Path(__file__).parents[2]


def test_the_page_of_keys_is_up_to_date():
    """If not: cpg schema --markdown > docs/config_keys.md"""
    assert (ROOT / "docs/config_keys.md").read_text(encoding="utf-8") == markdown()


def test_the_json_schema_accepts_every_example(capsys):
    assert main(["schema"]) == 0
    schema = json.loads(capsys.readouterr().out)
    for path in [*(ROOT / "examples").glob("*.toml"), ROOT / "tests/data/config_v1.toml"]:
        jsonschema.validate(tomllib.loads(path.read_text(encoding="utf-8")), schema)
    jsonschema.validate({"instrument": {"preset": "NuSTAR", "vignetting": False}}, schema)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("data.rebin = 2.5", "data.rebin must be a whole number, not 2.5"),
        ("data.mask = 1", "data.mask must be a table, not 1"),
        ("data.counts = { hdu = 1 }", "data.counts.file is missing: add it"),
        ("data.mask.disc = { radius = true }", "data.mask.disc.radius: True is not a number"),
        ("fit.method = 'nut'", "fit.method cannot be 'nut'. Did you mean 'nuts'?"),
        ("instrument.psf = { fil = 'a' }", "unknown key instrument.psf.fil. Did you mean 'file'?"),
        ("instrument.pointings = [{}, { rol = 1 }]", "unknown key instrument.pointings[2].rol."),
        ("instrument = { preset = 'Fermi-LAT', arf = 'a' }", "unknown key instrument.arf."),
        (
            "components.a = { kind = 'poisson', form = 'log_normal' }",
            "unknown key components.a.form",
        ),
        ("components.a = { kind = 'poisson', norm = true }", "components.a.norm must be a number"),
        ("components.a = { norm = 1 }", "components.a.kind is missing: add it"),
    ],
)
def test_the_reader_and_the_json_schema_refuse_the_same(text, message):
    values = tomllib.loads(text)
    with pytest.raises(ValueError) as refusal:
        ConfigFile.read(values, Path())
    assert str(refusal.value).startswith(message)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(values, json_schema())


def test_every_method_has_a_table_of_its_settings():
    fit = FitTable()
    assert {method: dict(getattr(fit, method)) for method in DEFAULTS} == DEFAULTS


def test_the_cache_is_where_the_user_or_the_system_says(tmp_path, monkeypatch):
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda app, **_: tmp_path / "Caches" / app)
    monkeypatch.setenv("CPG_CACHE_DIR", str(tmp_path / "mine"))
    assert cache_folder() == tmp_path / "mine"
    monkeypatch.delenv("CPG_CACHE_DIR")
    assert cache_folder() == tmp_path / "Caches/cpg_jax"


def test_the_reader_refuses_a_whole_float_that_json_schema_takes_for_an_integer(tmp_path):
    with pytest.raises(ValueError, match=r"data.rebin must be a whole number, not 2\.0"):
        ConfigFile.read({"data": {"rebin": 2.0}}, tmp_path)
