import tomllib

import mocks
import numpy as np
import pytest
from astropy.io import fits

from cpg_jax.cli import main
from cpg_jax.config.schema.root import ConfigFile

NODES = np.geomspace(1e3, 1e5, 5)


def inspected(path, capsys):
    """What it says, and its tables, which must be a config's."""
    assert main(["inspect", str(path)]) == 0
    text = capsys.readouterr().out
    tables = tomllib.loads(text)
    ConfigFile.read(tables, path.parent)
    return " ".join(text.replace("#", "").split()), tables


def test_the_lines_for_a_set_of_files_make_a_config_that_runs(tmp_path, capsys):
    cards, sky = mocks.header((6, 6), 0.2, (184.5, -5.8)), mocks.header((18, 36), 10.0, (0, 0))
    by_energy = np.ones((5, 18, 36)) * NODES[:, None, None]
    np.savetxt(tmp_path / "e.txt", np.column_stack([NODES, 1e-3 * NODES**-2]))
    (tmp_path / "f.reg").write_text("galactic\ncircle(184.6,-5.7,0.05)")
    paths = [
        mocks.counts_cube(tmp_path / "a.fits", np.full((4, 6, 6), 2, "i4"), cards, NODES / 1e3),
        mocks.cube_at(tmp_path / "b.fits", 1e11 * by_energy**0.1, sky, NODES),
        mocks.cube_at(tmp_path / "c.fits", 1e-2 * by_energy**-2, sky, NODES),
        mocks.gtpsf(tmp_path / "d.fits", NODES, np.linspace(0.2, 0.1, 5), [1.0] * 5),
        tmp_path / "e.txt",
        tmp_path / "f.reg",
    ]
    assert main(["inspect", *map(str, paths)]) == 0
    read = mocks.config(tmp_path, text := capsys.readouterr().out)
    assert "Its edges are 1 GeV, 3.1623 GeV" in text
    assert read.data.counts.sum() == 288 and read.data.mask.sum() == 1
    assert read.parameters[:3] == ["diffuse.norm", "isotropic.norm", "sources_total.total_flux"]
    assert set(tomllib.loads(text)["instrument"]) == {"exposure", "psf"}


@pytest.mark.parametrize(
    ("file", "says", "table", "key"),
    [
        ("fermi_wcs/fermi-3fhl-gc-counts.fits.gz", "32,684 counts", "data", "counts"),
        ("fermi_wcs/fermi-3fhl-gc-events.fits.gz", "column ENERGY", "data", "bins"),
        ("fermi_wcs/fermi-3fhl-gc-psf.fits.gz", "Half of the photons", "instrument", "psf"),
        (
            "fermi_wcs/fermi-3fhl-gc-background-cube.fits.gz",
            "are summed",
            "components",
            "background",
        ),
        (
            "fermi_tools/fermi_3fhl_exposure_cube_hpx.fits.gz",
            "nside 64, in the equatorial",
            "instrument",
            "exposure",
        ),
        ("fermi_tools/gll_iem_v06_cutout.fits", "a diffuse model", "components", "diffuse"),
        ("fermi_tools/psf_P8R2_ULTRACLEANVETO_V6_PSF.fits", "PSF0, PSF1", "instrument", "psf"),
        ("fermi_healpix/fermidata_exposure.npy", "exposure in cm² s", "instrument", "exposure"),
        ("erosita/expmap_norm_0600_1100.fits.gz", "by its name", "instrument", "exposure"),
        ("erosita/mask.fits.gz", "good = 1", "data", "mask"),
        ("erosita/spec_020_ARF_00001.fits", "Is the exposure map vignetted?", "band", "energy"),
        ("catalogues/gll_psch_v13.fit.gz", "1,556 rows", None, None),
    ],
)
@pytest.mark.slow
def test_real_files_are_known(shared, capsys, file, says, table, key):
    text, tables = inspected(shared / "data" / file, capsys)
    assert (
        says in text and (key in tables[table] if table else not tables) and "refused" not in text
    )


def test_a_file_that_would_be_refused_is_told_why(tmp_path, capsys):
    (tmp_path / "psf.txt").write_text("radius density\n0 1\n1 0\n")
    assert "would be refused" in (text := inspected(tmp_path / "psf.txt", capsys)[0])
    assert "the radius has no unit" in text
    fits.PrimaryHDU().writeto(tmp_path / "empty.fits")
    (tmp_path / "noise.bin").write_bytes(bytes(range(256)))
    for name in ("empty.fits", "noise.bin", "absent.fits"):
        assert main(["inspect", str(tmp_path / name)]) == 1
        assert name in capsys.readouterr().err


def account(folder, capsys, *names):
    """Its text and its live tables, which must be read as they stand if they name an image."""
    assert main(["inspect", *(str(folder / name) for name in names)]) == 0
    tables = tomllib.loads(text := capsys.readouterr().out)
    if "counts" in tables.get("data", {}):
        mocks.config(folder, text + mocks.SKY)
    return text, tables


def put(path, values, **keywords):
    fits.writeto(
        path, values, mocks.header(values.shape, 1e-3, (150, 2), mocks.TANGENT, **keywords)
    )


NOISE = np.random.default_rng(1).poisson(0.3, (40, 40))


