"""Our counts beside Gammapy's, for a made-up Cherenkov run, and for a real one if it is at hand."""

import os
import pickle
from pathlib import Path

import astropy.units as u
import mocks
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from gammapy.data import FixedPointingInfo, Observation
from gammapy.datasets import Datasets, MapDataset
from gammapy.irf import load_irf_dict_from_file
from gammapy.makers import MapDatasetMaker, SafeMaskMaker
from gammapy.maps import Map, MapAxis, WcsGeom
from gammapy.modeling import models

import cpg_jax as cpg
from cpg_jax.cli import main

CRAB, REAL = SkyCoord(83.633, 22.014, unit="deg"), "hess_dl3_dr1_obs_id_023523.fits.gz"
BAND = cpg.Band("1 TeV", "10 TeV", 2.5)
pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")


def axes(**edges):
    units = {"ENERG": "TeV", "MIGRA": None}
    return {
        f"{name}_{end}": (part[None], units.get(name, "deg"))
        for name, all_of in edges.items()
        for end, part in (("LO", all_of[:-1]), ("HI", all_of[1:]))
    }


def made_up_run(path):
    """Its area, PSF and energy resolution all change with energy and with the off-axis angle."""
    edges = {"ENERG": np.geomspace(0.1, 100, 61), "THETA": np.linspace(0, 3, 7)}
    energy = np.sqrt(edges["ENERG"][1:] * edges["ENERG"][:-1])
    theta = edges["THETA"][1:, None] - 0.25
    rad, migra, det = np.linspace(0, 1, 101), np.linspace(0.2, 3, 141), np.linspace(-3, 3, 13)
    radius, ratio = ((a[1:] + a[:-1])[:, None, None] / 2 for a in (rad, migra))
    area = 5e5 * np.exp(-((theta / 2) ** 2) - 0.7 / energy)
    psf = mocks.gaussian(radius, 0.08 * energy**-0.2 * (1 + theta / 3))
    width = 0.2 + 0.05 * theta + 0 * energy
    spread = np.exp(-((np.log(ratio) / width) ** 2) / 2) / (ratio * width * np.sqrt(2 * np.pi))
    rate = 1e-6 * energy[:, None, None] ** -2.7 * (4 + det[1:]) * (8 + det[1:, None])
    rng = np.random.default_rng(0)
    events = {
        "EVENT_ID": np.arange(3000),
        "TIME": (np.linspace(0, 1500, 3000), "s"),
        "RA": (rng.normal(83.6, 1, 3000), "deg"),
        "DEC": (rng.normal(21.5, 1, 3000), "deg"),
        "ENERGY": (0.5 * (1 + rng.pareto(1.7, 3000)), "TeV"),
    }
    clock = {"MJDREFI": 51910, "MJDREFF": 0.0, "TIMESYS": "TT", "TIMEUNIT": "s", "TIMEREF": "local"}
    run = {
        "OBS_ID": 1,
        "RA_PNT": 83.633,
        "DEC_PNT": 21.514,
        "ONTIME": 1500.0,
        "LIVETIME": 1350.0,
        "DEADC": 0.9,
    }
    run |= dict(TSTART=0.0, TSTOP=1500.0, GEOLON=16.5, GEOLAT=-23.3, ALTITUDE=1800.0, **clock)

    def response(name, kind, form, columns):
        return mocks.table(
            name, columns, HDUCLASS="GADF", HDUCLAS1="RESPONSE", HDUCLAS2=kind, HDUCLAS4=form
        )

    background = axes(DETX=det, DETY=det, ENERG=edges["ENERG"]) | {
        "BKG": (rate[None], "MeV-1 s-1 sr-1")
    }
    return mocks.save(
        path,
        mocks.table("EVENTS", events, HDUCLAS1="EVENTS", **run),
        mocks.table(
            "GTI", {"START": ([0.0], "s"), "STOP": ([1500.0], "s")}, HDUCLAS1="GTI", **clock
        ),
        response("AEFF", "EFF_AREA", "AEFF_2D", axes(**edges) | {"EFFAREA": (area[None], "m2")}),
        response(
            "EDISP",
            "EDISP",
            "EDISP_2D",
            axes(**edges, MIGRA=migra) | {"MATRIX": spread.swapaxes(0, 1)[None]},
        ),
        response(
            "PSF", "RPSF", "PSF_TABLE", axes(**edges, RAD=rad) | {"RPSF": (psf[None], "sr-1")}
        ),
        response("BKG", "BKG", "BKG_3D", background),
    )


