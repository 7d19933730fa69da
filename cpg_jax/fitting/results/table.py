"""A result's summary as text."""

import textwrap

import numpy as np

from ...model.coordinate import entry_name
from ...types import Record

FINDINGS = ("significance", "upper_limit", "injection_test")


def as_table(info: Record, summary: Record, truth: dict[str, float] | None) -> str:
    """The entries of nuisance vectors get one sentence in place of their rows."""
    columns = {"truth": ".4g", "median": ".4g", "q16": ".4g", "q84": ".4g"}
    if summary["method"] == "map":
        columns["best"] = ".4g"
    columns |= {"inflation": ".2f", "r_hat": ".3f", "ess": ".0f", "ess_tail": ".0f"}
    fields = nuisance_entries(summary)
    rows = {name: row for name, row in summary["parameters"].items() if name not in fields}
    for name in set(truth or ()) & set(rows):
        rows[name]["truth"] = (truth or {})[name]
    columns = {key: style for key, style in columns.items() if any(key in r for r in rows.values())}
    width = max(map(len, rows), default=0)
    lines = [" " * width + "".join(f"{key:>11}" for key in columns)]
    for name, row in rows.items():
        cells = (
            "" if key not in row else "inf" if row[key] is None else format(row[key], style)
            for key, style in columns.items()
        )
        lines.append(f"{name:<{width}}" + "".join(f"{cell:>11}" for cell in cells).rstrip())
    notes = [f"Flux is in {summary['model']['flux_unit']}."]
    for vector in dict.fromkeys(fields.values()):
        own = [summary["parameters"][name] for name in fields if fields[name] == vector]
        notes.append(_in_brief(vector, own))
    if "flux_limits" in summary:
        notes.append(
            "Names that end in _between count sources from {:g} to {:g}.".format(
                *info["flux_limits"]
            )
        )
    if summary["calibrated"]:
        notes.append("Intervals are calibrated for correlations between bins.")
    if "divergences" in summary:
        notes.append(f"Divergences: {summary['divergences']}.")
    if summary["converged"] is not None:
        notes.append(f"Converged: {'yes' if summary['converged'] else 'no'}.")
    if "log_evidence" in summary:
        notes.append("ln Z = {log_evidence:.2f} ± {log_evidence_error:.2f}.".format(**info))
    paragraphs = [" ".join(notes)]
    paragraphs += [row["text"] for key in FINDINGS for row in summary.get(key, {}).values()]
    if summary["notes"]:
        paragraphs.append(" ".join(["NOTE:", *summary["notes"]]))
    paragraphs += [f"WARNING: {message}" for message in summary["warnings"]]
    return "\n".join(lines + [textwrap.fill(paragraph, 100) for paragraph in paragraphs])


def nuisance_entries(info: Record) -> dict[str, str]:
    """The entries of the vectors in Poisson terms' fields, each with the name of its vector."""
    model = info["model"]
    return {
        entry_name(name, index): name
        for name in model.get("nuisance", [])
        for index in np.ndindex(*model["shapes"][name])
    }


def _in_brief(vector: str, rows: list[Record]) -> str:
    text = f"The {len(rows)} entries of {vector} are not shown"
    if "r_hat" not in rows[0]:
        return f"{text}."
    r_hat, ess = max(row["r_hat"] or np.inf for row in rows), min(row["ess"] for row in rows)
    return f"{text}: their worst r_hat is {r_hat:.3f}, and ess {ess:.0f}."
