import numpy as np
import pytest
from scipy import integrate

import cpg_jax as cpg
from cpg_jax.config.config import Config

BINS, INSTRUMENT = cpg.FlatBins(12, 0.5), cpg.Instrument(cpg.GaussianPSF(0.1), 1e5)
TEMPLATE, TRUTH = (
    cpg.Template(1.0, BINS, margin=0.5),
    cpg.NumberCounts(98.0, 1e-4, [2.5, 1.5], [3e-4]),
)
COUNTS = cpg.simulate(INSTRUMENT, BINS, [(TRUTH, TEMPLATE)], rate=2.0).counts
pytestmark = pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")


@pytest.fixture(scope="module")
def response():
    return cpg.build_response(INSTRUMENT, BINS, TEMPLATE, accuracy=0.3, progress=False)


@pytest.mark.parametrize("slope", [0.5, 1.5, 2.2, 3.0])
def test_limits_hold_the_sources_and_the_light_of_sharp_ones(slope):
    law = cpg.NumberCounts(7.0, 1.0, [slope], min_flux=0.01, max_flux=100.0)
    sharp = [
        integrate.quad(lambda s, k=k: np.exp((k + 1 - slope) * s), np.log(low), np.log(100))[0]
        for k, low in [(0, 1), (0, 0.01), (1, 0.01)]
    ]
    np.testing.assert_allclose(
        [law.n_above(1.0), law.n_sources, law.total_flux], 7 * np.divide(sharp, sharp[0]), 0.005
    )
    assert law.n_above(130.0) < 1e-4 * law.n_above(10.0)


@pytest.mark.slow
def test_a_populations_number_is_per_square_degree_of_its_unmasked_bins(response):
    shape, sky = (
        {"pivot": 1e-4, "indices": [2.5, 1.5], "breaks": [3e-4]},
        cpg.Poisson("sky", 1.0, 2.0),
    )
    population = cpg.Population("agn", response, n_above=cpg.log_uniform(0.1, 100), **shape)
    seen = cpg.Dependent(lambda law: law.n_above(1e-4), population)
    model = cpg.Model.joint([cpg.Model(COUNTS, [population, sky], extra_terms={"seen": seen})])
    expected = (
        cpg.Likelihood(COUNTS, [response]).log_prob([TRUTH], 2.0) + 98
    )  # on 49 square degrees
    assert model.log_likelihood({"agn.n_above": 2.0}) == pytest.approx(expected)
    with pytest.raises(ValueError, match="per square degree"):
        cpg.Model(
            COUNTS,
            [cpg.Population("agn", cpg.Response(response.eps, response.mu), n_above=2.0, **shape)],
        )


def test_a_slope_whose_light_would_diverge_is_given_a_limit_which_is_printed(response):
    model = cpg.Model(
        COUNTS,
        [
            cpg.Population(
                "galaxies", response, n_above=cpg.log_uniform(0.1, 100), pivot=1e-4, indices=[2.2]
            )
        ],
    )
    assert "galaxies.min_flux = 1e-07" in model.overview() and "max_flux" not in model.overview()


def test_defaults_share_a_flux_and_hold_the_truth(response):
    model = cpg.Model(COUNTS, [cpg.Population("ps", response), cpg.Poisson("particles", 1.0)])
    truth = {
        "ps_total.total_flux": 1.1 * TRUTH.total_flux,
        "ps_total.fraction_1": 1 / 1.1,
        "ps.break_1": 3e-4,
        "ps.index_1": 2.5,
        "ps.index_2": 1.5,
        "particles.norm": 2.0,
    }
    assert model.parameters == tuple(truth) and abs(model.posterior.unconstrain(truth)).max() < 2.5
    rate = 2.0 + 0.1 * TRUTH.total_flux * response.moment(1)
    assert model.log_likelihood(truth) == pytest.approx(
        cpg.Likelihood(COUNTS, [response]).log_prob([TRUTH], rate)
    )
    assert all(f"{name} ~ " in model.overview() for name in truth)
    own = cpg.Model(COUNTS, [cpg.Population("ps", response), cpg.Poisson("haze", response)])
    assert list(own.describe()["datasets"][0]["components"]) == ["ps", "haze"]
    assert own.parameters == model.parameters[:-1]


def test_a_config_needs_no_priors_and_takes_a_psf_that_grows(tmp_path):
    cpg.write_map(tmp_path / "counts.fits", COUNTS, BINS)
    (tmp_path / "c.toml").write_text("""
        data.counts = "counts.fits"
        instrument.psf.kind = "king"
        instrument.psf.gamma = 3
        instrument.psf.off_axis = [0, "180 arcmin"]
        instrument.psf.radius = [0.1, 0.3]
        response.accuracy = 0.2
        components.ps = { kind = "population", template = "uniform" }
        components.haze = { kind = "diffuse", template = "uniform" }
    """)
    config = Config(tmp_path / "c.toml")
    assert list(config.model(print, False).parameters) == config.parameters
    psf, rng = config.sky.instrument.psf, np.random.default_rng(0)
    for angle, radius in [(0.0, 0.1), (1.5, 0.2), (4.0, 0.3)]:
        x = np.full(20_000, angle)
        assert np.median(np.hypot(*psf.draw(rng, x, 0 * x))) == pytest.approx(radius, rel=0.03)
        dx, dy, weights = psf.quadrature(x[:1], np.zeros(1), np.zeros(1), 400)
        assert weights[np.hypot(dx, dy) < radius].sum() == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
def test_a_default_fit_finds_the_source_counts_and_quotes_no_infinite_number(response):
    result = cpg.fit(cpg.Model(COUNTS, [cpg.Population("ps", response)]), progress=False)
    low, high = result.between(1e-4).interval("ps.n_sources_between", 0.99)
    assert result.usable and low < 98 < high < 3 * low
    assert (
        "merge into diffuse light" in " ".join(result.table().split())
        and "ps.n_sources " not in result.table()
    )
    share = result.resolved_share(1e-4)
    true = TRUTH.moment(1, 1e-4) / (TRUTH.total_flux + 2 * COUNTS.size / response.moment(1).sum())
    assert abs(np.median(share) - true) < 3 * share.std() < 0.5
    assert cpg.compare_halves(result, "ps", progress=False).sigma < 3


def test_images_that_share_a_component_do_not_each_choose_its_defaults(response):
    models = [cpg.Model(factor * COUNTS, [cpg.Population("ps", response)]) for factor in (1, 10)]
    with pytest.raises(ValueError, match="scaled from each image"):
        cpg.Model.joint(models)
