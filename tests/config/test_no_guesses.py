"""No part of an instrument is guessed, and no loss counts twice."""

import mocks
import numpy as np
import pytest
from astropy.io import fits

import cpg_jax as cpg
from cpg_jax.model.derived import named_samples

BINS = cpg.WCSBins.about((150.0, 0.0), 8, 0.025, "equatorial")
DATA = '[data]\ncounts = "c.fits"\n'
SOURCES = """
[components.ps]
kind = "population"
template = "uniform"
margin = 0
form = "single_flux"
flux = 2e-7
n_sources = { log_uniform = [1, 1e3] }
"""
SPECTRUM = "band = [3, 10], photon_index = 1.5"
PER_KEV = 2 * (3**-0.5 - 10**-0.5)  # the integral of that spectrum
pytestmark = pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")


@pytest.fixture
def folder(tmp_path):
    cpg.write_map(tmp_path / "c.fits", np.full(BINS.shape, 20), BINS)
    return tmp_path


def arf(path, area, columns=(), **keywords):
    edges = np.geomspace(0.2, 80, 400)
    table = {"ENERG_LO": (edges[:-1], "keV"), "ENERG_HI": (edges[1:], "keV")}
    table |= {key: np.full(399, value) for key, value in dict(columns, SPECRESP=area).items()}
    return mocks.save(path, mocks.table("SPECRESP", table, **keywords))


def vignetted_map(path, **keywords):
    values = 5e4 * (1 - np.hypot(*(np.indices(BINS.shape) - 3.5)) / 20)
    header = BINS.wcs.to_header()
    header.update(keywords)
    fits.writeto(path, values, header, overwrite=True)
    return values


def counts_per_flux(folder, instrument):
    """In each bin, for a uniform sky."""
    (dataset,) = mocks.model_of(
        folder, f"{DATA}[instrument]\n{instrument}{mocks.SKY}"
    ).posterior.datasets
    return BINS.n_bins * np.reshape(dataset.means["sky"][0], BINS.shape)


@pytest.mark.parametrize(
    ("instrument", "message"),
    [
        ("exposure = 1e5", 'no psf.*kind = "delta"'),
        ('effective_area = 250\npsf = { kind = "delta" }', "effective area and no exposure"),
        ("exposure = 3e10\neffective_area = 250", "too large to be in seconds"),
        ('exposure = "3e5 cm2 s"\neffective_area = 250', "already includes the area"),
        ('preset = "nustar"', "stand-in for exposure and effective_area"),
        ('preset = "nustar"\nexposure = 4e4', "stand-in for effective_area"),
        ('preset = "fermi-lat"\nexposure = "c.fits"', "give these data their own psf"),
        ('exposure = 1e5\narf = "a.arf"', "band and the sources' photon_index"),
    ],
)
def test_a_missing_or_doubled_part_is_refused(folder, instrument, message):
    arf(folder / "a.arf", 300.0)
    with pytest.raises(ValueError, match=message):
        mocks.model_of(folder, f"{DATA}[instrument]\n{instrument}{SOURCES}")


def test_python_refuses_them_too():
    def model(instrument):
        response = cpg.build_response(instrument, BINS, cpg.Template(1.0, BINS), accuracy=0.5)
        sources = cpg.Population("ps", response, "single_flux", n_sources=9, flux=1e-7)
        return cpg.Model(np.ones(BINS.shape), [sources])

    with pytest.raises(ValueError, match="no psf.*DeltaPSF"):
        model(cpg.Instrument(exposure=1e5))
    with pytest.raises(ValueError, match="stand-in"):
        model(cpg.nustar(4e4))


@pytest.mark.parametrize(
    ("instrument", "unit"),
    [
        ("", "counts"),
        ('exposure = "100 ks"', "counts / s"),
        ('exposure = "100 ks"\neffective_area = 250', "photons / cm² / s"),
        ('exposure = "3e5 cm2 s"', "photons / cm² / s"),
    ],
)
def test_only_an_area_makes_a_flux(folder, instrument, unit):
    assert mocks.model_of(folder, f"{DATA}[instrument]\n{instrument}{mocks.SKY}").flux_unit == unit


def test_an_arfs_recorded_losses_are_taken_out_without_a_band(folder):
    arf(folder / "a.arf", 300 * 0.6 * 0.5, {"CORRPSF": 0.6, "CORRVIGN": 0.5})
    text = f'exposure = 1e5\narf = {{ file = "a.arf", {SPECTRUM}%s }}'
    with pytest.raises(ValueError, match="Give vignetted = false"):
        counts_per_flux(folder, text % "")
    for given, area in (("false", 300), ("true", 150)):
        found = counts_per_flux(folder, text % f", vignetted = {given}")
        np.testing.assert_allclose(found, 1e5 * area * PER_KEV, rtol=0.01)