@pytest.fixture(scope="module", params=["made up", "H.E.S.S."])
def run(request, tmp_path_factory):
    if request.param == "made up":
        return made_up_run(tmp_path_factory.mktemp("run") / "run.fits")
    return at_hand(REAL)


@pytest.fixture(scope="module")
def dataset(run):
    measured = MapAxis.from_energy_bounds("1 TeV", "10 TeV", 4)
    true = MapAxis.from_energy_bounds("0.2 TeV", "60 TeV", 60, name="energy_true")
    geometry = WcsGeom.create(skydir=CRAB, binsz=0.025, npix=80, proj="TAN", axes=[measured])
    empty = MapDataset.create(geometry, energy_axis_true=true, name="run")
    observation = Observation.read(run)
    made = MapDatasetMaker(background_oversampling=5).run(empty, observation)
    return SafeMaskMaker(methods=["offset-max"], offset_max="2.5 deg").run(made, observation)


def gammapy_counts(dataset, shape, index=2.5, axis=0):
    """For a flux of 1 / cm² / s in the band; per steradian if it is uniform."""
    spectrum = models.PowerLaw2SpectralModel(
        index=index, amplitude="1 cm-2 s-1", emin="1 TeV", emax="10 TeV"
    )
    copy = dataset.copy()
    copy.models = [models.SkyModel(spectrum, shape, name="sky")]
    return copy.npred_signal().data.sum(axis=axis)


def instruments(run, dataset):
    area, psf = cpg.read_area(run, BAND), cpg.read_psf(run, band=BAND)
    from_files = cpg.Instrument(psf, cpg.read_livetime(run), area)
    return [
        pickle.loads(pickle.dumps(i))
        for i in (from_files, cpg.read_dataset(dataset, BAND).instrument)
    ]


@pytest.mark.slow
def test_a_point_source_has_gammapys_counts_and_profile(run, dataset):
    pixels = cpg.read_map(dataset.counts, band=BAND).bins
    place = SkyCoord(*(a[50, 44] for a in pixels.centers), unit="deg")
    theirs = gammapy_counts(dataset, models.PointSpatialModel.from_position(place))
    point = cpg.Template(1.0, cpg.WCSBins.about(place, 1, 1e-4, "equatorial"))
    for instrument in instruments(run, dataset):
        ours = cpg.diffuse_map(instrument, pixels, point, accuracy=0.3, progress=False)
        ratios = [
            ours[inside].sum() / theirs[inside].sum()
            for inside in (~pixels.mask_disc(r, place) for r in (0.11, 0.21, 2))
        ]
        print("point source, within 0.11°, 0.21° and all:", np.round(ratios, 4))
        np.testing.assert_allclose(ratios, 1, atol=0.02)


@pytest.mark.slow
def test_each_band_has_gammapys_counts_for_another_index_than_the_reference(run, dataset):
    bands = cpg.Bands(dataset.counts.geom.axes["energy"].edges, 2.5)
    counts = cpg.read_cube(dataset.counts, bands)
    pixels = counts[0].bins
    assert abs(cpg.read_events(run, pixels, bands) - dataset.counts.data).sum() <= 4
    ours, theirs = cpg.read_background(run, pixels, bands), dataset.background.data
    np.testing.assert_allclose(ours.sum(axis=(1, 2)), theirs.sum(axis=(1, 2)), rtol=0.02)
    place = SkyCoord(*(a[50, 44] for a in pixels.centers), unit="deg")
    point = cpg.Template(1.0, cpg.WCSBins.about(place, 1, 1e-4, "equatorial"))
    from_set = [cpg.read_dataset(dataset, band).instrument for band in bands]
    for given in (instruments(run, dataset)[0], from_set):
        instrument = cpg.BandedInstrument(bands, given)
        means = cpg.diffuse_map(instrument, pixels, point, accuracy=0.3, progress=False)
        for index in (1.5, 2.5, 3.5):
            factors = cpg.PowerLawSpectrum(index).colours(instrument.folding).mean
            shape = models.PointSpatialModel.from_position(place)
            ratios = (
                means.sum(axis=(1, 2)) * factors / gammapy_counts(dataset, shape, index, (1, 2))
            )
            print("index", index, np.round(ratios, 4))
            np.testing.assert_allclose(ratios, 1, atol=0.03)


