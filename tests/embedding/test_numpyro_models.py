import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from numpyro.infer.util import log_density
from scipy import stats

import cpg_jax as cpg
from cpg_jax.model.derived import named_samples

X = np.linspace(-1, 1, 12)
KNOTS = [cpg.Response([0.5, 1.0], np.outer(1 + tilt * X, [0.03, 0.02])) for tilt in (0.0, 0.5)]
COUNTS = np.array([0, 4, 1, 9, 2, 0, 3, 6, 1, 2, 12, 5])
RATES = {
    "linear": (lambda a, b: a * (1 + X) + b[1] + 0.1, 3),
    "clipped": (lambda a, b: jnp.minimum(a, 1.9) * (1 + X), 1),
    "stepped": (lambda a, b: jnp.floor(4 * a) + 0 * X + 0.5, 1),
    "curved": (lambda a, b: a * jnp.exp(b[0] * X), 1),
}


def everything(rate):
    mean, scatter = (
        numpyro.sample("mean", dist.Normal(3, 1)),
        numpyro.sample("scatter", dist.HalfNormal(1)),
    )
    n = numpyro.sample("n", dist.LogNormal(mean, scatter))
    flux = numpyro.sample("flux", dist.Gamma(20 * scatter + 20, 0.3))
    shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
    a = numpyro.sample("a", dist.Uniform(0, 2))
    with numpyro.plate("pair", 2):
        b = numpyro.sample("b", dist.Exponential(2.0))
    law = cpg.BrokenPowerLaw.from_natural(n, flux, [3.0, 0.0])
    numpyro.deterministic("bright", law.n_above(5.0))
    numpyro.sample("resolved", dist.Poisson(law.n_above(5.0)), obs=4)
    numpyro.factor("pull", -((a - 1) ** 2))
    image = cpg.CPGCounts({"ps": law}, [cpg.Interpolated(KNOTS, [0, 1], shares[0])], rate(a, b))
    with numpyro.plate("bins", X.size):
        numpyro.sample("counts", image.mask(X < 0.9), obs=COUNTS)


@pytest.mark.parametrize(
    "kind",
    [
        "linear",
        "clipped",
        *(pytest.param(k, marks=pytest.mark.slow) for k in ("stepped", "curved")),
    ],
)
def test_the_translated_model_has_numpyros_density(kind):
    rate, n_maps = RATES[kind]
    model = cpg.from_numpyro(everything, rate)
    posterior, names = model.posterior, ["mean", "scatter", "n", "flux", "shares", "a", "b"]

    def sites(z):
        free = posterior.constrain(z)
        return {k: free[k] if k in free else posterior.computed[k].function(free) for k in names}

    def entries(z):
        own = sites(z)
        return jnp.hstack([own[k][:2] if k == "shares" else own[k] for k in names])

    @jax.jit
    def both(z):
        theirs = log_density(everything, (rate,), {}, sites(z))[0]
        return posterior.log_density(z), theirs + jnp.linalg.slogdet(jax.jacfwd(entries)(z))[1]

    points = np.random.default_rng(0).standard_normal((3, posterior.size))
    points[0, model.parameters.index("a")] = 2.5  # where the clip acts
    for z in points:
        np.testing.assert_allclose(*both(z), rtol=1e-10)
    assert len(model.describe()["datasets"][0]["components"]) == 1 + n_maps


def observing(image, **site):
    return lambda: numpyro.sample(
        "counts", image(numpyro.sample("a", dist.Uniform(1, 2))), **{"obs": COUNTS} | site
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (
            observing(
                lambda a: cpg.CPGCounts(
                    [cpg.SingleFlux(9.0, 2.0)], [cpg.Response([a], np.ones((12, 1)))]
                )
            ),
            "Interpolated",
        ),
        (observing(lambda a: cpg.CPGCounts(rate=a + 0 * X), obs=None), "no observed counts"),
        (
            observing(lambda a: cpg.CPGCounts(rate=a + 0 * X), obs=np.tile(COUNTS, (2, 1))),
            "site of its own",
        ),
        (observing(dist.Poisson), "at least one CPGCounts"),
        (numpyro.handlers.scale(observing(lambda a: cpg.CPGCounts(rate=a + 0 * X)), 0.5), "scaled"),
        (lambda: numpyro.sample("k", dist.Bernoulli(0.5)), "discrete"),
    ],
)
def test_what_fit_cannot_follow_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        cpg.fit(function)


