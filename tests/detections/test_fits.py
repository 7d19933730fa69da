"""A deep field with no PSF, whose detections are the pixels with 14 counts or more."""

import mocks
import numpy as np
import pytest
from astropy.table import Table
from matplotlib.text import Text

import cpg_jax as cpg
from cpg_jax.cli import main

BINS, INSTRUMENT = cpg.FlatBins(64, 0.01), cpg.Instrument(cpg.DeltaPSF())
TEMPLATE, TRUTH = cpg.Template(1.0, BINS), cpg.BrokenPowerLaw(0.3, [60.0], [2.5, 1.5])
CONFIG = """
[data]
counts = "counts.fits"
[instrument]
psf = { kind = "delta" }
[response]
accuracy = 0.02
[components.background]
kind = "poisson"
template = "uniform"
norm = { uniform = [1, 6] }
[components.ps]
kind = "population"
template = "uniform"
margin = 0
amplitude = { log_uniform = [1e-2, 1e2] }
breaks = [60]
indices = [2.5, { uniform = [0.5, 1.95] }]
"""
DETECTIONS = 'detections = { file = "found.csv", flux = "flux", complete_above = 30 }\n'
pytestmark = pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")


@pytest.fixture(scope="module")
def counts():
    return cpg.simulate(INSTRUMENT, BINS, [(TRUTH, TEMPLATE)], rate=3.0).counts


@pytest.fixture(scope="module")
def found(counts):
    return *(axis[counts >= 14] for axis in BINS.centers), counts[counts >= 14] - 3.0


@pytest.fixture(scope="module")
def response():
    return cpg.build_response(INSTRUMENT, BINS, TEMPLATE, accuracy=0.02, progress=False)


@pytest.fixture
def folder(tmp_path, counts, found):
    cpg.write_map(tmp_path / "counts.fits", counts, BINS)
    Table(found, names=["x", "y", "flux"]).write(tmp_path / "found.csv")
    return tmp_path


def components(response, detections=None):
    priors = {"amplitude": cpg.log_uniform(1e-2, 1e2), "indices": [2.5, cpg.uniform(0.5, 1.95)]}
    sources = cpg.Population("ps", response, detections=detections, breaks=[60.0], **priors)
    return [cpg.Poisson("background", 1.0, cpg.uniform(1, 6)), sources]


@pytest.fixture(scope="module")
def model(counts, found, response):
    return cpg.Model(counts, components(response, cpg.Detections(found, 30.0)))


def assert_finds_the_truth(result):
    assert result.usable and "remainder" not in result.info
    for flux in (4.0, 11.0, 60.0):
        errors = np.log(result.between(flux)["ps.n_sources_between"] / float(TRUTH.n_above(flux)))
        assert abs(np.median(errors)) < 3 * errors.std() < 0.6


@pytest.mark.slow
def test_the_results_are_the_whole_populations(model, counts, tmp_path):
    assert model.describe()["datasets"][0]["counts"] == counts[counts <= 33].sum()
    result = cpg.fit(model, "map", starts=2, calibrate=40, progress=False)
    assert_finds_the_truth(result)
    cpg.save_result(tmp_path / "r.nc", result)
    assert cpg.load_result(tmp_path / "r.nc", model).summary() == result.summary()
    assert cpg.plots.source_counts(result).axes


@pytest.mark.slow
def test_nuts_finds_them_too(model):
    assert_finds_the_truth(cpg.fit(model, progress=False))


def test_a_simulation_has_only_the_sources_that_would_not_be_listed(model):
    (image,) = model.simulate({"ps.amplitude": 0.3, "ps.index_2": 1.5, "background.norm": 3.0})
    (sources,) = image.catalogues
    assert sources.flux.max() < 65 and TRUTH.n_above(65.0) > 10
    assert np.sum((sources.flux > 2) & (sources.flux < 15)) == pytest.approx(
        float(TRUTH.n_above(2.0) - TRUTH.n_above(15.0)), rel=0.3
    )


@pytest.mark.slow
def test_a_config_gives_the_same_likelihood(folder, model):
    values = {"ps.amplitude": 0.2, "ps.index_2": 1.6, "background.norm": 2.9}
    theirs = mocks.model_of(folder, CONFIG + DETECTIONS).log_likelihood(values)
    assert theirs == pytest.approx(model.log_likelihood(values), abs=1e-3)


