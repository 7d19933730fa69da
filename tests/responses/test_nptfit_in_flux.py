"""The manual's conversion of an NPTFit model from counts to flux."""

import numpy as np
import pytest

import cpg_jax as cpg

# From NPTFit 0.2 on the inputs below: units="PS", no PSF, and an exposure region for each bin.
NPTFIT_LOG_LIKELIHOOD = -9.498673584850092


def test_breaks_take_the_regions_mean_exposure_and_the_amplitude_the_whole_maps():
    bins = cpg.FlatBins(2, 1.0)
    counts, sources = np.array([[3, 9], [14, 0]]), np.array([[0.9, 1.1], [1.3, 1.0]])
    exposure = np.array([[5e10, 6e10], [7e10, 2e10]])
    mask = np.array([[False, False], [False, True]])

    instrument = cpg.Instrument(exposure=cpg.SkyMap(exposure, bins))
    template = cpg.Template(sources, bins, normalize=False)
    response = cpg.build_response(instrument, bins, template, mask, progress=False)
    law = cpg.BrokenPowerLaw(0.05 * exposure.mean(), [8.0 / exposure[~mask].mean()], [3.3, 0.4])

    found = float(cpg.Likelihood(counts, [response], mask).log_prob([law], 2.0))
    assert found == pytest.approx(NPTFIT_LOG_LIKELIHOOD, abs=2e-3)  # ε is kept on nodes
