"""Source counts per square degree, as papers show them."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer
from matplotlib.figure import Figure
from scipy import special

from ..files.catalogues import SourceList
from ..fitting.results.bands import checked_counts
from ..fitting.results.result import Result
from ..guards import as_floats, refuse, unitless
from ..model.derived import first_dataset, populations
from ..simulation.photons import Catalogue
from ..types import Numbers, Record
from .labels import mark_spoiled, plain_text, population_label, with_cautions
from .posterior import draw_band

Sources: TypeAlias = SourceList | Catalogue | Numbers

_BINS_PER_DECADE = 3
_DECADES_SHOWN = (3.0, 5.0)  # below the top of each panel
_ONE_SIGMA = special.ndtr([-1.0, 1.0])


def number_counts(
    result: Result,
    catalogue: Sources | Mapping[str, Sources] | None = None,
    *,
    published: Mapping[str, Sequence[Numbers] | np.ndarray] | None = None,
) -> Figure:
    """F² dN/dF and N(>F) per square degree of the unmasked bins, with 68% and 95% bands.

    Args:
        result: from ``fit`` or ``load_result``.
        catalogue: detected sources to lay over, with Poisson errors: from ``read_catalogue`` or a
            simulation, of which those in unmasked bins are counted; or just the fluxes of those.
            A mapping from labels to catalogues lays over several.
        published: N(>F) per square degree from elsewhere, by label: a pair of fluxes and numbers
            for a curve, or those and their errors for points.
    """
    curves = {name: c.per_deg2 for name, c in result.source_counts.items() if c.per_deg2}
    if not curves:
        raise ValueError(
            "the result has no counts per square degree: they need a population whose response "
            "came from build_response, and results saved by earlier releases lack them"
        )
    if not isinstance(catalogue, Mapping):
        catalogue = {} if catalogue is None else {"catalogue": catalogue}
    figure = Figure(figsize=(9.5, 3.9), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    handles, tops = dict[str, object](), []
    for i, (name, bands) in enumerate(curves.items()):
        scaled = bands.flux**2 * bands.dnds
        draw_band(left, bands.flux, scaled, f"C{i}", "")
        draw_band(right, bands.flux, bands.n_above, f"C{i}", "")
        handles[population_label(result, name)] = right.lines[-1]
        tops.append([np.nan_to_num(b[3], posinf=0).max() for b in (scaled, bands.n_above)])
    for (label, sources), marker in zip(catalogue.items(), "os^v" * len(catalogue), strict=False):
        flux, area = _in_region(result, next(iter(curves)), sources)
        handles[plain_text(str(label))], top = _draw_catalogue(left, right, flux, area, marker)
        tops.append(top)
    for i, (label, given) in enumerate((published or {}).items(), start=len(curves)):
        flux, number, *errors = checked_counts(label, given)
        style: Record = {"fmt": "D" if errors else "--", "color": f"C{i}", "markersize": 3}
        handles[plain_text(str(label))] = right.errorbar(flux, number, *errors, **style)

    unit = plain_text(result.info["model"]["flux_unit"])
    labels = f"F² dN/dF [{unit} / deg²]", "N(>F) [1 / deg²]"
    panels = zip((left, right), labels, np.max(tops, axis=0), _DECADES_SHOWN, strict=True)
    for ax, label, top, decades in panels:
        ax.set(xscale="log", xlabel=f"F [{unit}]", ylabel=label, xmargin=0)
        if top > 0:
            ax.set(ylim=(top * 10**-decades, 3 * top), yscale="log")
        mark_spoiled(result, ax)
    right.legend(handles.values(), handles.keys(), title="median, 68%, 95%")
    return with_cautions(figure, result)


def _in_region(result: Result, population: str, sources: Sources) -> tuple[np.ndarray, float]:
    """The positive fluxes of the sources in the unmasked bins, and those bins' square degrees."""
    dataset = first_dataset(result.require_model(), population)
    flux = as_floats(
        "the catalogue's flux", unitless("a catalogue", getattr(sources, "flux", sources))
    )
    listed = populations(result.require_model())[population].catalogue
    region = listed.surveyed if listed else dataset.used  # its holes are no gap in a catalogue
    if flux.ndim != 1:
        raise ValueError(f"a catalogue's fluxes must be one list, not shape {flux.shape}")
    refuse("the catalogue's flux", flux, ~np.isfinite(flux), "finite", "source")
    if hasattr(sources, "x") and hasattr(sources, "y"):
        flux = flux[np.isin(dataset.known_bins.locate(sources.x, sources.y), region)]
    return flux[flux > 0], dataset.known_bins.areas.ravel()[region].sum()


def _draw_catalogue(
    left: Axes, right: Axes, flux: np.ndarray, area: float, marker: str
) -> tuple[ErrorbarContainer, list[float]]:
    """Points in bins of ln F, and the number above each bin's lower edge; and their heights."""
    cells, numbers = np.unique(np.floor(_BINS_PER_DECADE * np.log10(flux)), return_counts=True)
    edges = 10 ** ((cells + np.array([[0.0], [0.5], [1.0]])) / _BINS_PER_DECADE)
    per_source = edges[1] * _BINS_PER_DECADE / np.log(10) / area
    above = np.cumsum(numbers[::-1])[::-1]
    style: Record = {"fmt": marker, "color": "k", "markersize": 3.5, "linewidth": 0.8}
    heights, widths = numbers * per_source, np.diff(edges, axis=0)
    left.errorbar(edges[1], heights, _poisson_errors(numbers) * per_source, widths, **style)
    handle = right.errorbar(edges[0], above / area, _poisson_errors(above) / area, **style)
    return handle, [heights.max(initial=0), flux.size / area]


def _poisson_errors(numbers: np.ndarray) -> np.ndarray:
    """The distances down and up to the ends of Garwood's central 68% interval."""
    low = special.gammaincinv(numbers, _ONE_SIGMA[0])
    return np.array([numbers - low, special.gammaincinv(numbers + 1, _ONE_SIGMA[1]) - numbers])
