"""Counts, exposures, PSFs and diffuse models with an axis of energy, against closed forms."""

import pickle

import astropy.units as u
import mocks
import numpy as np
import pytest
from astropy.io import fits
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import ndtr

import cpg_jax as cpg

EDGES, NODES = np.geomspace(1, 100, 9), np.geomspace(1e3, 1e5, 9)  # GeV, and MeV
CARDS = mocks.header((6, 6), 0.2, (184.5, -5.8))
WHOLE_SKY = mocks.header((90, 180), 2.0, (0, 0))
BAND = cpg.Band("1 GeV", "10 GeV", 2.3)


@pytest.fixture
def counts(tmp_path):
    values = np.random.default_rng(1).poisson(2, (8, 6, 6)).astype("i4")
    return mocks.counts_cube(tmp_path / "counts.fits", values, CARDS, EDGES), values


def exposure_at(mev):
    return 1e11 * (mev / 1e3) ** 0.4


@pytest.fixture
def exposure(tmp_path):
    values = exposure_at(NODES)[:, None, None] * np.ones((90, 180))
    return mocks.cube_at(tmp_path / "exposure.fits", values, WHOLE_SKY, NODES)


def mean_over(function, index, low=1e3, high=1e4):
    return (
        quad(lambda e: function(e) * e**-index, low, high)[0]
        / quad(lambda e: e**-index, low, high)[0]
    )


@pytest.mark.parametrize(
    "band",
    [
        [2, 3],
        (3, 2),
        ["3.162 GeV", "10 GeV"],
        [3162.3, 1e4] * u.MeV,
        cpg.Band("3.1623 GeV", "0.01 TeV"),
    ],
)
def test_planes_are_chosen_by_number_or_by_energy(counts, band):
    found = cpg.read_map(counts[0], band=band)
    np.testing.assert_array_equal(found.values, counts[1][2:4].sum(axis=0))
    assert found.energies == pytest.approx((10**6.5, 1e7), rel=1e-6)


@pytest.mark.parametrize(
    ("band", "message"),
    [
        (["2 GeV", "10 GeV"], "not made of whole planes.*1 GeV, 1.7783 GeV, 3.1623 GeV"),
        (["10 GeV", "200 GeV"], "not made of whole planes"),
        ([1.0, 10.0], "two energies with units"),
        ([2, 2], "choose band from 0 to 7"),
        ([7, 8], "choose band from 0 to 7"),
    ],
)
def test_a_band_that_is_not_whole_planes_is_refused(counts, band, message):
    with pytest.raises(ValueError, match=f"counts.fits.*{message}"):
        cpg.read_map(counts[0], band=band)


def test_a_cube_with_no_energies_takes_a_list_of_planes(tmp_path, counts):
    fits.writeto(tmp_path / "bare.fits", counts[1], CARDS)
    assert cpg.read_map(tmp_path / "bare.fits", band=[3, 4, 5]).values.sum() == counts[1][3:6].sum()
    with pytest.raises(ValueError, match="does not say the energies"):
        cpg.read_map(tmp_path / "bare.fits", band=BAND)


def test_healpix_columns_and_a_linear_axis_have_energies_too(tmp_path, counts):
    columns = {f"CHANNEL{i}": np.full(48, i + 1.0) for i in range(3)}
    bounds = mocks.table("EBOUNDS", {"E_MIN": [1.0, 2, 4], "E_MAX": [2.0, 4, 8]})
    sky = mocks.table("SKYMAP", columns, NSIDE=2, ORDERING="NESTED", COORDSYS="G")
    mocks.save(tmp_path / "h.fits", sky, bounds)
    assert set(cpg.read_map(tmp_path / "h.fits", band=["2 keV", "8 keV"]).values) == {5}
    cards = CARDS.copy()
    cards.update(CTYPE3="energy", CUNIT3="eV", CRPIX3=0.5, CRVAL3=500.0, CDELT3=250.0)
    fits.writeto(tmp_path / "x.fits", counts[1], cards)
    assert (
        cpg.read_map(tmp_path / "x.fits", band=["1 keV", "2 keV"]).values.sum()
        == counts[1][2:6].sum()
    )


@pytest.mark.parametrize("index", [1.0, 2.3, 4.0])
def test_an_exposure_is_averaged_over_the_spectrum(counts, exposure, index):
    like, band = cpg.read_map(counts[0], band=0), cpg.Band("1.3 GeV", "10 GeV", index)
    found = cpg.read_exposure(exposure, like, band)
    np.testing.assert_allclose(found.values, mean_over(exposure_at, index, 1.3e3), rtol=1e-4)
    again = pickle.loads(pickle.dumps(cpg.Instrument(None, found))).for_band(BAND)
    np.testing.assert_allclose(again.exposure_field.source, mean_over(exposure_at, 2.3), rtol=1e-4)


