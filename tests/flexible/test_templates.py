"""Known sources, templates with several parameters, and free-form source counts."""

from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, interpolate, special, stats

import cpg_jax as cpg

BINS = cpg.FlatBins(10, 1.0)
X, Y = BINS.centers
COUNTS = np.random.default_rng(0).poisson(8, BINS.shape)
CATALOGUE = np.array([[0.3, -1.2, 300.0], [40.0, 0.0, 90.0], [5.2, 2.0, 80.0], [0.9, -0.8, 20.0]])


def through_a_gaussian(x, y, sigma):
    def share(offset):
        return special.ndtr((offset + 0.5) / sigma) - special.ndtr((offset - 0.5) / sigma)

    return share(X - x) * share(Y - y)


def test_known_sources_are_the_psfs_integral_times_their_fitted_fluxes():
    instrument, mask = cpg.Instrument(cpg.GaussianPSF(0.6), 2.0), (X < -3)
    factors = dist.LogNormal(0, 0.3)
    known = cpg.KnownSources("cat", instrument, BINS, tuple(CATALOGUE.T), mask, factors=factors)
    assert known.rows.tolist() == [0, 2, 3]  # the third is past the edge, and still shines in
    maps = np.array([2 * f * through_a_gaussian(x, y, 0.6) for x, y, f in CATALOGUE[known.rows]])
    assert (abs(np.asarray(known.template) - maps.sum(0)) < 0.05 * np.sqrt(1 + maps.sum(0))).all()

    model = cpg.Model(COUNTS, [known, cpg.Poisson("flat", 1.0, 8.0)], mask)
    (inputs,) = model.posterior.emissions({"cat.factors": np.array([0.5, 2.0, 1.3])})
    expected = 8 + np.tensordot([0.5, 2.0, 1.3], maps, 1)[~mask]
    assert (abs(inputs.rate - expected) < 0.05 * np.sqrt(expected)).all()


def test_known_sources_in_bands_have_each_bands_psf_and_a_spectrum():
    bands = cpg.Bands(["1 keV", "2 keV", "4 keV"], 2)
    instrument = cpg.BandedInstrument(bands, [cpg.Instrument(cpg.GaussianPSF(s)) for s in (1, 0.4)])
    known = cpg.KnownSources(
        "cat",
        instrument,
        BINS,
        (0.3, -1.2, 300.0),
        factors=dist.LogNormal(0, 1),
        spectrum=cpg.PowerLawSpectrum(1.0),  # which has as many photons in each of these bands
    )
    model = cpg.Model([COUNTS, COUNTS], [known, cpg.Poisson("flat", [1.0, 1.0], 8.0)], bands=bands)
    (inputs,) = model.posterior.emissions({"cat.factors": np.array([2.0])})
    expected = 8 + 300 * np.array([through_a_gaussian(0.3, -1.2, s).ravel() for s in (1, 0.4)])
    assert (abs(inputs.rate - expected) < 0.1 * np.sqrt(expected)).all()

    options = {"factors": dist.LogNormal(0, 1), "spectrum": cpg.PowerLawSpectrum(1.0)}
    summed = cpg.KnownSources("cat", instrument.instruments[0], BINS, (0, 0, 9.0), **options)
    with pytest.raises(ValueError, match="give it a BandedInstrument"):
        cpg.Model([COUNTS, COUNTS], [summed], bands=bands)


@pytest.mark.parametrize(
    ("catalogue", "message"),
    [
        (([50.0], [0.0], [1.0]), "none of the 1 sources"),
        (([0.0], [0.0, 1.0], [1.0]), "equal lists"),
        (([0.0], [np.nan], [1.0]), "position must be finite"),
        (([0.0], [0.0], [-1.0]), "flux must be finite and non-negative"),
    ],
)
def test_a_bad_catalogue_is_refused(catalogue, message):
    with pytest.raises(ValueError, match=message):
        cpg.KnownSources("cat", cpg.Instrument(cpg.GaussianPSF(0.6)), BINS, catalogue)


HEIGHTS, RADII, SLOPES = [1.0, 2.0, 4.0], [3.0, 6.0], [0.5, 1.5]
DISCS = [[np.exp(-abs(Y) / h - abs(X) / r) for r in RADII] for h in HEIGHTS]
HALOS = [np.hypot(X, Y) ** -slope for slope in SLOPES]


