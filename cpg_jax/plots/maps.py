"""Plots of images, responses and checks of fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from ..fitting.checks.predictive import CountHistogram
from ..likelihood.response import Response
from ..sky.bins import Bins, lattice
from ..sky.images import FlatBins
from ..types import Numbers, Record
from .labels import plain_text
from .posterior import draw_band

Extent = tuple[float, float, float, float]  # left, right, bottom and top

RESIDUAL_STYLE: Record = {"cmap": "RdBu_r", "vmin": -4, "vmax": 4}
_SIDE = 900  # points along each side of a picture of bins that are not a flat grid
_PROBES = 50  # points in each bin, from which its extent is found


def _sampled(values: np.ndarray, pixels: Bins, extent: Extent) -> np.ndarray:
    left, right, bottom, top = extent
    x, y = np.meshgrid(np.linspace(left, right, _SIDE), np.linspace(bottom, top, _SIDE))
    pixel = pixels.locate(x, y)
    return np.where(pixel >= 0, values[pixel], np.nan)


def _raster(
    values: np.ndarray, bins: Bins | None
) -> tuple[np.ndarray, Extent | None, tuple[str, str]]:
    """An image, its extent and its axis labels. The sphere is drawn in longitude and latitude."""
    if bins is None:
        return np.atleast_2d(values), None, ("column", "row")
    pixels, owner = bins.as_pixels
    values = np.where(owner >= 0, bins.shaped("values", values).ravel()[owner], np.nan)
    if isinstance(pixels, FlatBins):
        half = np.array(pixels.shape[::-1])[:, None] * pixels.bin_size * np.array([-0.5, 0.5])
        return (
            values.reshape(pixels.shape),
            tuple((np.vstack(pixels.center) + half).ravel()),
            ("x [deg]", "y [deg]"),
        )
    if pixels.frame == "flat":  # of a user's own kind
        x, y = pixels.position(np.arange(pixels.n_bins)[:, None], *lattice(_PROBES))
        pad = 0.03 * max(np.ptp(x), np.ptp(y))
        box = x.min() - pad, x.max() + pad, y.min() - pad, y.max() + pad
        return _sampled(values, pixels, box), box, ("x [deg]", "y [deg]")
    shown = np.isfinite(values) | ~np.isfinite(values).any()
    lon, lat = (a.ravel()[shown] for a in pixels.centers)
    middle = np.exp(1j * np.radians(lon)).mean()
    middle = np.degrees(np.angle(middle)) if abs(middle) > 0.1 else 0.0
    middle = middle if pixels.frame == "galactic" else middle % 360 or 180.0
    lon, pad = (lon - middle + 180) % 360 - 180 + middle, np.sqrt(pixels.areas.max()) * 0.7
    extent = lon.max() + pad, lon.min() - pad, max(lat.min() - pad, -90), min(lat.max() + pad, 90)
    labels = f"{pixels.frame} longitude [deg]", f"{pixels.frame} latitude [deg]"
    return _sampled(values, pixels, extent), extent, labels


def draw_map(ax: Axes, values: np.ndarray, bins: Bins | None, **style: Any) -> AxesImage:
    image, extent, labels = _raster(values, bins)
    drawn = ax.imshow(
        image,
        origin="lower",
        extent=extent,
        aspect="auto" if len(image) == 1 else "equal",
        interpolation="nearest",
        **style,
    )
    ax.set(xlabel=labels[0], ylabel=labels[1], facecolor="0.8")
    ax.locator_params(axis="x", nbins=5)  # the labels of a small field are long
    return drawn


def _map(values: np.ndarray, bins: Bins | None, label: str, **style: Any) -> Figure:
    figure = Figure(figsize=(6.4, 5), layout="compressed")
    figure.colorbar(draw_map(figure.subplots(), values, bins, **style), label=plain_text(label))
    return figure


def sky_map(
    values: Numbers,
    bins: Bins | None = None,
    mask: Numbers | None = None,
    label: str = "counts per bin",
) -> Figure:
    """A map on any bins, on a square-root colour scale. Masked bins are grey.

    Args:
        values: a map, or an array with one value for each bin.
        bins: on which they lie; by default the map's own.
        mask: true for the bins to grey out.
        label: of the colour bar.
    """
    bins = bins or getattr(values, "bins", None)
    if bins is not None:
        bins.require_same("values", values)
        bins.require_same("mask", mask)
    values = np.asarray(values, float)
    if mask is not None:
        values = np.where(np.asarray(mask).reshape(values.shape), np.nan, values)
    return _map(values, bins, label, norm=PowerNorm(0.5), cmap="magma")


def residual_map(residuals: np.ndarray, bins: Bins | None = None) -> Figure:
    """The image that ``quantile_residuals`` gives.

    Args:
        residuals: in the shape of the image.
        bins: on which they lie, for the axes.
    """
    return _map(residuals, bins, "quantile residual [σ]", **RESIDUAL_STYLE)


def draw_response(
    ax: Axes, response: Response, rows: Sequence[int] | np.ndarray, **style: Any
) -> None:
    """ε μ_B(ε) per unit ln ε, which shows where each bin's counts come from."""
    eps, mu = np.asarray(response.eps), np.asarray(response.mu)[rows]
    order, top, unit = np.argsort(eps)[np.sum(eps == 0) :], eps.max(), "counts per unit flux"
    if getattr(getattr(response, "origin", None), "depth", None):  # whose nearest few are left out
        light = np.cumsum((mu.sum(axis=0) * eps)[order])
        top, unit = (
            eps[order][np.searchsorted(light, 0.99 * light[-1])],
            "counts per unit luminosity",
        )
    edges = top * 1.02 * np.geomspace(1e-3, 1, 31)
    # A node stands for a range of ε: as wide as the gaps around it, up to a factor of two.
    log_eps = np.log(eps[order])
    gaps = np.minimum(np.diff(log_eps, prepend=log_eps[0], append=log_eps[-1]), 0.7) / 2 + 1e-9
    low, high = log_eps - gaps[:-1], log_eps + gaps[1:]
    shares = np.diff(((np.log(edges)[:, None] - low) / (high - low)).clip(0, 1), axis=0)
    for row in mu:
        counts = shares @ (row * eps)[order]
        ax.stairs(counts / np.diff(np.log(edges)), edges, **style)
    ax.set(
        xscale="log",
        xlabel=f"ε [{unit}]",
        ylabel=f"ε dμ / d ln ε [{unit}]",
    )


