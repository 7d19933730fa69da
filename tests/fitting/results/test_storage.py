from pathlib import Path

import h5py
import numpy as np
import pytest

import cpg_jax as cpg

SAMPLE = Path(__file__).parents[2] / "data/result_v1.nc"


def test_format_version_1_opens():
    result = cpg.load_result(SAMPLE)
    assert result.parameters == ("sources.n_sources",) and result.info["seed"] == 3
    assert result.converged is None and result.source_counts["sources"].per_deg2 is None
    assert result.samples["sources.n_sources"].shape == (2, 20)
    np.testing.assert_allclose(result["sources.total_flux"], 4 * result["sources.n_sources"])
    assert result.unadjusted.stats["lp"].shape == (2, 20) and result.inflation["sources.counts"] > 0
    assert (
        result.source_counts["sources"].n_above[2, 0] > 10 and "sources.intensity" in result.table()
    )


def test_a_truncated_or_newer_file_is_refused(tmp_path):
    path = tmp_path / "posterior.nc"
    path.write_bytes(SAMPLE.read_bytes()[:-500])
    with pytest.raises(ValueError, match="posterior.nc.*truncated"):
        cpg.load_result(path)
    path.write_bytes(SAMPLE.read_bytes())
    with h5py.File(path, "a") as file:
        file.attrs["cpg_jax_result_format"] = 2
    with pytest.raises(ValueError, match="version 2.*upgrade"):
        cpg.load_result(path)
