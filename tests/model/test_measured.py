"""The measured coordinates change how a posterior is explored, and never the posterior."""

import forms
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import cpg_jax as cpg
from cpg_jax.likelihood.solvers.solution import Estimate
from cpg_jax.model.density import Density
from cpg_jax.model.measured import warps
from cpg_jax.model.measured.detectability import light_and_grain
from cpg_jax.model.measured.limits import SoftLimits

QUICK = ["shared"]


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in forms.NAMES]
)
def test_the_chart_is_a_bijection_with_the_exact_jacobian(name):
    """Against the priors' own densities, and the determinant of the differentiated map."""
    model = forms.model_of(name, decades=4)
    space, size = model.posterior.space, len(model.parameters)
    z = space.z_at(np.random.default_rng(0).random((200, size)))
    z = z[model.posterior.is_possible(z)]
    for middle in z[:3]:  # any scales must do
        coordinates = model.posterior.coordinates(middle)
        y = coordinates.y_of(z)
        np.testing.assert_allclose(coordinates.z_of(y), z, atol=1e-6)
        for point in y[:20]:
            at = coordinates.expansion(point)
            priors = sum(c.prior.log_prob(x) for c, x in zip(space.entries, at.x, strict=True))
            expected = (
                priors + np.linalg.slogdet(at.jacobian / at.x[:, None])[1] + np.log(abs(at.x)).sum()
            )
            assert float(at.log_prior) == pytest.approx(float(expected), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", forms.NAMES)
@pytest.mark.parametrize(("decades", "gauged"), [(0.7, True), (8, False)])
def test_with_the_likelihood_off_the_draws_follow_the_priors(name, decades, gauged, monkeypatch):
    """With narrow priors in coordinates bent to suit the image, and with very wide ones."""
    model = forms.model_of(name, decades)
    monkeypatch.setattr(Density, "log_likelihood", lambda self, values, data: jnp.zeros(()))
    monkeypatch.setattr(
        cpg.Posterior, "estimate", lambda self, x, data, cutoff: Estimate(0.0 * x.sum(), 0.0, x)
    )
    if gauged:
        about = cpg.Posterior.coordinates
        monkeypatch.setattr(cpg.Posterior, "coordinates", lambda self, z, _=None: about(self, z))
    result = cpg.fit(
        model,
        draws=2000,
        target_accept=0.9,
        starts=1,
        compress=False,
        calibrate=False,
        progress=False,
    )

    rng = np.random.default_rng(1)
    priors = {c.name: c.prior for c in model.posterior.space.entries}
    keys = jax.random.split(jax.random.key(rng.integers(2**31)), len(priors))
    expected = {
        n: np.asarray(p.sample(k, (40_000,)))
        for (n, p), k in zip(priors.items(), keys, strict=True)
    }
    if name == "overlapping breaks":  # crossed breaks are impossible, with any likelihood
        in_order = expected["ps.break_1"] > expected["ps.break_2"]
        expected = {n: draws[in_order] for n, draws in expected.items()}
    for parameter, draws in expected.items():
        size = min(result.info["convergence"][parameter]["ess"], 8000)
        assert size > 200
        # Kolmogorov's statistic exceeds 2.2 / √n once in 8,000 trials.
        limit = 2.2 * np.sqrt(1 / size + 1 / draws.size)
        assert stats.ks_2samp(result[parameter], draws).statistic < limit, parameter


def test_roles_follow_the_structure():
    def roles(name):
        return {
            e.name: e
            for e in forms.model_of(name, 2).posterior.coordinates(None).reparam.roles.emitters
        }

    assert roles("own form")["ps"].amount == "ps.norm"
    assert roles("natural")["bg"].pinned == "bg.norm"
    assert roles("standard, three breaks")["ps"].faint_index == "ps.index_4"
    assert roles("fixed N and a shared N")["a"].amount is None  # its N is used twice


def test_a_narrow_norm_on_fitted_weights_follows_the_light():
    mixture = cpg.Mixture([np.ones(8), np.linspace(3, 9, 8)])
    model = cpg.Model(np.full(8, 30), [cpg.Poisson("sky", mixture, cpg.uniform(8, 16))])
    coordinates, lights = model.posterior.coordinates(np.zeros(2)), []
    for weight in (0.58, 0.62):
        values = {"sky.norm": 36 / (weight + 6 * (1 - weight)), "sky.weight_1": weight}
        lights.append(coordinates.y_of(model.posterior.unconstrain(values))[0])
    assert abs(lights[0] - lights[1]) < 0.01  # ln(norm) moves by 0.067; its limits bend a little


def test_a_clear_detection_stays_logarithmic_beside_a_bright_pinned_background():
    x = np.linspace(0, 1, 2000)
    glow, sky = cpg.Poisson("glow", x, cpg.uniform(0, 99)), cpg.uniform(150, 250)
    model = cpg.Model(np.round(200 + 20 * x), [glow, cpg.Poisson("sky", 1.0, sky)])
    z = [model.posterior.unconstrain({"glow.norm": norm, "sky.norm": 200.0}) for norm in (20, 22)]
    y = model.posterior.coordinates(z[0]).y_of(np.array(z))
    assert y[1, 0] - y[0, 0] == pytest.approx(np.log(1.1), rel=0.1)


def test_the_light_stays_put_as_the_bright_slope_nears_two():
    """At a fixed amplitude and break, F_PS diverges there and the image hardly changes."""
    model = forms.model_of("natural", decades=8)
    coordinates = model.posterior.coordinates(np.zeros(5))
    ys = []
    for slope in (2.01, 2.00001):
        law = cpg.BrokenPowerLaw(5.0, [3.0], [slope, -1.0])
        x = {"ps.n_sources": law.n_sources, "ps.total_flux": law.total_flux, "bg.norm": 1.0}
        x |= {"ps.index_1": slope, "ps.index_2": -1.0}
        y = coordinates.y_of(
            model.posterior.space.z_of(np.array([x[name] for name in model.parameters]))
        )
        ys.append(dict(zip(model.parameters, y, strict=True)))
    for name in ("ps.n_sources", "ps.total_flux"):  # ln F_PS itself moves by 6.9
        assert abs(ys[0][name] - ys[1][name]) < 0.05


def test_light_and_grain_are_their_integrals():
    law = cpg.BrokenPowerLaw(2.0, [3.0], [1.5, 1.5])  # with infinite N and flux

    def integral(power, cut):
        def weighted(s):
            return 2 * 3**1.5 * np.exp(-s / 2) * cut * min(np.exp(s) / cut, 1) ** power

        return integrate.quad(weighted, -80, 80, points=[np.log(cut)])[0]

    expected = [np.mean([integral(power, cut) for cut in (2, 4, 8)]) for power in (1, 2)]
    np.testing.assert_allclose(light_and_grain(law, 4.0), expected, rtol=1e-8)


@pytest.mark.parametrize(
    "limits",
    [SoftLimits(0.1, 1e20), SoftLimits(0, 2), SoftLimits(1, np.inf), SoftLimits(0.2, 0.9, True)],
)
def test_soft_limits_reach_the_limits_and_no_further(limits):
    values = limits.value(jnp.array([-600.0, 600.0]), jnp.array([0.7, 3.0]))[0]
    assert values[0] == pytest.approx(limits.low, abs=1e-12)
    assert min(values[1], 1e200) == pytest.approx(min(limits.high, 1e200))


def test_warps_invert_far_into_their_tails():
    steps = [warps.Step(0.3, -4.0, 2.0, -1), warps.Step(log_factor=2.0), warps.Step(-1.0)]
    t = jnp.array([-300.0, -31.0, -1.0, 0.0, 2.0, 40.0, 300.0])
    u, log_slope = warps.forward(steps, t)
    np.testing.assert_allclose(warps.backward(steps, u), t, atol=1e-9)
    slopes = jax.vmap(jax.grad(lambda t: warps.forward(steps, t)[0]))(t)
    np.testing.assert_allclose(log_slope, np.log(slopes), atol=1e-9)