def test_a_halos_slope_is_fitted_with_a_discs_height_and_radius():
    disc = cpg.Interpolated(DISCS, {"height": HEIGHTS, "radius": RADII})
    both = cpg.Mixture([cpg.Interpolated(HALOS, {"slope": SLOPES}), disc])
    model = cpg.Model(COUNTS, [cpg.Poisson("all", both, 20.0)])
    values = {"all.weight_1": 0.3, "all.slope": 0.7, "all.height": 2.5, "all.radius": 4.0}
    assert model.parameters == tuple(values)
    between = interpolate.RegularGridInterpolator((HEIGHTS, RADII), DISCS)([2.5, 4.0])[0]
    rate = 20 * (0.3 * (0.8 * HALOS[0] + 0.2 * HALOS[1]) + 0.7 * between)
    assert model.log_likelihood(values) == pytest.approx(stats.poisson.logpmf(COUNTS, rate).sum())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cpg.Interpolated(DISCS, {"radius": RADII, "height": HEIGHTS}), "along radius"),
        (lambda: cpg.Interpolated(DISCS, {"height": HEIGHTS}, {"heigth": 2}), "mean 'height'"),
        (lambda: cpg.Interpolated(HALOS, {"norm": SLOPES}), "two parameters called norm"),
        (lambda: cpg.Mixture([cpg.Interpolated(HALOS, SLOPES)] * 2), "two parameters called shape"),
    ],
)
def test_shapes_that_could_mean_two_things_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        cpg.Model(COUNTS, [cpg.Poisson("all", make(), 1.0)])


def test_the_halo_and_the_disc_are_their_integrals_along_the_line_of_sight():
    bins = cpg.HealpixBins(8, frame="galactic")
    pixels = bins.locate([5, 40, 170, -90], [4, -20, 10, 70])

    def column(density, direction):
        return integrate.quad(
            lambda s: density(*(s * direction - [8.5, 0, 0])), 0, 200, points=[8]
        )[0]

    def halo(*place):
        r = np.linalg.norm(place) / 20
        return (r**-1.3 * (1 + r) ** -1.7) ** 2

    def disc(x, y, z):
        return np.exp(-np.hypot(x, y) / 5 - abs(z) / 0.3)

    for found, density in [(cpg.halo_map(bins, 1.3), halo), (cpg.disc_map(bins, 0.3, 5), disc)]:
        ratios = found.values[pixels] / [column(density, d) for d in bins.center_points.T[pixels]]
        np.testing.assert_allclose(ratios, ratios[0], rtol=1e-4)


def test_with_a_mask_a_profile_sums_to_one_outside_it():
    bins = cpg.HealpixBins(8, frame="galactic")
    mask = bins.mask_band(10)
    for make in (partial(cpg.halo_map, bins, 1.7), partial(cpg.disc_map, bins, 0.3, 5)):
        whole = make().values
        np.testing.assert_allclose(make(mask=mask).values, whole / whole[~mask].sum())
        with pytest.raises(ValueError, match="mask"):
            make(mask=mask | ~mask)


def test_a_profile_on_label_bins_is_the_sum_of_their_pixels():
    pixels = cpg.WCSBins.about((0.0, 0.0), 20, 1.0, "galactic")
    rings = (np.hypot(*(np.indices(pixels.shape) - 9.5)) // 3).astype(int)
    summed = np.bincount(rings.ravel(), cpg.halo_map(pixels, 1.2).values.ravel())
    np.testing.assert_allclose(cpg.halo_map(cpg.LabelBins(rings, pixels), 1.2).values, summed)


KNOTS = np.geomspace(1, 100, 6)


def test_a_free_form_goes_through_its_values():
    values = np.array([50.0, 4.0, 3.0, 0.1, 0.02, 1e-3])
    counts = cpg.FreeFormCounts(KNOTS, values)
    np.testing.assert_allclose(counts.dnds(KNOTS), values)
    middles = counts.dnds(np.sqrt(KNOTS[1:] * KNOTS[:-1]))
    np.testing.assert_allclose(middles, np.sqrt(values[1:] * values[:-1]))


def test_a_free_forms_slope_makes_the_stated_walk_and_it_keeps_its_share_of_a_flux():
    response = cpg.Response([1.0], np.full((100, 1), 0.01))
    sources = cpg.Population("ps", response, "free_form", flux_knots=list(KNOTS), roughness=0.5)
    sky = cpg.SharedFlux("sky", [sources, cpg.Poisson("glow", response)], 800.0, [0.25])
    model = cpg.Model(COUNTS, [sky])
    assert model.posterior.shapes == {"ps.index": (), "ps.bends": (4,)}
    term = model.posterior.datasets[0].terms[0]
    counts = jax.jit(term.population)({"ps.index": 1.7, "ps.bends": np.array([1.0, 0, -2, 0])})
    step = np.log(KNOTS[1])
    slopes = -np.diff(np.log(counts.dnds(KNOTS))) / step
    assert slopes.mean() == pytest.approx(1.7) and counts.total_flux == pytest.approx(200)
    np.testing.assert_allclose(
        np.diff(slopes), 0.5 * step**0.5 * np.array([1, 0, -2, 0]), atol=1e-9
    )


@pytest.mark.slow
def test_nptfits_template_for_the_excess_is_a_halo_of_slope_one(shared):
    folder, used = shared / "data/fermi_healpix", np.load(shared / "reference/fermi_gc_pixels.npy")
    theirs = np.load(folder / "template_gce.npy") / np.load(folder / "fermidata_exposure.npy")
    ratios = (theirs / cpg.halo_map(cpg.HealpixBins(128), 1.0).values)[used]
    np.testing.assert_allclose(ratios, np.median(ratios), rtol=2e-3)
