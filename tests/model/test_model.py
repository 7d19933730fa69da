import multiprocessing
import os
import pickle

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import cpg_jax as cpg
from cpg_jax.model.derived import derived

COUNTS = np.array([3, 0, 14, 7, 40, 2])
A = cpg.Response([0.5, 1.0], np.outer([1, 2, 3, 4, 5, 6], [0.02, 0.01]))
B = cpg.Response([0.7], np.c_[[0.2, 0.1, 0.1, 0.0, 0.3, 0.1]])
RAMP, STEP = np.linspace(3, 1, 6), np.array([1.0, 1, 1, 5, 5, 0])
NUMBER, FLUX = cpg.log_uniform(1, 1e3), cpg.log_uniform(1, 1e3)
pytestmark = pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")


def single(name, response, **parameters):
    return cpg.Population(name, response, "single_flux", **parameters)


def test_nested_shares_divide_one_flux():
    inner = cpg.SharedFlux("inner", [single("ps", A, n_sources=NUMBER), cpg.Poisson("smooth", A)])
    sky = cpg.SharedFlux("sky", [inner, cpg.Poisson("ramp", RAMP), cpg.Poisson("step", STEP)], FLUX)
    model = cpg.Model(COUNTS, [sky, cpg.Poisson("detector", 1.0, 0.3)])
    values = dict(zip(model.parameters, [20.0, 0.9, 0.25, 0.6, 4.0], strict=True))
    assert model.parameters == (
        "sky.total_flux",
        "sky.fraction_1",
        "sky.fraction_2",
        "inner.fraction_1",
        "ps.n_sources",
    )
    rate = 7.2 * A.moment(1) + 0.5 * RAMP + 1.5 * STEP + 0.3
    expected = cpg.Likelihood(COUNTS, [A]).log_prob([cpg.SingleFlux(4.0, 10.8 / 4)], rate)
    assert model.log_likelihood(values) == pytest.approx(float(expected))
    assert derived(model.posterior, values)["ps.flux_fraction"] == pytest.approx(0.54)


@pytest.mark.parametrize(
    "other", [B, cpg.Response(A.eps, A.mu[::-1])], ids=["own nodes", "same nodes"]
)
def test_fitted_shapes_are_weighted_sums_of_templates(other):
    shape = cpg.Interpolated([other, A, other], knots=[0, 1, 3])
    mixed = cpg.Poisson("smooth", cpg.Mixture([RAMP, STEP]), 2.0)
    model = cpg.Model(COUNTS, [single("ps", shape, n_sources=10, flux=6), mixed])
    laws = [cpg.SingleFlux(7.5, 6), cpg.SingleFlux(2.5, 6)]
    expected = cpg.Likelihood(COUNTS, [A, other]).log_prob(laws, 0.4 * RAMP + 1.6 * STEP)
    assert model.log_likelihood({"ps.shape": 1.5, "smooth.weight_1": 0.2}) == pytest.approx(
        float(expected)
    )


def test_joint_models_share_parameters_by_name():
    shared = cpg.Parameter("level", cpg.uniform(0, 9))
    models = [
        cpg.Model(COUNTS, [cpg.Poisson(name, m, shared)])
        for name, m in [("a", RAMP), ("b", RAMP[::-1])]
    ]
    joint = cpg.Model.joint(models)
    expected = stats.poisson.logpmf(COUNTS, 2 * np.array([RAMP, RAMP[::-1]])).sum()
    assert joint.parameters == ("level",) and joint.log_likelihood({"level": 2}) == pytest.approx(
        expected
    )
    clash = cpg.Model(COUNTS, [cpg.Poisson("c", RAMP, cpg.Parameter("level", cpg.uniform(0, 8)))])
    with pytest.raises(ValueError, match="level is shared, but"):
        cpg.Model.joint([joint, clash])


def test_the_papers_traps_are_warned_of():
    sources = single("ps", A, n_sources=NUMBER, total_flux=FLUX)
    with pytest.warns(cpg.ModelWarning, match="ps, smooth are nearly degenerate"):
        cpg.Model(COUNTS, [sources, cpg.Poisson("smooth", A, FLUX)])
    for low, warnings in [(0.1, 1), (1.0, 0)]:
        parts = [single("ps", A, n_sources=cpg.log_uniform(low, 1e20)), cpg.Poisson("smooth", A)]
        found = cpg.Model(COUNTS, [cpg.SharedFlux("sky", parts, cpg.uniform(0, 1e3))]).warnings
        assert len(found) == warnings and all("can be below 1" in message for message in found)


@pytest.mark.parametrize(
    ("components", "message"),
    [
        (
            [single("ps", A, n_source=1, flux=1)],
            "no parameter 'n_source'. Did you mean 'n_sources'",
        ),
        ([single("ps", A, n_sources=1)], "needs the parameters"),
        (
            [cpg.Population("ps", A, n_sources=1, total_flux=1, indices=[cpg.uniform(1.5, 3), 0])],
            "ps.index_1.*from 2 to",
        ),
        (
            [cpg.Population("ps", A, amplitude=1, breaks=[1, 2], indices=[3, 1, 0])],
            "ps: breaks must be decreasing",
        ),
        ([cpg.Poisson("a", RAMP, dist.Normal(1.0, 1.0))], "a.norm.*outside its domain"),
        ([cpg.Poisson("a", RAMP, 1), cpg.Poisson("a", RAMP, 1)], "two components are named 'a'"),
        ([cpg.Poisson("a", -RAMP, 1)], r"template of a\[0\] is -3"),
        ([cpg.Poisson("a", RAMP[:3], 1)], "has shape"),
        ([cpg.Poisson("a", STEP, 1)], "bin 5 has counts, but every component is zero"),
    ],
)
def test_a_wrong_model_is_refused(components, message):
    with pytest.raises(ValueError, match=message):
        cpg.Model(COUNTS, components)


