"""Small things that a larger model asks of this library."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import cpg_jax as cpg
from cpg_jax.inference.standardized import Standardized

RESPONSE, COUNTS = cpg.Response([1.0], np.full((4, 1), 0.25)), np.array([0, 9, 3, 1])


def sources(**given):
    return cpg.Population("ps", RESPONSE, "single_flux", **{"flux": 4.0} | given)


def exact(n, flux=4.0, rate=0.5):
    """Neyman's type A, with a Poisson background."""
    k = np.arange(200)[:, None]
    return np.log(stats.poisson.pmf(k, n / 4).T @ stats.poisson.pmf(COUNTS, k * flux + rate)).sum()


SKY = cpg.Poisson("sky", 1.0, 0.5)


def test_shells_share_one_shape_parameter():
    slope = cpg.Parameter("slope", cpg.uniform(1.0, 1.4))

    def shell(eps):
        return cpg.Interpolated(
            [cpg.Response([eps], np.full((4, 1), m)) for m in (0.2, 0.25)], [1.0, 1.4], slope
        )

    mixture = cpg.Mixture([shell(1.0), shell(0.5)], [0.5])
    model = cpg.Model(
        COUNTS, [cpg.Population("b", mixture, "single_flux", n_sources=3.0, flux=4.0)]
    )
    same = cpg.Likelihood(COUNTS, [cpg.Response([1.0, 0.5], np.full((4, 2), 0.225 / 2))])
    assert model.parameters == ("slope",)
    assert model.log_likelihood({"slope": 1.2}) == pytest.approx(
        same.log_prob([cpg.SingleFlux(3.0, 4.0)])
    )


def test_a_prior_may_depend_on_a_parameter():
    mean = cpg.Parameter("mean", cpg.uniform(0, 3))
    for prior in (dist.LogNormal(mean, 0.5), cpg.Dependent(dist.LogNormal, mean, 0.5)):
        model = cpg.Model(COUNTS, [sources(n_sources=prior), SKY])
        assert model.parameters == ("mean", "ps.n_sources.standardized")
        at_u = model.log_likelihood({"mean": 1.0, "ps.n_sources.standardized": 2.0})
        assert at_u == pytest.approx(exact(np.exp(2.0)))
        assert model.log_likelihood({"mean": 1.0, "ps.n_sources": 5.0}) == pytest.approx(exact(5.0))
    with pytest.raises(TypeError, match="Dependent"):
        cpg.uniform(0, mean)