def test_swifts_arf_needs_its_matrix(folder):
    path = arf(folder / "a.arf", 130.0, TELESCOP="SWIFT", INSTRUME="XRT")
    with pytest.raises(ValueError, match="give that as rmf"):
        cpg.read_area(path, cpg.Band("0.5 keV", "2 keV", 2.0))
    with pytest.raises(ValueError, match="give that as rmf"):
        cpg.read_arf(path, (0.5, 2), 2.0)


def test_nustars_vignetting_is_applied_once(folder):
    text = 'preset = "nustar"\nexposure = "e.fits"\neffective_area = 1\n'
    text += 'psf = { kind = "delta" }\nexposure_at = "source"'
    values = vignetted_map(folder / "e.fits")
    with pytest.raises(ValueError, match="does not say whether it has the vignetting"):
        counts_per_flux(folder, text)
    vignetted_map(folder / "e.fits", VIGNAPP=True)
    np.testing.assert_allclose(counts_per_flux(folder, text), values, rtol=0.02)
    with pytest.raises(ValueError, match="would count twice"):
        counts_per_flux(folder, text + "\nvignetting = true")
    vignetted_map(folder / "e.fits", VIGNAPP=False)
    assert counts_per_flux(folder, text)[0, 0] < 0.5 * values[0, 0]


def test_an_off_axis_psf_points_at_the_middle():
    psf = cpg.OffAxisPSF([cpg.GaussianPSF(0.004), cpg.GaussianPSF(0.04)], [0.0, 1.0])
    sources = [(cpg.SingleFlux(100, 20.0), cpg.Template(1.0, BINS))]
    implied, given = (
        cpg.simulate(cpg.Instrument(psf, pointings=pointings), BINS, sources).counts
        for pointings in (None, [cpg.Pointing(BINS.middle)])
    )
    np.testing.assert_array_equal(implied, given)


def test_bins_past_a_cone_that_event_files_record_are_left_out(folder):
    cone = {"DSTYP1": "POS(RA,DEC)", "DSVAL1": "CIRCLE(150,0,0.08)"}
    for seed in (0, 1):
        x, y = np.random.default_rng(seed).uniform(-0.1, 0.1, (2, 32_000))
        kept = np.hypot(x, y) < 0.08
        events = mocks.table("EVENTS", {"RA": 150 + x[kept], "DEC": y[kept]}, **cone)
        mocks.save(folder / f"{seed}.fits", events)
    text = '[data]\nevents = ["0.fits", "1.fits"]\nbins.like = "c.fits"'
    data = mocks.config(folder, text + mocks.SKY).data
    assert np.sum(~data.mask) == 24
    np.testing.assert_allclose(data.counts[~data.mask], 1000, rtol=0.13)


def test_a_mask_that_may_be_of_either_sense_is_refused(folder):
    good = np.ones(BINS.shape, int)
    good[2:4, 2:4] = 0
    np.save(folder / "m.npy", good)
    with pytest.raises(ValueError, match="good = 1 or good = 0"):
        mocks.model_of(folder, DATA + 'mask = { file = "m.npy" }' + mocks.SKY)


def test_a_small_hole_costs_its_own_pixels(folder):
    good = np.ones(BINS.shape, int)
    good[1:3, 3:5] = 0  # a corner of each of four bins
    np.save(folder / "m.npy", good)
    text = DATA + 'rebin = 2\nmask = { file = "m.npy", good = 1 }\n[instrument]\n'
    text += (
        'psf = { kind = "gaussian", sigma = 0.01 }\n[response]\naccuracy = 1'
        + mocks.SKY.replace("= 0", "= 0.05")
    )
    (dataset,) = mocks.model_of(folder, text).posterior.datasets
    assert (dataset.used.size, dataset.observed.sum()) == (16, 20 * 60)
    ratio = dataset.means["sky"][0] / dataset.observed
    np.testing.assert_allclose(ratio, ratio.mean(), rtol=0.01)


