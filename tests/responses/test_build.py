import astropy.units as u
import jax
import numpy as np
import pytest
from scipy.special import ndtr

import cpg_jax as cpg

BINS = cpg.FlatBins(4, 1.0)
UNIFORM = cpg.Template(1.0, BINS.padded(2))
GAUSSIAN = cpg.Instrument(cpg.GaussianPSF(0.4), exposure=3.0)


def build(*arguments, **options):
    return cpg.build_response(*arguments, progress=False, **options)


def gaussian_moment(order):
    x = np.linspace(-5, 5, 4001)
    inside = ndtr((x + 0.5) / 0.4) - ndtr((x - 0.5) / 0.4)
    return 3.0**order * np.trapezoid(inside**order, x) ** 2 / 64


def test_a_gaussian_psf_meets_its_closed_form():
    response = build(GAUSSIAN, BINS, UNIFORM)
    for order, tolerance in [(1, 1e-4), (2, 3e-3), (3, 6e-3)]:
        np.testing.assert_allclose(response.moment(order), gaussian_moment(order), rtol=tolerance)
    coarse = response.coarsened(0.02)
    assert coarse.eps.size < response.eps.size / 2
    np.testing.assert_allclose(coarse.moment(1), response.moment(1), rtol=1e-12)
    assert 1 < np.mean(coarse.moment(2) / response.moment(2)) < 1.021


def test_the_three_builders_and_nptf_agree_within_their_noise():
    rng = np.random.default_rng(0)
    true = rng.uniform(-4, 4, (2, 200_000))
    measured, weights = true + rng.normal(0, 0.4, true.shape), rng.uniform(0, 2, 200_000)
    weights *= 3.0 * 64 * np.radians(1) ** 2 / weights.sum()
    events = cpg.Instrument.from_events(true, measured, weights, cpg.FlatBins(2, 4.0))
    sampled = cpg.FunctionPSF(2.5, sample=lambda rng, x, y: rng.normal(0, 0.4, (2, x.size)))
    for response in [
        build(cpg.Instrument(sampled, 3.0), BINS, UNIFORM, accuracy=0.5),
        build(events, BINS, UNIFORM, accuracy=0.5),
        build(GAUSSIAN, BINS, UNIFORM, method="nptf"),
    ]:
        for order in (1, 2):
            ratios = response.moment(order) / gaussian_moment(order)
            assert abs(ratios.mean() - 1) < 0.015 and abs(ratios - 1).max() < 0.08


def test_a_delta_psf_and_two_levels_of_area_give_two_nodes():
    instrument = cpg.Instrument(None, 1.0, lambda x, y: np.where(x % 1 < 0.25, 1.0, 2.0))
    response = build(instrument, BINS, cpg.Template(1.0, BINS), eps=[0.5, 1.0, 2.0])
    np.testing.assert_allclose(response.mu, np.tile([0, 0.25, 0.75], (16, 1)) / 16, atol=1e-6)
    with pytest.raises(ValueError, match="eps ends at 1.5"):
        build(instrument, BINS, UNIFORM, eps=[1.5])


def test_flux_is_conserved_for_a_narrow_template_in_irregular_bins():
    pixels = cpg.FlatBins(12, 1.0)
    bins = cpg.LabelBins(np.random.default_rng(0).integers(0, 9, (12, 12)), pixels)
    blob = cpg.Template(lambda x, y: np.exp(-((x - 0.3) ** 2 + y**2) / 0.005), pixels)
    instrument = cpg.Instrument(cpg.GaussianPSF(0.8), 2 * u.ks, 0.03 * u.m**2, efficiency=0.5)
    total = cpg.diffuse_map(instrument, bins, blob, accuracy=0.5, progress=False).sum()
    assert total == pytest.approx(2000 * 300 * 0.5, rel=1e-3)


