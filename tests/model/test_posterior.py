"""The interface for a user's own sampler, and parameters that are vectors."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import cpg_jax as cpg

COUNTS = np.array([3, 5, 4, 8, 0, 6])
RESPONSE = cpg.Response([1.0], np.full((6, 1), 1 / 6))


@pytest.fixture(scope="module")
def conjugate():
    """Its posterior is Gamma(2 + 26, 0.5 + 6)."""
    return cpg.Model(COUNTS, [cpg.Poisson("sky", 1.0, dist.Gamma(2.0, 0.5))])


def test_the_density_is_the_normalised_prior_times_the_likelihood(conjugate):
    posterior, z = conjugate.posterior, np.linspace(-2, 4, 601)[:, None]
    rate = np.asarray(posterior.constrain(z)["sky.norm"])
    by_bin = stats.poisson.logpmf(COUNTS, rate[:, None])
    prior = stats.gamma.logpdf(rate, 2, scale=2) + np.log(rate)  # z is ln(rate)
    np.testing.assert_allclose(jax.vmap(posterior.log_density)(z), by_bin.sum(1) + prior, 1e-10)
    np.testing.assert_allclose(posterior.log_likelihood_bins(z[300]), by_bin[300], 1e-10)
    np.testing.assert_allclose(posterior.unconstrain({"sky.norm": rate[7]}), z[7])
    median = posterior.constrain(posterior.from_unit_cube([0.5]))["sky.norm"]
    assert median == pytest.approx(stats.gamma.median(2, scale=2), 1e-6)


def test_one_compilation_serves_other_images(conjugate):
    traces = []

    @jax.jit
    def function(z, data):
        traces.append(z)
        return conjugate.posterior.log_likelihood(z, data)

    for counts in (COUNTS, COUNTS + 2):
        value = function(np.zeros(1), conjugate.posterior.with_counts(counts).data)
        assert value == pytest.approx(stats.poisson.logpmf(counts, 1.0).sum())
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.posterior.log_density(np.zeros(2)), "1 entries on its last axis"),
        (lambda m: m.posterior.log_density(np.zeros((3, 1))), "batch with jax.vmap"),
        (lambda m: m.posterior.unconstrain({"sky.norm": -1}), "sky.norm is outside its prior"),
        (lambda m: m.posterior.unconstrain({}), "no value is given for sky.norm"),
        (lambda m: m.posterior.from_unit_cube([1.5]), "from 0 to 1"),
        (lambda m: cpg.result_from_draws(m, [[np.nan]]), "z must be finite"),
        (lambda m: cpg.result_from_draws(m, [0.0]), "chains, draws"),
    ],
)
def test_wrong_points_are_refused(conjugate, call, message):
    with pytest.raises(ValueError, match=message):
        call(conjugate)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_users_sampler_gives_a_result(conjugate, seed, tmp_path):
    kernel = NUTS(potential_fn=lambda z: -conjugate.posterior.log_density(z))
    mcmc = MCMC(kernel, num_warmup=200, num_samples=1500, num_chains=2, chain_method="vectorized")
    mcmc.run(jax.random.key(seed), init_params=np.zeros((2, 1)))
    z = mcmc.get_samples(group_by_chain=True)
    result, exact = cpg.result_from_draws(conjugate, z), stats.gamma(28, scale=1 / 6.5)
    assert result.converged and result.info["method"] == "external"
    np.testing.assert_allclose(result.interval("sky.norm"), exact.ppf([0.16, 0.84]), rtol=0.05)
    cpg.save_result(tmp_path / "r.nc", cpg.calibrate(result, 200, progress=False))
    assert cpg.load_result(tmp_path / "r.nc", conjugate).inflation["sky.norm"] == pytest.approx(
        1, abs=0.25
    )
    with (
        pytest.warns(cpg.ModelWarning, match="not converged"),
        pytest.warns(cpg.ModelWarning, match="Too few effective samples"),
    ):
        assert not cpg.result_from_draws(conjugate, z + np.array([0, 1])[:, None, None]).converged


def summed(parts, flux):
    return cpg.SingleFlux(jnp.sum(parts), flux)


def vector_model(prior, counts=COUNTS, response=RESPONSE):
    sources = cpg.Population("ps", response, summed, parts=prior, flux=cpg.log_uniform(0.3, 30))
    return cpg.Model(counts, [sources])


@pytest.mark.parametrize(
    "prior_of",
    [
        lambda n: cpg.uniform(0, 1).expand([n]),
        pytest.param(lambda n: dist.LogNormal(np.linspace(-3, 0, n), 1.0), marks=pytest.mark.slow),
    ],
)
def test_a_thousand_entries_trace_as_three_do(prior_of):
    def operations(n):
        posterior, z = vector_model(prior_of(n)).posterior, np.zeros(n + 1)
        assert posterior.shapes == {"ps.parts": (n,), "ps.flux": ()}
        coordinates = posterior.coordinates(z)
        programs = [
            jax.make_jaxpr(jax.grad(posterior.log_density))(z),
            jax.make_jaxpr(coordinates.reparam.values_and_prior)(z, coordinates.scales),
            jax.make_jaxpr(coordinates.reparam.coordinates)(z, coordinates.scales),
        ]
        return [len(program.eqns) for program in programs]

    assert operations(1000) == operations(3)


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (cpg.log_uniform(1, 9).expand([3]).to_event(1), stats.loguniform(1, 9)),
        (dist.Uniform(np.arange(3.0), 5.0), stats.uniform(np.arange(3), 5 - np.arange(3))),
        (dist.LogNormal(np.zeros(3), np.arange(1.0, 4)), stats.lognorm(np.arange(1, 4))),
        (dist.Gamma(np.arange(1.0, 4), 2.0), stats.gamma(np.arange(1, 4), scale=0.5)),
        (dist.HalfNormal(2.0).expand([2, 3]), stats.halfnorm(scale=2)),
    ],
)
def test_each_entry_has_its_own_prior(prior, reference):
    posterior = vector_model(prior).posterior
    u = np.random.default_rng(0).random(posterior.size)
    z = posterior.from_unit_cube(u)
    values = posterior.constrain(z)
    np.testing.assert_allclose(
        values["ps.parts"], reference.ppf(u[:-1].reshape(prior.shape())), 1e-5
    )
    np.testing.assert_allclose(posterior.unconstrain(values), z, atol=1e-9)
    slopes = jax.grad(lambda z: posterior.constrain(z)["ps.parts"].sum())(z)[:-1]
    expected = reference.logpdf(values["ps.parts"]).sum() + np.log(slopes).sum()
    assert posterior.log_prior(z) == pytest.approx(expected + stats.norm.logpdf(z[-1]))


def test_a_vector_is_given_whole_or_by_its_entries():
    model = vector_model(cpg.uniform(0, 9).expand([2]))
    assert model.parameters == ("ps.parts[0]", "ps.parts[1]", "ps.flux")
    expected = cpg.Likelihood(COUNTS, [RESPONSE]).log_prob([cpg.SingleFlux(8.0, 3.0)])
    for parts in ({"ps.parts": [3, 5]}, {"ps.parts[0]": 3, "ps.parts[1]": 5}):
        assert model.log_likelihood(parts | {"ps.flux": 3.0}) == pytest.approx(expected)
    fixed = vector_model(np.array([3.0, 5.0]))
    assert fixed.log_likelihood({"ps.flux": 3.0}) == pytest.approx(expected)
    coordinates = fixed.posterior.coordinates(np.zeros(1))
    np.testing.assert_allclose(coordinates.z_of(coordinates.y_of(np.ones(1))), 1.0)
    with pytest.raises(ValueError, match=r"ps.parts must have shape \(2,\)"):
        model.log_likelihood({"ps.parts": 8.0, "ps.flux": 3.0})
    with pytest.raises(ValueError, match="independent entries"):
        vector_model(dist.Dirichlet(np.ones(3)))
    with pytest.raises(ValueError, match="only a form of your own takes a vector"):
        cpg.Model(COUNTS, [cpg.Poisson("sky", 1.0, cpg.uniform(0, 1).expand([2]))])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")
@pytest.mark.parametrize(("n", "method"), [(5, "nuts"), (70, "nuts"), (5, "map")])
def test_a_vector_is_fitted_calibrated_saved_and_plotted(n, method, tmp_path):
    """The parts are Gamma(200 / n), so N is Gamma(200), and a model with N alone must agree."""
    bins, instrument = cpg.FlatBins(6, 1.0), cpg.Instrument(cpg.GaussianPSF(0.3))
    response = cpg.build_response(instrument, bins, cpg.Template(1.0, bins), accuracy=0.2)
    model = vector_model(dist.Gamma(200 / n, 4.0).expand([n]), np.zeros((6, 6)), response)
    counts = model.simulate({"ps.parts": np.full(n, 50 / n), "ps.flux": 4.0}, seed=n)[0].counts
    options = {"checkpoint": tmp_path / "run.npz"} if method == "nuts" else {}
    plain = {"calibrate": False, "progress": False}
    result = cpg.fit(model.with_counts(counts), method, **plain, **options)
    assert result.converged
    np.testing.assert_allclose(result["ps.parts"].sum(axis=1), result["ps.n_sources"])

    scalar = cpg.fit(vector_model(dist.Gamma(200.0, 4.0), counts, response), **plain)
    for name in ("ps.n_sources", "ps.flux"):
        assert abs(result[name].mean() - scalar[name].mean()) < 0.3 * scalar[name].std()
        assert result[name].std() == pytest.approx(scalar[name].std(), rel=0.2)
    if options:
        again = cpg.fit(result.model, method, **plain, **options)
        np.testing.assert_array_equal(again.z, result.z)

    calibrated = cpg.calibrate(result, 160, progress=False).between(1.0, 10.0)
    cpg.save_result(tmp_path / "r.nc", calibrated)
    loaded = cpg.load_result(tmp_path / "r.nc", result.model)
    np.testing.assert_array_equal(loaded["ps.parts"], calibrated["ps.parts"])
    assert len(cpg.plots.corner(loaded).axes) == 10 and len(cpg.plots.traces(loaded).axes) == 4
    assert "ps.parts[4]" in loaded.table()


def test_compiled_code_goes_when_its_model_does():
    model = cpg.Model(COUNTS, [cpg.Poisson("sky", 1.0, cpg.uniform(0, 20))])
    reparam = weakref.ref(model.posterior.coordinates(np.zeros(1)).reparam)
    assert model.with_counts(COUNTS + 1).posterior.coordinates(np.zeros(1)).reparam is reparam()
    del model
    gc.collect()
    assert reparam() is None
