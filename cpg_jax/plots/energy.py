"""Plots of a fit in bands of energy."""

import math

import numpy as np
from matplotlib.artist import Artist
from matplotlib.container import ErrorbarContainer
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ..energy.band import shown
from ..energy.bands import labels
from ..fitting.results.result import Result
from ..sky.bins import Bins
from ..types import Numbers
from .labels import plain_text, with_cautions
from .maps import RESIDUAL_STYLE, draw_map

_COLUMNS = 4
_DECADES = 2.0  # shown below the fewest counts in a band


def spectra(result: Result, dataset: int = 0) -> Figure:
    """Each component's expected counts in each band, with 68% and 95% ranges, and those observed.

    A population's are its mean, which may be mostly from sources too rare to be in the image.
    ``dataset`` picks one of a joint model's.

    Args:
        result: from ``fit`` or ``load_result``.
        dataset: which data set, from 0.
    """
    if (found := result.info.get("spectra", {dataset: None})[dataset]) is None:
        raise ValueError("the fit has no bands of energy")
    facts = result.info["overview"][dataset]
    observed = np.array(facts["band_counts"], float)
    if facts["bands_keV"] is None:
        ends, label = np.arange(observed.size)[:, None] + [-0.5, 0.5], "band"
        widths, middles = np.ones(observed.size), ends.mean(axis=1)
    else:
        number, unit = shown(facts["bands_keV"][0][0])[0].split()
        ends = np.array(facts["bands_keV"]) * float(number) / facts["bands_keV"][0][0]
        widths, middles = np.log(ends[:, 1] / ends[:, 0]), np.sqrt(ends.prod(axis=1))
        label = f"measured energy [{unit}]"
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    ax, x = figure.subplots(), np.pad(ends, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
    curves = [
        (plain_text(name), f"C{i}", rows)
        for i, (name, rows) in enumerate(found["components"].items())
    ]
    handles: dict[str, Artist | ErrorbarContainer] = {}
    for name, color, rows in [*curves, ("all", "0.3", found["total"])]:
        band = np.repeat(np.array(rows, float) / widths, 3, axis=1)
        ax.fill_between(x, band[0], band[4], color=color, alpha=0.15, lw=0)
        ax.fill_between(x, band[1], band[3], color=color, alpha=0.3, lw=0)
        (handles[name],) = ax.plot(x, band[2], color=color)
    handles["observed"] = ax.errorbar(
        middles, observed / widths, np.sqrt(observed) / widths, fmt="ko", ms=4
    )
    heights = np.maximum(observed, 1) / widths
    ax.set(xlabel=label, yscale="log", ylim=(heights.min() * 10**-_DECADES, 4 * heights.max()))
    ax.set(ylabel="counts" if label == "band" else "counts per unit ln E")
    if label != "band":
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if ends.max() < 300 * ends.min() else (1,))
        )
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("" if ends.max() > 3 * ends.min() else "{x:g}")
    ax.legend(handles.values(), handles.keys(), title="median, 68%, 95%", fontsize=8)
    return with_cautions(figure, result)


def band_residuals(
    residuals: np.ndarray, bins: Bins | None = None, bands: Numbers | None = None
) -> Figure:
    """The cube that ``band_residuals`` gives, with each band's mean and spread, which should be
    near 0 and 1. ``bands`` are the model's, for the titles.

    Args:
        residuals: of shape (bands, ...).
        bins: on which they lie, for the axes.
        bands: the model's ``Bands``.
    """
    ends = getattr(bands, "ends", bands)
    titles = (
        [f"band {e}" for e in range(len(residuals))] if ends is None else labels(np.array(ends))
    )
    columns = min(len(residuals), _COLUMNS)
    rows = math.ceil(len(residuals) / columns)
    figure = Figure(figsize=(3.2 * columns + 1.2, 3.1 * rows), layout="compressed")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for e, (ax, plane, title) in enumerate(zip(axes, residuals, titles, strict=False)):
        drawn = draw_map(ax, plane, bins, **RESIDUAL_STYLE)
        ax.set_title(f"{title}: {np.nanmean(plane):+.2f} ± {np.nanstd(plane):.2f}", fontsize=9)
        ax.tick_params(labelsize=7)
        ax.locator_params(axis="x", nbins=3)
        ax.set_xlabel(ax.get_xlabel() if e >= len(residuals) - columns else "", fontsize=8)
        ax.set_ylabel("" if e % columns else ax.get_ylabel(), fontsize=8)
    for ax in axes[len(residuals) :]:
        ax.remove()
    figure.colorbar(drawn, ax=axes[: len(residuals)], label="quantile residual [σ]", aspect=30)
    return figure
