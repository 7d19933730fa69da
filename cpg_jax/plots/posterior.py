"""Plots of a posterior."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from ..fitting.results.bands import SourceCountBands
from ..fitting.results.result import Result
from ..fitting.results.table import luminosity_unit
from ..sources.base import SourceCounts
from .labels import (
    axis,
    mark_spoiled,
    plain_text,
    population_label,
    shown_parameters,
    with_cautions,
)


def draw_band(
    ax: Axes, x: np.ndarray, band: np.ndarray, color: str, label: str, **style: Any
) -> None:
    """A median with its 68% and 95% ranges."""
    ax.fill_between(x, band[0], band[4], color=color, alpha=0.15, lw=0, **style)
    ax.fill_between(x, band[1], band[3], color=color, alpha=0.3, lw=0, **style)
    ax.plot(x, band[2], color=color, label=label, drawstyle="steps-post" if style else "default")


def draw_contours(
    ax: Axes, x: np.ndarray, y: np.ndarray, color: str, levels: Sequence[float] = (0.95, 0.68)
) -> None:
    """The regions of highest density that hold ``levels`` of the draws."""
    ranges = [
        np.quantile(a, [0.002, 0.998]) + np.array([-1, 1]) * (0.6 * a.std() + 1e-12) for a in (x, y)
    ]
    density, *edges = np.histogram2d(x, y, 48, ranges)
    density = gaussian_filter(density, 1.8)
    ordered = np.sort(density, axis=None)[::-1]
    heights = np.unique(ordered[np.searchsorted(np.cumsum(ordered) / ordered.sum(), levels)])
    centers = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    ax.contour(*centers, density.T, heights, colors=color, linestyles=[":", "-"][-len(heights) :])


def source_counts(result: Result, truth: Mapping[str, SourceCounts] | None = None) -> Figure:
    """dN/dF and N(>F) of each population, with 68% and 95% bands, and ``truth`` by name.

    Args:
        result: from ``fit`` or ``load_result``.
        truth: each population's true source-count function, by its name.
    """
    if not result.source_counts:
        raise ValueError("the model has no population")
    return _curves(result, result.source_counts, truth, "F")


def luminosity_function(result: Result, truth: Mapping[str, SourceCounts] | None = None) -> Figure:
    """dN/dL and N(>L) of each population on a ``Volume``, with 68% and 95% bands.

    Args:
        result: from ``fit`` or ``load_result``.
        truth: each population's true luminosity function, by its name.
    """
    curves = {name: c.luminosity for name, c in result.source_counts.items() if c.luminosity}
    if not curves:
        raise ValueError("the model has no population on a Volume")
    return _curves(result, curves, truth, "L")


def _curves(
    result: Result,
    curves: Mapping[str, SourceCountBands],
    truth: Mapping[str, SourceCounts] | None,
    x: str,
) -> Figure:
    figure = Figure(figsize=(9.5, 3.9), layout="constrained")
    axes = figure.subplots(1, 2)
    unit = result.info["model"]["flux_unit"]
    unit = plain_text(luminosity_unit(unit) if x == "L" else unit)
    handles, peaks = {}, np.zeros(2)
    for i, (name, bands) in enumerate(curves.items()):
        for ax, band in zip(axes, (bands.dnds, bands.n_above), strict=True):
            draw_band(ax, bands.flux, band, f"C{i}", "")
        handles[population_label(result, name)] = axes[1].lines[-1]
        peaks = np.maximum(
            peaks, [np.nan_to_num(b[3], posinf=0).max() for b in (bands.dnds, bands.n_above)]
        )
        if truth and name in truth:
            axes[0].plot(bands.flux, truth[name].dnds(bands.flux), "k--")
            (handles["truth"],) = axes[1].plot(bands.flux, truth[name].n_above(bands.flux), "k--")
    for ax, label, peak in zip(axes, (f"dN/d{x} [1 / ({unit})]", f"N(>{x})"), peaks, strict=True):
        ax.set(xscale="log", xlabel=f"{x} [{unit}]", ylabel=label, xmargin=0)
        if peak > 0:
            ax.set(
                ylim=(min(peak * 1e-5, 0.1) if ax is axes[1] else peak * 1e-6, peak * 3),
                yscale="log",
            )
        if x == "F":
            mark_spoiled(result, ax)
    axes[1].legend(handles.values(), handles.keys(), title="median, 68%, 95%")
    return with_cautions(figure, result)


def corner(
    results: Result | Mapping[str, Result],
    names: Sequence[str] | None = None,
    truth: Mapping[str, float] | None = None,
) -> Figure:
    """Each parameter, and the 68% and 95% regions of each pair. Give a mapping to overlay fits.

    Without ``names`` it shows the free parameters, and of a vector the first three entries. It
    leaves out the coefficients of fields, and the factors of known sources.

    Args:
        results: one result, or several by their labels.
        names: of the parameters to show.
        truth: true values by name, to mark.
    """
    given = [results] if isinstance(results, Result) else list(results.values())
    if isinstance(results, Result):
        before = results.unadjusted
        results = {"calibrated": results, "unadjusted": before} if before else {"": results}
    first = next(iter(results.values()))
    names = list(names or shown_parameters(first))
    logs, labels = zip(*(axis(first, name) for name in names), strict=True)
    side = max(1.9 * len(names), 4)
    figure = Figure(figsize=(side, side))  # a layout engine would take as long as the drawing
    left, bottom, far = 1.1 / side, 0.7 / side, 1 - 0.25 / side  # margins, from inches
    figure.subplots_adjust(left, bottom, far, far, wspace=0.08, hspace=0.08)
    grid, axes = figure.add_gridspec(len(names), len(names)), {}

    def shown(values: np.ndarray, i: int) -> np.ndarray:
        return np.log10(np.maximum(values, 1e-300)) if logs[i] else values

    for row, column in ((i, j) for i in range(len(names)) for j in range(i + 1)):
        ax = axes[row, column] = figure.add_subplot(grid[row, column])
        for k, (label, result) in enumerate(results.items()):
            x, y = (shown(result[names[i]], i) for i in (column, row))
            x, y = (a[np.isfinite(x + y)] for a in (x, y))
            if row == column:
                ax.hist(
                    x, 30, density=True, histtype="step", color=f"C{k}", label=plain_text(label)
                )
            elif x.size > 1:
                draw_contours(ax, x, y, f"C{k}")
        for line, i in [(ax.axvline, column), (ax.axhline, row)][: 1 + (row != column)]:
            if truth and names[i] in truth:
                line(float(shown(np.asarray(truth[names[i]]), i)), color="k", lw=0.8)
        sides = (ax.xaxis, column, row == len(names) - 1), (ax.yaxis, row, column == 0 < row)
        for edge, i, is_outer in sides:  # inner ticks would take longer to draw than all the rest
            edge.set_visible(is_outer)
            edge.set_tick_params(labelsize=7)
            edge.set_label_text(labels[i] if is_outer else "", fontsize=8)
    for (row, column), ax in axes.items():
        ax.set_xlim(axes[column, column].get_xlim())
        if row != column:
            ax.set_ylim(axes[row, row].get_xlim())
    if len(results) > 1:
        figure.legend(handles=axes[0, 0].get_legend_handles_labels()[0], loc="upper right")
    return with_cautions(figure, *given)


def traces(result: Result) -> Figure:
    """Each free parameter along each chain (the first eight), before any calibration.

    Args:
        result: from ``fit`` or ``load_result``.
    """
    result, names = result.unadjusted or result, shown_parameters(result)
    figure = Figure(figsize=(9, 0.6 + 1.5 * len(names)), layout="constrained")
    axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for ax, name in zip(axes, names, strict=True):
        (log, label), draws = axis(result, name), result.samples[name][:8].T
        ax.plot(np.log10(draws) if log else draws, lw=0.4)
        ax.set_ylabel(label, fontsize=7)
    axes[-1].set(xlabel="draw", xmargin=0)
    return figure


def flux_fraction(result: Result) -> Figure:
    """Each component's share of the flux.

    Args:
        result: from ``fit`` or ``load_result``.
    """
    names = [name for name in result.samples if name.endswith(".flux_fraction")]
    if not names:
        raise ValueError("fewer than two of the model's components have a known flux")
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    ax = figure.subplots()
    edges = np.linspace(0, 1, 51)
    steps = [
        ax.stairs(np.histogram(result[name], edges)[0] / result[name].size, edges, lw=1.5)
        for name in names
    ]
    ax.set(xlabel="share of the flux", ylabel="posterior probability per 0.02", xlim=(0, 1))
    ax.legend(steps, [plain_text(name.rpartition(".")[0]) for name in names])
    return with_cautions(figure, result)
