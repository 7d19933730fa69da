"""Cherenkov and neutrino telescopes' responses, against closed forms."""

import astropy.units as u
import mocks
import numpy as np
import pytest
from gammapy.datasets import MapDataset
from gammapy.irf import RecoPSFMap
from gammapy.maps import MapAxis, WcsGeom
from scipy.optimize import brentq

import cpg_jax as cpg

BAND, ONES = cpg.Band("1 TeV", "10 TeV", 2.5), np.ones((2, 20))
ONE_SIGMA = 1 - np.exp(-0.5)


def gadf(name, columns, theta=(0.0, 2, 4)):
    energy, theta = np.geomspace(0.02, 200, 21), np.array(theta)
    columns = columns | {"ENERG_LO": (energy[:-1], "TeV"), "ENERG_HI": (energy[1:], "TeV")}
    columns |= {"THETA_LO": (theta[:-1], "deg"), "THETA_HI": (theta[1:], "deg")}
    return mocks.table(name, {key: (values[None], unit) for key, (values, unit) in columns.items()})


def area(**options):
    return gadf("AEFF", {"EFFAREA": (1e6 * ONES, "m2")}, **options)


def dispersion(integral):
    edges = np.linspace(0, 3, 301)
    chance = np.exp(-0.5 * ((edges[1:] - 1.005) / 0.05) ** 2).round(6)
    matrix = np.tile((100 * integral * chance / chance.sum())[:, None], (2, 1, 20))
    columns = {"MIGRA_LO": edges[:-1], "MIGRA_HI": edges[1:], "MATRIX": matrix}
    return gadf("EDISP", {key: (values, None) for key, values in columns.items()})


@pytest.mark.parametrize("integral", [1, 0.01, 100])
def test_a_dispersion_moves_photons_and_makes_none(tmp_path, integral):
    path = mocks.save(tmp_path / "irf.fits", area(), dispersion(integral))
    np.testing.assert_allclose(cpg.read_area(path, BAND).areas, 1e10, rtol=0.01)


def test_a_psf_is_not_refused_for_rounding_in_the_dispersion(tmp_path):
    sigma = ONES * 0.03 * np.maximum(0.7 / np.geomspace(0.025, 160, 20), 1) ** 2, "deg"
    terms = {f"SIGMA_{i}": sigma for i in (1, 2, 3)} | {"SCALE": (ONES, "sr-1")}
    psf = gadf("PSF", terms | {"AMPL_2": (0 * ONES, None), "AMPL_3": (0 * ONES, None)})
    path = mocks.save(tmp_path / "irf.fits", area(), dispersion(0.97), psf)
    for low in (1, 1.05, 1.1, 1.15, 1.2, 1.25):
        found = cpg.read_psf(path, band=cpg.Band(low * u.TeV, "10 TeV", 2.5))
        assert found.containment(ONE_SIGMA) == pytest.approx(0.03, rel=0.02)


@pytest.mark.parametrize("sigma", [0.002, 0.05, 1.0, 3.0])
def test_a_king_function_has_no_end(tmp_path, sigma):
    psf = gadf("PSF", {"GAMMA": (2.5 * ONES, None), "SIGMA": (sigma * ONES, "deg")})
    found = cpg.read_psf(mocks.save(tmp_path / "psf.fits", psf), band=BAND)
    for fraction in (0.68, 0.95):
        radius = sigma * np.sqrt(5 * ((1 - fraction) ** (-1 / 1.5) - 1))
        assert found.containment(fraction) == pytest.approx(radius, rel=0.03)


@pytest.mark.parametrize("theta", [(0.0, 90, 180), (0.0, 25, 50)])
def test_a_zenith_angle_is_not_an_angle_from_a_pointing(tmp_path, theta):
    psf = gadf("PSF", {"GAMMA": (2 * ONES, None), "SIGMA": (ONES, "deg")}, theta)
    path = mocks.save(tmp_path / "irf.fits", area(theta=theta), psf)
    for read in (cpg.read_area, cpg.read_psf):
        with pytest.raises(ValueError, match="zenith angle"):
            read(path, band=BAND)


def test_a_psf_in_measured_energy_is_weighted_by_the_counts_there():
    axis, sigmas = MapAxis.from_energy_bounds("1 TeV", "100 TeV", 2), np.array([0.3, 0.1])
    dataset = MapDataset.create(
        WcsGeom.create(10, 0.3, skydir=(83, 22), axes=[axis]), reco_psf=True
    )
    dataset.exposure.data += 1e13
    dataset.mask_safe.data[:], dataset.edisp = True, None
    radii = MapAxis.from_bounds(0, 1.5, 150, unit="deg", name="rad")
    dataset.psf = RecoPSFMap.from_gauss(axis, radii, sigmas * u.deg)
    psf = cpg.read_dataset(dataset, cpg.Band("1 TeV", "100 TeV", 1.5)).instrument.psf
    shares = np.array([1, 10**-0.5]) / (1 + 10**-0.5)
    half = brentq(lambda r: shares @ np.exp(-((r / sigmas) ** 2) / 2) - 0.5, 0, 1)
    assert psf.containment(0.5) == pytest.approx(half, rel=0.01)
