"""NUTS on a compressed likelihood has the exact one's posterior."""

import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax.inference import importance
from cpg_jax.inference.compression import Compressor, draws_needed, few_bins_can_serve
from cpg_jax.inference.peak import find_peak
from cpg_jax.model.posterior import Posterior

pytestmark = pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")
SETTINGS = {"chains": 2, "starts": 1, "calibrate": False, "progress": False}
BINS, PSF = cpg.FlatBins(20, 1.0), cpg.Instrument(cpg.GaussianPSF(0.3))
BANDS = cpg.BandedInstrument(cpg.Bands(["1 keV", "2 keV", "4 keV"], 2), [PSF, PSF])


def model_of(instrument=PSF, field=None, seed=0, bins=BINS):
    law = cpg.BrokenPowerLaw.from_natural(300, 3000, [3.0, -1.0])
    even = cpg.Template(1.0, bins, margin=1)
    rate = [1.5, 1.5] if instrument.bands else 3.0
    counts = cpg.simulate(instrument, bins, [(law, even)], rate=rate, seed=seed).counts
    response = cpg.build_response(instrument, bins, even, accuracy=0.2, progress=False)
    priors = {"n_sources": cpg.log_uniform(10, 1e4), "total_flux": cpg.log_uniform(100, 1e5)}
    sources = cpg.Population("ps", response.coarsened(0.03), indices=[3.0, -1.0], **priors)
    sky = cpg.Poisson("sky", np.ones(counts.shape), cpg.uniform(0.5, 6), field=field)
    return cpg.Model(counts, [sources, sky])


MODELS = {
    "one band": model_of,
    "bands": lambda: model_of(BANDS),
    "a field": lambda: model_of(field=cpg.GaussianField(12.0, 0.1)),
    "joint": lambda: cpg.Model.joint([model_of(), model_of(seed=1)]),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "one band")) for n in MODELS]
)
def test_a_few_bins_stand_for_all_and_each_draw_has_its_exact_likelihood(name):
    model = MODELS[name]()
    result = cpg.fit(model, compress=True, warmup=60, draws=60, **SETTINGS)
    record = result.info["compression"]
    assert record["bins"] <= 128 and record["steps_kept"] > 0.85
    exact = model.posterior.log_likelihoods(result.z[:, ::10])
    np.testing.assert_allclose(result.stats["total_log_likelihood"][:, ::10], exact, 0, 1e-6)


def test_one_that_cannot_be_replaced_is_kept_until_a_chain_needs_another(monkeypatch):
    monkeypatch.setattr(Compressor, "serves", lambda *arguments: False)
    compressor, y = Compressor(None), np.zeros((4, 1))
    compressor.chosen = compressor.data = "the first"
    assert not compressor.update(lambda y: None, y, is_needed=False)
    assert (compressor.chosen, compressor.builds) == ("the first", 1)
    assert compressor.update(lambda y: None, y, is_needed=True)
    assert compressor.chosen is compressor.data is None


@pytest.mark.slow
def test_a_field_of_many_coefficients_is_compressed_from_more_draws():
    model = model_of(field=cpg.GaussianField(10.0, 0.1), bins=cpg.FlatBins(56, 1.0))
    target = model.posterior
    assert target.size > 40 and few_bins_can_serve(target) and draws_needed(target) > 480
    result = cpg.fit(model, compress=True, warmup=100, draws=40, **SETTINGS)
    record = result.info["compression"]
    assert record["bins"] < 56**2 / 2 and record["steps_kept"] > 0.75
    exact = target.log_likelihoods(result.z[:, ::10])
    np.testing.assert_allclose(result.stats["total_log_likelihood"][:, ::10], exact, 0, 1e-6)


@pytest.mark.slow
def test_the_quantiles_are_those_of_an_uncompressed_run():
    model = model_of()
    ours, theirs = (cpg.fit(model, compress=c, draws=2500, **SETTINGS) for c in (True, False))
    assert ours.converged and ours.info["compression"] and theirs.info["compression"] is None
    for name in model.parameters:
        shares = np.array([0.025, 0.16, 0.5, 0.84, 0.975])
        found = np.mean(ours[name][:, None] < np.quantile(theirs[name], shares), axis=0)
        errors = np.sqrt(shares * (1 - shares) * 2 / 1500)  # of effective samples in each
        assert np.all(abs(found - shares) < 3.5 * errors)


@pytest.mark.slow
def test_a_compressed_run_goes_on_from_its_checkpoint(tmp_path, interrupt):
    model, settings = model_of(), SETTINGS | {"compress": True, "warmup": 100, "draws": 50}
    whole = cpg.fit(model, **settings)
    interrupt(lambda run: run.schedule.tuned > 20, model, tmp_path / "run.npz", **settings)
    resumed = cpg.fit(model, checkpoint=tmp_path / "run.npz", **settings)
    np.testing.assert_array_equal(resumed.z, whole.z)
    assert resumed.info["compression"] == whole.info["compression"] is not None


@pytest.mark.slow
@pytest.mark.parametrize("name", ["one band", "a field"])
def test_importance_sampling_keeps_a_compression_only_if_it_is_right(name, monkeypatch):
    target, following, followed = MODELS[name]().posterior, Posterior.following, []
    peak = find_peak(target, 0, 1)
    guide = peak.laplace.draw(np.random.default_rng(0), 4000)

    def quantiles():
        y = importance.reshaped(target, peak.coordinates, guide, 1.0, 0)
        return np.quantile(y[:, ~target.nuisance], [0.16, 0.5, 0.84], axis=0)

    def counted(self, chosen):
        followed.append(chosen)
        return following(self, chosen)

    exact = quantiles()
    monkeypatch.setattr(importance, "REPAID", -np.inf)
    monkeypatch.setattr(Posterior, "following", counted)
    allowed = 0.15 * (exact[2] - exact[0])
    assert np.all(abs(quantiles() - exact) < allowed) and followed

    def spoiled(self, *arguments, **options):
        update(self, *arguments, **options)
        self.chosen = self.chosen._replace(weights=0.2 * self.chosen.weights)
        self.data = self._target.compressed(self.chosen)

    update = importance.Compressor.update
    monkeypatch.setattr(importance.Compressor, "update", spoiled)
    assert np.all(abs(quantiles() - exact) < allowed)

    def only_to_make_one(*arguments):
        return sample_at(*arguments) if len(arguments[-1]) == importance.DRAWS else None

    sample_at = importance.sample_at
    monkeypatch.setattr(importance, "sample_at", only_to_make_one)
    assert np.all(abs(quantiles() - exact) < allowed)
