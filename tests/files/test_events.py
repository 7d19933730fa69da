import gzip

import astropy.units as u
import mocks
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

import cpg_jax as cpg

RNG = np.random.default_rng(1)
X, Y = RNG.uniform(480, 520, (2, 500))
BINS = cpg.WCSBins.about((150, 2), 4, 0.01, "equatorial")
SOFT = cpg.Band("0.5 keV", "2 keV")
WCS = {"TCTYP1": "RA---TAN", "TCDLT1": -1e-3, "TCRVL1": 150.0, "TCRPX1": 500.0}
WCS |= {"TCTYP2": "DEC--TAN", "TCDLT2": 1e-3, "TCRVL2": 2.0, "TCRPX2": 500.0}


def x_rays(path, pi, unit="chan", **keywords):
    columns = {"X": (X, "pixel"), "Y": (Y, "pixel"), "PI": (pi, unit)}
    return mocks.save(path, mocks.table("EVENTS", columns, **WCS | keywords))


def binned(kept=slice(None)):
    return np.histogram2d(Y[kept], X[kept], 4, [[480, 520]] * 2)[0]


@pytest.mark.parametrize(
    ("keywords", "unit", "first", "last"),
    [
        ({"TELESCOP": "XMM", "INSTRUME": "EPN"}, "CHAN", 500, 1999),
        ({"TELESCOP": "unheard of"}, "eV", 500, 1999),
        ({"TELESCOP": "eROSITA"}, None, 500, 1999),
        ({"TELESCOP": "SWIFT", "INSTRUME": "XRT"}, "chan", 50, 199),
        ({"TELESCOP": "Chandra", "INSTRUME": "ACIS"}, "chan", 35, 137),
    ],
)
def test_each_missions_channels_are_energies(tmp_path, keywords, unit, first, last):
    pi = RNG.choice([1, first - 1, first, last, last + 1], 500)
    found = cpg.read_events(x_rays(tmp_path / "e.fits", pi, unit, **keywords), BINS, SOFT)
    np.testing.assert_array_equal(found, binned((pi >= first) & (pi <= last)))


def matrix(path, step, telescope, n=256):
    channels = np.arange(1, n + 1)
    bounds = {"CHANNEL": channels, "E_MIN": step * (channels - 1), "E_MAX": step * channels}
    return mocks.save(path, mocks.table("EBOUNDS", bounds, TELESCOP=telescope))


def test_other_channels_need_a_matrix_of_their_own_mission(tmp_path):
    pi = RNG.integers(1, 257, 500)
    events = x_rays(tmp_path / "e.fits", pi, TELESCOP="ROSAT")
    found = cpg.read_events(events, BINS, SOFT, rmf=matrix(tmp_path / "r.rmf", 0.01, "ROSAT"))
    np.testing.assert_array_equal(found, binned((pi > 50) & (pi <= 200)))
    for path, rmf, message in [
        (events, None, "channels of ROSAT.*give rmf"),
        (x_rays(tmp_path / "h.fits", pi, TELESCOP="CHANDRA", INSTRUME="HRC"), None, "give rmf"),
        (events, matrix(tmp_path / "s.rmf", 0.01, "SWIFT"), "it is for SWIFT"),
        (events, matrix(tmp_path / "few.rmf", 0.1, "ROSAT", 34), "channels end at 34"),
    ]:
        with pytest.raises(ValueError, match=message):
            cpg.read_events(path, BINS, SOFT, rmf=rmf)


def test_a_pi_in_ev_is_not_taken_for_its_matrixs_coarser_channels(tmp_path):
    pi, rmf = RNG.integers(200, 4000, 500), matrix(tmp_path / "r.rmf", 0.005, "XMM", 4096)
    found = cpg.read_events(x_rays(tmp_path / "e.fits", pi, TELESCOP="XMM"), BINS, SOFT, rmf=rmf)
    np.testing.assert_array_equal(found, binned((pi >= 500) & (pi < 2000)))


