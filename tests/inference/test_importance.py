"""A MAP fit's errors are the posterior's, or it gives none."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import cpg_jax as cpg
from cpg_jax.inference import importance

SHARES = np.array([0.025, 0.16, 0.5, 0.84, 0.975])


def sky(counts, prior):
    return cpg.Model(counts, [cpg.Poisson("sky", 1.0, prior)])


def test_a_gaussian_that_is_wrong_gives_way_to_the_true_shape(monkeypatch):
    model, exact = sky([0, 0], dist.Gamma(0.5, 1.0)), stats.gamma(0.5, scale=1 / 3)

    def error():
        result = cpg.fit(model, "map", progress=False)
        return abs(exact.cdf(np.quantile(result["sky.norm"], SHARES)) - SHARES).max()

    assert error() < 0.03
    monkeypatch.setattr(importance, "checked", lambda target, coordinates, z, seed: z)
    assert error() > 0.1


def test_with_no_shape_to_be_found_there_are_no_errors(monkeypatch):
    monkeypatch.setattr(importance, "_ENOUGH", 10_000)
    with pytest.warns(cpg.ModelWarning, match="gives no errors.*nuts"):
        result = cpg.fit(sky([3, 5], cpg.uniform(0, 20)), "map", progress=False)
    assert not result.converged and not result.usable and "q16" not in result.table()
    row = result.summary()["parameters"]["sky.norm"]
    assert row["q16"] is None and row["best"] == pytest.approx(4, abs=0.01)
    with pytest.raises(ValueError, match="no errors"):
        result.interval("sky.norm")
