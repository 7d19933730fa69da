"""A background that is wrong, on large scales or in single bins, is not taken for sources."""

import numpy as np
import pytest
from scipy import stats

import cpg_jax as cpg
from cpg_jax.fitting.checks.background import tested_background as background_of
from cpg_jax.fitting.detection.ratio import LikelihoodRatio, Null
from cpg_jax.model import clumps

pytestmark = pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")
BINS, INSTRUMENT = cpg.FlatBins(32, 1.0), cpg.Instrument(cpg.GaussianPSF(0.3))
TEMPLATE, WIDE = cpg.Template(1.0, BINS, margin=1), cpg.log_uniform(1, 1e6)
X, Y = BINS.centers
GAS = 20 + 15 * np.cos(X / 3) * np.cos(Y / 4)
WAVE = 1 + 0.2 * np.sin(X / 4 + Y / 5)


@pytest.fixture(scope="module")
def response():
    return cpg.build_response(INSTRUMENT, BINS, TEMPLATE, accuracy=0.3).coarsened(0.01)


def model_of(response, rate, *laws, seed=0, template=GAS, **options):
    sources = [(law, TEMPLATE) for law in laws]
    counts = cpg.simulate(INSTRUMENT, BINS, sources, rate=rate, seed=seed).counts
    population = cpg.Population("ps", response, "single_flux", n_sources=WIDE, total_flux=WIDE)
    return cpg.Model(
        counts, [population, cpg.Poisson("gas", template, cpg.uniform(0, 2), **options)]
    )


def test_a_fit_says_first_that_its_background_fails_and_how_to_free_it(response):
    model = model_of(response, GAS * WAVE)
    with pytest.warns(cpg.ModelWarning, match="background does not fit"):
        result = cpg.fit(model, "map", starts=2, progress=False)
    assert result.info["background_test"]["p_value"] <= 0.01
    advice = 'give gas a smooth field, or a finer one: field = { kind = "gaussian"'
    assert advice in result.warnings[0]
    right = model.with_counts(cpg.simulate(INSTRUMENT, BINS, rate=GAS).counts)
    result = cpg.fit(right, "map", starts=2, progress=False)
    assert result.info["background_test"]["p_value"] > 0.01


def test_clumps_keep_the_mean_and_add_a_variance_in_proportion_to_its_square(response):
    null = Null(model_of(response, GAS), "ps", 0).with_template_errors()
    sigma, rng = 0.2, np.random.default_rng(0)
    values = {"gas.norm": 1.0, f"{clumps.NAME}.flux": sigma**2 / clumps.SHARE}
    skies = np.array([null.model.simulate(values, rng)[0].counts for _ in range(200)])
    assert np.mean(skies / GAS) == pytest.approx(1, abs=0.005)
    for part in (GAS < 15, GAS > 25):
        expected = (GAS + (sigma * GAS) ** 2)[part].mean()
        assert skies.var(axis=0, ddof=1)[part].mean() == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("options", [{"exact": True}, {"template": 20.0}], ids=["exact", "uniform"])
def test_an_exact_or_uniform_template_is_taken_as_it_is(response, options):
    model = model_of(response, GAS, **options)
    assert clumps.doubtful(model.posterior.datasets[0], model._components[0], "ps") == []


@pytest.mark.slow
def test_errors_in_single_bins_pass_for_sources_only_if_the_template_is_called_exact(response):
    rate = GAS * np.random.default_rng(1).gamma(25, 1 / 25, GAS.shape)
    tests = [
        cpg.significance(
            cpg.fit(model_of(response, rate, exact=exact), "map", progress=False),
            "ps",
            39,
            limit=False,
            progress=False,
        )
        for exact in (True, False)
    ]
    assert tests[0].p_value < 0.05 < tests[1].p_value


@pytest.mark.slow
@pytest.mark.parametrize("is_wrong", [False, True])
def test_sources_are_claimed_only_on_a_background_that_fits(response, is_wrong, tmp_path):
    model = model_of(response, GAS * WAVE**is_wrong, cpg.SingleFlux(60, 50.0))
    result = cpg.fit(model, "map", progress=False)
    test = cpg.significance(result, "ps", 39, limit=False, progress=False)
    assert np.isnan(test.p_value) == is_wrong == ("no detection is claimed" in str(test))
    assert (test.sigma > 1.9) != is_wrong
    cpg.plots.significance(test)
    cpg.save_result(tmp_path / "r.nc", result.with_finding(test))
    assert ("no detection" in str(cpg.load_result(tmp_path / "r.nc"))) == is_wrong


@pytest.mark.slow
def test_with_the_right_background_its_p_values_are_uniform(response):
    law, found = cpg.SingleFlux(60, 15.0), []
    model = model_of(response, GAS, law)
    for seed in range(300):
        counts = cpg.simulate(INSTRUMENT, BINS, [(law, TEMPLATE)], rate=GAS, seed=seed).counts
        result = cpg.fit(
            model.with_counts(counts), "map", seed=seed, starts=1, calibrate=False, progress=False
        )
        found.append(background_of(result, False)["p_value"])
    print(f"{np.sum(np.array(found) <= 0.01)} fail, and {np.sum(np.array(found) <= 0.1)} pass 0.1")
    for level in (0.01, 0.1, 0.5):
        low, high = stats.binom.interval(0.999, len(found), level)
        assert low <= np.sum(np.array(found) <= level) <= high


@pytest.mark.slow
def test_the_null_skies_have_errors_of_templates_only_if_the_image_shows_them(response):
    model = model_of(response, GAS)
    result = cpg.fit(model, "map", calibrate=False, progress=False)
    ratio = LikelihoodRatio(result, Null(model, "ps", 0).with_template_errors())
    noise = np.random.default_rng(0).normal(size=GAS.size) * np.sqrt(GAS.ravel())
    for scatter, least, most in [(0.95, 0.99, 1.01), (1.3, 1.4, 1.9)]:
        image = np.round(GAS.ravel() + scatter * noise).clip(0)
        skies = np.array(ratio.null_skies(200, 0, [image]))[:, 0]
        assert least < np.mean(skies.var(axis=0, ddof=1) / skies.mean(axis=0)) < most
