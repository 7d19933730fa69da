import pickle

import astropy.units as u
import numpy as np
import pytest
from scipy.integrate import quad

import cpg_jax as cpg

ERG = 1.602176634e-9  # in a keV


@pytest.mark.parametrize("index", [0.0, 1.0, 1.7, 2.0, 3.5])
def test_photons_per_flux_is_the_ratio_of_integrals(index):
    photons = quad(lambda e: e**-index, 0.6, 1.1)[0]
    for flux, weight in [("photons", lambda e: 1), ("erg", lambda e: e * ERG)]:
        band = cpg.Band("600 eV", 1.1 * u.keV, index, flux=flux, flux_band=["0.5 keV", "2 keV"])
        whole = quad(lambda e, weight=weight: weight(e) * e**-index, 0.5, 2)[0]
        assert band.photons_per_flux == pytest.approx(photons / whole, rel=1e-9)


def test_a_table_keeps_a_line_that_is_narrower_than_any_step(tmp_path):
    energies = np.array([1, 6.39, 6.4, 6.41, 10])
    rows = np.column_stack([energies, [1e-9, 1e-9, 1, 1e-9, 1e-9]])
    np.savetxt(tmp_path / "s.txt", rows, header="energy[keV] dnde")
    band = cpg.Band("2 keV", "10 keV", spectrum=cpg.read_spectrum(tmp_path / "s.txt"), flux="erg")
    assert 1 / band.photons_per_flux == pytest.approx(6.4 * ERG, rel=1e-3)
    with pytest.raises(ValueError, match="s.txt covers 1 keV to 10 keV"):
        cpg.Band("0.5 keV", "2 keV", spectrum=band.spectrum)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n2 1\n", "energy has no unit"),
        ("energy_keV,flux [erg cm-2 s-1]\n1,2\n2,1\n", "must be dN/dE"),
        ("energy_keV,E2dnde\n1,2\n2,1\n", "must be dN/dE"),
        ("energy_keV,dnde\n1,2\n2,-1\n", "non-negative"),
        ("energy_keV,dnde\n1,2\n1,1\n", "its own energy"),
    ],
)
def test_a_table_that_may_be_no_spectrum_is_refused(tmp_path, text, message):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(ValueError, match=f"s.csv.*{message}"):
        cpg.read_spectrum(tmp_path / "s.csv")


@pytest.mark.parametrize("ends", [(0.5, 2), ("2 keV", "1 keV"), ("1 m", "2 m"), ("a", "b")])
def test_energies_need_units_and_order(ends):
    with pytest.raises(ValueError, match="low and a high energy with units"):
        cpg.Band(*ends)


def test_flux_in_erg_gives_the_same_photons_in_responses_and_simulations():
    band, bins = cpg.Band("0.5 keV", "2 keV", 2.0, flux="erg"), cpg.FlatBins(3, 1.0)
    instrument = pickle.loads(pickle.dumps(cpg.Instrument(None, 1e4, 500.0, band=band)))
    expected = 1e4 * 500 * 1.5 / (np.log(4) * ERG) * 1e-11
    template = cpg.Template(1.0, bins)
    assert cpg.diffuse_map(instrument, bins, template).sum() * 1e-11 == pytest.approx(expected)
    image = cpg.simulate(instrument, bins, [(cpg.SingleFlux(1e4, 1e-15), template)], seed=3)
    assert image.counts.sum() == pytest.approx(expected, rel=0.05)
    assert instrument.flux_unit == "erg / cm² / s"


def test_an_area_per_kev_does_not_go_with_a_band():
    band = cpg.Band("3 keV", "10 keV", 1.5)
    for build in (cpg.nustar, lambda band: cpg.Instrument(None, 1, 5 * u.cm**2 * u.keV, band=band)):
        with pytest.raises(ValueError, match="cm² keV"):
            build(band=band)
    assert cpg.nustar(effective_area=300.0, band=band).flux_unit == "photons / cm² / s"


def test_a_model_says_its_band_and_a_joint_one_refuses_two_meanings_of_flux():
    bins = cpg.FlatBins(2, 1.0)

    def model(low, high, **options):
        instrument = cpg.Instrument(None, 1e3, 1.0, band=cpg.Band(low, high, 2.0, **options))
        response = cpg.build_response(instrument, bins, cpg.Template(1.0, bins), accuracy=0.01)
        return cpg.Model(np.ones((2, 2)), [cpg.Poisson("sky", response, cpg.uniform(0, 1))])

    soft, hard = model("0.5 keV", "2 keV"), model("2 keV", "8 keV", flux_band=("0.5 keV", "2 keV"))
    assert "Band: 2 keV to 8 keV, with a photon index of 2; flux" in hard.overview()
    assert not cpg.Model.joint([soft, hard]).warnings
    with pytest.raises(ValueError, match="flux in 0.5 keV to 2 keV and in 2 keV to 8 keV"):
        cpg.Model.joint([soft, model("2 keV", "8 keV")])
