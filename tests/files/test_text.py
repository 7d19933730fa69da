"""Tables as people, spreadsheets and archives save them."""

import bz2
import gzip
import io
import itertools
import lzma
import zipfile

import astropy.units as u
import mocks
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.utils import minversion

import cpg_jax as cpg

BINS = cpg.WCSBins.about((150, 2), 8, 0.025, "equatorial")
RA, DEC, FLUX = [150.0125, 149.98, 150.04], [2.01, 1.97, 2.0325], [1000.0, 2.5, 1234567.5]


def catalogue(tmp_path, content, name="c.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return cpg.read_catalogue(tmp_path / name, BINS, "flux")


def is_right(found):
    np.testing.assert_allclose(found, [RA, DEC, FLUX], rtol=1e-9)
    return True


def saved(separator, decimal, thousands, case, title, blanks):
    def cell(value):
        text = f"{value:,.10g}".replace(",", "_").replace(".", decimal).replace("_", thousands)
        return f'"{text}"' if separator in text else text

    note = '""' if separator == " " else ""
    rows = [
        [f'"NGC {i}; a, b"', *map(cell, row), *[note if blanks and i < 1 else "7"] * 4]
        for i, row in enumerate(zip(RA, DEC, FLUX, strict=True))
    ]
    rows.insert(0, [case(name) for name in ("Name", "Ra", "Dec", "Flux", "z", "g", "r", "i")])
    return title + "\n".join(map(separator.join, rows))


@pytest.mark.slow
def test_every_way_of_saving_a_table_gives_its_numbers_or_names_the_doubt(tmp_path):
    marks = [(".", ""), (".", ","), (",", ""), (",", "."), (",", "\u202f"), (".", "'")]
    titles = ["", "Sources of 2024, run 12\n\n", "# found in 3 fields\n"]
    for separator, (decimal, thousands), case, title, blanks in itertools.product(
        ",;\t| ", marks, (str.lower, str.upper), titles, (False, True)
    ):
        if separator == " " and thousands == "\u202f":
            with pytest.raises(ValueError, match="line . has"):
                catalogue(tmp_path, saved(separator, decimal, thousands, case, title, blanks))
        else:
            text = saved(separator, decimal, thousands, case, title, blanks)
            assert is_right(catalogue(tmp_path, text)), text


@pytest.mark.parametrize(
    ("rows", "energies"),
    [
        ('500,2.5\n"1,000",0.5\n"2,000",0.1', [500, 1000, 2000]),
        ("500;2,5\n1,000;0,5\n2,500;0,1", [1, 2.5, 500]),
        ("1 000;2,5\n2 000;0,5", [1000, 2000]),
        ("1.000,2\n2.500,1", [1, 2.5]),
        ("500;3\n1,000;2", None),
        ("500;3\n1.000;2", None),
        ("500;2,5\n1.000;0,5", None),
        ("500;2.5\n1.000;0.5", None),
        ("500;2.5\n1,000;0.5", None),
        ('500,3\n"1,000",2', None),
    ],
)
def test_a_mark_before_three_digits_is_read_only_as_the_table_shows(tmp_path, rows, energies):
    (tmp_path / "s.csv").write_text(f"energy_keV{';' if ';' in rows else ','}dnde\n{rows}")
    if energies is None:
        with pytest.raises(ValueError, match="line 3 has '1.000'.*decimals or thousands"):
            cpg.read_spectrum(tmp_path / "s.csv")
    else:
        np.testing.assert_allclose(cpg.read_spectrum(tmp_path / "s.csv").energies, energies)


@pytest.mark.parametrize(
    "style",
    ["ascii.ecsv", "ascii.ipac", "ascii.mrt", "ascii.rdb", "ascii.fixed_width", "votable", "hdf5"],
)
def test_what_astropy_writes_is_read_with_its_units(tmp_path, style):
    has_units = style not in ("ascii.rdb", "ascii.fixed_width")
    unit = u.rad if has_units else u.deg
    table = Table({"name": list("abc"), "RA": (RA * u.deg).to(unit), "DEC": DEC * u.deg})
    table["flux"], table["z"] = FLUX, MaskedColumn([1.0, 2, 3], mask=[True, False, False])
    path = tmp_path / f"c.{style.rpartition('.')[2]}"
    table.write(
        path, format=style, **({"path": "t", "serialize_meta": True} if style == "hdf5" else {})
    )
    assert is_right(cpg.read_catalogue(path, BINS, "flux"))


def test_sextractors_header_names_the_columns(tmp_path):
    head = "#   1 ALPHA_J2000  RA [deg]\n#   2 DELTA_J2000  Dec [deg]\n#   3 FLUX\n"
    rows = "".join(f"{a} {d} {f}\n" for a, d, f in zip(RA, DEC, FLUX, strict=True))
    assert is_right(catalogue(tmp_path, head + rows))


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("c.fits", content)
    return file.getvalue()


@pytest.mark.parametrize(
    "compress",
    [gzip.compress, bz2.compress, zipped] + [lzma.compress] * minversion("astropy", "7.1"),
)
def test_a_compressed_file_is_opened_whatever_its_name_and_a_cut_one_is_refused(tmp_path, compress):
    path = mocks.save(tmp_path / "c.fits", mocks.table("T", {"RA": RA, "DEC": DEC, "FLUX": FLUX}))
    assert is_right(catalogue(tmp_path, content := compress(path.read_bytes())))
    with pytest.raises(ValueError, match="c.csv.*(truncated|whole FITS)"):
        catalogue(tmp_path, content[:-30])
    if compress is not zipped:
        assert is_right(catalogue(tmp_path, compress(saved(",", ".", "", str, "", False).encode())))


@pytest.mark.parametrize(
    "names",
    [
        "RAJ2000,DECJ2000",
        "_RAJ2000,_DEJ2000",
        "RA (J2000),Dec (J2000)",
        "RAdeg,DEdeg",
        "ra_icrs,dec_icrs",
        "Right Ascension,Declination",
    ],
)
def test_positions_are_found_and_converted_under_their_usual_names(tmp_path, names):
    (tmp_path / "c.csv").write_text(f"{names},flux\n83.633,22.0145,2e-12\n")
    found = cpg.read_catalogue(tmp_path / "c.csv", cpg.HealpixBins(4), "flux")
    np.testing.assert_allclose([found.x[0] % 360, found.y[0]], [184.557, -5.784], atol=2e-3)


def test_no_row_is_lost_in_silence(tmp_path):
    head, rows = "ra,dec,flux,note\n", "150.01,2.01,5,a\n150.02,2.02,6,b\n150.03,2.02,7,c\n"
    assert len(catalogue(tmp_path, head + '150.0,2.0,4,"two\nlines"\n' + rows).x) == 4
    with pytest.warns(cpg.ModelWarning, match="1 of its sources have no flux, as in line 2"):
        assert list(catalogue(tmp_path, head + "150.0,2.0,,x\n" + rows).flux) == [5, 6, 7]
    with pytest.raises(ValueError, match="no flux, as in line 2"):
        cpg.read_catalogue(tmp_path / "c.csv", BINS, "flux", complete=True)
    for first, message in [
        ('150.0,2.0,4,"open\n', "line 2 opens a quotation"),
        ("150.0,2.0\n", "line 2 has 2 values"),
        ("?,?,4,x\n", "line 2 has '.' for ra"),
        (",,4,\n", "position must be known"),
    ]:
        with pytest.raises(ValueError, match=message):
            catalogue(tmp_path, head + first + rows)


@pytest.mark.parametrize(
    "head",
    [
        *(f"energy_keV,{name}\n" for name in ("eflux", "sed", "EFE", "nuFnu", "counts", "e2dnde")),
        "energy_keV,flux [keV/cm2/s/keV]\n",
        "energy_keV,flux [keV2 (Photons per keV)]\n",
        "energy_keV,rate[counts/s/keV]\n",
        "energy_keV,flux[MeVcm-2s-1]\n",
        "# E^2 dN/dE of the Crab\nenergy_keV,flux\n",
        "# the SED of a blazar\n",
    ],
)
def test_a_spectrum_is_not_of_any_other_quantity(tmp_path, head):
    (tmp_path / "s.csv").write_text(head + "1,3\n2,3\n10,3\n")
    with pytest.raises(ValueError, match="must be dN/dE"):
        cpg.read_spectrum(tmp_path / "s.csv", unit="keV")


def test_a_spectrum_is_known_by_its_unit_and_not_by_its_place(tmp_path):
    (tmp_path / "s.csv").write_text("energy_keV,crab [ph/cm2/s/keV],error\n1,8,1\n2,2,1\n")
    np.testing.assert_array_equal(cpg.read_spectrum(tmp_path / "s.csv").values, [8, 2])
    (tmp_path / "s.csv").write_text("1 0.5 8\n2 0.5 2\n")
    with pytest.raises(ValueError, match="3 columns and no header"):
        cpg.read_spectrum(tmp_path / "s.csv", unit="keV")


def test_a_blank_keyword_matters_only_where_it_would_be_used(tmp_path):
    blank = fits.PrimaryHDU(header=fits.Header({"CRPIX1": "", "CRVAL1": "", "CDELT1": "INDEF"}))
    cards = mocks.header((4, 4), 0.1, (10, 20), CROTA2="")
    path = mocks.save(tmp_path / "a.fits", blank, fits.ImageHDU(np.ones((4, 4)), cards))
    assert cpg.read_map(path).bins.middle == pytest.approx((10, 20))
    for value in ("", "INDEF", None):
        cards["CRVAL2"] = value
        with pytest.raises(ValueError, match="CRVAL2 is .*must be a number"):
            cpg.read_map(mocks.save(path, fits.PrimaryHDU(np.ones((4, 4)), cards)))


@pytest.mark.parametrize(
    "head",
    [
        "ra dec flux\n# sorted by flux\n",
        "Band 0.5 2.0\nra dec flux\n",
        "My three stars\n# ra dec flux\n",
    ],
)
def test_a_header_is_told_from_titles_and_comments_of_its_width(tmp_path, head):
    rows = "".join(f"{a} {d} {f}\n" for a, d, f in zip(RA, DEC, FLUX, strict=True))
    assert is_right(catalogue(tmp_path, head + rows))


def test_plain_commas_leave_no_doubt_and_a_comment_like_a_row_is_mentioned(tmp_path):
    text = "id,ra,dec,flux\n#1,150.01,2.0,5\n2,150.020,2.020,1.5e-9\n3,150,2,2e-9\n"
    with pytest.warns(cpg.ModelWarning, match="line 2 is like a row"):
        np.testing.assert_allclose(catalogue(tmp_path, text).x, [150.02, 150])


@pytest.mark.parametrize(
    "name",
    ["dnde[/GeV/cm2/s]", "dnde[ph cm^{-2} s^{-1} keV^{-1}]", "flux[photons per keV]", "N(E)"],
)
def test_a_spectrum_is_known_as_papers_head_it(tmp_path, name):
    (tmp_path / "s.csv").write_text(f"energy_keV,{name}\n1,8\n2,2\n")
    np.testing.assert_array_equal(cpg.read_spectrum(tmp_path / "s.csv").values, [8, 2])
