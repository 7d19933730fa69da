"""A result's summary as text."""

import textwrap

import numpy as np

from ...inference.coordinate import entry_name
from ...types import Record

FINDINGS = ("significance", "upper_limit", "injection_test", "comparison")
INDEPENDENT_EVIDENCE = "log_integral_if_independent"  # what dynesty gives for correlated bins


def luminosity_unit(flux_unit: str) -> str:
    return flux_unit.replace(" / cm²", "") if " / cm²" in flux_unit else f"cm² {flux_unit}"


def luminous(info: Record) -> list[str]:
    """The components that are described by their luminosities."""
    parts = (
        pair for dataset in info["model"]["datasets"] for pair in dataset["components"].items()
    )
    return list(dict.fromkeys(name for name, part in parts if part.get("luminosity")))


def shown_rows(summary: Record) -> dict[str, Record]:
    """The parameters, but for the entries of nuisance vectors and any N that has no total."""
    fields = nuisance_entries(summary)
    rows = {name: row for name, row in summary["parameters"].items() if name not in fields}
    for name, beyond in summary.get("beyond_image", {}).items():
        if (
            "share_with_no_total" in beyond
            and f"{name}.n_sources" not in summary["model"]["priors"]
        ):
            rows.pop(f"{name}.n_sources", None)  # a note says why
    return rows


def as_table(info: Record, summary: Record, truth: dict[str, float] | None) -> str:
    """The entries of nuisance vectors get one sentence in place of their rows."""
    columns = {"truth": ".4g", "median": ".4g", "q16": ".4g", "q84": ".4g"}
    if summary["method"] == "map":
        columns["best"] = ".4g"
    columns |= {"inflation": ".2f", "r_hat": ".3f", "ess": ".0f", "ess_tail": ".0f"}
    if not info.get("has_errors", True):
        columns = {"truth": ".4g", "best": ".4g"}
    rows = shown_rows(summary)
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
    return "\n".join(lines + [textwrap.fill(one, 100) for one in paragraphs_of(info, summary)])


def paragraphs_of(info: Record, summary: Record) -> list[str]:
    """What follows the table: how to read it, any findings, and any warnings."""
    fields, rows = nuisance_entries(summary), shown_rows(summary)
    notes = [f"Flux is in {summary['model']['flux_unit']}."]
    if deep := luminous(info):
        unit = luminosity_unit(summary["model"]["flux_unit"])
        notes.append(f"The luminosities and breaks of {', '.join(deep)} are in {unit}.")
    for vector in dict.fromkeys(fields.values()):
        own = [summary["parameters"][name] for name in fields if fields[name] == vector]
        notes.append(_in_brief(vector, own))
    if shares := [name.rpartition(".")[0] for name in rows if name.endswith(".flux_fraction")]:
        notes.append(f"Each flux_fraction is a share of {' + '.join(shares)}.")
    if "flux_limits" in summary:
        notes.append(
            "Names that end in _between count sources from {:g} to {:g}.".format(
                *info["flux_limits"]
            )
        )
    if summary["calibrated"]:
        source = "" if summary.get("calibration_simulations") else ", from the image's neighbours"
        notes.append(f"Intervals are calibrated for correlations between bins{source}.")
    if "divergences" in summary:
        notes.append(f"Divergences: {summary['divergences']}.")
    if summary["converged"] is not None:
        notes.append(f"Converged: {'yes' if summary['converged'] else 'no'}.")
    if "log_evidence" in summary:
        notes.append("ln Z = {log_evidence:.2f} ± {log_evidence_error:.2f}.".format(**info))
    if INDEPENDENT_EVIDENCE in summary:
        notes.append("There is no evidence ln Z, as bins are correlated: use compare.")
    paragraphs = [" ".join(notes)]
    paragraphs += [row["text"] for key in FINDINGS for row in summary.get(key, {}).values()]
    paragraphs += [_of_remainder(*pair) for pair in summary.get("remainder", {}).items()]
    if summary["notes"]:
        paragraphs.append(" ".join(["NOTE:", *summary["notes"]]))
    if not summary["usable"]:
        reason = "It has not converged." if summary["converged"] is False else "See the warnings."
        paragraphs.append(f"THIS RESULT IS NOT TO BE USED. {reason}")
    paragraphs += [f"WARNING: {message}" for message in summary["warnings"]]
    return paragraphs


def _of_remainder(name: str, highest: float | None) -> str:
    text = (
        f"REMAINDER: The mask's holes are detected sources, so every number for {name} is that of "
        "the sources which they left, and not of the population."
    )
    if highest is None:
        return text
    return (
        f"{text} Above {highest:.2g} the mask has also taken their upward fluctuations, so N(>F) "
        "is not given there. To fit the whole population, give it its detections."
    )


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
