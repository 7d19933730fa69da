"""A result as tables with units, for other programs and for papers."""

import functools
import operator
import re

import numpy as np
from astropy import units
from astropy.table import Table

from ...model.derived import BETWEEN
from ...types import Record
from .result import QUANTILE_KEYS, Result
from .table import luminosity_unit, luminous, shown_rows

FORMAT_VERSION = 1
_IN_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",  # which would be read as an argument of the line break before it
    "*": "{*}",
    "²": "$^2$",
    "ε": r"$\epsilon$",
}


def unit_of(info: Record, name: str) -> str:
    """The label for a parameter's unit; empty if it has none, or none that its name tells."""
    (owner, _, key), unit = name.removesuffix(BETWEEN).rpartition("."), info["model"]["flux_unit"]
    own = luminosity_unit(unit) if owner in luminous(info) else unit
    if key.endswith("luminosity"):
        return luminosity_unit(unit)
    if key.endswith("flux") or re.fullmatch(r"break_\d+", key):
        return unit if key.endswith("flux") else own
    if re.fullmatch(r"amplitude|dnds_\d+", key):
        return f"1 / ({own})"
    return {"intensity": f"{unit} / sr", "n_above": "1 / deg²", "n_per_deg2": "1 / deg²"}.get(
        key, ""
    )


def _astropy_unit(label: str) -> units.UnitBase | None:
    """None for a label that names no unit."""
    text = label.replace("²", "2").replace("photons", "ph").replace("counts", "ct")
    try:
        return functools.reduce(operator.truediv, map(units.Unit, text.split(" / ")))
    except ValueError:
        return None


def _meta(result: Result) -> Record:
    return {
        "format": FORMAT_VERSION,
        "flux_unit": result.info["model"]["flux_unit"],
        "usable": result.usable,
        "calibrated": result.unadjusted is not None,
        "warnings": list(result.warnings),
    }


def parameter_table(result: Result) -> Table:
    """A row for each free and derived parameter, with its quantiles, its best value and its unit.

    Write it with ``table.write("parameters.ecsv")``. A quantile that is infinite or unknown is NaN.

    Args:
        result: from ``fit`` or ``load_result``.
    """
    rows = result.summary()["parameters"]
    # A line of the file never begins with a name, which might be read as a comment or a formula.
    table = Table(
        {"kind": ["free" if name in result.parameters else "derived" for name in rows]},
        meta=_meta(result),
    )
    table["name"] = list(rows)
    for key in (*QUANTILE_KEYS, "best"):
        table[key] = np.array([row[key] for row in rows.values()], float)
    table["unit"] = [unit_of(result.info, name) for name in rows]
    return table


def source_count_table(result: Result, luminosity: bool = False) -> Table:
    """dN/dF and N(>F) of each population, with a column for each quantile.

    They are for the whole template; and where it is known, for a square degree of the unmasked
    bins, in the columns that end in ``_per_deg2``. A fit with no errors has only NaN.

    Args:
        result: from ``fit`` or ``load_result``.
        luminosity: give dN/dL and N(>L) instead, for the populations on a ``Volume``.
    """
    every = {
        name: own.luminosity if luminosity else own for name, own in result.source_counts.items()
    }
    if not (curves := {name: own for name, own in every.items() if own}):
        raise ValueError("the model has no population" + " on a Volume" * luminosity)
    label = result.info["model"]["flux_unit"]
    unit = _astropy_unit(luminosity_unit(label) if luminosity else label)
    x, density = ("luminosity", "dndl") if luminosity else ("flux", "dnds")
    table = Table(
        {x: np.hstack([own.flux for own in curves.values()])}, units={x: unit}, meta=_meta(result)
    )
    table["population"] = [name for name, own in curves.items() for _ in own.flux]
    for suffix, area in [("", units.one), ("_per_deg2", units.deg**-2)]:
        bands = [own.per_deg2 if suffix else own for own in curves.values()]
        blank = np.full((len(QUANTILE_KEYS), len(table) // len(bands)), np.nan)
        for label, key, own_unit in [
            ("n_above", "n_above", area),
            (density, "dnds", unit and area / unit),
        ] * any(bands):
            values = np.hstack(
                [getattr(own, key) if own and result.has_errors else blank for own in bands]
            )
            for quantile, column in zip(QUANTILE_KEYS, values, strict=True):
                table.add_column(
                    table.ColumnClass(column, f"{label}_{quantile}{suffix}", unit=own_unit)
                )
    return table


def _escaped(text: str) -> str:
    return text.translate(str.maketrans(_IN_LATEX))


def _with_errors(row: Record) -> str:
    """Rounded to two digits of the smaller error."""
    low, middle, high = (row[key] for key in QUANTILE_KEYS[1:4])
    if None in (low, middle, high):
        return "--"
    power = int(np.floor(np.log10(max(abs(middle), high - low, 1e-300))))
    power = 0 if -3 < power < 4 or not (middle or high - low) else power
    value, down, up = np.array([middle, middle - low, high - middle]) / 10.0**power
    error = min(down, up) or max(down, up)
    digits = (
        int(np.clip(1 - np.floor(np.log10(error)), 0, 8)) if error > 1e-9 * abs(value) else None
    )
    text = (
        f"{value:.4g}"
        if digits is None
        else f"{value:.{digits}f}^{{+{up:.{digits}f}}}_{{-{down:.{digits}f}}}"
    )
    return f"${text}" + f" \\times 10^{{{power}}}" * bool(power) + "$"


def latex_table(result: Result) -> str:
    """A LaTeX ``tabular`` of each parameter's median and 68% interval, with its unit.

    Args:
        result: from ``fit`` or ``load_result``.
    """
    rows = shown_rows(result.summary()).items()
    lines = [
        rf"{_escaped(k)} & {_with_errors(row)} & {_escaped(unit_of(result.info, k))} \\"
        for k, row in rows
    ]
    verdict = [r"\multicolumn{3}{l}{This result is not to be used.} \\"] * (not result.usable)
    head = [
        r"\begin{tabular}{lll}",
        r"\hline",
        r"Parameter & Median and 68\% interval & Unit \\",
        r"\hline",
    ]
    return "\n".join([*head, *lines, *verdict, r"\hline", r"\end{tabular}"]) + "\n"
