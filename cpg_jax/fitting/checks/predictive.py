"""Whether the fitted model describes the image."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...guards import whole_number
from ...likelihood.cumulative import cumulative_probability
from ..calibration.images import simulate_images
from ..results.bands import quantiles
from ..results.result import Result
from ..streams import Stream

_CELLS = 24  # of the histogram at most, evenly spaced in ln(counts)
_LEAST_VARIANCE = 0.1  # so that a cell that is nearly always empty does not decide the p-value
_LARGEST = 6.0  # residual: further out, rounding in the cumulative probability would show
_FEWEST_IMAGES = 20  # that can give a p-value below 0.05


@dataclass(frozen=True)
class CountHistogram:
    """How many bins hold each number of counts, in the image and in images drawn from the fit.

    Attributes:
        edges: cell i holds counts from ``edges[i]`` up to, but not including, ``edges[i + 1]``.
            The last cell has no upper limit.
        observed: the number of bins in each cell.
        predicted: its 2.5, 16, 50, 84 and 97.5% quantiles, shape (5, cells).
        p_value: the share of drawn images whose histogram is at least as unusual.
    """

    edges: np.ndarray
    observed: np.ndarray
    predicted: np.ndarray
    p_value: float


def predictive_histogram(
    result: Result, simulations: int = 200, *, dataset: int = 0, progress: bool = True
) -> CountHistogram:
    """The posterior-predictive check of the histogram of counts.

    Images are simulated photon by photon if the instrument is known, and bin by bin if not.
    ``dataset`` picks one of a joint model's.
    """
    posterior = result.require_model().posterior
    z = (result.unadjusted or result).z.reshape(-1, posterior.size)
    rng = Stream.PREDICTIVE.generator(result.info["seed"])
    chosen = z[rng.integers(len(z), size=whole_number("simulations", simulations, _FEWEST_IMAGES))]
    drawn = simulate_images(posterior, chosen, result.info["seed"], progress)
    counts = np.array([posterior.datasets[dataset].observed, *(image[dataset] for image in drawn)])
    low, high = np.quantile(counts, 1e-3), max(np.quantile(counts, 0.999), counts[0].max(), 4)
    edges = np.unique(np.append(0, np.geomspace(max(low, 1), high + 1, _CELLS).round()))
    cells = np.searchsorted(edges[:-1], counts, side="right") - 1
    histograms = np.array([np.bincount(row, minlength=edges.size - 1) for row in cells])
    surprise = (
        (histograms - histograms.mean(axis=0)) ** 2 / (histograms.var(axis=0) + _LEAST_VARIANCE)
    ).sum(axis=1)
    p_value = float(np.mean(surprise >= surprise[0]))
    return CountHistogram(edges, histograms[0], quantiles(histograms[1:], axis=0), p_value)


def quantile_residuals(result: Result, *, dataset: int = 0) -> np.ndarray:
    """An image of randomised quantile residuals at the fit; NaN in masked bins.

    Each is a standard normal draw if the model is right, however skewed the bin's counts are.
    They are cut at ±6. ``dataset`` picks one of a joint model's.
    """
    posterior = result.require_model().posterior
    data = posterior.datasets[dataset]
    populations, rate = posterior.lightings(posterior.space.at(result.center))[dataset]
    limits = np.stack([data.observed, np.maximum(data.observed - 1, 0)])
    at_most, below = cumulative_probability(limits, populations, data.responses, rate)
    exactly = at_most - below * (data.observed > 0)
    u = at_most - exactly * Stream.RESIDUALS.generator(result.info["seed"]).random(exactly.size)
    return data.image(special.ndtri(u.clip(0, 1)).clip(-_LARGEST, _LARGEST))
