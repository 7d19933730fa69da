"""Plots of whether a population is real, and of where its sources are."""

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from ..fitting.detection.significance import Significance
from ..fitting.detection.source_maps import SourceMaps
from .labels import plain_text
from .maps import draw_map

_COLUMNS = 3
_LINEAR_UP_TO = 30.0  # a larger statistic would squeeze those of the skies into a line


def significance(test: Significance) -> Figure:
    """The image's statistic among those of the skies without the population, and any limits.

    Args:
        test: from ``cpg_jax.significance``.
    """
    limit = test.upper_limit
    figure = Figure(figsize=(9.5 if limit else 5.5, 3.9), layout="constrained")
    axes = figure.subplots(1, 2 if limit else 1, squeeze=False)[0]
    ordered, n = np.sort(test.simulated), test.simulated.size
    axes[0].step(ordered, (n - np.arange(n)) / n, label=f"{n} skies without it")
    verdict = "its background does not fit" if test.objection else f"p = {test.p_value:.2g}"
    axes[0].axvline(test.statistic, color="k", label=f"the image: {verdict}")
    axes[0].set(xlabel=f"2Δ ln L for adding {plain_text(test.name)}", yscale="log")
    if (largest := max(test.statistic, ordered[-1])) > _LINEAR_UP_TO:
        axes[0].set_xscale("symlog", linthresh=_LINEAR_UP_TO / 3)
        axes[0].set_xlim(min(ordered[0], 0.0) - 1, 2 * largest)
    axes[0].set(ylabel="share of skies with at least as much")
    axes[0].legend()
    if limit:
        numbers = limit.n_sources if limit.per_deg2 is None else limit.per_deg2
        axes[1].errorbar(limit.flux, numbers, 0.25 * numbers, uplims=True, fmt="_", markersize=12)
        unit = "" if limit.per_deg2 is None else " [1 / deg²]"
        axes[1].set(xscale="log", yscale="log", xlabel=f"F [{plain_text(limit.flux_unit)}]")
        axes[1].set(ylabel=f"N(>F){unit}", title=f"{limit.level:.0%} upper limits")
        axes[1].set_xticks(limit.flux, [f"{flux:.3g}" for flux in limit.flux])
        axes[1].set_xticks([], minor=True)
    return figure


def source_maps(maps: SourceMaps) -> Figure:
    """Each component's photons, and each population's chance of a source.

    Args:
        maps: from ``cpg_jax.source_maps``.
    """
    panels = [(name, image, False) for name, image in maps.photons.items()]
    panels += [(name, image, True) for name, image in maps.chance.items()]
    columns = min(len(panels), _COLUMNS)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4.8 * columns, 3.9 * rows), layout="compressed")
    for place, (name, image, is_chance) in enumerate(panels, start=1):
        ax = figure.add_subplot(rows, columns, place)
        if is_chance:
            drawn = draw_map(ax, image, maps.bins, vmin=0, vmax=1, cmap="viridis")
            label = f"chance of a source above {maps.flux:.3g}"
        else:
            drawn = draw_map(ax, image, maps.bins, norm=PowerNorm(0.5, vmin=0), cmap="magma")
            label = "photons per bin"
        figure.colorbar(drawn, label=label)
        ax.set_title(plain_text(name))
    return figure
