"""Effective areas, and the PSFs that come from missions' own files."""

import astropy.units as u
import mocks
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from scipy.integrate import quad

import cpg_jax as cpg

EDGES = np.linspace(0.1, 4.1, 401)
TRUE = {"ENERG_LO": (EDGES[:-1], "keV"), "ENERG_HI": (EDGES[1:], "keV")}
AREA = 100 * (EDGES[:-1] + EDGES[1:]) / 2
BAND = cpg.Band("0.5 keV", "2 keV", 2.0)


def arf(path, **more):
    return mocks.save(path, mocks.table("SPECRESP", TRUE | {"SPECRESP": (AREA, "cm**2")} | more))


def matrix(path, scale, first):
    """A photon is measured at its own energy, or with a chance of 0.25, 0.2 keV lower."""
    rows = np.arange(400)
    starts = np.column_stack([rows - 20, rows]) + first
    values = np.outer(scale, [0.25, 0.75])
    starts[:20, 0], values[:20, 0] = starts[:20, 1], values[:20, 1]
    groups = {
        "N_GRP": np.where(rows < 20, 1, 2),
        "F_CHAN": starts,
        "N_CHAN": np.ones((400, 2), int),
    }
    bounds = {"CHANNEL": rows + first, "E_MIN": EDGES[:-1], "E_MAX": EDGES[1:]}
    entries = mocks.table("MATRIX", TRUE | groups | {"MATRIX": values}, TLMIN4=first)
    return mocks.save(path, entries, mocks.table("EBOUNDS", bounds))


@pytest.mark.parametrize("first", [0, 1])
def test_an_arf_with_its_matrix_and_an_rsp_fold_the_spectrum(tmp_path, first):
    exact = 100 * np.log(4) / 1.5
    folded = 0.75 * exact + 0.25 * 100 * np.log(2.2 / 0.7) / 1.5
    path, rmf = arf(tmp_path / "a.arf"), matrix(tmp_path / "a.rmf", np.ones(400), first)
    rsp = matrix(tmp_path / "a.rsp", AREA, first)
    assert cpg.read_area(path, BAND) == pytest.approx(exact, rel=1e-4)
    assert cpg.read_area(path, BAND, rmf=rmf) == pytest.approx(folded, rel=1e-4)
    assert cpg.read_area(rsp, BAND) == pytest.approx(folded, rel=1e-4)
    for file, options, message in [
        (rmf, {}, "no area in it"),
        (path, {"rmf": rsp}, "area in it already"),
    ]:
        with pytest.raises(ValueError, match=message):
            cpg.read_area(file, BAND, **options)
    with pytest.raises(ValueError, match="a.arf.*covers 0.1 keV to 4.1 keV"):
        cpg.read_area(path, cpg.Band("2 keV", "10 keV", 2))


def test_the_losses_that_an_arf_records_are_not_counted_twice(tmp_path):
    plain = cpg.read_area(arf(tmp_path / "a.arf"), BAND)
    path = arf(tmp_path / "e.arf", CORRPSF=np.full(400, 0.8), CORRVIGN=np.full(400, 0.5))
    assert cpg.read_area(path, BAND, vignetted=True) == pytest.approx(plain / 0.8)
    assert cpg.read_area(path, BAND, vignetted=False) == pytest.approx(plain / 0.4)
    with pytest.raises(ValueError, match="Give vignetted"):
        cpg.read_area(path, BAND)


def test_a_config_in_a_band_and_one_per_kev_expect_the_same_counts(tmp_path):
    arf(tmp_path / "a.arf"), matrix(tmp_path / "a.rmf", np.ones(400), 1)
    start = "[data.bins]\nshape = 2\nbin_size = 1\n[instrument]\nexposure = 10\n"
    band = '\n[band]\nenergy = ["0.5 keV", "2 keV"]\nphoton_index = 2\n'

    def counts(text):
        read = mocks.config(tmp_path, start + text + mocks.SKY, counts_needed=False)
        return read.templates(lambda _: None, False)["sky"][0].moment(1).sum()

    per_kev = counts('arf = { file = "a.arf", band = [0.5, 2], photon_index = 2 }')
    assert counts('arf = "a.arf"' + band) * 1.5 == pytest.approx(per_kev)
    folded = cpg.read_area(tmp_path / "a.arf", BAND, rmf=tmp_path / "a.rmf")
    assert counts('effective_area = { file = "a.arf", rmf = "a.rmf" }' + band) == pytest.approx(
        10 * folded
    )
    with pytest.raises(ValueError, match=r"add \[band\]"):
        counts('effective_area = "a.arf"')


