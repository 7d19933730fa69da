"""Runs that go on until they converge, and their checkpoints."""

import contextlib
import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax.fitting.checkpoint import OtherRunError
from cpg_jax.inference import diagnostics
from cpg_jax.inference.nuts import run as runs
from cpg_jax.inference.nuts import sample
from cpg_jax.inference.nuts.run import Run

DATA = Path(__file__).parents[2] / "data"
COUNTS = [4, 0, 9, 3, 12, 5, 0, 7, 2, 15, 6, 0, 3, 8, 4, 11]
COUNTS += [1, 5, 0, 10, 4, 6, 2, 0, 13, 7, 3, 5, 0, 8, 4, 9]
STORED = {"chains": 2, "warmup": 60, "progress": False}  # as in the sample checkpoints
RECKLESS = {"target_accept": 0.05, "progress": False}  # steps so long that draws diverge


@pytest.fixture(scope="module")
def model():
    priors = {"n_sources": cpg.log_uniform(1, 1e3), "total_flux": cpg.log_uniform(1, 1e4)}
    response = cpg.Response([1.0], np.full((32, 1), 1 / 32))
    return cpg.Model(COUNTS, [cpg.Population("ps", response, "single_flux", **priors)])


@pytest.fixture(scope="module")
def reference(model):
    return cpg.fit(model, progress=False)


def assert_agrees(result, reference):
    assert result.converged and result.warnings == reference.warnings
    for name in result.parameters:
        ours, theirs = np.log(result[name]), np.log(reference[name])
        assert abs(np.median(ours) - np.median(theirs)) < 0.3 * theirs.std()  # 3.4σ at 400 samples


def copy_of(name, folder):
    return shutil.copy(DATA / name, folder / "checkpoint.npz")


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_default_fit_meets_the_standard_by_arvizs_measures(reference):
    import arviz

    assert reference.converged and reference.summary()["converged"] is True
    for name, ours in reference.info["convergence"].items():
        draws = reference.samples[name]
        assert ours["r_hat"] == pytest.approx(arviz.rhat(draws), abs=1e-9) and ours["r_hat"] < 1.01
        in_tails = min(arviz.ess(draws, method="quantile", prob=p) for p in (0.05, 0.95))
        for key, theirs in [("ess", arviz.ess(draws, method="bulk")), ("ess_tail", in_tails)]:
            assert ours[key] == pytest.approx(theirs, rel=0.08) and theirs >= 400


@pytest.mark.slow
def test_slow_chains_go_on_to_the_cap_and_then_past_it(model, reference, tmp_path):
    settings = {"target_accept": 0.999, "max_tree_depth": 2, "checkpoint": tmp_path / "c.npz"}
    with pytest.warns(cpg.ModelWarning) as said:
        capped = cpg.fit(model, max_draws=350, progress=False, **settings)
    assert capped.samples["ps.n_sources"].shape == (4, 350) and not capped.converged
    assert "max_draws = 350" in str(said[-1].message) and "Converged: no" in capped.table()
    whole = cpg.fit(model, progress=False, **settings)
    np.testing.assert_array_equal(whole.z[:, :350], capped.z)
    assert whole.z.shape[1] > 350
    assert_agrees(whole, reference)


@pytest.mark.slow
def test_divergences_bring_a_retune_unless_draws_is_given(model):
    with pytest.warns(cpg.ModelWarning):
        fixed = cpg.fit(model, draws=100, **RECKLESS)
    assert fixed.z.shape[:2] == (4, 100) and fixed.info["divergences"] > 0
    assert fixed.info["retunes"] == 0 and not fixed.converged
    with pytest.warns(cpg.ModelWarning):
        repeated = cpg.fit(model, progress=False, **fixed.info["settings"])
    np.testing.assert_array_equal(repeated.z, fixed.z)
    retuned = cpg.fit(model, **RECKLESS)
    assert retuned.info["retunes"] > 0 and retuned.info["final_target_accept"] > 0.6
    assert retuned.converged and retuned.stats["diverging"].mean() <= 0.002


@pytest.mark.slow
def test_a_run_interrupted_in_every_phase_gives_the_same_draws(model, tmp_path, monkeypatch):
    unbroken = cpg.fit(model, **RECKLESS)
    monkeypatch.setattr(sample, "_CHECKPOINT_SECONDS", -1.0)
    advance, phases = runs.Run.advance, []

    def interrupted(run, n):
        phase = run.schedule.retunes, run.schedule.is_tuning, run.warmup_draws.shape[1] > 100
        if phase not in phases:
            phases.append(phase)
            raise KeyboardInterrupt
        advance(run, n)

    monkeypatch.setattr(runs.Run, "advance", interrupted)
    resumed = None
    while resumed is None:
        with contextlib.suppress(KeyboardInterrupt):
            resumed = cpg.fit(model, checkpoint=tmp_path / "c.npz", **RECKLESS)
    assert len(phases) >= 5
    np.testing.assert_array_equal(resumed.z, unbroken.z)
    assert resumed.info["gradients"] == unbroken.info["gradients"]


