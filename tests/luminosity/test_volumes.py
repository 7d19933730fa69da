import json
from pathlib import Path

import goodness
import numpy as np
import pytest
from astropy.table import Table
from scipy import integrate

import cpg_jax as cpg
from cpg_jax.cli import main
from cpg_jax.model.variants import divided_model

KPC = 3.0856775814913673e21
UNIT = 4 * np.pi * KPC**2  # the luminosity that has a unit flux at 1 kpc
BINS, INSTRUMENT = cpg.FlatBins(6, 1.0), cpg.Instrument(cpg.GaussianPSF(0.3))
# Sources lie nearer on one side, so that the distances differ from bin to bin.
VOLUME = cpg.Volume(lambda x, y, d: np.exp(-d * (1 + 0.1 * x)), BINS.padded(1), distances=(0.5, 6))
EVEN = cpg.Volume(lambda x, y, d: 1.0, BINS, distances=(1, 4))


@pytest.fixture(scope="module")
def response():
    return cpg.build_response(INSTRUMENT, BINS, VOLUME, progress=False)


def test_the_galaxys_densities_hold_all_their_sources_and_match_the_maps():
    sky = cpg.HealpixBins(32)
    far = {"distances": (0.02, 190)}
    disc, halo = cpg.disc_volume(sky, 1.0, 3.0, **far), cpg.halo_volume(sky, 0.5, **far)
    np.testing.assert_allclose(
        [disc.total, halo.total, cpg.bulge_volume(sky, 1.0).total], 1, atol=0.02
    )
    outer = abs(sky.centers[1]) > 10
    for volume, shares in [(disc, cpg.disc_map(sky, 1.0, 3.0)), (halo, cpg.halo_map(sky, 0.5))]:
        ratios = (volume.light[0].mass / shares.values)[outer]
        np.testing.assert_allclose(ratios, np.median(ratios), rtol=0.04)
    assert cpg.halo_volume(sky, 1.7, ~outer).mass[outer].sum() == pytest.approx(1)
    with pytest.raises(ValueError, match="with a mask"):
        cpg.halo_volume(sky, 1.7)


def test_the_moments_of_the_response_are_those_of_the_distances():
    deep = cpg.build_response(INSTRUMENT, BINS, EVEN, progress=False)
    flat = cpg.build_response(INSTRUMENT, BINS, cpg.Template(1.0, BINS), progress=False)
    for order in (1, 2):
        mean = integrate.quad(lambda d, k=order: d ** (2 - 2 * k), 1, 4)[0] / 21
        np.testing.assert_allclose(
            deep.moment(order) * UNIT**order, mean * flat.moment(order), rtol=0.004
        )