@pytest.mark.slow
def test_a_uniform_sky_has_gammapys_counts_in_each_bin(run, dataset):
    pixels = cpg.read_map(dataset.counts, band=BAND).bins
    bins = pixels.rebinned(10)
    theirs = pixels.rebin(gammapy_counts(dataset, models.ConstantSpatialModel(value="1 sr-1")), 10)
    sky = cpg.Template(1 / u.sr, bins, normalize=False, margin=0.75)
    for instrument in instruments(run, dataset):
        ratios = (cpg.diffuse_map(instrument, bins, sky, accuracy=0.3, progress=False) / theirs)[
            2:-2, 2:-2
        ]
        print(
            "uniform sky, least and most of 16 bins:", ratios.min().round(4), ratios.max().round(4)
        )
        np.testing.assert_allclose(ratios, 1, atol=0.02)


def test_events_and_background_are_gammapys(run, dataset):
    observation = cpg.read_dataset(dataset, BAND)
    pixels = observation.counts.bins
    assert abs(cpg.read_events(run, pixels, BAND) - observation.counts.values).sum() <= 2
    ours, theirs = cpg.read_background(run, pixels, BAND), observation.background
    np.testing.assert_allclose(pixels.rebin(ours, 10), pixels.rebin(theirs, 10), rtol=0.02)


@pytest.mark.slow
def test_a_run_and_its_data_set_fit_and_simulate_alike_from_a_config(run, dataset, tmp_path):
    dataset.write(tmp_path / "set.fits")
    common = """
        [band]
        energy = ["1 TeV", "10 TeV"]
        photon_index = 2.5
        [response]
        accuracy = 0.05
        [components.sources]
        kind = "population"
        template = "uniform"
        form = "single_flux"
        margin = 0.5
        n_sources = { log_uniform = [1, 1e4] }
        flux = 1e-12
        [truth]
        sources.n_sources = 300
        [components.background]
        kind = "poisson"
        norm = 1
    """
    of_set = 'template = "set.fits"\n[data]\ndataset = "set.fits"\nrebin = 10'
    of_run = f"""template = '{run}'
        [data]
        events = '{run}'
        bins = {{ shape = 8, bin_size = 0.25, center = [83.633, 22.014], frame = "equatorial" }}
        [instrument]
        exposure = '{run}'
        effective_area = '{run}'
        psf = '{run}'
    """
    means = []
    for name, text in {"set": of_set, "run": of_run}.items():
        built = mocks.config(tmp_path, common + text).templates(lambda _: None, False)
        means.append([300e-12 * built["sources"][0].moment(1).sum(), built["background"][0].sum()])
        assert (
            main(["simulate", str(tmp_path / "c.toml"), "--out", str(tmp_path / name), "--quiet"])
            == 0
        )
        assert cpg.read_map(tmp_path / name / "counts.fits").values.sum() == pytest.approx(
            float(sum(means[-1])), rel=0.3
        )
    np.testing.assert_allclose(*means, rtol=0.02)


def test_a_data_sets_band_must_be_whole_planes_and_safe(dataset):
    with pytest.raises(ValueError, match="The edges are 1 TeV, 1.7783 TeV"):
        cpg.read_dataset(dataset, cpg.Band("2 TeV", "10 TeV", 2))
    unsafe = dataset.copy()
    unsafe.mask_safe.data[0] = False
    with pytest.raises(ValueError, match="they keep 1.7783 TeV to 10 TeV"):
        cpg.read_dataset(unsafe, BAND)
    unsafe.mask_safe.data[0, 5:] = True
    assert cpg.read_dataset(unsafe, BAND).mask.values.sum() == 5 * 80


