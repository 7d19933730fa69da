"""Where each bin's count lies in the distribution that a fit gives it."""

import numpy as np
from scipy import special

from ...inference.streams import Stream
from ..results.result import Result

_LARGEST = 6.0  # further out, rounding in the cumulative probability would show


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