@pytest.mark.slow
def test_a_spectrums_index_may_be_a_site():
    bands, bins = cpg.Bands(["1 keV", "2 keV", "5 keV"], photon_index=2.0), cpg.FlatBins(3, 1.0)
    instrument = cpg.BandedInstrument(bands, cpg.Instrument(cpg.DeltaPSF()))
    response = cpg.build_response(instrument, bins, cpg.Template(1.0, bins), progress=False)
    cube, law = np.arange(18).reshape(2, 9) % 5, cpg.SingleFlux(5.0, 4.0)

    def function():
        index, sky = (
            numpyro.sample("index", dist.Normal(2, 0.3)),
            numpyro.sample("sky", dist.Uniform(0, 3)),
        )
        image = cpg.CPGCounts(
            [(law, cpg.PowerLawSpectrum(index))], [response], sky * np.array([1.0, 0.5])
        )
        numpyro.sample("counts", image, obs=cube.T)

    expected = cpg.BandedLikelihood(cube, [response]).log_prob(
        [(law, cpg.PowerLawSpectrum(2.4))], [2.0, 1.0]
    )
    assert cpg.from_numpyro(function).log_likelihood({"index": 2.4, "sky": 2.0}) == pytest.approx(
        expected
    )


@pytest.fixture(scope="module")
def field():
    """An image whose PSF spills, and a separate measurement of its N that is about as good."""
    bins, instrument = cpg.FlatBins(12, 1.0), cpg.Instrument(cpg.GaussianPSF(0.8))
    template = cpg.Template(1.0, bins, margin=3)
    response = cpg.build_response(instrument, bins, template, accuracy=0.3, progress=False)
    counts = cpg.simulate(
        instrument, bins, [(cpg.SingleFlux(300.0, 20.0), template)], rate=0.5
    ).counts

    def function(error=None):
        log_n = numpyro.sample("log_n", dist.Uniform(3, 9))
        if error:
            numpyro.sample("other", dist.Normal(log_n, error), obs=np.log(300.0))
        image = cpg.CPGCounts([cpg.SingleFlux(jnp.exp(log_n), 20.0)], [response], 0.5)
        numpyro.sample("counts", image, obs=counts.ravel())

    return function


@pytest.mark.slow
@pytest.mark.parametrize("method", ["map", "nuts"])
def test_calibration_leaves_other_terms_their_weight(field, method, tmp_path):
    alone = cpg.fit(field, method, progress=False)
    mean, error = alone["log_n"].mean(), alone["log_n"].std()
    assert alone.inflation["log_n"] > 2
    both = cpg.fit(field, method, model_args=[error], progress=False)
    assert both["log_n"].std() == pytest.approx(error / np.sqrt(2), rel=0.1)
    assert both["log_n"].mean() == pytest.approx((mean + np.log(300)) / 2, abs=0.15 * error)
    cpg.save_result(tmp_path / "fit.nc", both)
    loaded = cpg.load_result(tmp_path / "fit.nc", cpg.from_numpyro(field, error))
    assert cpg.predictive_histogram(loaded, 50, progress=False).p_value > 0.01


@pytest.mark.slow
def test_numpyros_own_runs_are_calibrated_and_may_have_our_coordinates(field):
    model, key = cpg.from_numpyro(field), jax.random.key(0)
    ours, options = (
        cpg.fit(model, progress=False),
        {"num_warmup": 200, "num_samples": 1500, "progress_bar": False},
    )
    (mcmc := MCMC(NUTS(field), **options)).run(key)
    guide = autoguide.AutoNormal(
        field, init_loc_fn=numpyro.infer.init_to_value(values={"log_n": 5.7})
    )
    svi = SVI(field, guide, numpyro.optim.Adam(lambda i: 0.03 * 0.998**i), Trace_ELBO(4)).run(
        key, 2000, progress_bar=False
    )
    posterior = cpg.Reparameterized(model)
    (inner := MCMC(NUTS(potential_fn=lambda w: -posterior.log_density(w)), **options)).run(
        key, init_params=np.zeros(1)
    )
    assert stats.kstest(inner.get_samples()[::10, 0], "norm").pvalue > 1e-3
    for draws in (
        mcmc,
        guide.sample_posterior(key, svi.params, sample_shape=(2000,)),
        posterior.constrain(inner.get_samples()),
    ):
        theirs = cpg.result_from_draws(model, draws)
        np.testing.assert_allclose(
            theirs.interval("log_n"), ours.interval("log_n"), atol=0.25 * ours["log_n"].std()
        )


