"""Error bars that allow for the correlations a PSF makes between bins."""

from dataclasses import replace

import numpy as np

from ... import guards
from ...model.measured.frame import Frame
from ..results.findings import UNCALIBRATED
from ..results.result import Result, widening
from ..samplers.peak import prior_axes
from . import godambe, scores
from .images import simulate_images
from .reshape import reshaped
from .shift import toward_prior

SIMULATIONS = 300


def fewest_simulations(n_parameters: int) -> int:
    """With fewer, the scores' covariance is too noisy to invert. Nuisance vectors need none."""
    return 10 + 2 * n_parameters


def calibrate(result: Result, simulations: int = SIMULATIONS, *, progress: bool = True) -> Result:
    """Widen a fit's intervals so that they cover the truth although bins are correlated.

    Images are simulated photon by photon at the fit, and the scatter of their scores is set
    against the curvature (a sandwich, or Godambe, adjustment), in measured coordinates. A MAP or
    SVI fit also takes the posterior's true shape, where its Gaussian is near enough to find it.
    Evidences are not corrected.

    Args:
        result: from any method of ``fit``. Its responses must come from ``build_response``.
        simulations: the inflation factors have a relative noise of about 1 / √(2 simulations).

    Returns:
        A result with adjusted draws, ``inflation`` by name, and the original as ``unadjusted``.

    Example:
        With a PSF as wide as a bin, the error on the flux grows:

        >>> bins, instrument = cpg.FlatBins(8, 1.0), cpg.Instrument(cpg.GaussianPSF(1.0))
        >>> template = cpg.Template(1.0, bins, margin=4)
        >>> truth = cpg.SingleFlux(n_sources=200, flux=100.0)
        >>> counts = cpg.simulate(instrument, bins, [(truth, template)]).counts
        >>> response = cpg.build_response(instrument, bins, template, accuracy=0.1)
        >>> number = cpg.log_uniform(1, 1e4)
        >>> sources = cpg.Population("ps", response, "single_flux", n_sources=number, flux=100.0)
        >>> result = cpg.fit(cpg.Model(counts, [sources]), "map", progress=False)
        >>> print(cpg.calibrate(result, 100, progress=False).inflation["ps.total_flux"] > 2)
        True
    """
    result, posterior = result.unadjusted or result, result.require_model().posterior
    simulations = guards.whole_number(
        "simulations", simulations, fewest_simulations(int(np.sum(~posterior.density.nuisance)))
    )
    posterior.simulator.require_photons()
    at_fit = np.tile(result.center, (simulations, 1))
    images = simulate_images(posterior, at_fit, result.info["seed"], progress)
    frame = Frame.about(posterior, result.center)
    center, y = frame.y_of(result.center), frame.y_of(result.z)
    whitening = np.linalg.inv(prior_axes(posterior, frame, center))
    prior = whitening.T @ whitening
    information = scores.information(posterior, frame.expansion(center), images, progress, prior)
    sandwich = godambe.Sandwich(*information, prior)

    is_gaussian, power = result.info["method"] in ("map", "svi"), sandwich.mean_power
    shift = toward_prior(posterior, frame, center if is_gaussian else y, sandwich.axes, power)
    adjusted = godambe.stretch(y, sandwich.before(), sandwich.after) + shift
    stretched = result.with_draws(_possible(result, frame.z_of(adjusted)))
    names = [name for name in stretched if name in result.samples]  # a stored one may lack some
    inflation = {name: widening(stretched[name], result[name]) for name in names}

    if is_gaussian and sandwich.curvature.any() and not posterior.density.nuisance.all():
        # Temper the likelihood by the average inflation, take the shape of that posterior, and
        # stretch it the rest of the way.
        guide = godambe.stretch(y, sandwich.before(), sandwich.before(power))
        if (draws := reshaped(posterior, frame, guide, power, result.info["seed"])) is not None:
            draws = godambe.stretch(draws, sandwich.before(power), sandwich.after)
            stretched = result.with_draws(_possible(result, frame.z_of(draws)))
    return replace(
        stretched,
        stats={key: value for key, value in result.stats.items() if key == "diverging"},
        info={**stretched.info, "calibration_simulations": simulations},
        warnings=[message for message in result.warnings if not message.startswith(UNCALIBRATED)],
        inflation=inflation,
        unadjusted=result,
    )


def _possible(result: Result, z: np.ndarray) -> np.ndarray:
    """A draw that was moved outside the parameters' domain stays as it was."""
    return np.where(result.require_model().posterior.density.is_possible(z)[..., None], z, result.z)
