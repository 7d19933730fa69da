"""Inputs that could mean two things in bands: each is used as it says, or refused, or warned of."""

import pickle
import tomllib
import warnings

import astropy.units as u
import jax
import mocks
import numpy as np
import pytest
from astropy import units
from astropy.io import fits

import cpg_jax as cpg
from cpg_jax.cli import main
from cpg_jax.instrument.areas import AreaPerKeV
from cpg_jax.model.cautions import far_spectra
from cpg_jax.responses.folded import FoldedCube

BANDS = cpg.Bands([1, 2, 4, 8] * u.keV, 2.0)
SHARES = np.array([4, 2, 1]) / 7
BINS = cpg.WCSBins.about((10, 0), 4, 0.1, "galactic")
TEMPLATE, ONES = cpg.Template(1.0, BINS), np.ones((3, 4, 4))
TRUE = np.geomspace(0.5, 10, 60)
ROWS = {"ENERG_LO": TRUE[:-1], "ENERG_HI": TRUE[1:]}
CONFIG = """
[band]
edges = ["1 keV", "2 keV", "4 keV", "8 keV"]
photon_index = 2
[data]
counts = "counts.fits"
[components.map]
kind = "poisson"
template = "counts.fits"
norm = { uniform = [0, 3] }
"""


@pytest.fixture
def folder(tmp_path):
    cpg.write_cube(tmp_path / "counts.fits", ONES, BINS, BANDS)
    for e, band in enumerate(BANDS):
        own = cpg.Bands(band.ends * u.keV, 2.0)
        cpg.write_cube(tmp_path / f"stated{e}.fits", 1e6 * ONES[:1], BINS, own)
        cpg.write_map(tmp_path / f"plain{e}.fits", 1e6 * ONES[0], BINS)
    header = fits.getheader(tmp_path / "plain0.fits")
    fits.writeto(tmp_path / "bare.fits", ONES * np.array([1, 2, 3])[:, None, None], header)
    area = mocks.table("SPECRESP", ROWS | {"SPECRESP": 300 / TRUE[1:] ** 2})
    mocks.save(tmp_path / "a.arf", area)
    return tmp_path


def built(instrument):
    return cpg.build_response(instrument, BINS, TEMPLATE, accuracy=0.02, progress=False)


def best(model):
    return cpg.fit(model, "map", progress=False, starts=1, draws=100).best


def test_a_diffuse_map_takes_a_spectrum_as_its_response_does(folder):
    whole = cpg.Instrument(None, 10, cpg.read_area(folder / "a.arf", BANDS.whole))
    instrument, spectrum = cpg.BandedInstrument(BANDS, whole), cpg.PowerLawSpectrum(1.0)
    cube = cpg.diffuse_map(instrument, BINS, TEMPLATE, accuracy=0.02)
    assert type(cube.sum()) is np.float64
    values = [
        cpg.Model(
            ONES, [cpg.Poisson("sky", template, cpg.uniform(0, 1), spectrum=spectrum)], bands=BANDS
        ).log_likelihood({"sky.norm": norm})
        for template, norm in [
            (built(instrument), 0.04),
            (pickle.loads(pickle.dumps(2 * cube)), 0.02),
        ]
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-10)


@pytest.mark.slow
def test_a_diffuse_model_takes_only_a_free_spectrum(folder):
    (folder / "iso.txt").write_text("0.0005 1\n0.01 1\n", encoding="utf-8")
    cube = cpg.read_diffuse(folder / "iso.txt", cpg.BandedInstrument(BANDS, cpg.Instrument()), BINS)
    with pytest.raises(ValueError, match="a spectrum of its own"):
        cpg.Model(
            ONES,
            [cpg.Poisson("iso", cube, spectrum=cpg.PowerLawSpectrum(2), norm=cpg.uniform(0, 2))],
            bands=BANDS,
        )


@pytest.mark.slow
@pytest.mark.parametrize("flux", ["photons", "erg"])
def test_a_maps_intensity_is_each_bands_counts_over_its_exposure(flux, folder):
    text = CONFIG.replace("[data]", f'flux = "{flux}"\n[data]') + 'spectrum = { kind = "free" }'
    text += "\n[instrument]\neffective_area = 1\nexposure.by_band = [1e6, 2e6, 8e6]"
    counts = ONES * np.array([300, 200, 400])[:, None, None]
    cpg.write_cube(folder / "counts.fits", counts, BINS, BANDS, overwrite=True)
    energies = np.array([1, 2, 4]) * 2 * np.log(2) * u.keV.to("erg")  # the mean in each band
    photons = 16 * np.array([300 / 1e6, 200 / 2e6, 400 / 8e6])
    expected = (photons * (energies if flux == "erg" else 1)).sum() / np.radians(0.4) ** 2
    assert best(mocks.model_of(folder, text))["map.intensity"] == pytest.approx(expected, rel=2e-3)


