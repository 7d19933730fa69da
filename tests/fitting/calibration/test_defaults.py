"""What a fit does about correlated bins and its priors' limits when no option is given."""

import numpy as np
import pytest

import cpg_jax as cpg

BINS, INSTRUMENT = cpg.FlatBins(32, 1.0), cpg.Instrument(cpg.GaussianPSF(0.6))
TEMPLATE, WIDE = cpg.Template(1.0, BINS.padded(2)), cpg.log_uniform(1, 1e6)
TRUTH = cpg.SingleFlux(1200, 12.0)
INDEPENDENT = "take bins as independent"
pytestmark = pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")


@pytest.fixture(scope="module")
def skies():
    return [cpg.simulate(INSTRUMENT, BINS, [(TRUTH, TEMPLATE)], seed=s).counts for s in range(200)]


@pytest.fixture(scope="module")
def response():
    return cpg.build_response(INSTRUMENT, BINS, TEMPLATE, accuracy=0.5).coarsened(0.01)


def fit(counts, response, total_flux=WIDE, bins=None, **options):
    sources = cpg.Population("ps", response, "single_flux", n_sources=WIDE, total_flux=total_flux)
    return cpg.fit(cpg.Model(counts, [sources], bins=bins), "map", starts=1, **options)


def error_over_scatter(result, skies):
    return np.log(result["ps.total_flux"]).std() / np.log(np.sum(skies, axis=(1, 2))).std()


@pytest.mark.slow
def test_the_default_error_is_the_scatter_between_skies(skies, response):
    result = fit(skies[0], response)
    assert error_over_scatter(result, skies) == pytest.approx(1, abs=0.2)
    assert result.usable and not result.takes_bins_as_independent
    assert cpg.calibrate(result) is result
    plain = fit(skies[0], response, calibrate=False)
    assert error_over_scatter(plain, skies) < 0.7 and INDEPENDENT in plain.table()
    np.testing.assert_array_equal(plain.z, result.unadjusted.z)


def test_with_no_instrument_the_neighbours_scores_serve(skies, response):
    result = fit(skies[0], cpg.Response(response.eps, response.mu), bins=BINS)
    assert error_over_scatter(result, skies) == pytest.approx(1, abs=0.25)
    assert "neighbours" in result.table() and not result.takes_bins_as_independent


def test_with_no_geometry_either_every_output_says_so(skies, response, tmp_path):
    result = fit(skies[0].ravel(), cpg.Response(response.eps, response.mu))
    cpg.save_result(tmp_path / "r.nc", result)
    for one in (result, cpg.load_result(tmp_path / "r.nc")):
        assert INDEPENDENT in " ".join(one.table().split())
        assert one.summary()["takes_bins_as_independent"]
    for plot in (cpg.plots.corner, cpg.plots.source_counts):
        assert INDEPENDENT in plot(result).get_suptitle()


@pytest.mark.parametrize(
    ("limits", "side"), [((1, 5e3), "upper"), ((4e4, 1e6), "lower"), ((1, 14.4e3), None)]
)
def test_a_limit_that_the_data_want_to_pass_makes_a_result_unusable(skies, response, limits, side):
    """The last limit is at the truth: the posterior lies against it, and nothing is wrong."""
    result = fit(skies[0], response, cpg.log_uniform(*limits), calibrate=False)
    pressed = [(limit["name"], limit["side"]) for limit in result.summary()["pressed_limits"]]
    assert pressed == [("ps.total_flux", side)] * bool(side) and result.usable == (not side)
    assert ("NOT TO BE USED" in result.table()) == bool(side)


def test_a_separate_peak_makes_a_result_unusable():
    """Either of two populations can be the bright one."""
    rng, response = np.random.default_rng(0), cpg.Response([1.0], np.full((400, 1), 1 / 400))
    counts = rng.poisson(3 * rng.poisson(0.5, 400) + 20 * rng.poisson(0.5, 400))
    parts = [
        cpg.Population(name, response, "single_flux", n_sources=200, flux=cpg.log_uniform(1, 60))
        for name in "ab"
    ]
    result = cpg.fit(cpg.Model(counts, parts), "map")
    assert result.converged and not result.usable and "separate peak" in result.warnings[0]
