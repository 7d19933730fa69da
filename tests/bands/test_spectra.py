"""Bands, and each spectrum's factors on them, against integrals and one-band instruments."""

import astropy.units as u
import mocks
import numpy as np
import pytest
from astropy.io import fits
from scipy import integrate

import cpg_jax as cpg

EDGES = np.array([0.5, 1.0, 2.5, 7.0])
BANDS = cpg.Bands(EDGES * u.keV, 2.0, flux="erg", flux_band=("0.7 keV", "3 keV"))
FLAT = cpg.BandedInstrument(BANDS, cpg.Instrument(None, 1.0, 1.0))
ERG = u.keV.to("erg")


def integral(function, low, high):
    energy = np.geomspace(low, high, 200_001)
    return integrate.trapezoid(function(energy), energy)


def per_erg(function):
    photons = [integral(function, *ends) for ends in BANDS.ends]
    return np.array(photons) / integral(lambda e: e * ERG * function(e), 0.7, 3)


def photons_from(spectrum):
    mean = spectrum.colours(FLAT.folding).mean
    return np.asarray(mean) * [band.photons_per_flux for band in BANDS]


def steps(energy):
    """E^-2 within each band, with 0.2, 0.5 and 0.3 of the photons."""
    heights = np.array([0.2, 0.5, 0.3]) / -np.diff(1 / EDGES)
    return heights[np.searchsorted(EDGES[1:-1], energy)] / energy**2


def line(energy):
    return energy**-3 + np.exp(-(((energy - 6.4) / 0.01) ** 2))


@pytest.mark.parametrize(
    ("spectrum", "function", "tolerance"),
    [
        (cpg.PowerLawSpectrum(0.3), lambda e: e**-0.3, 2e-4),
        (cpg.PowerLawSpectrum(4.0), lambda e: e**-4, 2e-4),
        (cpg.PowerLawSpectrum(1, cutoff="2 keV"), lambda e: np.exp(-e / 2) / e, 3e-4),
        (cpg.PowerLawSpectrum(1, absorption=lambda e: e / (1 + e)), lambda e: 1 / (1 + e), 2e-4),
        (cpg.FixedSpectrum(line), line, 2e-4),
        (cpg.FixedSpectrum(lambda e: np.exp(-e)), lambda e: np.exp(-e), 2e-4),
        (cpg.FreeSpectrum([2, 5, 3]), steps, 2e-4),
        (cpg.FreeSpectrum(fractions=[0.2, 5 / 8]), steps, 2e-4),
    ],
)
def test_each_bands_photons_are_the_spectrums_integral(spectrum, function, tolerance):
    np.testing.assert_allclose(photons_from(spectrum), per_erg(function), rtol=tolerance)


def test_the_reference_changes_nothing():
    np.testing.assert_allclose(
        cpg.PowerLawSpectrum(2.0).colours(FLAT.folding).factors, 1, rtol=1e-9
    )


def test_absorption_has_the_published_cross_section():
    """Morrison and McCammon's curve has 2.4e-22 cm² at 1 keV."""
    bands = cpg.Bands([["0.995 keV", "1.005 keV"], ["90 keV", "91 keV"]], 0.0)
    folding = cpg.BandedInstrument(bands, cpg.Instrument()).folding
    soft, hard = cpg.PowerLawSpectrum(0.0, absorption="4e21 cm-2").colours(folding).mean
    assert np.log(hard / soft) / 4e21 == pytest.approx(2.42e-22, rel=0.01)


@pytest.mark.parametrize("scatter", [0.1, 0.3, 0.8])
def test_the_rule_for_a_scatter_gives_each_bands_mean(scatter):
    deviations = np.linspace(-6, 6, 49)
    each = [photons_from(cpg.PowerLawSpectrum(1.7 + scatter * z)) for z in deviations]
    mean = np.average(each, axis=0, weights=np.exp(-(deviations**2) / 2))
    points = cpg.PowerLawSpectrum(1.7, scatter).points_for(scatter, FLAT.folding)
    assert points < 6
    for spectrum in (cpg.PowerLawSpectrum(1.7, scatter, points=n) for n in (points, None)):
        np.testing.assert_allclose(photons_from(spectrum), mean, rtol=1e-3)