def test_a_checkpoint_of_another_run_or_a_damaged_one_is_refused(model, tmp_path):
    for name in ("checkpoint_v1_sampling.npz", "checkpoint_v2.npz"):
        path = copy_of(name, tmp_path)
        with pytest.raises(OtherRunError, match="another seed"):
            cpg.fit(model, checkpoint=path, seed=1, **STORED)
        with pytest.raises(OtherRunError, match="another draws"):
            cpg.fit(model, checkpoint=path, draws=77, **STORED)
        path.write_bytes(path.read_bytes()[:-99])
        with pytest.raises(ValueError, match="checkpoint.npz.*truncated"):
            cpg.fit(model, checkpoint=path, **STORED)


@pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")
@pytest.mark.parametrize("settings", [{"draws": 80}, {}])
def test_a_finished_version_1_checkpoint_gives_its_draws(model, tmp_path, settings):
    path = copy_of("checkpoint_v1_finished.npz", tmp_path)
    result = cpg.fit(model, checkpoint=path, **STORED, **settings)
    np.testing.assert_array_equal(result.z, np.load(path)["rows"][:, 60:, :2])
    first = {name: result[name][0] for name in result.parameters}
    assert result.stats["total_log_likelihood"][0, 0] == pytest.approx(model.log_likelihood(first))


@pytest.mark.parametrize(("phase", "kept"), [("sampling", 90), ("warming", 0)])
def test_an_unfinished_version_1_checkpoint_goes_on(model, reference, tmp_path, phase, kept):
    path = copy_of(f"checkpoint_v1_{phase}.npz", tmp_path)
    stored = np.load(path)["rows"][:, 60:, :2]
    result = cpg.fit(model, checkpoint=path, **STORED)
    assert stored.shape[1] == kept and result.z.shape[1] >= 500
    np.testing.assert_array_equal(result.z[:, :kept], stored)
    assert_agrees(result, reference)
    np.testing.assert_array_equal(cpg.fit(model, checkpoint=path, **STORED).z, result.z)


@pytest.mark.slow
def test_a_version_1_checkpoint_of_a_set_length_ends_there(tmp_path):
    model = cpg.Model(np.full(20, 5), [cpg.Poisson("flat", 1.0, cpg.uniform(0, 20))])
    path = copy_of("checkpoint_v1.npz", tmp_path)
    stored = np.load(path)["rows"]
    with warnings.catch_warnings(category=cpg.ModelWarning, action="ignore"):  # it is short
        result = cpg.fit(model, checkpoint=path, chains=1, warmup=40, draws=400, progress=False)
    np.testing.assert_array_equal(result.z[0, :10], stored[0, 40:, :1])
    assert result.z.shape == (1, 400, 1)
    assert result["flat.norm"].mean() == pytest.approx(5.05, abs=0.2)


@pytest.mark.parametrize(("version", "compress"), [(2, None), (3, True)])
def test_a_later_checkpoint_goes_on(model, reference, tmp_path, version, compress):
    path = copy_of(f"checkpoint_v{version}.npz", tmp_path)
    stored = np.load(path)["draws.z"]
    result = cpg.fit(model, checkpoint=path, compress=compress, **STORED)
    assert bool(result.info["compression"]) == bool(compress)
    np.testing.assert_array_equal(result.z[:, : stored.shape[1]], stored)
    assert_agrees(result, reference)


def test_iterations_move_nothing_between_host_and_device(model, reference, monkeypatch):
    iterate, calls = Run._iterate, []

    def guarded(run, n, tuning, start):
        assert run._jumps
        calls.append((start[1], tuning, run._data[0], run.transition))
        with jax.transfer_guard("disallow"):  # but for the explicit ones at its start and its end
            return iterate(run, n, tuning, start)

    monkeypatch.setattr(Run, "_iterate", guarded)
    with pytest.warns(cpg.ModelWarning):
        cpg.fit(model, chains=1, warmup=0, draws=5, progress=False)
    *arguments, transition = calls[0]
    assert "callback" not in transition.alone.nuts.lower(*arguments).as_text()


def test_bad_chains_are_called_bad():
    rng = np.random.default_rng(0)
    noise, calm = rng.normal(size=(2, 500)), np.zeros(1000, bool)
    good = {"a": diagnostics.convergence(noise)}
    assert diagnostics.complaints(good, calm) == [] and diagnostics.GOAL.is_met_by(good, calm)
    assert not diagnostics.GOAL.is_met_by(good, np.arange(1000) < 3)
    apart = diagnostics.convergence(noise + [[0], [2]])
    said = " ".join(diagnostics.complaints({"a": apart}, np.array([True, False])))
    assert "not converged" in said and "Too few effective" in said
    assert "1 of 2 draws diverged" in said

    sticky = rng.normal(size=(4, 4000))
    sticky[:, 1000:1100] = sticky[:, 3000:3100] = -2 - rng.random((4, 100))
    mixing = diagnostics.convergence(sticky)
    assert mixing.ess_tail < 400 < mixing.ess
    assert "in the tails" in diagnostics.complaints({"a": mixing}, calm, diagnostics.GOAL)[0]


def test_a_cap_with_a_set_length_is_refused(model):
    with pytest.raises(ValueError, match="max_draws caps a run that has no set number"):
        cpg.fit(model, draws=10, max_draws=20)
