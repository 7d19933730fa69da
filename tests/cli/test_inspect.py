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
    assert read.parameters == ["diffuse.norm", "isotropic.norm"]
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
        ("erosita/spec_020_ARF_00001.fits", "vignetted", "instrument", "effective_area"),
        ("catalogues/gll_psch_v13.fit.gz", "1,556 rows", "data", "mask"),
    ],
)
@pytest.mark.slow
def test_real_files_are_known(shared, capsys, file, says, table, key):
    text, tables = inspected(shared / "data" / file, capsys)
    assert says in text and key in tables[table] and "refused" not in text


def test_a_file_that_would_be_refused_is_told_why(tmp_path, capsys):
    (tmp_path / "psf.txt").write_text("radius density\n0 1\n1 0\n")
    assert "would be refused" in (text := inspected(tmp_path / "psf.txt", capsys)[0])
    assert "the radius has no unit" in text
    fits.PrimaryHDU().writeto(tmp_path / "empty.fits")
    (tmp_path / "noise.bin").write_bytes(bytes(range(256)))
    for name in ("empty.fits", "noise.bin", "absent.fits"):
        assert main(["inspect", str(tmp_path / name)]) == 1
        assert name in capsys.readouterr().err
