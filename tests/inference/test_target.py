"""Inference needs nothing of a model but a ``Target``. This one has no photons in it at all."""

import inspect
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax.inference import compression
from cpg_jax.inference.calibration.godambe import Sandwich
from cpg_jax.inference.calibration.information import from_simulations
from cpg_jax.inference.coordinate import Coordinate
from cpg_jax.inference.nuts import run, sample
from cpg_jax.inference.parallel import simulate_images
from cpg_jax.inference.space import ParameterSpace
from cpg_jax.inference.target import Compression, Target
from cpg_jax.kernels import contour
from cpg_jax.likelihood.solvers import series
from cpg_jax.likelihood.solvers.solution import Estimate

N, COPIES = 100, 4


class Repeated(Target):
    """N measurements of a mean, with unit errors. Their copies count as independent."""

    has_simulator, observed = True, [np.zeros(N * COPIES)]

    def __init__(self):
        (data,) = self.draw({"mean": 3.0}, np.random.default_rng(0))
        super().__init__(ParameterSpace([Coordinate("mean", cpg.uniform(-10, 10))]), data)

    def estimate(self, x, data, cutoff):
        terms = -((data - x[0]) ** 2) / 2
        return Estimate(terms.sum(), jnp.zeros(()), terms)

    def draw(self, values, rng):
        return [rng.normal(values["mean"], 1.0, N).repeat(COPIES)]

    def image_scores(self, i, at, images, progress):
        by_bin = (images - at.x[0])[..., None] * at.jacobian[0]
        return by_bin.sum(axis=1), np.einsum("ibp,ibq->pq", by_bin, by_bin)

    log_likelihoods = require_simulator = bin_scores = cumulative = None


class Spoiled(Repeated):
    """Its compressed data are moved, by 0.8 of the posterior's standard deviation."""

    def compressions(self, weights, old):
        return [Compression(weights, 0)]

    def compressed(self, chosen):
        return self.data + 0.8 * (N * COPIES) ** -0.5


@pytest.mark.parametrize("is_noticed", [True, False])
def test_a_spoiled_compression_leaves_the_posterior_right(monkeypatch, is_noticed):
    if not is_noticed:
        monkeypatch.setattr(compression, "_error_of", lambda *arguments: 0.0)
        monkeypatch.setattr(compression, "_MOST_BUILDS", 1000)
    target, settings = Spoiled(), sample.Settings(2, 2, 100, 2000, 2000, 0.85, 8, compress=True)
    found = sample.sample(target, settings, 0, False, None)
    record = found.info["compression"]
    assert record is None if is_noticed else record["steps_kept"] < 0.8
    errors = (target.space.physical(found.z)["mean"] - target.data.mean()) * (N * COPIES) ** 0.5
    assert abs(errors.mean()) < 0.15 and errors.std() == pytest.approx(1, abs=0.1)


def test_nuts_samples_any_target_and_calibration_widens_it():
    target = Repeated()
    found = sample.sample(target, sample.Settings(2, 2, 100, 600, 600, 0.85, 8), 0, False, None)
    mean = target.space.physical(found.z)["mean"]
    assert mean.mean() == pytest.approx(target.data.mean(), abs=0.01)
    assert mean.std() == pytest.approx((N * COPIES) ** -0.5, rel=0.15)

    images = simulate_images(target, np.tile(found.center, (1000, 1)), 0, False)
    at, prior = target.space.expansion(found.center, 1.0), np.eye(1)
    sandwich = Sandwich(*from_simulations(target, at, images, prior, False), prior)
    assert sandwich.after / sandwich.before() == pytest.approx(COPIES, rel=0.15)


@pytest.mark.parametrize(
    ("module", "name", "level"), [(contour, "summed", 600), (series, "log_probability", 2)]
)
def test_a_kernel_is_ten_calls_from_fit(monkeypatch, module, name, level):
    """As a reader follows them: the wrappers that compile a function or give it a thread are left
    out, and the sampler is traced where it is first run."""

    def stop(*arguments):
        frames = [
            f for f in inspect.stack(0) if Path(cpg.__file__).parent in Path(f.filename).parents
        ]
        raise InterruptedError([f.function for f in frames[::-1] if f.function != "in_turn"])

    def starting_at(*arguments, start=run.Run.starting_at):
        started = start(*arguments)
        cpg.Likelihood.estimate.clear_cache()
        monkeypatch.setattr(module, name, stop)
        return started

    monkeypatch.setattr(run.Run, "starting_at", starting_at)
    monkeypatch.setattr(sample, "compile_transition", lambda *arguments: None)
    monkeypatch.setattr(run, "in_parallel", lambda target, f, items: list(map(f, items)))
    response = cpg.Response(np.geomspace(0.1, 1, 20), np.full((64, 20), 1e-3))
    number = cpg.log_uniform(1, 1e4)
    sources = cpg.Population("ps", response, n_sources=number, total_flux=1e4, indices=[3, -2])
    counts = np.random.default_rng(0).poisson(level, 64)
    with pytest.raises(InterruptedError) as stopped:
        cpg.fit(cpg.Model(counts, [sources]), starts=1, compress=False, progress=False)
    callers = stopped.value.args[0]
    assert callers[0] == "fit" and "potential" in callers and len(callers) <= 10, " ".join(callers)
