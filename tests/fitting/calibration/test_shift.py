"""Calibration moves a component that the data press against zero no further than it should."""

import numpy as np
import pytest
from scipy import special

import cpg_jax as cpg
from cpg_jax.fitting import calibrate
from cpg_jax.inference.calibration.godambe import toward_prior

pytestmark = pytest.mark.slow

BINS = cpg.FlatBins(16, 1.0)
INSTRUMENT, UNIFORM = cpg.Instrument(cpg.GaussianPSF(0.45)), cpg.Template(1.0, BINS.padded(2))
LEVELS = [0.5, 0.84]


@pytest.fixture(scope="module")
def first_model():
    response = cpg.build_response(INSTRUMENT, BINS, UNIFORM, accuracy=0.5).coarsened(0.01)
    priors = {"n_sources": cpg.log_uniform(1, 1e6), "total_flux": cpg.log_uniform(1, 1e6)}
    components = [
        cpg.Population("ps", response, "single_flux", **priors),
        cpg.Poisson("diffuse", 1.0, cpg.uniform(0, 20)),
    ]
    with pytest.warns(cpg.ModelWarning, match="degenerate"):
        return cpg.Model(np.full((16, 16), 63), components)


def tempered_quantiles(model, power, highest):
    """Of the diffuse norm under prior × likelihood^power, summed on a grid."""
    edges = highest * np.linspace(0, 1, 25) ** 2
    axes = np.geomspace(30, 220, 22), np.geomspace(700, 2700, 22), (edges[1:] + edges[:-1]) / 2
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    weights = special.softmax(power * cpg.LogProbability(model).log_likelihood(grid))
    below = np.append(0, np.cumsum(weights.sum(axis=(0, 1)) * np.diff(edges)))
    return np.interp(LEVELS, below / below[-1], edges)


@pytest.mark.parametrize("seed", range(4))
def test_an_absent_components_limit_is_the_tempered_posteriors(first_model, seed, monkeypatch):
    """A step by the expected curvature puts seed 3's limit three times too high."""
    powers = []
    monkeypatch.setattr(
        calibrate, "toward_prior", lambda *given: powers.append(given[-1]) or toward_prior(*given)
    )
    image = cpg.simulate(INSTRUMENT, BINS, [(cpg.SingleFlux(100, 15.0), UNIFORM)], seed=seed)
    model = first_model.with_counts(image.counts)
    result = cpg.fit(
        model, chains=2, warmup=150, draws=1000, starts=2, calibrate=False, progress=False
    )
    found = np.quantile(cpg.calibrate(result, 100, progress=False)["diffuse.norm"], LEVELS)
    expected = tempered_quantiles(model, powers[0], 3 * result["diffuse.norm"].max())
    assert powers[0] < 0.7
    np.testing.assert_allclose(found, expected, rtol=0.25)