@pytest.mark.parametrize("dispersed", [False, True])
def test_a_new_index_gives_the_counts_of_an_instrument_made_for_it(dispersed, tmp_path):
    """The area changes fivefold within a band, and the matrix moves a third of the photons down."""
    true = np.geomspace(0.2, 12, 161)
    middles, rows = np.sqrt(true[1:] * true[:-1]), {"ENERG_LO": true[:-1], "ENERG_HI": true[1:]}
    area = 300 * np.exp(-(np.log(middles / 1.2) ** 2))
    arf = mocks.save(
        tmp_path / "a.arf", fits.PrimaryHDU(), mocks.table("SPECRESP", rows | {"SPECRESP": area})
    )
    matrix = np.eye(160) * 2 / 3 + np.eye(160, k=-30) / 3
    groups = {"N_GRP": np.ones(160, int), "F_CHAN": np.ones(160, int), "N_CHAN": np.full(160, 160)}
    bounds = {"CHANNEL": np.arange(1, 161), "E_MIN": true[:-1], "E_MAX": true[1:]}
    tables = (
        mocks.table("MATRIX", rows | groups | {"MATRIX": matrix}),
        mocks.table("EBOUNDS", bounds),
    )
    rmf = mocks.save(tmp_path / "a.rmf", fits.PrimaryHDU(), *tables) if dispersed else None

    def counts(index):
        bands = cpg.Bands(EDGES * u.keV, index, flux="erg", flux_band=("0.7 keV", "3 keV"))
        whole = cpg.Instrument(
            exposure=1e4, effective_area=cpg.read_area(arf, bands.whole, rmf=rmf)
        )
        instrument = cpg.BandedInstrument(bands, whole)
        each = [i.area_field.source * i.band.photons_per_flux for i in instrument.instruments]
        return np.array(each), instrument.folding

    reference, folding = counts(2.0)
    factors = cpg.PowerLawSpectrum(0.8).colours(folding).mean
    np.testing.assert_allclose(reference * factors, counts(0.8)[0], rtol=1e-3)
    assert abs(factors / cpg.PowerLawSpectrum(0.8).colours(FLAT.folding).mean - 1).max() > 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cpg.Bands([1, 2, 3], 2.0), "with units"),
        (lambda: cpg.Bands("1 keV", 2.0), "two or more energies"),
        (lambda: cpg.Bands(["1 keV"], 2.0), "two or more energies"),
        (lambda: cpg.Bands(["1 keV", "3 keV", "2 keV"], 2.0), "band 2 must be a low and a high"),
        (lambda: cpg.Bands([["1 keV", "3 keV"], ["2 keV", "4 keV"]], 2.0), "count twice"),
        (lambda: cpg.Bands(["1 keV", "2 keV"]), "reference spectrum"),
        (lambda: cpg.BandedInstrument(BANDS, [cpg.Instrument()] * 2), "3 bands and 2 instruments"),
        (lambda: cpg.BandedInstrument(BANDS, list(FLAT.instruments[::-1])), "instrument 1 is for"),
        (lambda: cpg.PowerLawSpectrum(2.0, -0.1), "scatter must be from 0"),
        (lambda: cpg.PowerLawSpectrum([1, 2]), "one number or a prior"),
        (lambda: cpg.PowerLawSpectrum(2.0, absorption=0.03), "such as 3e20"),
        (lambda: cpg.PowerLawSpectrum(2.0, cutoff=5.0), "must be an energy"),
        (lambda: cpg.FreeSpectrum([0, 0]), "not all zero"),
        (lambda: cpg.FreeSpectrum([cpg.uniform(0, 1)]), "give priors as fractions"),
        (lambda: cpg.FreeSpectrum([1, 2]).colours(FLAT.folding), "3 bands need 3 shares"),
        (lambda: cpg.FixedSpectrum("spectrum.txt"), "read_spectrum"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
