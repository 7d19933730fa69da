"""The paper's diagnostic for a wrong template: a separate N for each half of the image."""

from dataclasses import dataclass

import numpy as np

from ... import guards
from ...model.dataset import Dataset
from ...model.derived import populations
from ...model.divided import SHARE, divided_model
from ...model.posterior import Posterior
from ...sky.bins import ON_EDGE
from ...types import Numbers
from ..calibration import godambe, scores
from ..calibration.calibrate import fewest_simulations
from ..calibration.images import simulate_images
from ..results.result import Result
from ..samplers.optimize import minimize, objective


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
    if len(model.posterior.datasets) > 1:
        raise ValueError("compare_halves takes the fit of a single data set")
    guards.known_name("name", name, populations(model))
    (dataset,) = model.posterior.datasets
    first = _first_half(dataset, split)[dataset.used]
    divided = divided_model(model, name, model.posterior.space.at(result.center), first)

    # The fit, with the share at its prior's middle: one half.
    fitted = dict(zip(model.parameters, result.center, strict=True))
    even = np.array([fitted.get(parameter, 0.0) for parameter in divided.parameters])
    fewest = fewest_simulations(int(np.sum(~divided.posterior.density.nuisance)) + 1)
    simulations = guards.whole_number("simulations", simulations, fewest)
    at_fit = np.tile(result.center, (simulations, 1))
    images = simulate_images(model.posterior, at_fit, result.info["seed"], progress)
    peak, sigma = _refit(divided.posterior, even, images, progress)

    values = divided.posterior.space.at(peak)
    share = float(values[SHARE])
    number = float(populations(divided)[name].population(values).n_sources)
    return Halves((2 * share * number, 2 * (1 - share) * number), share / (1 - share), sigma)


def _refit(
    divided: Posterior, even: np.ndarray, images: scores.Images, progress: bool
) -> tuple[np.ndarray, float]:
    """z at the peak with the share free, and how many standard deviations that is from even.

    The likelihood ratio, scaled by the inflation, holds up better than an error bar far from 1.
    """
    at, prior = divided.space.expansion(even, 1.0), np.diag(divided.space.prior_widths**-2.0)
    sandwich = godambe.Sandwich(*scores.information(divided, at, images, progress, prior), prior)
    before, after, i = sandwich.before(), sandwich.after, divided.names.index(SHARE)

    function = objective(divided, in_z=True)
    moving = ~divided.density.amplitudes[:, None]
    peak, potential = minimize(function, even, np.linalg.cholesky(before) * moving)
    all_but_the_share = np.delete(np.diag(np.sqrt(np.diag(before))) * moving, i, axis=1)
    _, even_potential = minimize(function, even, all_but_the_share)
    return peak, float(np.sqrt(2 * max(even_potential - potential, 0) * before[i, i] / after[i, i]))


def _first_half(dataset: Dataset, split: str | Numbers) -> np.ndarray:
    if isinstance(split, str):
        axis = "xy".index(guards.one_of("split", split, ["x", "y"]))
        if dataset.bins is None:
            place = np.indices(np.atleast_2d(dataset.counts).shape)[1 - axis].ravel()
        else:
            place = dataset.bins.centers[axis].ravel()
            if axis == 0 and dataset.bins.frame != "flat":  # about the region's own middle
                turn = np.exp(1j * np.radians(place))
                place = np.angle(turn / turn[dataset.used].mean())
        first = place > np.median(place[dataset.used]) + ON_EDGE  # keeps a row or ring whole
    else:
        first = dataset.shaped("split", guards.as_mask("split", split)).ravel()
    if np.ptp(first[dataset.used].astype(int)) == 0:
        raise ValueError(
            "split leaves one half empty: give a map of booleans that divides the bins"
        )
    return first
