import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

import cpg_jax as cpg

SKY = cpg.HealpixBins(4)
BANDS = {"LOW": [1, 3], "HIGH": [3, 100], "UNUSED": [100, 500]}
THREE_FGL = {"Flux1000_3000": [1, 3], "Flux3000_10000": [3, 10], "Flux10000_100000": [10, 100]}


@pytest.fixture
def path(tmp_path):
    """Two power laws, E^-1 and E^-2, each of norm one."""
    where = SkyCoord([10, 350], [60, -5], unit="deg", frame="galactic").icrs
    columns = {
        "RAJ2000": where.ra.deg,
        "DEJ2000": where.dec.deg,
        "low": [np.log(3), 1 - 1 / 3],
        "high": 1e4 * np.array([np.log(100 / 3), 1 / 3 - 1 / 100]),
        "index": [1.0, 2.0],
        "energy": [1.0, 2.0],
        "holed": [1.0, np.nan],
    }
    table = Table(
        columns, units={"low": "ph cm-2 s-1", "high": "m-2 s-1", "energy": "erg cm-2 s-1"}
    )
    table.write(tmp_path / "catalogue.fits")
    return tmp_path / "catalogue.fits"


def test_positions_units_and_bands_are_converted(path):
    x, y, flux = cpg.read_catalogue(path, SKY, BANDS, band=[2, 20], photon_index="INDEX")
    np.testing.assert_allclose([x, y], [[10, 350], [60, -5]], atol=1e-8)
    np.testing.assert_allclose(flux, [np.log(10), 1 / 2 - 1 / 20])
    np.testing.assert_allclose(cpg.read_catalogue(path, SKY, BANDS, band=[1, 100]).flux[1], 0.99)
    assert cpg.read_catalogue(path, SKY, "energy", unit="erg / (cm2 s)").flux.tolist() == [1, 2]


def test_a_source_with_no_position_is_not_lost_silently(tmp_path):
    (tmp_path / "sources.csv").write_text("GLON,GLAT,flux\n3,2,40\n,1,900\n5,6,7\n")
    with pytest.raises(ValueError, match="position must be known for each source"):
        cpg.read_catalogue(tmp_path / "sources.csv", SKY, "flux")


@pytest.mark.parametrize(
    ("flux", "options", "message"),
    [
        ("lwo", {}, "no column lwo. Did you mean 'low'"),
        ("energy", {}, "energy is in .*erg.* not the unit of flux"),
        ("low", {"unit": "counts"}, "not the unit of flux, 'counts'"),
        ("holed", {"complete": True}, "no flux, as in row 2"),
        ("low", {"band": [2, 20]}, "give its energies"),
        (BANDS, {}, "columns with their energies and a band"),
        (BANDS, {"band": [2, 20]}, "give photon_index"),
        (BANDS, {"band": [0.5, 20], "photon_index": 2}, "must cover 0.5 to 20 once"),
        ({"low": [1, 4], "high": [3, 100]}, {"band": [1, 100]}, "must cover 1 to 100 once"),
        ({"low": [3, 1]}, {"band": [1, 3]}, "the band of low must be two energies"),
    ],
)
def test_what_cannot_be_known_is_refused(path, flux, options, message):
    with pytest.raises(ValueError, match=message):
        cpg.read_catalogue(path, SKY, flux, **options)


def test_3fgl_at_high_latitude(shared):
    path = shared / "data/catalogues/gll_psc_v16.fit.gz"
    found = cpg.read_catalogue(path, SKY, THREE_FGL, band=[2, 20], photon_index="PowerLaw_Index")
    flux = found.flux[abs(found.y) > 50]
    assert [(flux > limit).sum() for limit in (1e-10, 3e-10, 1e-9, 3e-9)] == [490, 172, 54, 12]