def test_nested_and_ring_give_the_same_response_and_conserve_flux():
    instrument, means = cpg.Instrument(cpg.KingPSF(6.0, 3.0)), {}
    for order in ("ring", "nested"):
        bins = cpg.HealpixBins(2, order)
        template = cpg.Template(2 + np.sin(np.radians(bins.centers[0])), bins)
        means[order] = build(instrument, bins, template, accuracy=0.3).moment(1)
    as_ring = cpg.HealpixBins(2, "nested").locate(*cpg.HealpixBins(2).centers)
    np.testing.assert_allclose(means["nested"][as_ring], means["ring"], rtol=1e-9)
    assert means["ring"].sum() == pytest.approx(1, rel=1e-3)


def test_a_detector_background_follows_rotated_overlapping_fields():
    pointings = [cpg.Pointing((0, 0), roll=45), cpg.Pointing((0.5, 0.5), weight=0.5)]
    instrument = cpg.Instrument(
        cpg.GaussianPSF(1.0), 100.0, 7.0, field_of_view=2**0.5, pointings=pointings
    )
    counts = cpg.background_map(instrument, BINS)
    assert counts.sum() == pytest.approx(150, rel=2e-3)
    assert counts[2, 2] == pytest.approx(100 / 4 + 50 / 2, rel=2e-3)


def test_a_response_built_with_a_mask_cannot_be_used_without_it():
    mask = BINS.mask_disc(1.0)
    response = build(cpg.Instrument(), BINS, UNIFORM, mask, accuracy=0.1)
    assert cpg.Likelihood(np.ones((4, 4)), [response], mask).n_bins == 4
    with pytest.raises(ValueError, match="built with bin 0 masked"):
        cpg.Likelihood(np.ones((4, 4)), [response])


def test_mismatched_geometry_is_refused():
    with pytest.raises(ValueError, match="galactic frame and the bins in flat"):
        build(GAUSSIAN, BINS, cpg.Template(1.0, cpg.HealpixBins(1)))
    with pytest.raises(ValueError, match="within the PSF's reach"):
        build(GAUSSIAN, BINS, cpg.Template(1.0, cpg.FlatBins(1, 1.0, (50, 0))))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nptf-valid", "realistic"])
def test_doubling_the_accuracy_moves_a_fit_by_under_a_tenth_of_sigma(name):
    scenario = cpg.load_scenario(name)
    counts, fits = scenario.simulate(0).counts, []
    for accuracy in (1, 2):
        response = build(scenario.instrument, scenario.bins, scenario.template, accuracy=accuracy)
        scenario._responses["cpg"] = response
        fits.append(cpg.fit(scenario.model(counts), "map", starts=2, calibrate=False))
    shifts = abs(fits[0].center - fits[1].center) / fits[0].z[0].std(axis=0)
    print(name, "largest shift in sigma:", shifts.max())
    assert shifts.max() < 0.1


def test_bins_that_see_only_the_wings_of_a_one_bin_template_are_not_lumpy():
    bins, x = cpg.FlatBins(5, 1.0), np.linspace(-0.5, 0.5, 2001)
    template = cpg.Template(np.diag([0, 0, 1, 0, 0]), bins)
    response = build(cpg.Instrument(cpg.GaussianPSF(0.45)), bins, template)

    def along_axis(offset):
        inside = ndtr((offset + 0.5 - x) / 0.45) - ndtr((offset - 0.5 - x) / 0.45)
        return np.trapezoid(inside**2, x)

    assert response.moment(2)[2] == pytest.approx(along_axis(2) * along_axis(0), rel=0.01, abs=0)


def test_the_psf_correction_needs_no_64_bit_jax():
    instrument, bins = cpg.Instrument(cpg.GaussianPSF(0.4)), cpg.FlatBins(4, 1.0)
    with jax.enable_x64(False):
        f, weight = cpg.psf_correction(instrument, bins, accuracy=0.1, progress=False)
    assert f.dtype == np.float64 and f @ weight == pytest.approx(1, rel=1e-12)
