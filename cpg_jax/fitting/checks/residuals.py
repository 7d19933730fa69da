"""Where each bin's count lies in the distribution that a fit gives it."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ...likelihood.cumulative import cumulative_probability
from ...likelihood.response import Response
from ...sources.base import Tabulated
from ...types import Floats
from ..results.result import Result
from ..streams import Stream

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
    data = result.require_model().posterior.datasets[dataset]
    if not data.energies:
        raise ValueError("the fit has no bands of energy: use quantile_residuals")
    return _in_bands(result, dataset, [slice(e, e + 1) for e in range(len(data.fitted))])


def _in_bands(result: Result, dataset: int, chosen: list[slice]) -> np.ndarray:
    """The sum of any bands is an image with a likelihood of its own."""
    posterior = result.require_model().posterior
    data, values = posterior.datasets[dataset], posterior.space.at(result.center)
    laws = [term.in_image(values) for term in data.terms if term.form]
    cubes = np.atleast_2d(data.fitted, np.asarray(posterior.all_inputs(values)[dataset].rate))
    rng, images = Stream.RESIDUALS.generator(result.info["seed"]), []
    for bands, responses in zip(chosen, data.summed_responses(values, chosen), strict=True):
        counts, rate = (cube[bands].sum(axis=0) for cube in cubes)
        images.append(_residuals(rng, counts, laws, responses, rate))
    return data.image(np.array(images))


def _residuals(
    rng: np.random.Generator,
    counts: np.ndarray,
    populations: Sequence[Tabulated],
    responses: Sequence[Response],
    rate: Floats,
) -> np.ndarray:
    limits = np.stack([counts, np.maximum(counts - 1, 0)])
    at_most, below = cumulative_probability(limits, populations, responses, rate)
    u = at_most - (at_most - below * (counts > 0)) * rng.random(counts.size)
    return special.ndtri(u.clip(0, 1)).clip(-_LARGEST, _LARGEST)