@pytest.mark.parametrize("n_sources", [60.0, pytest.param(3e6, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_simulated_sources_have_the_likelihoods_counts(response, n_sources):
    law = cpg.BrokenPowerLaw.from_natural(n_sources, 600 * UNIT, [3.0, 0.0])
    model = cpg.Model(
        np.zeros(BINS.shape),
        [
            cpg.Population(
                "ps",
                response,
                n_sources=n_sources,
                total_luminosity=cpg.uniform(0, 1e50),
                indices=[3.0, 0.0],
            )
        ],
    )
    rng = np.random.default_rng(0)
    images = np.array(
        [model.posterior.draw({"ps.total_luminosity": 600 * UNIT}, rng)[0] for _ in range(400)]
    )
    for place in (12, 17):
        assert goodness.p_value(images[:, place], [law], [response], 0.0, place) > 1e-3


def test_a_simulation_lists_distances_and_fluxes_and_diffuse_light_has_the_mean(response):
    (sources,) = cpg.simulate(INSTRUMENT, BINS, [(cpg.SingleFlux(4000.0, UNIT), EVEN)]).catalogues
    np.testing.assert_allclose(sources.flux, sources.distance**-2)
    assert np.mean(sources.distance < 3) == pytest.approx(26 / 63, abs=0.03)
    light = cpg.simulate(INSTRUMENT, BINS, diffuse=[(3e5 * UNIT, VOLUME)]).counts.ravel()
    mean = 3e5 * UNIT * np.asarray(response.moment(1))
    assert abs((light - mean) / np.sqrt(mean)).max() < 4


def test_in_bands_each_has_its_own_moments():
    bands = cpg.Bands(["1 keV", "2 keV", "5 keV"], photon_index=2.0)
    instrument = cpg.BandedInstrument(
        bands, [cpg.Instrument(cpg.GaussianPSF(s)) for s in (0.5, 0.2)]
    )
    both = cpg.build_response(instrument, BINS, EVEN, accuracy=0.5, progress=False)
    for e, one in enumerate(instrument.instruments):
        alone = cpg.build_response(one, BINS, EVEN, accuracy=0.5, progress=False)
        for order, error in [(1, 0.01), (2, 0.04)]:
            np.testing.assert_allclose(
                both.of_bands(slice(e, e + 1)).moment(order), alone.moment(order), error
            )


def test_flux_and_luminosity_are_not_mistaken_for_each_other(response):
    flat, counts = cpg.Response([1.0], np.ones((36, 1))), np.zeros(BINS.shape)
    for template, key, message in [
        (response, "flux", "write luminosity"),
        (flat, "luminosity", "must be a Volume"),
    ]:
        with pytest.raises(ValueError, match=message):
            cpg.Model(
                counts, [cpg.Population("ps", template, "single_flux", n_sources=3.0, **{key: 1.0})]
            )
    parts = [
        cpg.Population("ps", response, "single_flux", n_sources=3.0),
        cpg.Poisson("haze", response),
    ]
    with pytest.raises(ValueError, match="write luminosity"):
        cpg.Model(counts, [cpg.SharedFlux("all", parts, cpg.uniform(0, 1))])
    shared = cpg.SharedFlux("all", parts, total_luminosity=cpg.uniform(0, 1))
    assert cpg.Model(counts, [shared]).parameters == ("all.total_luminosity", "all.fraction_1")


def test_a_stored_response_keeps_its_distances(response, tmp_path):
    cpg.save_response(tmp_path / "r.fits", response)
    for path in (tmp_path / "r.fits", Path(__file__).parents[1] / "data/response_v3.fits"):
        loaded = cpg.load_response(path, INSTRUMENT, VOLUME)
        np.testing.assert_allclose(loaded.origin.flux_share, response.origin.flux_share, 1e-3)
        np.testing.assert_allclose(loaded.moment(2), response.moment(2), 0.01)
    with pytest.raises(ValueError, match="Volume"):
        cpg.load_response(tmp_path / "r.fits", INSTRUMENT, cpg.Template(1.0, BINS.padded(1)))


def test_results_are_given_in_luminosity_and_on_the_sky(tmp_path):
    deep = cpg.build_response(INSTRUMENT, BINS, EVEN, accuracy=0.3, progress=False)
    counts = cpg.simulate(INSTRUMENT, BINS, [(cpg.SingleFlux(100.0, 40 * UNIT), EVEN)]).counts
    sources = cpg.Population(
        "ps", deep, "single_flux", n_sources=cpg.log_uniform(1, 1e4), luminosity=40 * UNIT
    )
    model = cpg.Model(counts, [sources])
    cpg.save_result(tmp_path / "fit.nc", cpg.fit(model, "map", calibrate=False, progress=False))
    result = cpg.load_result(tmp_path / "fit.nc", model).between(10.0)
    n, bands = result["ps.n_sources"], result.source_counts["ps"]
    np.testing.assert_allclose(result["ps.total_luminosity"], 40 * UNIT * n)
    np.testing.assert_allclose(result["ps.total_flux"], 40 * n / 7, 1e-3)
    np.testing.assert_allclose(result["ps.intensity"], 40 * n / 7 / np.radians(6) ** 2, 1e-3)
    np.testing.assert_allclose(result["ps.n_sources_between"], n / 9, 0.08)  # within 2 kpc
    np.testing.assert_allclose(
        result["ps.n_per_deg2_between"], result["ps.n_sources_between"] / 36, 1e-3
    )
    inside = (bands.flux > 3) & (bands.flux < 15)
    share = ((40 / bands.flux[inside]) ** 1.5 - 1) / 63
    np.testing.assert_allclose(bands.n_above[2, inside], np.median(n) * share, 0.12)
    np.testing.assert_allclose(bands.per_deg2.n_above * 36, bands.n_above, 1e-3)
    assert np.interp(
        20 * UNIT, bands.luminosity.flux, bands.luminosity.n_above[2]
    ) == pytest.approx(np.median(n), 0.03)
    assert "cm²" in cpg.plots.luminosity_function(result).axes[0].get_xlabel()
    assert cpg.source_count_table(result, luminosity=True)["luminosity"].unit == "cm2 ct"
    assert divided_model(model, "ps", result.center, "y").parameters[0] == "ps.n_sources"


@pytest.mark.slow
def test_a_config_simulates_and_fits_a_luminosity_function_with_instrument_errors(tmp_path):
    (tmp_path / "c.toml").write_text("""
        [data]
        counts = "sim/counts.fits"
        bins = { shape = [20, 20], bin_size = 0.5, center = [0, 7], frame = "galactic" }
        [instrument]
        exposure = "3e11 cm2 s"
        psf = { kind = "gaussian", sigma = 0.2 }
        psf_scale = { uniform = [0.9, 1.15] }
        area_scale = { log_normal = [0, 0.1] }
        [response]
        tolerance = 0.01
        [components.bulge]
        kind = "population"
        template = { density = "bulge", slope = 1.5 }
        n_sources = { log_normal = [{ normal = [9, 1], name = "typical" }, 0.5] }
        total_luminosity = { log_uniform = [1e37, 1e41] }
        indices = [3.0, 0.0]
        [truth]
        typical = 9.0
        psf_scale = 1.05
        area_scale = 1.0
        bulge = { n_sources = 5000, total_luminosity = 2e39 }
    """)
    config = str(tmp_path / "c.toml")
    assert main(["simulate", config, "--out", str(tmp_path / "sim"), "--quiet"]) == 0
    assert 5 < np.median(Table.read(tmp_path / "sim/catalogue.fits")["DISTANCE"]) < 10
    assert main(["fit", config, "--out", str(tmp_path / "fit"), "--quiet"]) == 0
    found = json.loads((tmp_path / "fit/summary.json").read_text())["parameters"]
    for name, truth in [("bulge.n_sources", 5000), ("bulge.total_luminosity", 2e39)]:
        row = found[name]
        assert abs(np.log(row["median"] / truth)) < 1.5 * np.log(row["q84"] / row["q16"])
    assert (tmp_path / "fit/luminosity_function.png").exists()