@pytest.mark.parametrize(
    "prior",
    [
        dist.LogNormal(1.0, 0.5),
        dist.LogUniform(2.0, 30.0),
        dist.HalfNormal(2.0),
        dist.HalfCauchy(2.0),
        dist.Exponential(3.0),
        dist.Laplace(1.0, 2.0),
        dist.TruncatedNormal(1.0, 2.0, low=0.0),
        dist.TruncatedNormal(1.0, 2.0, low=0.0, high=3.0),
        dist.Gamma(3.0, 2.0),
        dist.StudentT(3.0, 1e4, 10.0),
        dist.Dirichlet(np.array([1.0, 2.0, 3.0])),
        dist.MultivariateNormal(np.ones(2), np.array([[2.0, 1.0], [1.0, 1.0]])),
        dist.Normal(np.arange(3.0), 2.0).to_event(1),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_standard_normals_stand_for_any_prior(prior):
    own = Standardized(prior)

    @jax.jit
    def found(u):
        slopes = jax.jacfwd(own.value)(u).reshape(-1, u.size)[: u.size]
        weight = 0.0 if own.is_exact else own.log_weight(u)
        return (
            weight - jnp.linalg.slogdet(slopes)[1],
            prior.log_prob(own.value(u)),
            own.inverse(own.value(u)),
        )

    u = np.random.default_rng(0).standard_normal(own.shape)
    ours, theirs, back = found(u)
    assert ours + stats.norm.logpdf(u).sum() == pytest.approx(theirs)
    np.testing.assert_allclose(back, u)


def test_extra_terms_add_to_the_likelihood_and_may_take_a_population():
    population = sources(n_sources=cpg.log_uniform(1, 1e3))
    share = cpg.Parameter("share", cpg.uniform(0, 1))
    term = cpg.Dependent(
        lambda law, p: dist.Poisson(p * law.n_above(1.0)).log_prob(3), population, share
    )
    model = cpg.Model(COUNTS, [population, SKY], extra_terms={"resolved": term})
    values = {"ps.n_sources": 5.0, "share": 0.4}
    assert jax.jit(model.log_likelihood)(values) == pytest.approx(
        exact(5.0) + stats.poisson.logpmf(3, 2.0)
    )
    with pytest.raises(ValueError, match="resolved depends on ps"):
        cpg.Model(COUNTS, [SKY], extra_terms={"resolved": term})


def test_a_model_is_a_scoped_part_of_a_numpyro_model():
    inner = cpg.Model(
        COUNTS, [sources(n_sources=cpg.log_uniform(1, 1e3), flux=cpg.uniform(1, 9)), SKY]
    )

    def outer():
        n = numpyro.sample("n", dist.Exponential(0.1))
        with numpyro.handlers.scope(prefix="field"):
            found = inner({"ps.n_sources": 2 * n, "ps.flux": dist.Uniform(2.0, 4.5)})
        numpyro.deterministic("light", found["ps"].total_flux)

    values = {"n": 2.5, "field/ps.flux": 3.0}
    value, sites = log_density(outer, (), {}, values)
    assert value == pytest.approx(exact(5.0, 3.0) + stats.expon.logpdf(2.5, scale=10) - np.log(2.5))
    assert sites["light"]["value"] == 15.0
    assert cpg.from_numpyro(outer).log_likelihood(values) == pytest.approx(exact(5.0, 3.0))


def test_subsampled_bins_take_their_rows_of_the_response():
    counts, response = (
        np.arange(16) % 5,
        cpg.Response([0.5, 1.0], np.linspace(0.01, 0.05, 32).reshape(16, 2)),
    )
    law, chosen = cpg.SingleFlux(10.0, 2.0), np.array([3, 7, 8, 14])

    def model():
        with numpyro.plate("bins", 16, subsample_size=4) as i:
            image = cpg.CPGCounts([law], [response.take(i)], 1.0, max_count=8)
            numpyro.sample("counts", image, obs=jnp.asarray(counts)[i])

    found = jax.jit(lambda i: log_density(model, (), {}, {"bins": i})[0])(chosen)
    assert found == pytest.approx(
        4 * cpg.Likelihood(counts, [response]).log_prob_bins([law], 1.0)[chosen].sum()
    )
    with pytest.raises(ValueError, match="subsampled"):
        cpg.from_numpyro(model)


def test_a_scope_of_64_bits_serves_a_program_of_32():
    program = """if True:
        import jax, jax.numpy as jnp, numpy as np, cpg_jax as cpg
        with jax.enable_x64(True):
            like = cpg.Likelihood([0, 9, 3, 1], [cpg.Response([1.0], np.full((4, 1), 0.25))])
        def f(n):
            with jax.enable_x64(True):
                law = cpg.SingleFlux(n.astype(jnp.float64), 4.0)
                return like.log_prob([law], 0.5).astype(jnp.float32)
        print(jax.jit(f)(jnp.float32(3)))
    """
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert float(run.stdout) == pytest.approx(exact(3.0))


def test_a_traced_psf_or_template_is_told_what_to_use():
    bins = cpg.FlatBins(4, 1.0)
    for build in (cpg.GaussianPSF, lambda a: cpg.Template(a * np.ones(bins.shape), bins)):
        with pytest.raises(ValueError, match="Interpolated.*uncertain_psf"):
            jax.grad(build)(0.4)


@pytest.mark.slow
def test_counts_in_bands_have_the_banded_likelihood_and_its_means():
    response = cpg.BandedResponse(
        [[1.0, 0.2], [0.5, 0.3], [0.1, 0.4]], np.linspace(0.1, 0.3, 8).reshape(4, 2)
    )
    population, rate = (cpg.SingleFlux(6.0, 3.0), [1.0, 2.0, 0.5]), np.array([0.5, 0.2, 0.1])
    image = cpg.CPGCounts([population], [response], rate)
    draws = np.asarray(image.sample(jax.random.key(0), (1500,)))
    mean = rate + 18 * np.asarray(response.band_means).T * population[1]
    assert image.event_shape == (3,) and np.allclose(image.mean, mean)
    assert abs((draws.mean(axis=0) - mean) / np.sqrt(image.variance / 1500)).max() < 4
    np.testing.assert_allclose(draws.var(axis=0), image.variance, rtol=0.25)
    expected = cpg.BandedLikelihood(draws[0].T, [response]).log_prob_bins([population], rate)
    np.testing.assert_allclose(image.log_prob(draws[0]), expected)
    with pytest.raises(ValueError, match=r"shape \(3, 4\)"):
        image.log_prob(draws[0].T)
