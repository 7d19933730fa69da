"""Significance, limits, injection and source maps, against the photon simulator."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from scipy import stats

import cpg_jax as cpg
from cpg_jax.fitting.detection.significance import p_value
from cpg_jax.model.variants import without

pytestmark = pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")
BINS, INSTRUMENT = cpg.FlatBins(24, 1.0), cpg.Instrument(cpg.GaussianPSF(0.4))
TEMPLATE, WIDE = cpg.Template(1.0, BINS, margin=2), cpg.log_uniform(1, 1e6)


def test_p_values_are_uniform_although_many_statistics_are_zero():
    rng = np.random.default_rng(0)
    skies = rng.normal(size=(2000, 20)).clip(0) ** 2
    ranks = [round(20 * p_value(row[0], row[1:], rng)) for row in skies]
    assert stats.chisquare(np.bincount(ranks, minlength=21)[1:]).pvalue > 1e-3 and min(ranks) == 1


def test_those_that_shared_a_flux_with_the_population_inherit_it():
    response = cpg.Response([1.0], np.full((4, 1), 0.25))

    def model(names, fractions=None):
        parts = [
            cpg.Population(name, response, "single_flux", n_sources=WIDE)
            if name in "ab"
            else cpg.Poisson(name, response)
            for name in names
        ]
        return cpg.Model([3, 1, 4, 1], [cpg.SharedFlux("sky", parts, WIDE, fractions)])

    assert without(model("ac"), "a").parameters == ("sky.total_flux",)
    assert without(model("ab"), "a").parameters == ("b.n_sources", "sky.total_flux")
    assert without(cpg.Model.joint([model("ac"), model("ad")]), "a").parameters == (
        "sky.total_flux",
    )
    assert without(model("cad", [0.3, 0.6]), "a").describe()["fixed"] == {"sky.fraction_1": 0.3}
    alone = cpg.Population("a", response, "single_flux", n_sources=WIDE, flux=1.0)
    with pytest.raises(ValueError, match="cannot do without a"):
        without(cpg.Model([3, 1, 4, 1], [alone]), "a")


@pytest.fixture(scope="module")
def fitted():
    """Makes the fit of a simulated sky with these sources."""
    response = cpg.build_response(INSTRUMENT, BINS, TEMPLATE, accuracy=0.3).coarsened(0.003)
    sources = cpg.Population("ps", response, n_sources=WIDE, indices=[3.0, -2.0])
    sky = cpg.SharedFlux("sky", [sources, cpg.Poisson("glow", response)], WIDE)
    model = cpg.Model(np.random.default_rng(0).poisson(6, BINS.shape), [sky])

    def fit(*laws, seed=0):
        parts = [(law, TEMPLATE) for law in laws]
        image = cpg.simulate(INSTRUMENT, BINS, parts, diffuse=[(4000, TEMPLATE)], seed=seed)
        return cpg.fit(model.with_counts(image.counts), "map", progress=False), image

    return fit


SOURCES = cpg.BrokenPowerLaw.from_natural(100, 1500, [3.0, -2.0])


@pytest.mark.slow
def test_real_sources_are_found_with_the_whole_likelihood_ratio(fitted, tmp_path):
    result, image = fitted(SOURCES)
    test = cpg.significance(result, "ps", 30, progress=False)
    poisson = stats.poisson.logpmf(image.counts, image.counts.mean()).sum()
    assert test.statistic == pytest.approx(2 * (result.info["best_lp"] - poisson), abs=0.5)
    assert test.p_value == 1 / 31 and test.upper_limit is None and test.simulated.max() < 20

    cpg.save_result(tmp_path / "r.nc", result.with_finding(test))
    assert "any of 30 skies" in " ".join(str(cpg.load_result(tmp_path / "r.nc")).split())


@pytest.mark.slow
def test_an_empty_sky_gives_limits_and_three_bright_sources_at_most(fitted):
    result, _ = fitted(seed=1)
    test = cpg.significance(result, "ps", 30, progress=False)
    limit = test.upper_limit
    assert test.p_value > 0.05 and np.all(np.diff(limit.n_sources) < 0)
    np.testing.assert_allclose(limit.per_deg2, limit.n_sources / 28**2)
    cpg.plots.significance(test)
    # No count of a bright source is in the image, or within its reach of the edge.
    bright = cpg.upper_limit(result, "ps", 300.0, progress=False)
    assert 1.6 < bright.per_deg2[0] * 25**2 < 4


@pytest.mark.slow
def test_injected_sources_are_recovered(fitted):
    result = cpg.calibrate(fitted(SOURCES)[0], 40, progress=False)
    found = cpg.injection_test(result, "ps", SOURCES, progress=False)
    added = (
        found.result.model.posterior.datasets[0].observed
        - result.model.posterior.datasets[0].observed
    )
    assert added.min() == 0 and added.sum() == found.injected > 700
    assert abs(found.sigma) < 3 and found.recovered[1] > 0 and found.result.unadjusted


@pytest.mark.slow
def test_injection_holds_where_the_total_flux_is_infinite():
    response = cpg.build_response(INSTRUMENT, BINS, TEMPLATE, accuracy=0.3).coarsened(0.003)
    law = {"amplitude": cpg.log_uniform(1e-3, 1e3), "breaks": [10.0], "indices": [1.95, -2.0]}
    truth = cpg.BrokenPowerLaw(5.0, [10.0, 9.99], [3.0, 1.95, -2.0])
    counts = cpg.simulate(INSTRUMENT, BINS, [(truth, TEMPLATE)], rate=5.0).counts
    model = cpg.Model(counts, [cpg.Population("ps", response, **law), cpg.Poisson("sky", 1.0, 5.0)])
    found = cpg.injection_test(cpg.fit(model, "map", progress=False), "ps", truth, progress=False)
    assert np.isinf(found.result["ps.counts"]).all()
    assert found.injected / 3 < found.recovered[2] < 3 * found.injected and np.isfinite(found.sigma)


def test_photons_and_chances_are_those_of_enumeration():
    """With no PSF, a bin has a Poisson number of sources of each flux."""
    bins = cpg.FlatBins(3, 1.0)
    response = cpg.build_response(
        cpg.Instrument(cpg.DeltaPSF()), bins, cpg.Template(1.0, bins), accuracy=0.01
    )
    parts = [
        cpg.Population(name, response, "single_flux", n_sources=9 * n, flux=flux)
        for name, n, flux in [("dim", 0.8, 2.0), ("bright", 0.3, 11.0)]
    ]
    counts = np.array([0, 1, 2, 4, 7, 10, 14, 22, 30]).reshape(3, 3)
    model = cpg.Model(counts, [*parts, cpg.Poisson("sky", 1.0, cpg.uniform(0, 3))])
    result = cpg.Result({}, {}, {}, {}, {}, [], np.zeros((1, 1, 1)), np.zeros(1), model=model)
    maps = cpg.source_maps(result, 5.0, draws=1)

    dim, bright = np.indices((30, 15))[..., None, None]
    means = {"dim": 2.0 * dim, "bright": 11.0 * bright, "sky": 1.5}
    total = sum(means.values())
    joint = (
        stats.poisson.pmf(dim, 0.8)
        * stats.poisson.pmf(bright, 0.3)
        * stats.poisson.pmf(counts, total)
    )
    joint /= joint.sum(axis=(0, 1))
    for name, mean in means.items():
        expected = counts * (joint * mean / total).sum(axis=(0, 1))
        np.testing.assert_allclose(maps.photons[name], expected, atol=1e-6)
    np.testing.assert_allclose(maps.chance["bright"], 1 - joint[:, 0].sum(axis=0), atol=2e-3)
    np.testing.assert_allclose(maps.any_source, maps.chance["bright"], atol=1e-9)
    assert maps.chance["dim"].max() < 1e-9


def test_stored_source_maps_open_and_are_written_alike(tmp_path):
    sample, bins = Path(__file__).parents[2] / "data/source_maps_v1.fits", cpg.FlatBins(2, 1.0)
    image = np.array([[0.1, 0.2], [0.3, np.nan]])
    maps = cpg.SourceMaps({"ps": 10 * image, "sky": 20 * image}, {"ps": image}, image, 5.0, bins)
    cpg.write_source_maps(tmp_path / "maps.fits", maps)
    factors = {"PHOTONS_ps": 10, "PHOTONS_sky": 20, "CHANCE_ps": 1, "ANY_SOURCE": 1}
    for path in (sample, tmp_path / "maps.fits"):
        assert (fits.getval(path, "CPGMAPS"), fits.getval(path, "CPGFLUX")) == (1, 5.0)
        for name, factor in factors.items():
            found = cpg.read_map(path, hdu=name)
            np.testing.assert_array_equal(found.values, factor * image)
            assert not bins.difference(found.bins)


def test_maps_whose_names_differ_only_in_case_stay_apart(tmp_path):
    photons = {"gce": np.ones((2, 2)), "GCE": np.full((2, 2), 2.0)}
    cpg.write_source_maps(
        tmp_path / "m.fits", cpg.SourceMaps(photons, {}, None, None, cpg.FlatBins(2, 1.0))
    )
    for name, value in [("gce", 1), ("%47%43%45", 2)]:
        assert (cpg.read_map(tmp_path / "m.fits", hdu=f"PHOTONS_{name}").values == value).all()


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.15, 0.4, 0.8])
def test_of_bins_given_a_chance_that_share_holds_a_source(sigma):
    bins, instrument = cpg.FlatBins(128, 1.0), cpg.Instrument(cpg.GaussianPSF(sigma))
    template = cpg.Template(1.0, bins, margin=3)
    truth = cpg.BrokenPowerLaw.from_natural(6000, 1e5, [3.0, -1.0])
    image = cpg.simulate(instrument, bins, [(truth, template)], rate=2.0)
    response = cpg.build_response(instrument, bins, template, accuracy=0.1).coarsened(0.003)
    sources = cpg.Population("ps", response, n_sources=WIDE, total_flux=WIDE, indices=[3.0, -1.0])
    model = cpg.Model(image.counts, [sources, cpg.Poisson("sky", 1.0, cpg.uniform(0, 9))])
    chance = cpg.source_maps(cpg.fit(model, "map", progress=False), 10.0, draws=4).chance["ps"]
    true = image.catalogues[0]
    holds = bins.histogram(true.x[true.flux > 10], true.y[true.flux > 10]) > 0
    for low in np.arange(0, 1, 0.2):
        chosen = (chance >= low) & (chance <= low + 0.2)
        if chosen.any():
            error = 0.02 + 3 * 0.5 / np.sqrt(chosen.sum())
            assert abs(holds[chosen].mean() - chance[chosen].mean()) < error
    assert chance.max() > 0.4


@pytest.mark.slow
def test_a_joint_model_with_bands_and_a_field_is_tested_injected_and_mapped():
    bins, bands = cpg.FlatBins(12, 1.0), cpg.Bands(["1 keV", "2 keV", "4 keV"], 2)
    template, narrow = cpg.Template(1.0, bins, margin=1), cpg.Instrument(cpg.GaussianPSF(0.2))
    truth, hard = cpg.SingleFlux(20, 25.0), cpg.PowerLawSpectrum(1.0)
    models = []
    for instrument in (cpg.BandedInstrument(bands, [narrow] * 2), narrow):
        in_bands = instrument is not narrow
        rate, spectrum = ([3.0, 1.0], hard) if in_bands else (4.0, None)
        parts = [(truth, template, hard)[: 2 + in_bands]]
        counts = cpg.simulate(instrument, bins, parts, rate=rate, seed=in_bands).counts
        response = cpg.build_response(instrument, bins, template, accuracy=0.3).coarsened(0.01)
        own = {"n_sources": WIDE, "flux": WIDE, "spectrum": spectrum}
        field = cpg.GaussianField(6.0, cpg.log_uniform(0.01, 0.3)) if in_bands else None
        sky = cpg.Poisson(f"sky{in_bands:d}", rate, cpg.uniform(0, 3), field=field)
        models.append(
            cpg.Model(counts, [cpg.Population("ps", response, "single_flux", **own), sky])
        )
    result = cpg.fit(cpg.Model.joint(models), "map", progress=False, starts=2)

    test = cpg.significance(result, "ps", 20, progress=False)
    assert test.statistic > 100 and test.simulated.max() < 20
    assert abs(cpg.injection_test(result, "ps", truth, progress=False).sigma) < 3
    maps, counts = cpg.source_maps(result, 10.0, 2), models[0].posterior.datasets[0].counts
    np.testing.assert_allclose(sum(maps.photons.values()), counts)
    assert maps.chance["ps"][counts > 25].min() > 0.8 and maps.chance["ps"][counts < 5].max() < 0.1
    limit = cpg.upper_limit(result, "ps", 25.0, 0.8, 25, progress=False)
    assert 1 < limit.n_sources[0] / np.median(result["ps.n_sources"]) < 2