def test_an_exposure_cube_needs_a_spectrum_and_must_cover_the_band(exposure):
    for band, message in [
        (None, "give band"),
        (cpg.Band("1 GeV", "10 GeV"), "photon_index"),
        (cpg.Band("0.3 GeV", "10 GeV", 2), "covers 1 GeV to 100 GeV"),
    ]:
        with pytest.raises(ValueError, match=f"exposure.fits.*{message}"):
            cpg.read_exposure(exposure, band=band)
    with pytest.raises(ValueError, match="use read_exposure"):
        cpg.read_map(exposure, band=BAND)


def sigma_at(mev):
    return 0.3 * (mev / 1e3) ** -0.5


@pytest.fixture
def psf(tmp_path):
    mev = np.geomspace(1e3, 1e5, 41)
    return mocks.gtpsf(tmp_path / "psf.fits", mev, sigma_at(mev), exposure_at(mev))


def test_a_psf_is_weighted_by_the_spectrum_and_the_exposure(psf):
    def held(radius):
        inside = mean_over(
            lambda e: exposure_at(e) * -np.expm1(-((radius / sigma_at(e)) ** 2) / 2), 2.3
        )
        return inside / mean_over(exposure_at, 2.3)

    found = cpg.read_psf(psf, band=BAND)
    for fraction in (0.2, 0.68, 0.95):
        radius = brentq(lambda r, fraction=fraction: held(r) - fraction, 0.01, 2)
        assert found.containment(fraction) == pytest.approx(radius, rel=3e-3)
    with pytest.raises(ValueError, match="psf.fits: the PSF changes with energy: give band"):
        cpg.read_psf(psf)


def test_a_psf_that_is_the_same_at_all_energies_needs_no_band_and_a_short_one_is_refused(tmp_path):
    path = mocks.gtpsf(tmp_path / "psf.fits", NODES, [0.2] * 9, [3e11] * 9)
    assert cpg.read_psf(path).containment(1 - np.exp(-0.5)) == pytest.approx(0.2, rel=2e-3)
    with pytest.raises(ValueError, match="holds only 86%"):
        cpg.read_psf(mocks.gtpsf(path, NODES, [0.2] * 9, [3e11] * 9, widest=0.4))


def test_an_isotropic_spectrum_is_integrated_with_the_exposure(tmp_path, counts, exposure):
    np.savetxt(tmp_path / "iso.txt", np.column_stack([NODES, 1e-3 * NODES**-2.7, 0 * NODES]))
    bins = cpg.read_map(counts[0], band=0).bins
    in_erg = cpg.Band("1 GeV", "10 GeV", 1.5, flux="erg")  # which is of the sources alone
    instrument = cpg.Instrument(None, cpg.read_exposure(exposure, bins, in_erg))
    expected = quad(lambda e: 1e-3 * e**-2.7 * exposure_at(e), 1e3, 1e4)[0] * bins.areas
    found = cpg.read_diffuse(tmp_path / "iso.txt", instrument, bins, accuracy=0.02)
    np.testing.assert_allclose(found, expected * np.radians(1) ** 2, rtol=1e-3)


@pytest.mark.parametrize("head", ["energies in GeV", "energy[GeV] flux"])
def test_an_isotropic_spectrum_in_other_units_must_state_them(tmp_path, head):
    np.savetxt(tmp_path / "iso.txt", np.column_stack([NODES, NODES**-2.7]), header=head)
    with pytest.raises(ValueError, match="iso.txt.*GeV"):
        cpg.read_diffuse(tmp_path / "iso.txt", cpg.Instrument(band=BAND), cpg.FlatBins(2, 1))


@pytest.mark.slow
def test_each_part_of_a_diffuse_cube_has_the_psf_of_its_own_spectrum(tmp_path, exposure, psf):
    """A soft sky to the north of a hard one: each spills over the border by its own width."""
    indices, bins = (1.5, 3.5), cpg.WCSBins.about((0, 0), (8, 2), 0.15, "galactic")
    north = np.arange(240)[:, None] >= 120
    values = np.where(north, *((NODES[:, None, None] / 3e3) ** -i for i in indices[::-1]))
    cards = mocks.header((240, 160), 0.02, (0, 0))
    mocks.cube_at(tmp_path / "iem.fits", 1e-9 * values * np.ones(160), cards, NODES)
    instrument = cpg.Instrument(
        cpg.read_psf(psf, band=BAND), cpg.read_exposure(exposure, bins, BAND)
    )
    found = cpg.read_diffuse(tmp_path / "iem.fits", instrument, bins, accuracy=0.15)

    def row(low):
        def at(e):
            share = ndtr((low + 0.15 * (np.arange(30) + 0.5) / 30) / sigma_at(e)).mean()
            soft, hard = (e / 3e3) ** -indices[1], (e / 3e3) ** -indices[0]
            return 1e-9 * exposure_at(e) * (share * soft + (1 - share) * hard)

        return quad(at, 1e3, 1e4)[0] * np.radians(0.15) ** 2

    np.testing.assert_allclose(found[:, 0], [row(0.15 * i) for i in range(-4, 4)], rtol=0.015)