@pytest.mark.parametrize(
    "faults",
    [
        {"TCDLT1": "-1e-3", "TCRVL2": "2.0", "TCRPX1": " 500 "},
        {"TCDLT2": "1.0D-3"},
        {"TCTYP1": "ra---tan", "TCTYP2": "dec--tan", "RADECSYS": "fk5", "EQUINOX": "J2000"},
        {"TCUNI1": "degrees", "TCUNI2": "DEG", "TCUNI3": "channels", "TCTYP3": "PI", "TCDLT3": 0.0},
        {"TCUNI1": "arcsec", "TCDLT1": -3.6, "TCRVL1": 540000.0},
        {"TCROT2": "0.0", "DATE-OBS": "31/12/99", "MJDREF": "none", "EQUINOX": "2000.0"},
        {"TCD1_1": -1e-3, "TCD2_2": 1e-3, "TPC1_1": 1.0, "TPC2_2": 1.0},
    ],
    ids=lambda faults: next(iter(faults)),
)
def test_an_events_header_is_forgiven_as_an_images_is(tmp_path, faults):
    path = x_rays(tmp_path / "e.fits", np.ones(500, "i4"))
    with fits.open(path) as hdus:  # as cards, which astropy would otherwise check
        cards = hdus[1].header.copy()
    content, old = path.read_bytes(), cards.tostring().encode()
    cards.update(faults)
    path.write_bytes(content.replace(old, cards.tostring().encode()))
    np.testing.assert_allclose(cpg.read_events(path, BINS), binned(), atol=1)


def test_several_files_are_added_though_one_misses_the_bins(tmp_path):
    pi = RNG.integers(200, 4000, 500)
    paths = [
        x_rays(tmp_path / f"{name}.fits", pi, "eV") for name, pi in (("a", pi), ("b", pi[::-1] + 1))
    ]
    paths.append(x_rays(tmp_path / "far.fits", pi, "eV", TCRVL1=10.0))
    expected = sum(binned((pi >= 500) & (pi < 2000)) for pi in (pi, pi[::-1] + 1))
    np.testing.assert_array_equal(cpg.read_events(paths, BINS, SOFT), expected)
    with pytest.raises(ValueError, match="a.fits is in the list twice"):
        cpg.read_events([paths[0], tmp_path / "." / "a.fits"], BINS)
    text = """
        [band]
        energy = ["0.5 keV", "2 keV"]
        [data]
        events = ["a.fits", { file = "b.fits", hdu = 1 }, "far.fits"]
        bins = { shape = 4, bin_size = "36 arcsec", center = [150, 2], frame = "equatorial" }
    """
    np.testing.assert_array_equal(mocks.config(tmp_path, text + mocks.SKY).data.counts, expected)


def test_a_band_wider_than_the_pipelines_cut_is_refused(tmp_path):
    columns = {"RA": [150.0], "DEC": [2.0], "ENERGY": ([2e4], "MeV")}
    events = mocks.table("EVENTS", columns, DSTYP1="ENERGY", DSUNI1="MeV", DSVAL1="10000:2000000")
    with pytest.raises(ValueError, match="was cut to 10000 to 2000000 MeV"):
        cpg.read_events(mocks.save(tmp_path / "e.fits", events), BINS, cpg.Band("1 GeV", "1 TeV"))


@pytest.mark.parametrize("center", [(230, -60), (0.2, 0), (77, 89.5)])
def test_a_tangent_grid_is_about_its_centre_with_true_areas(center):
    bins = cpg.WCSBins.about(center, (3, 5), 0.5, "equatorial")
    middle, places = SkyCoord(*center, unit="deg"), SkyCoord(*bins.centers, unit="deg")
    assert middle.separation(places[1, 2]).deg < 1e-9
    assert middle.position_angle(places[1, 0]).deg == pytest.approx(90)  # east is to the left
    assert middle.separation(places[2, 2]).deg == pytest.approx(0.5, rel=1e-4)
    np.testing.assert_allclose(bins.areas, 0.25, rtol=1e-3)


@pytest.mark.slow
def test_events_on_a_tangent_grid_give_their_intensity(tmp_path):
    low, high = np.sin(np.radians([-62, -58]))
    ra, dec = RNG.uniform(226, 234, 80000), np.degrees(np.arcsin(RNG.uniform(low, high, 80000)))
    mocks.save(tmp_path / "e.fits", mocks.table("EVENTS", {"RA": ra, "DEC": dec}, LIVETIME=4.0))
    text = """
        [data]
        events = "e.fits"
        bins = { shape = 4, bin_size = 0.5, center = [230, -60], frame = "equatorial" }
        [instrument]
        exposure = "e.fits"
    """
    best = cpg.fit(
        mocks.model_of(tmp_path, text + mocks.SKY.replace("1e6", "1e9")), "map", progress=False
    ).best
    assert best["sky.intensity"] == pytest.approx(20000 / (np.radians(8) * (high - low)), rel=0.03)