@pytest.fixture
def icecube(tmp_path):
    """Events, runs and an area laid out as in the public release."""
    rng, logs = np.random.default_rng(0), np.arange(2, 7, 0.5)
    rows = [
        (e, e + 0.5, *zone, a * 10 ** (e - 2))
        for *zone, a in [(-90, 0, 1), (0, 90, 3)]
        for e in logs
    ]
    names = "log10(E_nu/GeV)_min log10(E_nu/GeV)_max Dec_nu_min[deg] Dec_nu_max[deg] A_Eff[cm^2]"
    np.savetxt(tmp_path / "area.csv", rows, "%14.4f", header=names)
    np.savetxt(
        tmp_path / "up.csv",
        [(55000, 55001.5), (55002, 55002.5)],
        "%f",
        header="MJD_start[days] MJD_stop[days]",
    )
    heights = rng.triangular(-1, 1, 1, 20000)
    events = [
        rng.uniform(2, 6, 20000),
        np.ones(20000),
        rng.uniform(0, 360, 20000),
        np.degrees(np.arcsin(heights)),
    ]
    np.savetxt(
        tmp_path / "events.csv",
        np.transpose(events),
        "%14.3f",
        header="log10(E/GeV) AngErr[deg] RA[deg] Dec[deg]",
    )
    photons = sum(10 ** (e - 2) * quad(lambda x: x**-2, 10**e, 10 ** (e + 0.5))[0] for e in logs)
    return photons / (1e-4 - 1e-5)  # per neutrino / cm² of 10 to 100 TeV, in the south


@pytest.mark.parametrize("frame", ["equatorial", "galactic"])
def test_icecubes_files_go_in_whole(tmp_path, icecube, frame):
    text = f"""
        [band]
        energy = ["10 TeV", "100 TeV"]
        photon_index = 2
        [data]
        events = "events.csv"
        bins = {{ nside = 4, frame = "{frame}" }}
        [instrument]
        exposure = "up.csv"
        effective_area = "area.csv"
        [response]
        accuracy = 0.02
        [components.atmosphere]
        kind = "poisson"
        template = "scrambled"
        norm = 1
    """
    read = mocks.config(tmp_path, text + mocks.SKY)
    built, bins = read.templates(lambda _: None, False), read.data.bins
    height = np.sin(
        SkyCoord(*bins.centers, unit="deg", frame=frame.replace("equatorial", "icrs")).icrs.dec.rad
    )
    clear = abs(height) > 0.3
    expected = 2 * 86400 * icecube * np.where(height > 0, 3, 1) / 192
    np.testing.assert_allclose(built["sky"][0].moment(1)[clear], expected[clear], rtol=1e-3)
    assert read.data.counts.sum() == 20000 and not read.warnings
    smooth = built["atmosphere"][0][abs(height) < 0.6] / (
        20000 / 192 * (1 + height[abs(height) < 0.6])
    )
    np.testing.assert_allclose(smooth, 1, atol=0.12)
    with pytest.raises(ValueError, match="its energies are the muons'"):
        cpg.read_events(tmp_path / "events.csv", bins, read.data.band)


def test_an_isotropic_flux_counts_each_of_icecubes_events_once(tmp_path, icecube):
    band, bins = cpg.Band("10 TeV", "100 TeV", 3.0), cpg.HealpixBins(1, frame="equatorial")
    (tmp_path / "iso.txt").write_text(
        "energy[GeV] flux[GeV-1 cm-2 s-1 sr-1]\n1e2 1e-4\n1e7 1e-14\n"
    )
    instrument = cpg.Instrument(None, 2.0, cpg.read_area(tmp_path / "area.csv", band))
    found = cpg.read_diffuse(tmp_path / "iso.txt", instrument, bins, accuracy=0.02)
    assert found[-1] == pytest.approx(2 * icecube * 9e-5 * 4 * np.pi / 12, rel=2e-3)


