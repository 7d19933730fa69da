import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

import cpg_jax as cpg

TABLE = "radius_arcmin,density\n0,10\n0.5,4.5\n1.5,0.25\n"


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode("utf-8-sig"),
        TABLE.replace("\n", "\r\n").encode("utf-16"),
        TABLE.encode("utf-16-le"),
        ("PSF at 2 deg off axis\n" + TABLE).encode(),
        b"r_arcmin,psf,note\n0,10,core\n0.5,4.5,-\n1.5,0.25,wing\n",
        TABLE.replace(",", ";").replace(".", ",").encode(),
        ("PSF de l'été 2024\n\n" + TABLE.replace(",", "\t")).encode("cp1252"),
        ("2024 PSF\n" + TABLE + ",\n").encode(),
        b"# Radius (arcsec)  PSF (per deg2)\n0 10\n30   4.5  # core\n90 2.5e-1\n",
        b'"density","radius [arcmin]"\n"0.25","1.5"\n4.5,0.5\n10,0\n',
    ],
)
def test_radial_tables_as_people_have_them(tmp_path, content):
    (tmp_path / "psf é.csv").write_bytes(content)
    psf = cpg.read_psf(tmp_path / "psf é.csv")
    np.testing.assert_allclose([psf.radius * 60, psf.density], [[0, 0.5, 1.5], [10, 4.5, 0.25]])


@pytest.mark.parametrize(
    ("text", "unit", "message"),
    [
        ("0,1\n1,0\n", None, "radius has no unit"),
        (TABLE, "deg", "header says the radius is in arcmin"),
        (TABLE + "2,n/a\n", None, "line 5"),
        ("0,n/a\n1,2\n2,1\n", "deg", "line 1"),
        (TABLE.replace("0,10", "n/a,10"), None, "line 2"),
        (TABLE.replace("0,10", "#DIV/0!,10"), None, "line 2"),
        ("r_deg,psf\n1,0.2\n2,1\n", None, "only rises"),
        ("r_deg,counts\n1,9\n2,1\n", None, "counts in a ring"),
        ("# off-axis angle 2 arcmin\n0 1\n1 0\n", None, "radius has no unit"),
        (TABLE.replace("density", "EEF_3keV"), None, "enclosed fraction"),
        ("# radius is in arcmin\n0 1\n1 0\n", "arcsec", "radius is in arcmin"),
        ("# r(arcsec) versus dP/dr\n0 1\n1 0\n", None, "dP/dr"),
        ("r_arcsec,psf[1/arcsec]\n0,1\n1,0\n", None, "dP/dr"),
        (TABLE + "2,0,1\n", None, "line 5"),
    ],
)
def test_ambiguous_tables_name_the_cause(tmp_path, text, unit, message):
    (tmp_path / "psf.csv").write_text(text)
    with pytest.raises(ValueError, match=f"psf.csv.*{message}"):
        cpg.read_psf(tmp_path / "psf.csv", unit=unit)


def test_a_psf_image_is_centred_on_crpix_with_longitude_growing_east(tmp_path):
    header = fits.Header(
        {"CDELT1": -1.0, "CDELT2": 1.0, "CRPIX1": 1, "CRPIX2": 1, "CUNIT1": "arcmin"}
    )
    fits.writeto(tmp_path / "psf.fits", np.array([[0, 0, 0], [0, 0, 1.0]]), header)
    offsets = cpg.read_psf(tmp_path / "psf.fits").draw(
        np.random.default_rng(0), *np.zeros((2, 999))
    )
    np.testing.assert_allclose(np.mean(offsets, axis=1) * 60, [-2, 1], atol=0.05)


def test_nustar_psf_file_picks_the_angle_and_turns_with_azimuth(tmp_path):
    hdus = [fits.PrimaryHDU()]
    for i in range(18):
        image = np.zeros((325, 325), "f4")
        image[162, 162 + i] = 1
        hdus.append(fits.ImageHDU(image, fits.Header({"CDELT1": 1e-3}), f"2DPSF_{i / 2:g}ARCMIN"))
    fits.HDUList(hdus).writeto(tmp_path / "nuA2dpsf.fits")
    psf = cpg.read_psf(tmp_path / "nuA2dpsf.fits")
    offsets = psf.draw(np.random.default_rng(0), np.zeros(999), np.full(999, 3.1 / 60))
    np.testing.assert_allclose(np.mean(offsets, axis=1), [0, 6e-3], atol=5e-5)


@pytest.mark.parametrize("layout", ["one row", "a row per energy", "a row per pair"])
def test_vignetting_is_weighted_by_the_spectrum(tmp_path, layout):
    low, high, theta = np.array([2.0, 4]), np.array([4.0, 16]), np.array([0.0, 4, 8])
    values = np.array([[1, 1], [0.8, 0.6], [0.4, 0.1]])
    columns = {
        "one row": [low[None], high[None], theta[None], values[None]],
        "a row per energy": [low, high, np.tile(theta, (2, 1)), values.T],
        "a row per pair": [low.repeat(3), high.repeat(3), np.tile(theta, 2), values.T.ravel()],
    }[layout]
    names = ["energ_lo", "energ_hi", "theta", "vignet"]
    kinds = [(name, float, column.shape[1:]) for name, column in zip(names, columns, strict=True)]
    fits.BinTableHDU(np.rec.fromarrays(columns, dtype=kinds)).writeto(tmp_path / "v.fits")
    vignetting = cpg.read_vignetting(tmp_path / "v.fits", (2, 8), photon_index=1)
    np.testing.assert_allclose(vignetting(np.array([4, 6]) / 60), [0.7, 0.475])


def test_the_real_arf_gives_the_papers_kappa(shared):
    path = shared / "data/nustar/nu40101010002_srcA_sr.arf"
    assert cpg.read_arf(path, (3000, 10000) * u.eV, 1.5) * 2e5 == pytest.approx(2.68e7, rel=2e-3)
    with pytest.raises(ValueError, match="it covers"):
        cpg.read_arf(path, (0.5, 10), 1.5)


def test_real_images_load_and_the_events_bin_to_the_counts(shared):
    folder = shared / "data/fermi_wcs"
    counts = cpg.read_map(folder / "fermi-3fhl-gc-counts.fits.gz")
    assert cpg.read_map(folder / "fermi-3fhl-gc-exposure.fits.gz", like=counts).values.min() > 3e11
    assert 0.05 < cpg.read_psf(folder / "fermi-3fhl-gc-psf.fits.gz").containment(0.68) < 0.2
    binned = cpg.read_events(
        folder / "fermi-3fhl-gc-events.fits.gz", counts.bins, (10, 500) * u.GeV
    )
    surplus = binned - counts.values  # as docs/fermi.md says
    assert (surplus.sum(), (surplus < 0).sum(), abs(surplus).max()) == (50, 11, 1)
    detector = cpg.read_map(shared / "data/nustar/nu30002041016A01_cl_3to20keV_det1.fits")
    assert detector.values.sum() == 150881 and detector.bins is None