TEXT = "RA[deg],Dec[deg],Energy[TeV]\n150.012,2.003,1.5\n149.985,1.995,30.25\n149.985,1.995,0.125\n"
SPACED = TEXT.replace(",", "   ")


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace(",", ";").replace(".", ",").encode(),
        SPACED.replace(".", ",").encode(),
        TEXT.replace(",", "\t").upper().encode(),
        TEXT.lower().replace(",", ", ").encode(),
        ("Événements de 2024,,\nrun 12, 3 files\n\n" + TEXT + ",,\n").encode("cp1252"),
        ("# made in 2024\n# " + SPACED.replace("[", " [")).encode(),
        TEXT.replace("RA[deg],Dec[deg],Energy[TeV]", "ra,dec,energy\ndeg,deg,TeV").encode(),
        TEXT.replace("RA[deg],Dec[deg],Energy[TeV]", '"ra_deg","dec (°)","energy_TeV"').encode(),
        ("id," + TEXT.replace("\n1", '\n"a, b",1')).encode(),
        b"# RA[deg] Dec[deg] log10(E/GeV)\n150.012 2.003 3.2\n149.985 1.995 4.5\n149.985 1.995 2.1",
        gzip.compress(TEXT.encode()),
        "".join(f'"{line}",\n' for line in ("# " + SPACED).splitlines()).encode(),
    ],
    ids=range(14),
)
def test_events_in_text_as_people_have_them(tmp_path, content):
    (tmp_path / "e.csv").write_bytes(content)
    found = cpg.read_events(tmp_path / "e.csv", BINS, (1, 100) * u.TeV)
    np.testing.assert_array_equal(found, BINS.histogram([150.012, 149.985], [2.003, 1.995]))


@pytest.mark.parametrize(("row", "what"), [(",2.0,3", "position"), ("150.0,2.0,n/a", "energy")])
def test_a_blank_in_text_is_not_dropped_unseen(tmp_path, row, what):
    (tmp_path / "e.csv").write_text(TEXT + row)
    with pytest.raises(ValueError, match=f"1 row.s. with no {what}"):
        cpg.read_events(tmp_path / "e.csv", BINS, (1, 100) * u.TeV)


def test_a_wide_table_with_decimal_commas_is_read(tmp_path):
    names = " ".join(["ra", "dec", *(f"c{i}" for i in range(40)), "class"])
    rows = [names, *["150,012 2,003" + " 12345,678" * 40 + " track"] * 3]
    (tmp_path / "e.txt").write_text("\n".join(rows))
    assert cpg.read_events(tmp_path / "e.txt", BINS).sum() == 3


def test_ecsv_brings_its_units(tmp_path):
    columns = {"ra": np.radians([150.012]) * u.rad, "dec": [2.003] * u.deg, "energy": [2] * u.TeV}
    Table(columns).write(tmp_path / "e.ecsv")
    found = cpg.read_events(tmp_path / "e.ecsv", BINS, (1, 100) * u.TeV)
    np.testing.assert_array_equal(found, BINS.histogram([150.012], [2.003]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("149.985", "9:59:56", 1), "line 3 has '9:59:56' for RA"),
        (TEXT.replace("150.012", "x150"), "line 2 has 'x150' for RA"),
        (TEXT + "#REF!,-2.0,3\n", "line 5 has '#REF!' for RA"),
        (TEXT + "150.0,2.0\n", "line 5 has 2 values"),
        (
            TEXT.replace(",", ";").replace("30.25", "1,200"),
            "line 3 has '1,200'.*decimals or thousands",
        ),
        (TEXT.partition("\n")[2], "no columns L and B.*col1, col2, col3"),
        (TEXT.replace("RA[deg]", "RA[h]"), "column RA is in 'h'"),
        (TEXT.replace("Energy[TeV]", "Energy"), "has no unit"),
        (TEXT.replace("Energy[TeV]", "dec"), "two columns are named dec"),
        ("", "no row"),
    ],
)
def test_a_text_table_that_could_be_misread_names_the_cause(tmp_path, text, message):
    (tmp_path / "e.csv").write_text(text)
    with pytest.raises(ValueError, match=f"e.csv.*{message}"):
        cpg.read_events(tmp_path / "e.csv", BINS, (1, 100) * u.TeV)


def test_an_earlier_cut_in_channel_is_refused_and_bins_past_a_cone_are_blank(tmp_path):
    pi = RNG.integers(1000, 2000, 500)
    with pytest.raises(ValueError, match="was cut to 1000 to 2000 in PI"):
        cpg.read_events(
            x_rays(tmp_path / "e.fits", pi, "eV", DSTYP1="PI", DSVAL1="1000:2000"), BINS, SOFT
        )
    cone = {"DSTYP1": "POS(RA,DEC)", "DSVAL1": "CIRCLE(150,2,0.018)"}
    counts = cpg.read_events(x_rays(tmp_path / "e.fits", pi, "eV", **cone), BINS)
    assert np.isnan(counts[[0, 0, -1, -1], [0, -1, 0, -1]]).all() and np.isfinite(counts).any()