@pytest.mark.slow
def test_bands_with_one_spectrum_add_only_the_photons_shares(counts, found, model):
    bands = cpg.Bands(["1 keV", "2 keV", "4 keV"], 1.0)  # which share the photons equally
    instrument = cpg.BandedInstrument(bands, INSTRUMENT)
    response = cpg.build_response(instrument, BINS, TEMPLATE, accuracy=0.02, progress=False)
    soft = np.random.default_rng(0).binomial(counts, 0.5)
    parts = components(response, cpg.Detections(found, 30.0))
    parts[0] = cpg.Poisson("background", np.full((2, *BINS.shape), 0.5), cpg.uniform(1, 6))
    banded = cpg.Model(np.stack([soft, counts - soft]), parts, bands=bands)
    points = [{"ps.amplitude": a, "ps.index_2": 1.6, "background.norm": 2.9} for a in (0.1, 0.4)]
    ours, theirs = (np.diff([m.log_likelihood(p) for p in points]) for m in (banded, model))
    assert ours == pytest.approx(theirs, abs=0.05) and abs(theirs) > 5


def test_a_limit_that_is_lost_in_the_noise_is_refused(counts, found, response):
    with pytest.raises(ValueError, match="no catalogue is complete above 5"):
        cpg.Model(counts, components(response, cpg.Detections(found, 5.0)))


def test_a_catalogue_mask_must_say_what_its_holes_are(counts, response, folder, capsys):
    mask = cpg.mask_catalogue(folder / "found.csv", BINS, 0.002)
    with pytest.raises(ValueError, match='detections.*holes = "independent".*"remainder"'):
        cpg.Model(counts, components(response), mask)
    assert cpg.Model(counts, components(response)[:1], mask).warnings == []
    model = cpg.Model(counts, components(response), mask, holes="independent")
    assert model.posterior.datasets[0].remainder is None

    masked = '[data.mask]\ncatalogue = { file = "found.csv", radius = 0.002 }\n'
    (folder / "c.toml").write_text(CONFIG + masked)
    assert main(["fit", str(folder / "c.toml"), "--out", str(folder / "out")]) == 1
    assert "data.mask: the mask is of a catalogue" in capsys.readouterr().err
    model = mocks.model_of(folder, CONFIG + masked + 'holes = "remainder"')
    assert model.posterior.datasets[0].remainder.safe_counts == pytest.approx(1.4, abs=0.3)


@pytest.mark.slow
def test_any_mask_of_detections_gives_results_named_as_the_remainders(counts, response):
    result = cpg.fit(cpg.Model(counts, components(response), counts >= 14), "map", starts=1)
    assert "REMAINDER" in result.table() and result.summary()["remainder"]["ps"] < 2
    assert result.between(0.5)["ps.n_sources_between"].min() > 0
    with pytest.raises(ValueError, match="says nothing of ps above"):
        result.between(5.0)
    texts = cpg.plots.source_counts(result).findobj(Text)
    assert "ps (remainder)" in [text.get_text() for text in texts]


@pytest.mark.parametrize("seed", range(5))
def test_holes_at_random_are_not_taken_for_detections(counts, response, seed):
    holes = np.random.default_rng(seed).random(BINS.shape) < 0.03
    assert cpg.Model(counts, components(response), holes).posterior.datasets[0].remainder is None


def test_populations_share_one_catalogue_and_none_goes_without(counts, found, response):
    def model(first, second):
        pairs = {"a": first, "b": second}.items()
        form = {"form": "single_flux", "n_sources": 9, "flux": 50.0}
        return cpg.Model(
            counts, [cpg.Population(n, response, detections=d, **form) for n, d in pairs]
        )

    one = cpg.Detections(found, 30.0)
    shared = model(one, one).log_likelihood({})
    assert model(one, cpg.Detections(found, 30.0)).log_likelihood({}) == shared
    with pytest.raises(ValueError, match="sources in common"):
        model(one, cpg.Detections(found, 40.0))
    with pytest.raises(ValueError, match="bright ones of b too"):
        model(one, None)


def test_a_catalogue_is_counted_in_the_live_part_of_each_bin(folder, counts):
    holes = (np.indices(BINS.shape) % 2 == 0).all(axis=0)
    np.save(folder / "holes.npy", holes)
    masked = '"counts.fits"\nrebin = 2\nmask = { file = "holes.npy", holes = "independent" }'
    model = mocks.model_of(folder, CONFIG.replace('"counts.fits"', masked) + DETECTIONS)
    catalogue = model.posterior.datasets[0].terms[1].catalogue
    assert catalogue.histogram.sum() == np.sum(counts[~holes] > 33) > 0
    np.testing.assert_allclose(catalogue.shares["ps"], 0.75, rtol=1e-3)


def test_an_instruments_holes_are_guarded_as_a_mask_is(folder, counts):
    instrument = INSTRUMENT.with_holes(cpg.mask_catalogue(folder / "found.csv", BINS, 0.002))
    response = cpg.build_response(instrument, BINS.rebinned(2), TEMPLATE, accuracy=0.02)
    with pytest.raises(ValueError, match="the mask is of a catalogue"):
        cpg.Model(BINS.rebin(counts * (counts < 14), 2), components(response))
    with pytest.raises(ValueError, match="good = 1"):
        INSTRUMENT.with_holes(cpg.SkyMap(counts < 14, BINS))
