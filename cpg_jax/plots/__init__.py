"""Plots. Each function returns a Matplotlib ``Figure``, and leaves pyplot's state alone."""

from .detection import significance, source_maps
from .energy import band_residuals, spectra
from .maps import count_histogram, residual_map, response, sky_map
from .number_counts import number_counts
from .posterior import corner, flux_fraction, luminosity_function, source_counts, traces

__all__ = [
    "band_residuals",
    "corner",
    "count_histogram",
    "flux_fraction",
    "luminosity_function",
    "number_counts",
    "residual_map",
    "response",
    "significance",
    "sky_map",
    "source_counts",
    "source_maps",
    "spectra",
    "traces",
]
