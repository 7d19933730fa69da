"""Axis labels with units. Names are plain text, never markup."""

import re

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..fitting.results.export import unit_of
from ..fitting.results.result import Result
from ..fitting.results.table import nuisance_entries
from ..inference.coordinate import entry_name
from ..model.parameters import STANDARDIZED

_ENTRIES_SHOWN, _FRACTIONS_SHOWN = 3, 1


def plain_text(text: str) -> str:
    return text.replace("$", r"\$")


def with_cautions(figure: Figure, *results: Result) -> Figure:
    """The figure, under a title that says what its intervals must not be taken for."""
    cautions = []
    if not all(result.usable for result in results):
        cautions.append("Not to be used: see the fit's warnings.")
    if any(result.takes_bins_as_independent for result in results):
        cautions.append("Intervals take bins as independent.")
    if cautions:
        figure.suptitle("\n".join(cautions), color="firebrick", fontsize=9, x=0.01, ha="left")
    return figure


def population_label(result: Result, name: str) -> str:
    """A population's name, marked if it is only what a mask of detected sources left."""
    return plain_text(name) + " (remainder)" * (name in result.info.get("remainder", {}))


def mark_spoiled(result: Result, ax: Axes) -> None:
    """Hatch the fluxes at which a mask of detected sources has spoiled the source counts."""
    if fluxes := list(filter(None, result.info.get("remainder", {}).values())):
        ax.axvspan(min(fluxes), ax.get_xlim()[1], fill=False, hatch="//", color="0.8", lw=0)
        ax.set_title("Hatched: spoiled by the mask of detections", fontsize=8, loc="right")


def axis(result: Result, name: str) -> tuple[bool, str]:
    """Whether to draw a parameter by its logarithm, and its label."""
    draws = result[name]
    prior = result.info["model"]["priors"].get(name, "")
    low, high = np.quantile(draws, [0.02, 0.98], method="inverted_cdf")
    log = draws.min() > 0 and (prior.startswith("log_uniform") or high > 100 * low or high < 1e-3)
    unit = unit_of(result.info, name)
    return bool(log), plain_text(("log₁₀ " if log else "") + name + (f"\n[{unit}]" if unit else ""))


def shown_parameters(result: Result) -> list[str]:
    """The free parameters, with only the first few entries of each vector or free spectrum, and
    none of a field's if there is anything else to show."""
    shapes, fields = result.info["model"].get("shapes", {}), nuisance_entries(result.info)
    hidden = {
        entry_name(name, index)
        for name, shape in shapes.items()
        for index in list(np.ndindex(*shape))[_ENTRIES_SHOWN:]
    }
    free = [re.fullmatch(r".*\.band_fraction_(\d+)", name) for name in result.parameters]
    hidden |= {found[0] for found in free if found and int(found[1]) > _FRACTIONS_SHOWN}
    names = [name for name in result.parameters if name not in hidden]
    shown = [name for name in names if name not in fields] or names
    own = (name.replace(STANDARDIZED, "") for name in shown)
    return [value if value in result.samples else u for value, u in zip(own, shown, strict=True)]
