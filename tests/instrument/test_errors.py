import numpy as np
import numpyro.distributions as dist
import pytest

import cpg_jax as cpg

BINS, INSTRUMENT = cpg.FlatBins(6, 1.0), cpg.Instrument(cpg.GaussianPSF(0.4))
TEMPLATE, LAW = (
    cpg.Template(1.0, BINS, margin=2),
    {"n_sources": 40.0, "total_flux": 500.0, "indices": [3.0, 0.0]},
)
COUNTS = cpg.simulate(
    INSTRUMENT, BINS, [(cpg.BrokenPowerLaw.from_natural(**LAW), TEMPLATE)], rate=2.0
).counts


def built(instrument, window=1):
    return cpg.build_response(instrument, BINS, TEMPLATE, window=window, progress=False)


@pytest.mark.parametrize(
    "shaped", [lambda psf: psf, lambda psf: cpg.EllipticalPSF(psf, [0, 3], [1, 2])]
)
def test_a_scaled_psf_is_the_wider_one(shaped):
    scaled = cpg.Instrument(shaped(cpg.GaussianPSF(0.4))).with_psf_scale(1.5)
    wider = cpg.Instrument(shaped(cpg.GaussianPSF(0.6)))
    np.testing.assert_allclose(built(scaled).moment(2), built(wider).moment(2), 1e-6)
    np.testing.assert_array_equal(
        *(cpg.simulate(one, BINS, diffuse=[(900.0, TEMPLATE)]).counts for one in (scaled, wider))
    )


@pytest.mark.slow
def test_between_its_knots_an_uncertain_psf_is_like_the_true_one():
    response = cpg.uncertain_psf(
        INSTRUMENT, BINS, TEMPLATE, dist.LogNormal(0.0, 0.05), progress=False
    )
    sky, midway = cpg.Poisson("sky", 1.0, 2.0), np.sqrt(np.prod(response.knots[-2:]))
    model = cpg.Model(COUNTS, [cpg.Population("ps", response, **LAW), sky])
    true = cpg.Model(
        COUNTS,
        [cpg.Population("ps", built(INSTRUMENT.with_psf_scale(midway), "mixed"), **LAW), sky],
    )
    assert model.log_likelihood({"psf_scale": midway}) == pytest.approx(
        true.log_likelihood({}), abs=0.03
    )
    with pytest.raises(ValueError, match="within a factor of 4"):
        cpg.uncertain_psf(INSTRUMENT, BINS, TEMPLATE, cpg.uniform(0.1, 3))


@pytest.mark.slow
def test_a_scale_on_the_area_is_one_on_the_exposure_for_light_from_the_sky():
    def model(instrument, **options):
        response = built(instrument)
        parts = [cpg.Population("ps", response, **LAW), cpg.Poisson("haze", response, 90.0)]
        return cpg.Model(COUNTS, [*parts, cpg.Poisson("particles", 1.0, 1.5)], **options)

    scaled = model(INSTRUMENT, area_scale=dist.Normal(1.0, 0.1))
    true = model(cpg.Instrument(cpg.GaussianPSF(0.4), 1.3))
    assert scaled.log_likelihood({"area_scale": 1.3}) == pytest.approx(true.log_likelihood({}))
    totals = [
        [one.simulate(v, seed)[0].counts.sum() for seed in range(60)]
        for one, v in [(scaled, {"area_scale": 1.3}), (true, {})]
    ]
    assert np.median(totals[0]) == pytest.approx(np.median(totals[1]), rel=0.1)


@pytest.mark.slow
def test_the_chance_of_a_source_goes_by_its_true_flux():
    def chances(instrument, **options):
        sources = cpg.Population(
            "ps", built(instrument), "single_flux", n_sources=cpg.uniform(39, 41), flux=15.0
        )
        model = cpg.Model(COUNTS, [sources, cpg.Poisson("sky", 1.0, 2.0)], **options)
        return cpg.source_maps(
            cpg.fit(model, "map", calibrate=False, progress=False), 14.0, 2
        ).any_source

    np.testing.assert_allclose(
        chances(INSTRUMENT, area_scale=0.8),
        chances(cpg.Instrument(cpg.GaussianPSF(0.4), 0.8)),
        atol=0.01,
    )


@pytest.mark.slow
def test_mixed_windows_are_bins_and_blocks_in_turn(tmp_path):
    cpg.save_response(tmp_path / "r.fits", built(INSTRUMENT, "mixed"))
    plain, blocks, mixed = (
        cpg.Model(COUNTS, [cpg.Population("ps", own, **LAW), cpg.Poisson("sky", 1.0, 2.0)])
        for own in (built(INSTRUMENT), built(INSTRUMENT, 2), cpg.load_response(tmp_path / "r.fits"))
    )
    alone, block, found = (
        np.asarray(model.posterior.log_likelihood_bins(np.zeros(0))) * cover
        for model, cover in [(plain, 1), (blocks, 4), (mixed, 2.5)]
    )
    is_alone = np.indices(BINS.shape).sum(axis=0).ravel() % 2 == 1
    np.testing.assert_allclose(found, np.where(is_alone, alone, block), atol=0.01)


@pytest.mark.slow
def test_an_image_measures_the_width_of_its_psf():
    bins, law = cpg.FlatBins(120, 1.0), cpg.BrokenPowerLaw.from_natural(3600.0, 1.2e5, [3.0, 0.0])
    template, wide = cpg.Template(1.0, bins, margin=3), cpg.log_uniform(10, 1e6)
    counts = cpg.simulate(INSTRUMENT.with_psf_scale(1.3), bins, [(law, template)], rate=1.0).counts
    response = cpg.uncertain_psf(INSTRUMENT, bins, template, cpg.uniform(0.7, 1.6), accuracy=0.3)
    sources = cpg.Population("ps", response, n_sources=wide, total_flux=wide, indices=[3.0, 0.0])
    result = cpg.fit(cpg.Model(counts, [sources, cpg.Poisson("sky", 1.0, 1.0)]), progress=False)
    low, high = result.interval("psf_scale", 0.99)
    assert result.usable and 1.0 < low < 1.3 < high