def test_maps_are_taken_as_they_are(dataset):
    counts, background = dataset.counts, dataset.background
    model = cpg.Model(counts, [cpg.Poisson("background", background, norm=cpg.uniform(0, 100))])
    expected = counts.data.sum() / background.data.sum()
    assert cpg.fit(model, "map", progress=False).best["background.norm"] == pytest.approx(
        expected, rel=1e-3
    )
    exposure = Map.from_geom(dataset.exposure.geom, data=3.0, unit="m2 s")
    instrument = cpg.Instrument(cpg.read_psf(dataset.psf, band=BAND), exposure)
    bins = cpg.read_map(counts, band="sum").bins.rebinned(20)
    inner = Map.create(skydir=CRAB, binsz=0.1, npix=2, proj="TAN") + 1
    assert cpg.diffuse_map(
        instrument, bins, cpg.Template(inner), accuracy=0.02
    ).sum() == pytest.approx(3e4, rel=2e-3)
    good = dataset.mask_safe.copy()
    good.data[1, :3] = False
    masked = cpg.Model(counts, [cpg.Poisson("b", background, norm=1.0)], good)
    assert masked.posterior.datasets[0].used.size == 77 * 80


@pytest.mark.parametrize("form", ["Gaussians", "King"])
def test_a_psf_that_is_a_formula_needs_no_area_and_is_about_the_pointing(tmp_path, form):
    widths = np.array([0.1, 0.2])[None, :, None] * np.ones(3)  # at 0.5° and 1.5° off axis
    one, columns = (
        np.ones(widths.shape),
        axes(ENERG=np.geomspace(0.1, 100, 4), THETA=np.arange(3.0)),
    )
    if form == "King":
        columns |= {"GAMMA": 4 * one, "SIGMA": (widths, "deg")}
        expected = cpg.KingPSF(0.2, 4)
    else:
        columns |= {f"SIGMA_{i}": (widths, "deg") for i in (1, 2, 3)}
        columns |= {"SCALE": 1e4 * one, "AMPL_2": 0 * one, "AMPL_3": 0 * one}
        expected = cpg.GaussianPSF(0.2)
    path = mocks.save(tmp_path / "irf.fits", mocks.table("PSF", columns, RA_PNT=10.0, DEC_PNT=5.0))
    psf = cpg.read_psf(path)
    offsets = psf.draw(np.random.default_rng(0), np.full(40000, 1.5), np.zeros(40000))
    assert np.median(np.hypot(*offsets)) == pytest.approx(expected.containment(0.5), rel=0.015)
    (pointing,) = cpg.Instrument(psf).pointings
    assert pointing.center.separation(SkyCoord(10, 5, unit="deg")).deg == 0


def test_runs_that_point_apart_must_be_stacked(run, dataset, tmp_path):
    other = mocks.table("EVENTS", {"RA": [1.0]}, LIVETIME=9.0, RA_PNT=83.633, DEC_PNT=22.5)
    time = cpg.read_livetime([run, mocks.save(tmp_path / "other.fits", other)])
    with pytest.raises(ValueError, match="stack them"):
        cpg.Instrument(None, time, cpg.read_area(run, BAND))
    with pytest.raises(ValueError, match="stack_reduce"):
        cpg.read_dataset(Datasets([dataset]), BAND)


def at_hand(name):
    if not (path := Path(os.environ.get("CPG_MISSION_FILES", "")) / name).is_file():
        pytest.skip(f"CPG_MISSION_FILES does not name a folder with {name}")
    return path


def point_source_ratios(dataset, instrument, band, radii):
    """Our counts over Gammapy's within some radii, for a source near the middle."""
    pixels = cpg.read_map(dataset.counts, band=band).bins
    middle = pixels.shape[0] // 2
    place = SkyCoord(*(a[middle + 2, middle - 1] for a in pixels.centers), unit="deg")
    low, high = band.ends * u.keV
    spectrum = models.PowerLaw2SpectralModel(
        index=band.photon_index, amplitude="1 cm-2 s-1", emin=low, emax=high
    )
    copy = dataset.copy()
    copy.models = [models.SkyModel(spectrum, models.PointSpatialModel.from_position(place))]
    middles = dataset.counts.geom.axes["energy"].center
    theirs = copy.npred_signal().data[(middles > low) & (middles < high)].sum(axis=0)
    point = cpg.Template(1.0, cpg.WCSBins.about(place, 1, 1e-4, "equatorial"))
    ours = cpg.diffuse_map(instrument, pixels, point, progress=False)
    discs = (~pixels.mask_disc(radius, place) for radius in radii)
    ratios = [ours[inside].sum() / theirs[inside].sum() for inside in discs]
    print(f"within {radii} degrees:", np.round(ratios, 4))
    return ratios