def chandra(path, **cards):
    y, x = np.indices((61, 41))
    header = mocks.header((61, 41), 0.492 / 3600, (150, 2.6), mocks.TANGENT, TELESCOP="CHANDRA")
    header.update(cards)
    fits.writeto(path, np.exp(-((x - 17) ** 2 + (y - 33) ** 2) / 32), header, overwrite=True)
    return path


@pytest.mark.parametrize("reference", [(1000.2, -240.6), (22.0, 30.0)])
def test_a_chandra_psf_is_about_its_source_wherever_crpix_is(tmp_path, reference):
    cards = dict(zip(["CRPIX1", "CRPIX2"], reference, strict=True))
    with pytest.warns(cpg.ModelWarning, match=r"centroid, pixel \(18.0, 34.0\)"):
        found = [cpg.read_psf(chandra(tmp_path / "p.fits", **cards))]
    found += [cpg.read_psf(tmp_path / "p.fits", center=c) for c in ("centroid", (18, 34))]
    found.append(cpg.read_psf(chandra(tmp_path / "p.fits", **cards, SRCLOCLX=18.0, SRCLOCLY=34.0)))
    for psf in found:
        assert psf.containment(1 - np.exp(-0.5)) * 3600 == pytest.approx(4 * 0.492, rel=0.01)


def test_the_lats_calibration_gives_nptfits_king_function(tmp_path, shared):
    """NPTFit's is for the best quartile on axis, at 2 GeV, but is not from this very file."""
    path, band = (
        shared / "data/fermi_tools/psf_P8R2_ULTRACLEANVETO_V6_PSF.fits",
        cpg.Band("1.9 GeV", "2.1 GeV", 1),
    )
    with fits.open(path) as hdus:
        row = hdus["RPSF_PSF3"].data
        row["CTHETA_LO"][0, :-1] = row["CTHETA_HI"][0, :-1]  # which gives the others no weight
        hdus.writeto(tmp_path / "on_axis.fits")
    on_axis = cpg.read_psf(tmp_path / "on_axis.fits", band=band, event_type="psf3")
    king = cpg.KingPSF([0.11213, 0.18728], [7.8236, 3.6188], [0.74899, 0.25101])
    # This file's own numbers there, with the scale of 0.0045654 radians at 2 GeV.
    widths = np.degrees(0.0045654) * np.array([0.43418, 0.60283])
    own = cpg.KingPSF(widths, [9.8096, 3.4097], [0.68268, 0.31732])
    for fraction in (0.3, 0.68, 0.95):
        assert on_axis.containment(fraction) == pytest.approx(own.containment(fraction), rel=5e-3)
    assert on_axis.containment(0.68) == pytest.approx(king.containment(0.68), rel=0.05)
    with pytest.raises(ValueError, match="PSF0, PSF1, PSF2, PSF3: give event_type"):
        cpg.read_psf(path, band=band)


def test_the_lats_calibration_is_near_gtpsfs_for_a_like_class_of_events(shared):
    band = cpg.Band("10 GeV", "500 GeV", 2.5)
    ours = cpg.read_psf(
        shared / "data/fermi_tools/psf_P8R2_ULTRACLEANVETO_V6_PSF.fits", band=band, event_type="all"
    )
    theirs = cpg.read_psf(shared / "data/fermi_wcs/fermi-3fhl-gc-psf-cube.fits.gz", band=band)
    assert ours.containment(0.68) == pytest.approx(theirs.containment(0.68), rel=0.1)


def test_a_time_with_no_area_gives_no_flux_and_an_area_with_no_time_is_refused(tmp_path):
    events = mocks.save(tmp_path / "e.fits", mocks.table("EVENTS", {"RA": [1.0]}, LIVETIME=9.0))
    in_seconds = cpg.SkyMap(np.full((2, 2), 3e3), cpg.FlatBins(2, 1))
    for exposure in (cpg.read_livetime(events), 5 * u.ks, in_seconds):
        assert cpg.Instrument(None, exposure, band=BAND).flux_unit.startswith("counts / ")
    with pytest.raises(ValueError, match="no exposure"):
        cpg.Instrument(effective_area=cpg.read_area(arf(tmp_path / "a.arf"), BAND))
