"""The photon simulator and the response builder share no integration, so each tests the other."""

import goodness
import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax.simulation.photons import Camera

FLAT, MOSAIC, SPHERE = cpg.FlatBins(3, 1.0), cpg.FlatBins((3, 4), 0.06), cpg.HealpixBins(2)
ONE_BIN = np.full((3, 3), 1e-3) + np.diag([0, 1, 0])
POINTINGS = [cpg.Pointing((-0.07, 0), roll=30), cpg.Pointing((0.07, 0.02), weight=0.5)]


def checkerboard(x, y):
    return np.where((np.floor(x) + np.floor(y)) % 2, 1.0, 0.2)


# instrument, bins, template, N, mean counts per source, the bins to test, whether NPTF must fail
CASES = {
    "gaussian": (
        cpg.Instrument(cpg.GaussianPSF(0.4)),
        FLAT,
        (1.0, FLAT.padded(1)),
        30,
        15,
        [0, 4],
        False,
    ),
    "mosaic": (
        cpg.nustar(1.0, POINTINGS, effective_area=1.0),
        MOSAIC,
        (1.0, MOSAIC.padded(0.06)),
        40,
        25,
        [0, 6],
        False,
    ),
    "one bin": (cpg.Instrument(cpg.GaussianPSF(0.4)), FLAT, (ONE_BIN, FLAT), 3, 15, [4, 5], True),
    "checkerboard": (
        cpg.Instrument(cpg.DeltaPSF(), 1.0, checkerboard),
        FLAT,
        (1.0, FLAT),
        15,
        20,
        [0, 4],
        True,
    ),
    "healpix": (
        cpg.Instrument(cpg.KingPSF(8.0, 3.0)),
        SPHERE,
        (lambda x, y: 100 + y, SPHERE),
        60,
        12,
        [0, 20],
        False,
    ),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * (n in ("one bin", "mosaic"))) for n in CASES],
)
def test_simulated_counts_follow_the_likelihood(name):
    instrument, bins, template, number, flux, chosen, nptf_fails = CASES[name]
    template, rng = cpg.Template(*template), np.random.default_rng(0)
    law = cpg.BrokenPowerLaw.from_natural(number, number * flux, [4.0, -2.0])
    camera = Camera(instrument, bins, template)
    images = np.array([camera.population(rng, law, 1e6)[0][0] for _ in range(2500)])

    def p_values(method):
        response = cpg.build_response(
            instrument, bins, template, method=method, accuracy=0.5, progress=False
        )
        return [goodness.p_value(images[:, b], [law], [response], 0.0, b) for b in chosen]

    assert min(p_values("auto")) > 1e-3
    if nptf_fails:
        assert max(p_values("nptf")) < 1e-6


def test_a_population_of_infinite_number_is_simulated_exactly():
    instrument, template = CASES["gaussian"][0], cpg.Template(1.0, FLAT.padded(1))
    law, rng = cpg.BrokenPowerLaw(4.0, [5.0], [3.5, 1.8]), np.random.default_rng(0)
    camera = Camera(instrument, FLAT, template)
    counts = np.array([camera.population(rng, law, 1e6)[0][0, 4] for _ in range(2500)])
    response = cpg.build_response(instrument, FLAT, template, accuracy=0.5, progress=False)
    assert goodness.p_value(counts, [law], [response], 0.0, 4) > 1e-3


def test_diffuse_photons_follow_the_poisson_map():
    instrument, bins, template = CASES["mosaic"][:3]
    template = cpg.Template(*template)
    counts = cpg.simulate(instrument, bins, diffuse=[(1e6, template)], rate=100.0).counts
    expected = 1e6 * cpg.diffuse_map(instrument, bins, template, accuracy=0.5, progress=False) + 100
    assert abs((counts - expected) / np.sqrt(expected)).max() < 4


def test_one_seed_gives_one_image_and_the_catalogue_accounts_for_it():
    populations = [(cpg.SingleFlux(50, 10.0), cpg.Template(1.0, FLAT))]
    first, again, other = (
        cpg.simulate(cpg.Instrument(), FLAT, populations, seed=s) for s in (1, 1, 2)
    )
    (catalogue,) = first.catalogues
    np.testing.assert_array_equal(first.counts, again.counts)
    assert np.any(first.counts != other.counts) and catalogue.complete
    by_bin = np.bincount(FLAT.locate(catalogue.x, catalogue.y), catalogue.counts, 9)
    np.testing.assert_array_equal(by_bin, first.counts.ravel())


def test_an_absurd_flux_is_refused():
    with pytest.raises(ValueError, match="check the flux units"):
        cpg.simulate(cpg.nustar(), MOSAIC, [(cpg.SingleFlux(50, 1e4), cpg.Template(1.0, MOSAIC))])
