"""Telling the rounding noise of a resampled map from a fault in it."""

import numpy as np

SINGLE = 1e-6  # of the largest value: a few roundings in single precision
RIPPLE = 1e-3  # of a typical value: what interpolation leaves beside an edge
_NEARLY_WHOLE = 1e-4  # counts


def nothing_in(values: np.ndarray) -> float:
    """How far from zero, either way, noise alone takes this template or exposure."""
    above = values[(values > 0) & (values < np.inf)]
    return float(max(SINGLE * above.max(), RIPPLE * np.quantile(above, 0.9))) if above.size else 0.0


def without_negative_noise(values: np.ndarray) -> np.ndarray:
    """A template or an exposure, with zero for negative values that are only noise."""
    if not (values < 0).any():
        return values
    return np.where((values < 0) & (values >= -nothing_in(values)), 0.0, values)


def whole_counts(counts: np.ndarray) -> np.ndarray:
    """Counts, rounded where they miss a whole number by noise alone.

    A map with no value near one or more is left as it is: it holds rates, and not noisy zeros.
    """
    rounded = np.round(counts) + 0.0  # no -0
    if not (rounded >= 1).any():
        return counts
    with np.errstate(invalid="ignore"):
        close = abs(counts - rounded) <= np.maximum(_NEARLY_WHOLE, SINGLE / 10 * rounded)
    return np.where(close, rounded, counts)
