"""A fit's report, as one page of HTML that needs no other file."""

import base64
from collections.abc import Mapping, Sequence
from html import escape
from urllib.parse import unquote

from ..fitting.checks import background
from ..fitting.results.export import unit_of
from ..fitting.results.result import QUANTILE_KEYS, Result
from ..fitting.results.table import FINDINGS, paragraphs_of, shown_rows
from ..types import Record

_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em }
.verdict { padding: 0.6em 1em; border-left: 6px solid seagreen; background: #eef7f1 }
.unusable { border-color: firebrick; background: #fbeeee }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 0.15em 0.7em; border-bottom: 1px solid #ddd; text-align: right }
th:first-child, td:first-child, th:last-child, td:last-child { text-align: left }
pre { white-space: pre-wrap } figure { margin: 1.5em 0 } img { max-width: 100% }
figcaption { font-weight: bold }
"""
_FIRST = ("number_counts", "source_counts", "luminosity_function", "flux_fraction", "spectra")
_CHECKS = (
    "residuals",
    "band_residuals",
    "count_histogram",
    "traces",
    "significance_",
    "comparison",
)
_ROWS = 12  # fluxes at which N(>F) is listed


def _each(tag: str, texts: Sequence[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return (
        f"<table><tr>{_each('th', head)}</tr>"
        + "".join(f"<tr>{_each('td', row)}</tr>\n" for row in rows)
        + "</table>"
    )


def _number(value: float | None) -> str:
    return "–" if value is None or value != value else f"{value:.4g}"


def _figures(pictures: Mapping[str, bytes], names: Sequence[str]) -> str:
    parts = []
    for name in names:
        label, data = (
            escape(unquote(name).replace("_", " ")),
            base64.b64encode(pictures[name]).decode(),
        )
        image = f'<img alt="{label}" src="data:image/png;base64,{data}">'
        parts.append(f"<figure><figcaption>{label}</figcaption>{image}</figure>\n")
    return "".join(parts)


def _verdict(result: Result, summary: Record) -> str:
    is_doubtful = background.has_failed(result.info.get(background.KEY))
    if result.usable:
        calibrated = " Its intervals allow for correlated bins." * summary["calibrated"]
        first = f"The fit by {summary['method']} has converged.{calibrated}"
        first += " But its background does not fit." * is_doubtful
    else:
        first = "This result is not to be used." + " It has not converged." * (not result.converged)
    findings = [row["text"] for key in FINDINGS for row in summary.get(key, {}).values()]
    kind = "verdict" + " unusable" * (is_doubtful or not result.usable)
    text = _each("h2", [first]) + _each("p", [*result.warnings, *findings])
    return f'<div class="{kind}">{text}</div>'


def _tables(result: Result, summary: Record) -> str:
    keys, unit = [*QUANTILE_KEYS, "best"], summary["model"]["flux_unit"]
    rows = [
        [k, *(_number(row[key]) for key in keys), unit_of(summary, k)]
        for k, row in shown_rows(summary).items()
    ]
    parts = [_table(["parameter", *keys, "unit"], rows)]
    parts.append(
        _each(
            "p",
            [one for one in paragraphs_of(result.info, summary) if not one.startswith("WARNING")],
        )
    )
    for name, whole in result.source_counts.items() if result.has_errors else ():
        bands, step = whole.per_deg2 or whole, whole.flux.size // _ROWS
        rows = [
            [*map(_number, [flux, *own]), ""]
            for flux, own in zip(bands.flux[::step], bands.n_above.T[::step], strict=True)
        ]
        parts.append(
            _each("h3", [f"N(>F) of {name}" + " per square degree" * bool(whole.per_deg2)])
        )
        parts.append(_table([f"F [{unit}]", *QUANTILE_KEYS, ""], rows))
    return "\n".join(parts)


def report_page(result: Result, pictures: Mapping[str, bytes], checks: Sequence[str]) -> str:
    """The verdict, what was read, the tables, the plots, and the ``checks`` with theirs."""
    summary, of_checks = result.summary(), [name for name in pictures if name.startswith(_CHECKS)]
    others = [name for name in (*_FIRST, *pictures) if name in pictures and name not in of_checks]
    return "\n".join(
        [
            '<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>cpg_jax report</title>',
            f"<style>{_STYLE}</style><body>",
            _verdict(result, summary),
            "<h2>What was read</h2>" + _each("pre", [result.require_model().overview()]),
            "<h2>Tables</h2>" + _tables(result, summary),
            "<h2>Plots</h2>" + _figures(pictures, list(dict.fromkeys(others))),
            "<h2>Checks</h2>" + _each("p", checks) + _figures(pictures, of_checks),
            "</body></html>\n",
        ]
    )
