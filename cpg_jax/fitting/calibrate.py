"""Error bars that allow for the correlations a PSF makes between bins."""

from dataclasses import replace

import jax
import numpy as np

from .. import guards
from ..inference.calibration import godambe
from ..inference.calibration.godambe import toward_prior
from ..inference.calibration.information import (
    TooFewBinsError,
    from_neighbours,
    from_simulations,
    prior_information,
)
from ..inference.compression import as_in_run
from ..inference.importance import reshaped
from ..inference.parallel import simulate_images
from ..inference.target import Target
from .checks.background import with_background_test
from .results.findings import EXTERNAL
from .results.result import UNCALIBRATED, Result, widening
from .results.table import FINDINGS
from .sampling import Plan, needs_tempering, sampler_for

SIMULATIONS = 300
_AT_THE_DRAWS = ("lp", "total_log_likelihood")  # the statistics that moving the draws makes wrong


def fewest_simulations(n_parameters: int) -> int:
    """With fewer, the scores' covariance is too noisy to invert. Nuisance vectors need none."""
    return 10 + 2 * n_parameters


def check_request(target: Target, request: object) -> bool | int:
    """``fit``'s argument ``calibrate``. A number of simulations is refused if none can be made."""
    if isinstance(request, bool | np.bool_):
        return bool(request)
    target.require_simulator()
    return guards.whole_number("calibrate", request, _fewest_for(target))


def _fewest_for(target: Target) -> int:
    return fewest_simulations(int(np.sum(~target.nuisance)))


def will_calibrate(target: Target, request: bool | int) -> bool:
    is_possible = target.has_simulator or target.has_geometry
    if request is False or request is True and not (target.correlations and is_possible):
        return False
    return jax.process_count() == 1  # the simulated images are not shared out between machines


def as_requested(result: Result, request: bool | int, progress: bool) -> Result:
    """The result, calibrated if ``request`` is a number, or is true and anything is correlated.

    A calibration that fails does not lose the fit, which is then marked as not to be used.
    """
    if not will_calibrate(result.require_model().posterior, request):
        return (
            with_background_test(result, progress)
            if request and jax.process_count() == 1
            else result
        )
    try:
        return calibrate(result, None if request is True else request, progress=progress)
    except TooFewBinsError:
        return result
    except (ValueError, MemoryError) as error:
        guards.warn(message := f"The intervals are too narrow, as calibration failed: {error}.")
        return result.with_objection(message)


def calibrate(result: Result, simulations: int | None = None, *, progress: bool = True) -> Result:
    """Widen a fit's intervals so that they cover the truth although bins are correlated.

    ``fit`` does this by default. A result that has been calibrated so already is given back as it
    is, and one with another number of simulations starts again from its ``unadjusted`` draws.

    Images are simulated photon by photon at the fit, and the scatter of their scores is set
    against the curvature (a sandwich, or Godambe, adjustment), in measured coordinates. A MAP or
    SVI fit also takes the posterior's true shape, where its Gaussian is near enough to find it.
    Evidences are not corrected. If a response has no instrument, the scatter comes from the scores
    of neighbouring bins in the image itself, which is noisier and needs the bins' geometry.

    In a hierarchical model each image's likelihood is tempered before it is sampled. A result that
    was not is fitted again: by NUTS, if its sampler was dynesty or your own.

    Args:
        result: from any method of ``fit``.
        simulations: by default 300. The inflation factors have a relative noise of about
            1 / √(2 simulations).
        progress: show a progress bar.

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
    target = result.require_model().posterior
    fewest = _fewest_for(target)
    if simulations is None:
        if result.unadjusted is not None:
            return result
        simulations = max(SIMULATIONS, fewest)
    simulations = guards.whole_number("simulations", simulations, fewest)
    if not target.has_simulator and target.has_geometry:
        simulations = 0
    if simulations == result.info.get("calibration_simulations"):
        return result
    later = {key: result.info[key] for key in FINDINGS if key in result.info}
    result = result.unadjusted or result
    if needs_tempering(target) and "powers" not in result.info:
        method, settings = result.info["method"], result.info["settings"]
        if method in (EXTERNAL, "dynesty"):
            method, settings = "nuts", {}
        plan = Plan(method, result.info["seed"], True, progress)
        sampler = sampler_for(result.require_model(), plan, settings)
        again = sampler.result(sampler.run())
        limits = result.info.get("flux_limits")
        result = again.between(*limits) if limits else again
    target = target.tempered(result.info.get("powers"))

    coordinates = target.coordinates(result.center)
    center, y = coordinates.y_of(result.center), coordinates.y_of(result.z)
    prior, at = prior_information(target, coordinates, center), coordinates.expansion(center)
    if simulations:
        target.require_simulator()
        at_fit = np.tile(result.center, (simulations, 1))
        images = simulate_images(target, at_fit, result.info["seed"], progress)
        result = with_background_test(result, progress, images)
        found = from_simulations(target, at, images, prior, progress)
    else:
        found = from_neighbours(target, at, prior, progress)
    sandwich = godambe.Sandwich(*found, prior)

    is_gaussian, power = result.info["method"] in ("map", "svi"), sandwich.mean_power
    quick = as_in_run(target, result.info.get("compression"))
    shift = toward_prior(quick, coordinates, center if is_gaussian else y, sandwich.axes, power)
    adjusted = godambe.stretch(y, sandwich.before(), sandwich.after) + shift
    stretched = result.with_draws(target.where_possible(coordinates.z_of(adjusted), result.z))
    names = [name for name in stretched if name in result.samples]  # a stored one may lack some
    inflation = {name: widening(stretched[name], result[name]) for name in names}

    if is_gaussian and result.has_errors and sandwich.curvature.any() and not target.nuisance.all():
        # Temper the likelihood by the average inflation, take the shape of that posterior, and
        # stretch it the rest of the way.
        guide = godambe.stretch(y, sandwich.before(), sandwich.before(power))
        if (draws := reshaped(target, coordinates, guide, power, result.info["seed"])) is not None:
            draws = godambe.stretch(draws, sandwich.before(power), sandwich.after)
            stretched = result.with_draws(target.where_possible(coordinates.z_of(draws), result.z))
    return replace(
        stretched,
        stats={key: value for key, value in result.stats.items() if key not in _AT_THE_DRAWS},
        info={**stretched.info, **later, "calibration_simulations": simulations},
        warnings=[message for message in result.warnings if not message.startswith(UNCALIBRATED)],
        inflation=inflation,
        unadjusted=result,
    )