def test_the_angle_prior_is_uniform_in_angle():
    prior, slopes = cpg.uniform_angle(2, 5), np.linspace(2, 5, 2001)
    assert np.trapezoid(np.exp(prior.log_prob(slopes)), slopes) == pytest.approx(1, rel=1e-6)
    assert np.arctan(prior.icdf(0.5)) == pytest.approx((np.arctan(2) + np.arctan(5)) / 2)


@pytest.fixture(scope="module")
def model():
    return cpg.Model(COUNTS, [single("ps", A, n_sources=NUMBER, flux=dist.Gamma(3.0, 0.5))])


def test_the_wrapper_adds_the_prior_and_is_minus_infinity_outside_it(model):
    log_prob, cube = cpg.LogProbability(model), cpg.LogProbability(model, unit_cube=True)
    point = log_prob.prior_transform(np.array([1 / 3, 0.8]))
    np.testing.assert_allclose(point, [10, stats.gamma.ppf(0.8, 3, scale=2)], rtol=1e-6)
    like = model.log_likelihood(dict(zip(log_prob.names, point, strict=True)))
    prior = -np.log(10 * np.log(1e3)) + stats.gamma.logpdf(point[1], 3, scale=2)
    batch = log_prob(np.array([point, point, [0.5, 1], [10, -1], [np.nan, 1]]))
    np.testing.assert_allclose(batch, [like + prior] * 2 + [-np.inf] * 3)
    np.testing.assert_allclose(cube([[1 / 3, 0.8], [1.1, 0.5]]), [like, -np.inf])
    assert log_prob.log_likelihood(point) == pytest.approx(like)
    assert pickle.loads(pickle.dumps(log_prob))(point) == batch[0]


@pytest.mark.parametrize("use", ["made", "unpickled"])
def test_the_wrapper_keeps_a_pools_workers_from_each_taking_the_gpu(model, monkeypatch, use):
    pickled = pickle.dumps(cpg.LogProbability(model))
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE")
    cpg.LogProbability(model) if use == "made" else pickle.loads(pickled)
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"


@pytest.mark.slow
def test_the_wrapper_drives_emcee_in_spawned_processes(model):
    import emcee

    log_prob, start = cpg.LogProbability(model), np.random.default_rng(0).uniform(4, 9, (6, 2))
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        state = emcee.EnsembleSampler(6, 2, log_prob, pool=pool).run_mcmc(start, 5)
    np.testing.assert_allclose(state.log_prob, log_prob(state.coords), rtol=1e-12)


def test_a_fixed_index_on_the_edge_of_its_domain_is_refused():
    sources = cpg.Population(
        "ps", A, n_sources=NUMBER, total_flux=1, indices=[cpg.uniform(2, 5), 1]
    )
    with pytest.raises(ValueError, match="ps.index_2 must be strictly between"):
        cpg.Model(COUNTS, [sources])


def test_default_shares_do_not_pull_the_peak():
    """Three flat templates in one bin each: the peak is at the counts themselves."""
    parts = [cpg.Poisson(name, row) for name, row in zip("abc", np.eye(3), strict=True)]
    result = cpg.fit(cpg.Model([2, 3, 5], [cpg.SharedFlux("sky", parts, FLUX)]), "map", starts=1)
    assert [result.best[f"{name}.counts"] for name in "abc"] == pytest.approx([2, 3, 5], rel=1e-3)
    assert "a.counts" in result


def test_gaussian_draws_have_possible_parameters():
    model = cpg.Model([0, 0], [cpg.Poisson("a", 1.0, dist.Normal(1.0, 0.3))])
    assert cpg.fit(model, "map", starts=1)["a.norm"].min() >= 0


def test_a_mask_on_other_bins_is_refused():
    nested = cpg.SkyMap(np.zeros(12), cpg.HealpixBins(1, "nested"), "mask.fits")
    with pytest.raises(ValueError, match="mask.fits lies on other bins: its order"):
        cpg.Model(cpg.SkyMap(np.ones(12), cpg.HealpixBins(1)), [cpg.Poisson("a", 1.0, 1.0)], nested)


@pytest.mark.parametrize("in_bands", [False, True])
def test_a_masked_arrays_hidden_counts_are_never_fitted(in_bands):
    image = np.ma.array([3, 999, 4], mask=[0, 1, 0])
    counts, bands = (
        ([image] * 2, cpg.Bands(["1 keV", "2 keV", "4 keV"], 2)) if in_bands else (image, None)
    )
    sky = [cpg.Poisson("sky", np.ones(np.shape(counts)), cpg.uniform(0, 9))]
    with pytest.raises(ValueError, match="is nan"):
        cpg.Model(counts, sky, bands=bands)
    assert cpg.Model(counts, sky, image.mask, bands=bands).posterior.observed[0].max() == 4