def response(response: Response, bins: int | Sequence[int] | np.ndarray | None = None) -> Figure:
    """μ_B(ε) for the given flat bin numbers, or for eight that span the mean counts.

    Args:
        response: any ``Response``.
        bins: one flat bin number, or several.
    """
    if bins is None:
        means = np.asarray(response.moment(1))
        lit = np.argsort(means)[np.sum(means == 0) :]
        bins = np.unique(lit[np.linspace(0, lit.size - 1, 8).astype(int)])
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    draw_response(ax, response, np.atleast_1d(bins))
    ax.legend([f"bin {b}" for b in np.atleast_1d(bins)], fontsize=8, loc="upper left")
    return figure


def count_histogram(histogram: CountHistogram) -> Figure:
    """The check that ``predictive_histogram`` gives.

    Args:
        histogram: from ``predictive_histogram``.
    """
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax, edges = figure.subplots(), histogram.edges - 0.5
    band = np.column_stack([histogram.predicted, histogram.predicted[:, -1]])
    draw_band(ax, edges, band, "C0", "predicted: median, 68%, 95%", step="post")
    middles = (edges[1:] + edges[:-1]) / 2
    ax.plot(middles, histogram.observed, "ko", ms=4, label="observed")
    ax.set_xscale("symlog", linthresh=2)
    ax.set_yscale("symlog", linthresh=2)
    ax.set(xlabel="counts in a bin", ylabel="number of bins", title=f"p = {histogram.p_value:.2g}")
    ax.set(xlim=(edges[1] / 1.5 if edges[1] > 3 else -0.5, edges[-1]), ylim=(-0.2, None))
    ax.legend()
    return figure