def test_exposures_of_several_bands_are_not_added_silently(folder):
    text = CONFIG + '[instrument]\nexposure = ["X0.fits", "X1.fits", "X2.fits"]'
    with pytest.raises(ValueError, match="different energies.*by_band"):
        mocks.config(folder, text.replace("X", "stated"))
    with pytest.raises(ValueError, match="write exposure.by_band"):
        mocks.config(folder, text.replace("X", "plain"))
    maps = cpg.read_cube([folder / f"stated{e}.fits" for e in range(3)], BANDS)
    with pytest.raises(ValueError, match="instrument 1 has a map for 4 keV to 8 keV"):
        cpg.BandedInstrument(BANDS, [cpg.Instrument(None, one) for one in maps[::-1]])


def test_an_area_that_has_lost_its_table_is_refused(folder):
    area = cpg.read_area(folder / "a.arf", BANDS.whole)
    with pytest.raises(ValueError, match="every band would get the same"):
        cpg.BandedInstrument(BANDS, cpg.Instrument(None, 10, 0.9 * area))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cpg.BandedInstrument(BANDS, cpg.Instrument(None, 10, area))
    with pytest.raises(TypeError, match="bands.whole"):
        cpg.read_area(folder / "a.arf", BANDS)


def test_vignetting_is_averaged_over_each_band(folder):
    columns = ROWS | {"THETA": np.tile([0.0, 20], (59, 1))}
    columns["VIGNET"] = np.stack([np.ones(59), 1 / (1 + TRUE[1:])], axis=1)
    path = mocks.save(folder / "v.fits", mocks.table("VIGNET", columns))
    one, *each = (
        cpg.Instrument(vignetting=cpg.read_vignetting(path, band)) for band in (BANDS.whole, *BANDS)
    )
    ours, theirs = (built(cpg.BandedInstrument(BANDS, given)).band_means for given in (one, each))
    np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def test_a_bin_that_is_dead_in_one_band_is_left_out(folder):
    holed = cpg.SkyMap(1e6 * ONES[0] * [1, 1, 0, 1], BINS)
    each = [cpg.Instrument(None, e, exposure_at="landing") for e in (holed, 1e6, 1e6)]
    parts = [cpg.Poisson("sky", built(cpg.BandedInstrument(BANDS, each)), cpg.uniform(0, 1))]
    counts = np.array([ONES[0] * [1, 1, 0, 1], *ONES[1:]])
    with pytest.warns(cpg.ModelWarning, match="8 counts are left out"):
        assert cpg.Model(counts, parts).describe()["datasets"][0]["bins"] == 12
    cpg.write_map(folder / "holed.fits", holed.values, BINS)
    cpg.write_cube(folder / "counts.fits", counts, BINS, BANDS, overwrite=True)
    text = CONFIG + '[instrument]\nexposure.by_band = ["holed.fits", "plain1.fits", "plain2.fits"]'
    with pytest.warns(cpg.ModelWarning, match="8 counts are left out"):
        assert mocks.config(folder, text + '\nexposure_at = "landing"').data.mask.sum() == 4


def test_a_stored_response_knows_its_flux_and_its_bands(folder, capsys):
    cpg.save_response(
        path := folder / "r.fits", built(cpg.BandedInstrument(BANDS, cpg.Instrument()))
    )
    parts = [cpg.Poisson("sky", cpg.load_response(path), cpg.uniform(0, 1))]
    for options in ({"flux": "erg"}, {"flux_band": ("1 keV", "2 keV")}):
        with pytest.raises(ValueError, match="its flux in photons from 1 to 8 keV"):
            cpg.Model(ONES, parts, bands=cpg.Bands([1, 2, 4, 8] * u.keV, 2.0, **options))
    for files in ([path, folder / "counts.fits"], [folder / "counts.fits", path]):
        assert main(["inspect", *map(str, files)]) == 0
        band = tomllib.loads(capsys.readouterr().out)["band"]
        assert cpg.Bands(**band) == BANDS


def test_planes_with_no_energies_are_the_bands_in_order(folder):
    text = CONFIG.replace('template = "counts.fits"', 'template = "bare.fits"')
    value = mocks.model_of(folder, text).log_likelihood({"map.norm": 1})
    assert value == pytest.approx(16 * (np.log(6) - 6))
    twice = 'counts.by_band = ["plain0.fits", X, X]'.replace(
        "X", '{ file = "bare.fits", band = 0 }'
    )
    with pytest.raises(ValueError, match="one image for two bands"):
        mocks.config(folder, CONFIG.replace('counts = "counts.fits"', twice))


