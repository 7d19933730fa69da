"""The paper's diagnostic for a wrong template: a separate N for each half of the image."""

from dataclasses import dataclass

import numpy as np

from ... import guards
from ...inference.calibration import godambe
from ...inference.calibration.information import from_simulations
from ...inference.optimize import minimize, objective
from ...inference.parallel import Images, simulate_images
from ...inference.target import Target
from ...model.variants import SHARE, divided_model, share_and_number
from ...types import Numbers
from ..calibrate import fewest_simulations
from ..results.result import Result


@dataclass(frozen=True)
class Halves:
    """A population's N as each half of the image would have it.

    Attributes:
        n_sources: the whole population's N, judged from the first half and from the second.
        ratio: the first over the second, which should be near one.
        sigma: how many standard deviations the halves are apart. Beyond 3, doubt the template.
    """

    n_sources: tuple[float, float]
    ratio: float
    sigma: float


def compare_halves(
    result: Result,
    name: str,
    split: str | Numbers = "y",
    simulations: int = 200,
    *,
    progress: bool = True,
) -> Halves:
    """Refit with a separate N for the population ``name`` in each half of the image.

    Args:
        result: from ``fit``, or from ``load_result`` with its model.
        name: of the population.
        split: ``"y"`` or ``"x"`` cuts at the median of the unmasked bins' coordinate, with the
            upper half first. A map of booleans marks the first half itself.
        simulations: for the error, which allows for correlated bins if the instrument is known.
        progress: whether to show a progress bar.
    """
    model = result.require_model()
    divided = divided_model(model, name, result.center, split)

    # The fit, with the share at its prior's middle: one half.
    fitted = dict(zip(model.parameters, result.center, strict=True))
    even = np.array([fitted.get(parameter, 0.0) for parameter in divided.parameters])
    fewest = fewest_simulations(int(np.sum(~divided.posterior.nuisance)) + 1)
    simulations = guards.whole_number("simulations", simulations, fewest)
    at_fit = np.tile(result.center, (simulations, 1))
    images = simulate_images(model.posterior, at_fit, result.info["seed"], progress)
    peak, sigma = _refit(divided.posterior, even, images, progress)

    share, number = share_and_number(divided, name, peak)
    return Halves((2 * share * number, 2 * (1 - share) * number), share / (1 - share), sigma)


def _refit(
    divided: Target, even: np.ndarray, images: Images, progress: bool
) -> tuple[np.ndarray, float]:
    """z at the peak with the share free, and how many standard deviations that is from even.

    The likelihood ratio, scaled by the inflation, holds up better than an error bar far from 1.
    """
    at, prior = divided.space.expansion(even, 1.0), np.diag(divided.space.prior_widths**-2.0)
    sandwich = godambe.Sandwich(*from_simulations(divided, at, images, prior, progress), prior)
    before, after, i = sandwich.before(), sandwich.after, divided.names.index(SHARE)

    function = objective(divided, in_z=True)
    moving = ~divided.amplitudes[:, None]
    peak, potential = minimize(function, even, np.linalg.cholesky(before) * moving)
    all_but_the_share = np.delete(np.diag(np.sqrt(np.diag(before))) * moving, i, axis=1)
    _, even_potential = minimize(function, even, all_but_the_share)
    return peak, float(np.sqrt(2 * max(even_potential - potential, 0) * before[i, i] / after[i, i]))