def test_an_intensity_in_bands_is_summed_and_a_small_one_must_cover_the_region(tmp_path, counts):
    cards, bins = CARDS.copy(), cpg.read_map(counts[0], band=0).bins
    cards["BUNIT"] = "photon cm-2 s-1 deg-2"
    path = mocks.counts_cube(
        tmp_path / "i.fits", np.arange(1.0, 9)[:, None, None] * np.ones((6, 6)), cards, EDGES
    )
    instrument = cpg.Instrument(None, 5.0, band=BAND)
    np.testing.assert_allclose(
        cpg.read_diffuse(path, instrument, bins, accuracy=0.02), 50 * bins.areas, rtol=1e-4
    )
    wider = bins.padded(0.2)
    with pytest.raises(ValueError, match="i.fits does not cover the region"):
        cpg.read_diffuse(path, instrument, wider)
    with pytest.raises(ValueError, match="give the instrument a band"):
        cpg.read_diffuse(path, cpg.Instrument(), bins)


@pytest.mark.parametrize(
    ("band", "planes"),
    [
        ('energy = ["1 GeV", "10 GeV"]', '"counts.fits"'),
        ("", '{ file = "counts.fits", band = [0, 1, 2, 3] }'),
    ],
)
def test_a_config_applies_its_band_to_every_file(tmp_path, counts, exposure, psf, band, planes):
    np.savetxt(tmp_path / "iso.txt", np.column_stack([NODES, 1e-3 * NODES**-2.7]))
    mocks.counts_cube(tmp_path / "model.fits", counts[1] / 4, CARDS, EDGES)
    text = f"""
        [band]
        {band}
        photon_index = 2.3
        [data]
        counts = {planes}
        [instrument]
        exposure = "exposure.fits"
        psf = "psf.fits"
        [response]
        accuracy = 0.1
        [components.iso]
        kind = "diffuse"
        template = "iso.txt"
        norm = {{ uniform = [0, 2] }}
        [components.model]
        kind = "poisson"
        template = "model.fits"
        norm = 1
    """
    read = mocks.config(tmp_path, text)
    np.testing.assert_array_equal(read.data.counts, counts[1][:4].sum(axis=0))
    built = read.templates(lambda _: None, False)
    np.testing.assert_allclose(built["model"][0], read.data.counts / 4)
    expected = quad(lambda e: 1e-3 * e**-2.7 * exposure_at(e), 1e3, 1e4)[0] * np.radians(0.2) ** 2
    np.testing.assert_allclose(built["iso"][0], expected, rtol=0.01)
    with pytest.raises(ValueError, match="exposure.fits.*photon_index"):
        mocks.config(tmp_path, text.replace("photon_index = 2.3", 'flux = "photons"'))


def test_a_config_refuses_two_bands(tmp_path, counts):
    text = '[band]\nenergy = ["1 GeV", "10 GeV"]\n'
    text += '[data]\ncounts = { file = "counts.fits", band = "sum" }'
    with pytest.raises(ValueError, match="the counts are of 1 GeV to 100 GeV"):
        mocks.config(tmp_path, text + mocks.SKY)


def test_a_cached_response_is_not_reused_for_another_spectrum(tmp_path, counts, exposure):
    for index in (2.0, 3.0):
        text = f"[band]\nphoton_index = {index}\n"
        text += '[data]\ncounts = { file = "counts.fits", band = [0, 1, 2, 3] }'
        read = mocks.config(
            tmp_path, text + '\n[instrument]\nexposure = "exposure.fits"' + mocks.SKY
        )
        (response,) = read.templates(lambda _: None, False)["sky"]
        assert response.moment(1).sum() == pytest.approx(mean_over(exposure_at, index), rel=1e-3)


def test_one_plane_of_intensity_is_a_template_and_needs_no_band(tmp_path, counts):
    mocks.cube_at(tmp_path / "one.fits", np.full((1, 6, 6), 1e-9), CARDS, NODES[:1])
    text = '[data]\ncounts = { file = "counts.fits", band = 0 }' + mocks.SKY
    built = mocks.config(tmp_path, text.replace('"uniform"', '"one.fits"')).templates(print, False)
    assert built["sky"][0].moment(1).sum() == pytest.approx(1)


def test_an_exposure_and_a_diffuse_model_that_are_swapped_are_refused(tmp_path, counts, exposure):
    bins = cpg.read_map(counts[0], band=0).bins
    model = mocks.cube_at(tmp_path / "iem.fits", np.full((9, 6, 6), 1e-9), CARDS, NODES)
    with pytest.raises(ValueError, match="iem.fits is at most 1e-09: it is no exposure"):
        cpg.read_exposure(model, bins, BAND)
    with pytest.raises(ValueError, match="exposure.fits has no unit.*too bright"):
        cpg.read_diffuse(exposure, cpg.Instrument(band=BAND), bins)


def test_one_plane_of_another_band_is_refused(tmp_path, counts):
    mocks.counts_cube(tmp_path / "model.fits", np.ones((1, 6, 6)), CARDS, [0.1, 1])
    text = '[band]\nenergy = ["1 GeV", "10 GeV"]\n[data]\ncounts = "counts.fits"' + mocks.SKY
    with pytest.raises(ValueError, match="model.fits is for 0.1 GeV to 1 GeV"):
        mocks.config(tmp_path, text.replace('"uniform"', '"model.fits"'))
