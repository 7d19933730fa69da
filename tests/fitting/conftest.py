import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax.inference.nuts.run import Run


@pytest.fixture(scope="package")
def bright_model():
    """Makes a model of an image that is bright enough for contour sums."""
    bins, instrument = cpg.FlatBins(8, 1.0), cpg.Instrument(cpg.GaussianPSF(0.4))
    template = cpg.Template(1.0, bins, margin=2)
    response = cpg.build_response(instrument, bins, template, accuracy=0.1).coarsened(0.03)
    image = cpg.simulate(instrument, bins, [(cpg.LogNormal(900, 60.0, 0.5), template)])

    def make(sigma=0.5):
        priors = {"n_sources": cpg.log_uniform(10, 1e5), "total_flux": cpg.log_uniform(1e3, 1e6)}
        sources = cpg.Population("ps", response, "log_normal", sigma=sigma, **priors)
        model = cpg.Model(np.asarray(image.counts), [sources])
        assert model.posterior.approximate_data[0].likelihood.route.has_contours
        return model

    return make


@pytest.fixture
def interrupt(monkeypatch):
    """Begins a fit with a checkpoint, and stops it as soon as ``when(run)`` is true."""

    def stopped(when, model, checkpoint, **settings):
        def advance(run, n, original=Run.advance):
            if when(run):
                raise KeyboardInterrupt
            original(run, n)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Run, "advance", advance)
            patch.setattr("cpg_jax.inference.nuts.sample._CHECKPOINT_SECONDS", 0.0)
            cpg.fit(model, checkpoint=checkpoint, **settings)

    return stopped
