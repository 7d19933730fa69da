"""Error bars that allow for the correlations a PSF makes between bins."""

from dataclasses import replace

import numpy as np
from tqdm.auto import tqdm

from .. import _checks as checks
from ..model.measured.frame import Frame
from ..model.model import Model
from ..model.simulator import Simulator
from . import godambe
from .fit import SPILL_WARNING
from .optimize import in_parallel
from .peak import prior_axes
from .reshape import reshaped
from .result import Result, widening
from .shift import toward_prior


def simulate_images(
    model: Model, z: np.ndarray, seed: int, progress: bool
) -> list[list[np.ndarray]]:
    """For each row of z, the unmasked counts of each data set."""
    simulator = Simulator(model._density, model._datasets)
    values = model._density.physical(z)

    # A power law now and then gives a source far brighter than any seen. Its score grows only as
    # the logarithm of its counts, so capping them changes little and bounds the cost.
    caps = [np.clip(8 * d.observed.max(), 2000, checks.MAX_COUNT) for d in model._datasets]

    def one(i: int) -> list[np.ndarray]:
        rng = np.random.default_rng([seed, 6, i])
        drawn = simulator.draw({name: float(column[i]) for name, column in values.items()}, rng)
        bar.update()
        triples = zip(drawn, model._datasets, caps, strict=True)
        return [image.counts.reshape(-1)[d.used].clip(0, cap) for image, d, cap in triples]

    with tqdm(total=len(z), desc="simulating", disable=not progress, leave=False) as bar:
        return [one(0), *in_parallel(model, one, range(1, len(z)))]


def calibrate(result: Result, simulations: int = 300, *, progress: bool = True) -> Result:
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
    result, model = result.unadjusted or result, result._model
    simulations = checks.whole_number("simulations", simulations, 10 + 2 * len(model.parameters))
    Simulator(model._density, model._datasets).require_photons()
    at_fit = np.tile(result._center, (simulations, 1))
    images = simulate_images(model, at_fit, result.info["seed"], progress)
    frame = Frame.about(model, result._center)
    center, y = frame.y_of(result._center), frame.y_of(result._z)
    information = godambe.information(model, frame.expansion(center), images, progress)
    whitening = np.linalg.inv(prior_axes(model, frame, center))
    sandwich = godambe.Sandwich(*information, whitening.T @ whitening)

    is_gaussian, power = result.info["method"] in ("map", "svi"), sandwich.mean_power
    shift = toward_prior(model, frame, center if is_gaussian else y, sandwich.axes, power)
    adjusted = godambe.stretch(y, sandwich.before(), sandwich.after) + shift
    stretched = result._with_draws(_possible(result, frame.z_of(adjusted)))
    inflation = {name: widening(stretched[name], result[name]) for name in stretched}

    if is_gaussian and sandwich.curvature.any():
        # Temper the likelihood by the average inflation, take the shape of that posterior, and
        # stretch it the rest of the way.
        guide = godambe.stretch(y, sandwich.before(), sandwich.before(power))
        if (draws := reshaped(model, frame, guide, power, result.info["seed"])) is not None:
            draws = godambe.stretch(draws, sandwich.before(power), sandwich.after)
            stretched = result._with_draws(_possible(result, frame.z_of(draws)))
    return replace(
        stretched,
        stats={key: value for key, value in result.stats.items() if key == "diverging"},
        info={**stretched.info, "calibration_simulations": simulations},
        warnings=[message for message in result.warnings if not message.startswith(SPILL_WARNING)],
        inflation=inflation,
        unadjusted=result,
    )


def _possible(result: Result, z: np.ndarray) -> np.ndarray:
    """A draw that was moved outside the parameters' domain stays as it was."""
    return np.where(result._model._density.is_possible(z)[..., None], z, result._z)
