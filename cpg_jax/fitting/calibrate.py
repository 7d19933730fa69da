"""Error bars that allow for the correlations a PSF makes between bins."""

from dataclasses import replace

import numpy as np
from tqdm.auto import tqdm

from .. import _checks as checks
from ..model.model import Model
from ..model.simulator import Simulator
from . import godambe
from .assemble import bands, name_draws
from .fit import SPILL_WARNING
from .optimize import in_parallel
from .reshape import reshaped
from .result import Result, quantiles


def simulate_images(
    model: Model, z: np.ndarray, seed: int, progress: bool
) -> list[list[np.ndarray]]:
    """For each row of z, the unmasked counts of each data set."""
    simulator = Simulator(model._density, model._datasets)
    values = {name: np.asarray(column) for name, column in model._density.physical(z).items()}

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
    against the curvature (a sandwich, or Godambe, adjustment). A MAP or SVI fit also takes the
    posterior's true shape, where its Gaussian is near enough to find it. Evidences are not
    corrected.

    Args:
        result: from any method of ``fit``. Its responses must come from ``build_response``.
        simulations: the inflation factors have a relative noise of about 1 / √(2 simulations).

    Returns:
        A result with adjusted draws, ``inflation`` by name, and the original as ``unadjusted``.
    """
    result, model = result.unadjusted or result, result._model
    simulations = checks.whole_number("simulations", simulations, 10 + 2 * len(model.parameters))
    Simulator(model._density, model._datasets).require_photons()
    at_fit = np.tile(result._center, (simulations, 1))
    images = simulate_images(model, at_fit, result.info["seed"], progress)
    curvature, variance = godambe.information(model, result._center, images, progress)
    before, after = godambe.covariances(model, curvature, variance)
    z = _possible(result, godambe.stretch(result._z, before, after))
    samples, _ = name_draws(model, z, result._center)
    inflation = {name: _inflation(samples[name], result.samples[name]) for name in samples}

    if result.info["method"] in ("map", "svi") and curvature.any():
        # Temper the likelihood by the average inflation, take the shape of that posterior, and
        # stretch it the rest of the way.
        power = min(np.vdot(before, curvature) / np.vdot(before, variance), 1.0)
        tempered = godambe.covariances(model, power * curvature, variance)[0]
        guide = godambe.stretch(result._z, before, tempered)
        if (draws := reshaped(model, guide, power, result.info["seed"])) is not None:
            z = _possible(result, godambe.stretch(draws, tempered, after))
            samples, _ = name_draws(model, z, result._center)
    return replace(
        result,
        samples=samples,
        stats={key: value for key, value in result.stats.items() if key == "diverging"},
        source_counts=bands(model, z),
        info={**result.info, "calibration_simulations": simulations},
        warnings=[message for message in result.warnings if not message.startswith(SPILL_WARNING)],
        _z=z,
        inflation=inflation,
        unadjusted=result,
    )


def _possible(result: Result, z: np.ndarray) -> np.ndarray:
    """A draw that was moved to impossible parameters, such as crossed breaks, stays as it was."""
    possible = np.asarray(result._model._density.is_possible(z.reshape(-1, z.shape[-1])))
    return np.where(possible.reshape(*z.shape[:-1], 1), z, result._z)


def _inflation(after: np.ndarray, before: np.ndarray) -> float:
    """The ratio of the 68% intervals' widths, in the logarithm where that exists."""
    ends = np.array([quantiles(draws)[[1, 3]] for draws in (after, before)])
    if not np.isfinite(ends).all() or ends[1, 1] - ends[1, 0] <= 1e-12 * abs(ends[1, 0]):
        return 1.0
    widths = np.diff(np.log(ends) if ends.min() > 0 else ends)[:, 0]
    return float(widths[0] / widths[1])
