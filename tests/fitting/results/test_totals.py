"""The numbers and the plot that papers quote, for a known population with a heavy bright tail."""

import numpy as np
import pytest
from astropy import units

import cpg_jax as cpg

BINS = cpg.FlatBins(10, 0.5)
INSTRUMENT, TEMPLATE = (
    cpg.Instrument(cpg.DeltaPSF()),
    cpg.Template(1.0, BINS.padded(2.5)),
)  # 100 deg²
MASK = np.arange(100).reshape(10, 10) < 20  # which leaves 20 deg²
LAW = cpg.BrokenPowerLaw(150.0, [2.0], [2.05, 0.0])


@pytest.fixture(scope="module")
def image():
    return cpg.simulate(INSTRUMENT, BINS, [(LAW, TEMPLATE)], diffuse=[(800, TEMPLATE)])


@pytest.fixture(scope="module")
def result(image):
    response = cpg.build_response(INSTRUMENT, BINS, TEMPLATE, MASK, accuracy=0.01)
    shape = {"breaks": [2.0], "indices": [2.05, 0.0]}
    sources = cpg.Population("ps", response, amplitude=cpg.log_uniform(1, 1e4), **shape)
    model = cpg.Model(image.counts, [sources, cpg.Poisson("haze", response, 800.0)])
    return cpg.fit(model, "map", starts=1)


def test_totals_between_limits_are_the_closed_forms(result):
    between, amplitude = result.between(1, 20), result["ps.amplitude"]
    number = amplitude * (1 + 2 * (1 - 10**-1.05) / 1.05)
    flux = amplitude * (1.5 + 4 * (1 - 10**-0.05) / 0.05)
    expected = {
        "ps.n_sources": number,
        "ps.n_per_deg2": number / 100,
        "ps.total_flux": flux,
        "ps.intensity": flux / 100 * np.degrees(1) ** 2,
        "ps.flux_fraction": flux / (flux + 800),
        "haze.flux_fraction": 800 / (flux + 800),
    }
    assert set(between) - set(result) == {f"{name}_between" for name in expected}
    for name, values in expected.items():
        np.testing.assert_allclose(between[f"{name}_between"], values, rtol=1e-9)
    np.testing.assert_allclose(result.between()["ps.intensity_between"], result["ps.intensity"])
    assert "count sources from 1 to 20" in between.table().replace("\n", " ")
    with pytest.raises(ValueError, match="0 ≤ low < high"):
        result.between(20, 1)


@pytest.mark.slow
def test_limits_survive_calibration_and_saving(result, tmp_path):
    first = cpg.calibrate(result.between(1, 20), 30, progress=False)
    second = cpg.calibrate(result, 30, progress=False).between(1, 20)
    np.testing.assert_allclose(first["ps.intensity_between"], second["ps.intensity_between"], 1e-9)
    cpg.save_result(tmp_path / "a.nc", second)
    loaded = cpg.load_result(tmp_path / "a.nc")
    assert loaded.summary() == second.summary() and loaded.summary()["flux_limits"] == [1, 20]
    assert set(loaded.summary()["parameters"]["ps.n_sources_between"]) > {"inflation", "unadjusted"}
    np.testing.assert_array_equal(
        loaded.source_counts["ps"].per_deg2.dnds, second.source_counts["ps"].per_deg2.dnds
    )
    assert cpg.plots.number_counts(loaded).axes[1].get_ylabel() == "N(>F) [1 / deg²]"
    with pytest.raises(ValueError, match="needs the model"):
        loaded.between(2, 3)


def test_the_summary_says_when_a_total_is_an_extrapolation(result, image):
    brightest, beyond = image.counts[~MASK].max(), result.summary()["beyond_image"]["ps"]
    share = 80 * (brightest / 2) ** -0.05 / (80 + 2)
    assert beyond["brightest_flux"] == pytest.approx(brightest, rel=1e-3)
    assert beyond["flux_share"] == pytest.approx(share, rel=1e-3)
    assert beyond["number_share"] == pytest.approx(1 / (2 + 2 / 1.05), rel=1e-3)
    first, advice = result.summary()["notes"]
    assert first.startswith(f"{share:.0%} of the flux and intensity of ps") and "between" in advice
    assert "NOTE: " in result.table() and result.warnings == []


def test_the_plot_is_per_square_degree_with_the_catalogue_of_the_region(result, image):
    (sources,) = image.catalogues
    left, right = cpg.plots.number_counts(result, {"true": sources}).axes
    flux, scaled = left.lines[0].get_data()
    amplitude = np.median(result["ps.amplitude"]) / 150
    np.testing.assert_allclose(scaled, amplitude * flux**2 * LAW.dnds(flux) / 100, rtol=0.03)

    inside = sources.flux[(abs(sources.x) < 2.5) & (sources.y > -1.5) & (sources.y < 2.5)]
    edges, above = right.containers[0].lines[0].get_data()
    np.testing.assert_allclose(above, [(inside >= edge).sum() / 20 for edge in edges])
    middles, heights = left.containers[0].lines[0].get_data()
    np.testing.assert_allclose(np.sum(heights / middles) * np.log(10) / 3, inside.size / 20)
    from_fluxes = cpg.plots.number_counts(result, inside).axes[1].containers[0].lines[0].get_ydata()
    np.testing.assert_allclose(from_fluxes, above)


@pytest.mark.parametrize(
    ("catalogue", "message"),
    [([1, 2] * units.erg, "has the unit erg"), (np.ones((5, 3)), "one list"), ([np.nan], "finite")],
)
def test_a_catalogue_that_is_not_plain_fluxes_is_refused(result, catalogue, message):
    with pytest.raises(ValueError, match=message):
        cpg.plots.number_counts(result, catalogue)