def test_bands_with_a_gap_take_a_cube_as_a_template(folder):
    text = CONFIG.replace(
        '"1 keV", "2 keV", "4 keV", "8 keV"', '["1 keV", "2 keV"], ["4 keV", "8 keV"]'
    )
    cpg.write_cube(folder / "gap.fits", ONES[:2], BINS, cpg.Bands([[1, 2], [4, 8]] * u.keV, 2.0))
    text = text.replace('"poisson"\ntemplate = "counts.fits"', '"diffuse"\ntemplate = "gap.fits"')
    (response,) = mocks.config(folder, text).templates(lambda _: None, False)["map"]
    np.testing.assert_allclose(response.band_means.sum(axis=1), SHARES[::2], rtol=1e-6)


def test_maps_in_energy_with_no_bands_are_refused(folder):
    with pytest.raises(ValueError, match="give the model bands"):
        cpg.Model(
            cpg.read_cube(folder / "counts.fits", BANDS), [cpg.Poisson("b", 1.0, cpg.uniform(0, 2))]
        )


def test_a_shared_population_with_two_spectra_is_refused():
    response = cpg.BandedResponse(SHARES[:, None], np.ones((16, 1)))
    spectra = [cpg.PowerLawSpectrum(cpg.uniform(0, 3), absorption=n) for n in (0, 1e22)]
    parts = [
        cpg.Population("ps", response, "single_flux", n_sources=1, flux=1, spectrum=s)
        for s in spectra
    ]
    with pytest.raises(ValueError, match="ps has a different form"):
        cpg.Model.joint([cpg.Model(ONES, [part], bands=BANDS) for part in parts])


def test_sources_may_come_from_an_iterator():
    pairs = [(cpg.SingleFlux(30, 5.0), TEMPLATE)]
    for instrument in (cpg.Instrument(), cpg.BandedInstrument(BANDS, cpg.Instrument())):
        listed, lazy = (
            cpg.simulate(instrument, BINS, given).counts for given in (pairs, iter(pairs))
        )
        assert listed.any() and np.array_equal(listed, lazy)


@pytest.mark.parametrize(("index", "is_far"), [(2.5, False), (-1.0, True)])
def test_an_index_that_would_change_the_psf_is_objected_to(tmp_path, index, is_far):
    bands, mev = cpg.Bands([1, 10, 100] * u.GeV, 2.0), np.geomspace(1e3, 1e5, 9)
    path = mocks.gtpsf(tmp_path / "psf.fits", mev, 0.1 * (mev / 1e3) ** -0.5, [1e9] * 9)
    instrument = cpg.BandedInstrument(bands, cpg.Instrument(cpg.read_psf(path, band=bands.whole)))
    response = cpg.build_response(instrument, BINS, TEMPLATE, accuracy=0.02, progress=False)
    spectrum = cpg.PowerLawSpectrum(cpg.uniform(-2, 4))
    sources = cpg.Population("ps", response, "single_flux", n_sources=9, flux=1, spectrum=spectrum)
    model = cpg.Model(ONES[:2], [sources])
    assert bool(far_spectra(model.posterior.datasets, {"ps.photon_index": index})) == is_far


def test_a_folded_cube_serves_as_an_array_and_keeps_its_folding_while_it_is_a_cube():
    values = np.arange(24.0).reshape(2, 3, 4)
    cube = FoldedCube(values.copy(), folding := object())
    cube[:, 0, 0] = values[:, 0, 0] = 7.0

    def kept(a):
        return [2 * a, values + a, a[:, 1:], a.copy(), a.reshape(2, -1), a.clip(3)]

    def lost(a):
        return [a.sum(axis=0), np.sum(a), a[0], a > 3, a.shape, len(a), list(a), a.T]

    for ours, theirs in zip(kept(cube) + lost(cube), kept(values) + lost(values), strict=True):
        np.testing.assert_array_equal(np.asarray(ours), theirs)
    cube *= 2
    assert all(one.folding is folding for one in kept(cube)) and cube.sum() == 2 * values.sum()
    assert not any(isinstance(one, FoldedCube) for one in lost(cube))


def test_a_number_from_a_file_serves_as_a_float():
    area = same = AreaPerKeV(2.5)
    found = [2 * area, area / 2, area + area, -area, np.log(area), round(area, 0), float(area)]
    assert found == [5.0, 1.25, 5.0, -2.5, np.log(2.5), 2.0, 2.5] and 2 < area < 3 and area == 2.5
    assert f"{area:.2f} {area} {[area]}" == "2.50 2.5 [2.5]"
    assert area * units.cm == 2.5 * units.cm and jax.numpy.asarray(area) == 2.5
    area *= 2
    assert area == 5.0 and same == 2.5
