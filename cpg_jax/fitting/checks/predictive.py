"""Whether an image looks like those that its fit predicts: in its histogram, and bin by bin."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...guards import whole_number
from ...inference.parallel import simulate_images
from ...inference.streams import Stream
from ..results.bands import quantiles
from ..results.result import Result

_CELLS = 24  # of the histogram at most, evenly spaced in ln(counts)
_LEAST_VARIANCE = 0.1  # so that a cell that is nearly always empty does not decide the p-value
_FEWEST_IMAGES = 20  # that can give a p-value below 0.05
_LARGEST = 6.0  # further out, rounding in the cumulative probability would show


@dataclass(frozen=True)
class CountHistogram:
    """How many bins hold each number of counts, in the image and in images drawn from the fit.

    Attributes:
        edges: cell i holds counts from ``edges[i]`` up to, but not including, ``edges[i + 1]``.
            The last cell has no upper limit.
        observed: the number of bins in each cell.
        predicted: its 2.5, 16, 50, 84 and 97.5% quantiles, shape (5, cells).
        p_value: the share of drawn images whose histogram is at least as unusual.
        spectrum_p_value: in bands of energy, likewise for the bands' shares of all the counts.
    """

    edges: np.ndarray
    observed: np.ndarray
    predicted: np.ndarray
    p_value: float
    spectrum_p_value: float | None = None


def predictive_histogram(
    result: Result,
    simulations: int = 200,
    *,
    dataset: int = 0,
    band: int | None = None,
    progress: bool = True,
) -> CountHistogram:
    """The posterior-predictive check of the histogram of counts.

    Images are simulated photon by photon if the instrument is known, and bin by bin if not.
    ``dataset`` picks one of a joint model's, and ``band`` one band from 0 in place of their sum.

    Args:
        result: from ``fit``, or from ``load_result`` with its model.
        simulations: the number of images to simulate.
        dataset: which of a joint model's data sets, from 0.
        band: which band, from 0; by default their sum.
        progress: whether to show a progress bar.
    """
    posterior = result.require_model().posterior
    observed = np.atleast_2d(posterior.observed[dataset])
    if band is not None and whole_number("band", band, 0) >= len(observed):
        raise ValueError(f"band must be from 0 to {len(observed) - 1}, not {band}")
    z = (result.unadjusted or result).z.reshape(-1, posterior.size)
    rng = Stream.PREDICTIVE.generator(result.info["seed"])
    chosen = z[rng.integers(len(z), size=whole_number("simulations", simulations, _FEWEST_IMAGES))]
    drawn = simulate_images(posterior, chosen, result.info["seed"], progress)
    cubes = np.array([observed, *(np.atleast_2d(image[dataset]) for image in drawn)])
    counts = cubes.sum(axis=1) if band is None else cubes[:, int(band)]
    low, high = np.quantile(counts, 1e-3), max(np.quantile(counts, 0.999), counts[0].max(), 4)
    edges = np.unique(np.append(0, np.geomspace(max(low, 1), high + 1, _CELLS).round()))
    cells = np.searchsorted(edges[:-1], counts, side="right") - 1
    histograms = np.array([np.bincount(row, minlength=edges.size - 1) for row in cells])
    spectra = cubes.sum(axis=2)
    spectra = spectra / np.maximum(spectra.sum(axis=1, keepdims=True), 1) * spectra[0].sum()
    return CountHistogram(
        edges,
        histograms[0],
        quantiles(histograms[1:], axis=0),
        _p_value(histograms),
        _p_value(spectra) if len(observed) > 1 else None,
    )


def _p_value(rows: np.ndarray) -> float:
    """The share of the rows that are at least as far from their mean as the first is."""
    surprise = ((rows - rows.mean(axis=0)) ** 2 / (rows.var(axis=0) + _LEAST_VARIANCE)).sum(axis=1)
    return float(np.mean(surprise >= surprise[0]))


def quantile_residuals(result: Result, *, dataset: int = 0) -> np.ndarray:
    """An image of randomised quantile residuals at the fit; NaN in masked bins.

    Each is a standard normal draw if the model is right, however skewed the bin's counts are.
    They are cut at ±6. ``dataset`` picks one of a joint model's. Any bands are summed.

    Args:
        result: from ``fit``, or from ``load_result`` with its model.
        dataset: which of a joint model's data sets, from 0.

    Returns:
        An array in the shape of the image.
    """
    return _in_bands(result, dataset, [slice(None)])[0]


def band_residuals(result: Result, *, dataset: int = 0) -> np.ndarray:
    """``quantile_residuals`` for the image in each band of energy, along a first axis.

    A wrong spectrum shows as a mean that is not zero in some bands.

    Args:
        result: from ``fit``, or from ``load_result`` with its model.
        dataset: which of a joint model's data sets, from 0.

    Returns:
        An array of shape (bands, ...), with NaN in masked bins.
    """
    counts = result.require_model().posterior.observed[dataset]
    if counts.ndim == 1:
        raise ValueError("the fit has no bands of energy: use quantile_residuals")
    return _in_bands(result, dataset, [slice(e, e + 1) for e in range(len(counts))])


def _in_bands(result: Result, dataset: int, chosen: list[slice]) -> np.ndarray:
    below, u = result.require_model().posterior.cumulative(result.center, dataset, chosen)
    rng, used = Stream.RESIDUALS.generator(result.info["seed"]), ~np.isnan(u)
    u[used] -= (u - below)[used] * rng.random(used.sum())
    return special.ndtri(u.clip(0, 1)).clip(-_LARGEST, _LARGEST)