@pytest.mark.parametrize(("stated", "share"), [("", 1 / 2), ("from_sky = true", 1 / 3)])
def test_a_map_of_particles_is_no_part_of_the_skys_flux(folder, stated, share):
    text = DATA + '[instrument]\nexposure = "1e7 cm2 s"\npsf = { kind = "delta" }\n'
    text += f'[components.particles]\nkind = "poisson"\ntemplate = "uniform"\nnorm = 10\n{stated}'
    text += mocks.SKY + SOURCES
    model = mocks.model_of(folder, text)
    values = {"sky.norm": 64e-6, "ps.n_sources": 320.0}  # 10 counts a bin from each
    found = named_samples(model, model.posterior.unconstrain(values)[None])
    assert found["ps.flux_fraction"] == pytest.approx(share, rel=0.01)


def test_a_template_on_uneven_pixels_must_say_whether_it_is_a_density(folder):
    fits.writeto(folder / "t.fits", np.ones((12, 12)), mocks.header((12, 12), 8.0, (240, 0)))
    text = DATA + mocks.SKY.replace('"uniform"', '"t.fits"')
    cpg.write_map(folder / "c.fits", np.ones(3072), cpg.HealpixBins(16), overwrite=True)
    with pytest.raises(ValueError, match='unequal area.*unit = "1 / sr"'):
        mocks.model_of(folder, text)


@pytest.mark.parametrize("planes", [1, 2])
def test_the_cuts_that_an_image_records_are_heeded(folder, planes):
    header = BINS.wcs.to_header()
    header.update(DSTYP1="POS(RA,DEC)", DSVAL1="CIRCLE(150,0,0.08)", DSTYP2="POS(RA,DEC)")
    header.update(DSVAL2="CIRCLE(150,0,5)", DSTYP3="ENERGY", DSVAL3="(1000:4000]", DSUNI3="MeV")
    edges = [1, 2, 4][: planes + 1]
    path = mocks.counts_cube(folder / "c.fits", np.ones((planes, 8, 8)), header, edges)
    bands = cpg.Bands([f"{edge} GeV" for edge in edges], 2.0)
    band = f"[band]\nphoton_index = 2\nedges = {[f'{edge} GeV' for edge in edges]}\n"
    assert np.sum(~mocks.config(folder, band + DATA + mocks.SKY).data.mask) == 24
    smooth = [cpg.Poisson("a", np.ones((planes, 8, 8)), 1.0)]
    model = cpg.Model(cpg.read_cube(path, bands), smooth, bands=bands)
    assert model.overview().startswith("Fitting 24 of 64")
    model = cpg.Model(cpg.read_map(path, band="sum"), [cpg.Poisson("a", 1.0, 1.0)])
    assert model.overview().startswith("Fitting 24 of 64")
    fits.writeto(path, np.ones((8, 8)), header, overwrite=True)
    with pytest.raises(ValueError, match="cut to .1000 to 4000. MeV"):
        cpg.read_map(path, band=cpg.Band("1 GeV", "100 GeV", 2.0))


def test_a_cut_in_channel_holds_for_a_column_of_energies(folder):
    channels = np.arange(70, 138)
    columns = {"RA": 150 + 0 * channels, "DEC": 0 * channels, "PI": channels}
    columns["ENERGY"] = 14.6 * (channels - 0.5), "eV"
    path = mocks.save(
        folder / "e.fits", mocks.table("EVENTS", columns, DSTYP1="pi", DSVAL1="70:137")
    )
    assert cpg.read_events(path, BINS, (1010, 2000)).sum() == 68
    with pytest.raises(ValueError, match="cut to 70 to 137 in PI"):
        cpg.read_events(path, BINS, (500, 7000))


def test_an_arf_that_keeps_its_vignetting_allows_no_other(folder):
    path = arf(folder / "a.arf", 200.0, VIGNAPP=True)
    with pytest.raises(ValueError, match="Make it without"):
        cpg.read_arf(path, (3, 10), 1.5)
    area = cpg.read_arf(path, (3, 10), 1.5, vignetted=True)
    with pytest.raises(ValueError, match="has the vignetting in it"):
        cpg.nustar(4e4, effective_area=area)
    vignetted_map(folder / "e.fits", VIGNAPP=True)
    with pytest.raises(ValueError, match="both have the vignetting"):
        cpg.nustar(cpg.read_map(folder / "e.fits"), effective_area=area)
    vignetted_map(folder / "e.fits", VIGNAPP=False)
    with pytest.raises(ValueError, match="has no vignetting in it"):
        counts_per_flux(folder, 'exposure = "e.fits"')
    assert counts_per_flux(folder, 'exposure = "e.fits"\nvignetting = false').min() > 0
