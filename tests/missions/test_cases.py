"""The scripts beside the real data, each of which makes a mission's file and reads it."""

import subprocess
import sys

import pytest

CASES = [
    "cube_band_range",
    "exposure_other_grid",
    "rebin_not_dividing",
    "gtpsf_table",
    "gadf_psf_table",
    "chandra_psf_crpix",
    "events_sky_grid",
    "events_pi_only",
    "icecube_text_events",
]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_script_gets_the_right_answer(shared, name):
    run = subprocess.run(
        [sys.executable, shared / f"cases/{name}.py"], capture_output=True, text=True
    )
    assert run.returncode == 0 and run.stdout.startswith("RIGHT"), run.stdout + run.stderr