@pytest.mark.slow
@pytest.mark.parametrize(
    "array", ["South-20deg-AverageAz-14MSTs37SSTs", "North-20deg-AverageAz-4LSTs09MSTs"]
)
def test_ctaos_responses_give_gammapys_counts(array):
    path = at_hand(f"Prod5-{array}.180000s-v0.1.fits.gz")
    axis = SkyCoord(83.633, 21.514, unit="deg")
    run = Observation.create(
        FixedPointingInfo(fixed_icrs=axis), livetime=1 * u.h, irfs=load_irf_dict_from_file(path)
    )
    measured = MapAxis.from_energy_bounds("1 TeV", "10 TeV", 4)
    true = MapAxis.from_energy_bounds("0.1 TeV", "100 TeV", 150, name="energy_true")
    geometry = WcsGeom.create(skydir=CRAB, binsz=0.01, npix=100, proj="TAN", axes=[measured])
    empty = MapDataset.create(geometry, energy_axis_true=true, migra_axis=None)
    dataset = MapDatasetMaker(["exposure", "psf", "edisp"]).run(empty, run)
    psf, area = cpg.read_psf(path, band=BAND), cpg.read_area(path, BAND)
    instrument = cpg.Instrument(psf, 3600.0, area, pointings=[cpg.Pointing(axis)])
    ratios = point_source_ratios(dataset, instrument, BAND, (0.062, 0.4))
    np.testing.assert_allclose(ratios, 1, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hits", "low", "high"),
    [(5, 3.16, 31.6), (6, 5.62, 56.2), (7, 5.62, 56.2), (8, 10, 56.2), (9, 17.8, 177)],
)
def test_hawcs_data_sets_give_gammapys_counts(hits, low, high):
    path, band = at_hand(f"nHit-{hits}.fits.gz"), cpg.Band(low * u.TeV, high * u.TeV, 2.6)
    dataset, instrument = MapDataset.read(path), cpg.read_dataset(path, band).instrument
    ratios = point_source_ratios(dataset, instrument, band, (0.31, 2.5))
    np.testing.assert_allclose(ratios, 1, atol=0.02)


def test_responses_in_another_file_are_placed_by_the_events(tmp_path):
    whole = made_up_run(tmp_path / "run.fits")
    with fits.open(whole) as hdus:
        mocks.save(events := tmp_path / "events.fits", *hdus[:3])
        mocks.save(irf := tmp_path / "irf.fits", *hdus[3:])
    bins = cpg.WCSBins.about(CRAB, 4, 0.5, "equatorial")
    background = cpg.read_background(whole, bins, BAND)
    np.testing.assert_allclose(cpg.read_background(irf, bins, BAND, events), background)
    with pytest.raises(ValueError, match="give events"):
        cpg.read_background(irf, bins, BAND)
    text = """
        [band]
        energy = ["1 TeV", "10 TeV"]
        photon_index = 2.5
        [data]
        events = "events.fits"
        bins = { shape = 4, bin_size = 0.5, center = [83.633, 22.014], frame = "equatorial" }
        [instrument]
        exposure = 1350
        effective_area = "irf.fits"
        [components.hadrons]
        kind = "poisson"
        template = "irf.fits"
        norm = { uniform = [0, 3] }
    """
    config = mocks.config(tmp_path, text)
    np.testing.assert_allclose(config.templates(print, False)["hadrons"][0], background)
    in_python = cpg.Instrument(None, cpg.read_livetime(events), cpg.read_area(irf, BAND))
    for instrument in (config.sky.instrument, in_python):
        assert instrument.pointings[0].center.dec.deg == pytest.approx(21.514)