@pytest.mark.parametrize("name", ["pn_exp1_img", "exp_2", "psf3_events", "masked", "low_psf"])
@pytest.mark.parametrize("rate", [0.3, 300])
def test_counts_are_known_by_their_noise_whatever_their_name(tmp_path, capsys, name, rate):
    put(tmp_path / f"{name}.fits", np.random.default_rng(1).poisson(rate, (40, 40)))
    put(tmp_path / "pn_exp1_expmap.fits", np.full((40, 40), 54))
    tables = account(tmp_path, capsys, f"{name}.fits", "pn_exp1_expmap.fits")[1]
    assert tables["data"]["counts"].endswith(f"{name}.fits")
    assert tables["instrument"]["exposure"].endswith("expmap.fits")


@pytest.mark.parametrize(("column", "radius"), [("RADIUS", '"RADIUS"'), ("SIZE", '"… arcsec"')])
def test_a_catalogue_masks_nothing_until_the_user_says_so(tmp_path, capsys, column, radius):
    put(tmp_path / "i.fits", NOISE)
    columns = {"RA": [150.0], "DEC": [2.0], column: ([8.0], "arcsec")}
    mocks.save(tmp_path / "c.fits", mocks.table("SOURCES", columns))
    text, tables = account(tmp_path, capsys, "i.fits", "c.fits")
    assert "mask" not in tables["data"] and f"radius = {radius} }}  # Are its sources" in text


def test_a_map_in_square_centimetres_is_an_area_with_its_headers_time(tmp_path, capsys):
    put(tmp_path / "i.fits", NOISE)
    put(tmp_path / "a.expmap", np.full((40, 40), 400.0), BUNIT="cm**2", EXPOSURE=5e4)
    instrument = account(tmp_path, capsys, "i.fits", "a.expmap")[1]["instrument"]
    assert instrument["exposure"] == "50000 s" and instrument["effective_area"].endswith("a.expmap")
    put(tmp_path / "b.expmap", np.full((40, 40), 400.0), EXPOSURE=5e4)
    text, tables = account(tmp_path, capsys, "i.fits", "b.expmap")
    assert "instrument" not in tables and "Is the map in seconds?" in text


def test_a_map_of_the_psfs_radius_needs_its_fraction(tmp_path, capsys):
    put(tmp_path / "a.psfmap", np.full((40, 40), 2.0), BUNIT="arcsec", ECF=0.5)
    text, tables = account(tmp_path, capsys, "a.psfmap")
    assert "psf" in tables["instrument"] and "within 2″" in text
    put(tmp_path / "b.psfmap", np.full((40, 40), 2.0), BUNIT="arcsec")
    text, tables = account(tmp_path, capsys, "b.psfmap")
    assert "instrument" not in tables and "give fraction" in text


def test_a_band_is_the_images_own_or_is_asked_for_and_so_is_whatever_needs_it(tmp_path, capsys):
    edges = np.linspace(0.1, 10, 100)
    columns = {"ENERG_LO": edges[:-1], "ENERG_HI": edges[1:], "SPECRESP": np.full(99, 500.0)}
    mocks.save(tmp_path / "a.arf", mocks.table("SPECRESP", columns))
    put(tmp_path / "cut.fits", NOISE, DSTYP1="PI", DSUNI1="eV", DSVAL1="500:2000")
    put(tmp_path / "plain.fits", NOISE)
    put(tmp_path / "expmap.fits", np.full((40, 40), 5432.1))
    tables = account(tmp_path, capsys, "a.arf", "cut.fits", "expmap.fits")[1]
    assert tables["band"]["energy"] == ["0.5 keV", "2 keV"] and len(tables["instrument"]) == 2
    text, tables = account(tmp_path, capsys, "a.arf", "plain.fits", "expmap.fits")
    assert "Which energies do the counts have?" in text and [*tables["instrument"]] == ["exposure"]
    text, tables = account(tmp_path, capsys, "a.arf", "cut.fits")
    assert "instrument" not in tables and "no exposure" in text


def test_a_matrix_is_known_despite_blank_keywords(tmp_path, capsys):
    edges = np.geomspace(1e5, 1e8, 7)
    bounds = mocks.table(
        "EBOUNDS", {"CHANNEL": np.arange(6), "E_MIN": edges[:-1], "E_MAX": edges[1:]}
    )
    rows = {"ENERG_LO": edges[:-1], "ENERG_HI": edges[1:], "MATRIX": np.eye(6)}
    matrix = mocks.table("DRM", rows | {"N_GRP": [1] * 6, "F_CHAN": [0] * 6, "N_CHAN": [6] * 6})
    primary = fits.PrimaryHDU(header=fits.Header({"CRPIX1": "", "CRVAL1": "", "CDELT1": ""}))
    text = inspected(mocks.save(tmp_path / "drm.fits", primary, bounds, matrix), capsys)[0]
    assert "6 channels" in text and "refused" not in text


def test_what_could_hide_the_field_or_be_another_images_is_a_question(tmp_path, capsys):
    put(tmp_path / "i.fits", NOISE)
    put(tmp_path / "detmask.fits", 1 * (np.hypot(*(np.indices((40, 40)) - 19.5)) < 13))
    (tmp_path / "fov.reg").write_text("fk5; circle(150,2,0.021)")
    for name in ("mos1_expmap.fits", "mos2_expmap.fits", "pn_expmap.fits"):
        put(tmp_path / name, np.full((40, 40), 5432.1))
    text, tables = account(tmp_path, capsys, *sorted(path.name for path in tmp_path.iterdir()))
    assert tables == {"data": {"counts": (tmp_path / "i.fits").as_posix()}}
    assert all(words in text for words in ("or the middle?", "kept instead?", "Which of these"))
