"""Mask edges, units of density, margins and rounding noise."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy_healpix import HEALPix

import cpg_jax as cpg

pytestmark = pytest.mark.filterwarnings("error::cpg_jax.ModelWarning")
BINS = cpg.FlatBins(4, 0.5)


def counts(template, psf=None, bins=BINS):
    return cpg.diffuse_map(cpg.Instrument(psf), bins, template, accuracy=0.05, progress=False)


@pytest.mark.parametrize("order", ["ring", "nested"])
def test_an_edge_on_any_ring_of_pixels_keeps_the_ring_whole(order):
    bins = cpg.HealpixBins(16, order)
    latitude = HEALPix(16, order).healpix_to_lonlat(np.arange(bins.n_bins))[1].deg
    for edge in np.unique(latitude[latitude > 0]):
        np.testing.assert_array_equal(bins.mask_band(edge), abs(latitude) < edge + 0.01)
        np.testing.assert_array_equal(bins.mask_disc(90 - edge, (7, 90)), latitude < edge - 0.01)
        ring = bins.mask_ring(90 - edge, 90 + edge, (0, -90))
        np.testing.assert_array_equal(ring, abs(latitude) > edge + 0.01)


def test_an_edge_through_the_centres_of_flat_bins_is_symmetric():
    bins, (row, column) = cpg.FlatBins(21, 0.1, (3.3, 0)), np.indices((21, 21)) - 10
    for steps in range(1, 11):
        np.testing.assert_array_equal(bins.mask_band(steps * 0.1), abs(row) <= steps)
        disc = bins.mask_disc(steps * 0.1, (3.3, 0))
        np.testing.assert_array_equal(disc, row**2 + column**2 > steps**2)


def test_a_position_with_a_frame_is_converted_or_refused():
    bins, place = (
        cpg.HealpixBins(8, frame="equatorial"),
        SkyCoord(20, 10, unit="deg", frame="galactic"),
    )
    centres = SkyCoord(*bins.centers, unit="deg")
    np.testing.assert_array_equal(bins.mask_disc(25, place), centres.separation(place).deg > 25)
    plane = abs(centres.galactic.b.deg) < 12
    np.testing.assert_array_equal(bins.mask_band(12, frame="galactic"), plane)
    seen = [
        cpg.background_map(cpg.Instrument(field_of_view=30, pointings=[cpg.Pointing(at)]), bins)
        for at in (place, (place.icrs.ra, place.icrs.dec))
    ]
    np.testing.assert_allclose(*seen)
    with pytest.raises(ValueError, match="center is a place on the sky, and the bins are flat"):
        BINS.mask_disc(1, place)
    with pytest.raises(ValueError, match="latitude of 266°: the longitude comes first"):
        bins.mask_disc(1, (-29, 266))


@pytest.mark.parametrize("unit", ["deg-2", "sr-1", "arcmin-2", "1e-3 / arcsec2", "1 / (s sr)"])
def test_a_density_in_any_unit_of_solid_angle(unit):
    density = (3 / u.deg**2 / (u.s if "s sr" in unit else 1)).to(unit)
    for values in (
        density,
        np.ones((4, 4)) * density,
        cpg.SkyMap(np.ones((4, 4)) * density, BINS),
        lambda x, y: np.ones_like(x) * density,
    ):
        np.testing.assert_allclose(counts(cpg.Template(values, BINS, normalize=False)), 0.75)


def test_the_units_of_a_poisson_map_and_its_exposure():
    def model(template, exposure=None):
        parts = [cpg.Poisson("a", template, cpg.uniform(0, 9), exposure)]
        return cpg.Model(np.full((4, 4), 2), parts, bins=BINS)

    per_sr = cpg.SkyMap((np.full((4, 4), 8.0) / u.deg**2).to("sr-1"), BINS)
    expected = model(2.0).log_likelihood({"a.norm": 1})
    assert model(per_sr).log_likelihood({"a.norm": 1}) == pytest.approx(expected)
    drawn = [cpg.simulate(cpg.Instrument(), BINS, rate=rate).counts for rate in (per_sr, 2.0)]
    np.testing.assert_array_equal(*drawn)
    assert "exposure: 2e+07 counts" in model(2.0, 2 * u.m**2 * u.ks).overview()
    assert cpg.Response.nptf([1.0], [1.0], [1.0], 2 * u.m**2 * u.ks).eps == 2e7
    with pytest.raises(ValueError, match="for an intensity use diffuse_map"):
        model(cpg.SkyMap(np.ones((4, 4)) / u.sr / u.s / u.cm**2, BINS))


@pytest.mark.parametrize("margin", [0.0, 0.13, 0.5, 0.8])
@pytest.mark.parametrize("values", [1.0, np.ones((4, 4)), np.ones((4, 4)) / u.sr])
def test_a_margin_is_exact_and_as_dense_as_the_image(values, margin):
    """Once the margin is past the PSF's reach, an edge bin gains as much light as it loses."""
    template, area = cpg.Template(values, BINS, margin=margin), (2 + 2 * margin) ** 2
    np.testing.assert_allclose(counts(template), 0.25 / area)
    if margin:
        np.testing.assert_allclose(counts(template, cpg.GaussianPSF(0.04)), 0.25 / area, rtol=0.01)
    (found,) = cpg.simulate(
        cpg.Instrument(), BINS, [(cpg.SingleFlux(4e3, 1.0), template)]
    ).catalogues
    assert 0.98 < abs(found.x).max() / (1 + margin) <= 1


def test_rounding_noise_is_forgiven_and_a_fault_is_not():
    noisy, faulty = np.ones((2, 4, 4))
    noisy[0, 0], faulty[0, 0] = -2e-4, -0.02
    uses = [
        lambda a: counts(cpg.Template(a, BINS, normalize=False)).sum(),
        lambda a: 16 * cpg.background_map(cpg.Instrument(exposure=cpg.SkyMap(a, BINS)), BINS).sum(),
        lambda a: -cpg.Model(0 * noisy, [cpg.Poisson("a", a, 1.0)]).log_likelihood({}),
        lambda a: 1 / cpg.ImagePSF(a, 1.0).image.max(),
    ]
    for use in uses:
        assert use(noisy) == pytest.approx(15)
        with pytest.raises(ValueError, match="non-negative"):
            use(faulty)
    instrument = cpg.Instrument(efficiency=cpg.SkyMap(np.full((4, 4), 1 + 1e-7), BINS))
    assert (
        cpg.diffuse_map(instrument, BINS, cpg.Template(1.0, BINS), accuracy=0.05).sum() < 1 + 1e-9
    )


def test_counts_are_whole_but_for_noise_and_rates_are_not_counts():
    def total(values):
        return cpg.Model(values, [cpg.Poisson("a", 1.0, 1.0)]).describe()["datasets"][0]["counts"]

    assert total([2.9999998, -1e-9, 7.000001]) == 10
    for values in ([2.99, 0, 7], [1e-5, 0, 3e-5]):
        with pytest.raises(ValueError, match="whole"):
            total(values)
