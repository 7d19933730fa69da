"""Fitted factors on Poisson templates, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import cpg_jax as cpg
from cpg_jax.model.derived import derived
from cpg_jax.sky import bases

BINS = cpg.FlatBins(12, 1.0)
X, Y = BINS.centers
COUNTS = np.random.default_rng(0).poisson(30 * np.exp(0.3 * np.sin(X / 3)))
MASK = BINS.mask_disc(5.5)
REGIONS = {
    "flat": (cpg.FlatBins(24, 0.5), None, 2.5),
    "wcs": (cpg.WCSBins.about((359.99, 60.0), 24, 0.01, "equatorial"), None, 0.05),
    "centre": (cpg.HealpixBins(16), (0, 0), 10.0),
    "pole": (cpg.HealpixBins(16), (0, 90), 10.0),
}


@pytest.mark.parametrize("region", REGIONS)
def test_a_gaussian_field_has_the_correlation_that_it_states(region):
    bins, center, scale = REGIONS[region]
    used = np.arange(bins.n_bins) if center is None else np.flatnonzero(~bins.mask_disc(35, center))
    basis, points = bases.bumps(bins, used, scale), bins.center_points[:, used]
    distances = bins.space.arc(np.linalg.norm(points[:, :, None] - points[:, None], axis=0))
    errors = basis.T @ basis - np.exp(-((distances / scale) ** 2) / 2)
    assert abs(np.diag(errors)).max() < 1e-12 and errors.std() < 0.03 and abs(errors).max() < 0.2


def test_harmonics_are_orthogonal_and_obey_the_addition_theorem():
    bins, degrees = cpg.HealpixBins(8), np.arange(1, 6)
    basis = bases.harmonics(bins, np.arange(bins.n_bins), 5)
    np.testing.assert_allclose(basis @ basis.T * 35 / bins.n_bins, np.eye(35), atol=0.02)
    cosines = (bins.center_points[:, 100] @ bins.center_points)[:, None]
    expected = special.eval_legendre(degrees, cosines.clip(-1, 1)) @ (2 * degrees + 1) / 35
    np.testing.assert_allclose(basis[:, 100] @ basis, expected, atol=1e-12)


def test_a_smooth_field_gives_a_poisson_likelihood_with_the_templates_total():
    template, exposure = 2 + X / 10, 5 + Y / 4
    field = cpg.GaussianField(4.0, cpg.uniform(0, 1))
    sky = cpg.Poisson("sky", template, cpg.uniform(0, 50), exposure, field=field)
    model = cpg.Model(COUNTS, [sky, cpg.Poisson("flat", 1.0, 2.0)], MASK, bins=BINS)
    basis = bases.bumps(BINS, np.flatnonzero(~MASK), 4.0)
    weights = np.random.default_rng(1).normal(size=len(basis))
    values = {"sky.norm": 14.0, "sky.field_amplitude": 0.3, "sky.field": weights}

    rate = template[~MASK] * np.exp(0.3 * weights @ basis)
    rate *= 14.0 * template[~MASK].sum() / rate.sum()
    expected = stats.poisson.logpmf(COUNTS[~MASK], rate + 2).sum()
    assert model.log_likelihood(values) == pytest.approx(expected, rel=1e-10)
    found = derived(model.posterior, values)
    assert found["sky.counts"] == pytest.approx(rate.sum())
    intensity = np.mean(rate / exposure[~MASK]) * np.degrees(1) ** 2
    assert found["sky.intensity"] == pytest.approx(intensity)


def test_a_function_may_have_signed_coefficients_but_no_negative_rate():
    waves = np.array([np.sin(X / 3), np.cos(Y / 2)])
    field = cpg.FunctionField(
        lambda level, a: level + jnp.tensordot(a, waves, 1),
        level=cpg.uniform(0, 99),
        a=dist.Normal(0, 10).expand([2]),
    )
    model = cpg.Model(COUNTS, [cpg.Poisson("sky", 1.0, 1.0, field=field)], MASK)
    expected = stats.poisson.logpmf(COUNTS, 30 + 9 * waves[0] - 2 * waves[1])[~MASK].sum()
    assert model.log_likelihood({"sky.level": 30, "sky.a": [9, -2]}) == pytest.approx(expected)
    z = np.array([model.posterior.unconstrain({"sky.level": a, "sky.a": [9, -2]}) for a in (30, 3)])
    assert model.posterior.is_possible(z).tolist() == [True, False]
    assert jax.jit(model.posterior.log_likelihood)(z[1]) == -np.inf


def test_a_function_may_differ_between_bands():
    bands = cpg.Bands(["1 keV", "2 keV", "4 keV"], 2)
    field = cpg.FunctionField(lambda a: jnp.exp(a * np.array([X, Y])), a=cpg.uniform(-1, 1))
    counts = np.array([COUNTS, COUNTS.T])
    model = cpg.Model(counts, [cpg.Poisson("sky", [2.0, 3.0], 9.0, field=field)], MASK, bands=bands)
    rates = np.array([18 * np.exp(0.1 * X), 27 * np.exp(0.1 * Y)])
    expected = stats.poisson.logpmf(counts, rates)[:, ~MASK].sum()
    assert model.log_likelihood({"sky.a": 0.1}) == pytest.approx(expected)


def flexible(field, **options):
    return cpg.Model(COUNTS, [cpg.Poisson("sky", 1.0, cpg.uniform(0, 99), field=field)], **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: flexible(cpg.GaussianField(3, 0.1)), "where the bins are"),
        (lambda: flexible(cpg.GaussianField(3, -0.1), bins=BINS), "field_amplitude must be"),
        (lambda: flexible(cpg.HarmonicField(45, 0.1), bins=BINS), "2,115 coefficients"),
        (lambda: flexible(cpg.FunctionField(lambda: X[0])), r"returns shape \(12,\)"),
        (lambda: flexible(cpg.FunctionField(lambda norm: X, norm=1)), "called norm"),
        (lambda: cpg.GaussianField(0, 0.1), "scale must be positive"),
        (
            lambda: cpg.Model.joint([flexible(cpg.GaussianField(s, 1), bins=BINS) for s in (6, 7)]),
            "different things",
        ),
    ],
)
def test_a_field_that_cannot_be_used_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_field_near_the_psfs_scale_is_warned_of_or_refused():
    instrument, template = cpg.Instrument(cpg.GaussianPSF(0.4)), cpg.Template(1.0, BINS)
    response = cpg.build_response(instrument, BINS, template, accuracy=0.01)
    sources = cpg.Population("ps", response, "single_flux", n_sources=10, flux=50)

    def model(scale):
        sky = cpg.Poisson("sky", 1 + X / 7, cpg.uniform(0, 99), field=cpg.GaussianField(scale, 0.1))
        return cpg.Model(COUNTS, [sky, sources])

    assert model(6.0).warnings == []
    with pytest.warns(cpg.ModelWarning, match="absorb real sources. Keep its scale above 5.49"):
        model(4.0)
    with pytest.raises(ValueError, match="absorb real sources"):
        model(1.5)
