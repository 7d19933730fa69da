"""The flexible examples, on Fermi's own counts."""

from pathlib import Path

import mocks
import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = pytest.mark.slow


def fitted(example, shared, out):
    data = str(shared / "data/fermi_healpix")
    assert (
        main(["fit", str(EXAMPLES / example), "--data-dir", data, "--out", str(out), "--quiet"])
        == 0
    )
    summary = mocks.summary_in(out)
    assert summary["converged"] is True and summary["calibrated"]
    return summary, cpg.load_result(out / "posterior.nc")


def test_a_free_form_agrees_with_3fgl_where_that_is_complete(shared, tmp_path):
    """Its numbers at |b| > 50° are those of test_catalogues.py."""
    bands = fitted("fermi_free_form.toml", shared, tmp_path)[1].source_counts["ps"].per_deg2
    area = 4 * np.pi * np.degrees(1) ** 2 * (1 - np.sin(np.radians(50)))
    for flux, listed in [(3e-10, 172), (1e-9, 54), (3e-9, 12)]:
        low, *_, high = (
            area * np.exp(np.interp(np.log(flux), np.log(bands.flux), np.log(curve)))
            for curve in bands.n_above
        )
        assert low < listed < high < 4 * low


def test_the_flexible_galactic_centre_converges(shared, tmp_path):
    summary, result = fitted("fermi_gc_flexible.toml", shared, tmp_path)
    assert (
        result.z.shape[-1] >= 100
        and len(summary["significance"]["gce_sources"]["simulated"]) == 100
    )
