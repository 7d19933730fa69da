"""Telling the rounding noise of a resampled map from a fault in it."""

import numpy as np

_SINGLE = 1e-6  # of the largest value: a few roundings in single precision
RIPPLE = 1e-3  # of a typical value: what interpolation leaves beside an edge
_NEARLY_WHOLE = 1e-4  # counts


def without_negative_noise(values: np.ndarray) -> np.ndarray:
    """A template or an exposure, with zero for negative values that are only noise."""
    above = values[(values > 0) & (values < np.inf)]
    if above.size == 0 or not (values < 0).any():
        return values
    noise = max(_SINGLE * above.max(), RIPPLE * np.quantile(above, 0.9))
    return np.where((values < 0) & (values >= -noise), 0.0, values)


def nothing_in(values: np.ndarray) -> float:
    """The level up to which an exposure or an efficiency is zero, but for noise."""
    return _SINGLE * float(values.max())


def whole_counts(counts: np.ndarray) -> np.ndarray:
    """Counts, rounded where they miss a whole number by noise alone.

    A map with no value near one or more is left as it is: it holds rates, and not noisy zeros.
    """
    rounded = np.round(counts) + 0.0  # no -0
    if not (rounded >= 1).any():
        return counts
    with np.errstate(invalid="ignore"):
        close = abs(counts - rounded) <= np.maximum(_NEARLY_WHOLE, _SINGLE / 10 * rounded)
    return np.where(close, rounded, counts)