@pytest.mark.slow
def test_a_hierarchy_finds_no_scatter_between_like_fields(tmp_path):
    bins, instrument = cpg.FlatBins(8, 1.0), cpg.Instrument(cpg.GaussianPSF(1.0))
    template, law = cpg.Template(1.0, bins, margin=3), cpg.SingleFlux(200.0, 30.0)
    response = cpg.build_response(
        instrument, bins, template, accuracy=0.3, progress=False
    ).coarsened(0.01)
    mean, scatter = (
        cpg.Parameter("mean", cpg.uniform(3, 8)),
        cpg.Parameter("scatter", cpg.uniform(0, 1)),
    )
    model = cpg.Model.joint(
        [
            cpg.Model(
                cpg.simulate(instrument, bins, [(law, template)], seed=i).counts,
                [
                    cpg.Population(
                        f"f{i}",
                        response,
                        "single_flux",
                        n_sources=dist.LogNormal(mean, scatter),
                        flux=30.0,
                    )
                ],
            )
            for i in range(6)
        ]
    )
    naive = cpg.fit(model, calibrate=False, progress=False)
    result = cpg.fit(model, progress=False, checkpoint=tmp_path / "run.npz")
    assert result.usable and max(result.info["powers"]) < 0.3
    assert np.quantile(result["scatter"], 0.16) < 0.6 * np.quantile(naive["scatter"], 0.16)
    np.testing.assert_array_equal(cpg.calibrate(naive, progress=False).z, result.z)
    np.testing.assert_array_equal(
        cpg.fit(model, progress=False, checkpoint=tmp_path / "run.npz").z, result.z
    )
    cpg.save_result(tmp_path / "fit.nc", result)
    assert cpg.load_result(tmp_path / "fit.nc", model).info["powers"] == result.info["powers"]


def test_a_non_centred_hierarchy_is_tempered_and_an_area_scale_stays_out_of_the_fluxes():
    def function():
        scatter, area = (
            numpyro.sample("scatter", dist.Uniform(0, 1)),
            numpyro.sample("area", dist.Uniform(1, 2)),
        )
        for i in range(2):
            law = cpg.SingleFlux(
                10 * jnp.exp(scatter * numpyro.sample(f"z{i}", dist.Normal())), 5.0
            )
            numpyro.sample(
                f"f{i}", cpg.CPGCounts([cpg.ScaledCounts(law, area)], KNOTS[:1], 0.5), obs=COUNTS
            )

    model, values = cpg.from_numpyro(function), {"scatter": 0.5, "area": 1.3, "z0": 0.0, "z1": 0.0}
    expected = cpg.Likelihood(COUNTS, KNOTS[:1]).log_prob([cpg.SingleFlux(10.0, 6.5)], 0.5)
    assert model.posterior.is_hierarchical and model.log_likelihood(values) == pytest.approx(
        2 * expected
    )
    assert named_samples(model, model.posterior.unconstrain(values))[
        "f0.sources.total_flux"
    ] == pytest.approx(50)


def test_a_hand_written_field_is_sampled_as_one_of_ours_is():
    basis = np.cos(np.outer(np.arange(1, 4), 2 * X))

    def function():
        norm, amplitude = (
            numpyro.sample(name, dist.LogUniform(0.01, 10)) for name in ("norm", "amplitude")
        )
        field = numpyro.sample("field", dist.Normal().expand([3]))
        numpyro.sample(
            "counts", cpg.CPGCounts(rate=norm * jnp.exp(amplitude * field @ basis)), obs=COUNTS
        )

    posterior = cpg.from_numpyro(function).posterior
    assert posterior.amplitudes.tolist() == [False, True, False, False, False]
    scales = posterior.coordinates(
        posterior.unconstrain({"norm": 4.0, "amplitude": 0.3, "field": np.zeros(3)})
    ).scales
    ratios = scales.field_information / np.linalg.eigvalsh(basis @ basis.T)
    np.testing.assert_allclose(ratios, ratios[0])
