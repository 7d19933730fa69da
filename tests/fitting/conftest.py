import numpy as np
import pytest

import cpg_jax as cpg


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
