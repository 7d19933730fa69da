"""What a fit found."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._checks import one_of
from ..model.model import Model

QUANTILES = (0.025, 0.16, 0.5, 0.84, 0.975)
_QUANTILE_KEYS = ("q2.5", "q16", "median", "q84", "q97.5")


def quantiles(draws: Any, axis: int | None = None) -> np.ndarray:
    """``QUANTILES`` of draws that may be infinite."""
    return np.quantile(draws, QUANTILES, axis=axis, method="inverted_cdf")


@dataclass(frozen=True)
class SourceCountBands:
    """dN/dF and N(>F) at each ``flux``: shape (5, fluxes), for 2.5, 16, 50, 84 and 97.5%."""

    flux: np.ndarray
    dnds: np.ndarray
    n_above: np.ndarray


@dataclass(frozen=True, repr=False)
class Result:
    """A posterior. Print it for a table, and index it by name for flat draws.

    Attributes:
        samples: free and derived parameters by name, each of shape (chains, draws). For MAP and
            SVI they are drawn from the fitted Gaussian.
        best: the same names at the highest posterior density found.
        stats: the sampler's statistics for each draw.
        source_counts: bands for each population.
        info: the method, seed, settings, versions, model, diagnostics and any evidence.
        warnings: what is known to be wrong with the fit, in plain words.
        inflation: after ``calibrate``, how much wider each parameter's error became.
        unadjusted: after ``calibrate``, the result before it.
        model: the model, unless the result was loaded from a file without one.
    """

    samples: dict[str, np.ndarray]
    best: dict[str, float]
    stats: dict[str, np.ndarray]
    source_counts: dict[str, SourceCountBands]
    info: dict[str, Any]
    warnings: list[str]
    _z: np.ndarray  # the draws in unbounded coordinates
    _center: np.ndarray  # the posterior's peak in them
    inflation: dict[str, float] = field(default_factory=dict)
    unadjusted: "Result | None" = None
    model: Model | None = None

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters."""
        return tuple(self.info["model"]["priors"])

    @property
    def _model(self) -> Model:
        if self.model is None:
            raise ValueError("this needs the model: pass it to load_result")
        return self.model

    def __getitem__(self, name: str) -> np.ndarray:
        return self.samples[one_of("the parameter", name, self.samples)].reshape(-1)

    def __iter__(self) -> Iterator[str]:
        return iter(self.samples)

    def interval(self, name: str, probability: float = 0.68) -> tuple[float, float]:
        """The central credible interval."""
        if not 0 < probability < 1:
            raise ValueError(f"probability must be between 0 and 1, not {probability}")
        tails = [(1 - probability) / 2, (1 + probability) / 2]
        low, high = np.quantile(self[name], tails, method="inverted_cdf")
        return float(low), float(high)

    def summary(self) -> dict[str, Any]:
        """Quantiles, diagnostics and warnings as plain values for JSON; infinite ones are None."""
        rows: dict[str, Any] = {}
        for name, draws in self.samples.items():
            row = rows[name] = dict(zip(_QUANTILE_KEYS, quantiles(draws), strict=True))
            row["best"] = self.best[name]
            row |= self.info["convergence"].get(name, {})
            if self.unadjusted is not None:
                before = quantiles(self.unadjusted.samples[name])
                row["inflation"] = self.inflation[name]
                row["unadjusted"] = dict(zip(_QUANTILE_KEYS, before, strict=True))
        info = {key: value for key, value in self.info.items() if key != "convergence"}
        calibrated = self.unadjusted is not None
        return plain(
            {**info, "calibrated": calibrated, "parameters": rows, "warnings": self.warnings}
        )

    def table(self, truth: dict[str, float] | None = None) -> str:
        """Medians and 68% intervals, with ``truth`` beside them if given, and any warnings."""
        summary = self.summary()
        columns = {"truth": ".4g", "median": ".4g", "q16": ".4g", "q84": ".4g"}
        if self.info["method"] == "map":
            columns["best"] = ".4g"
        columns |= {"inflation": ".2f", "r_hat": ".3f", "ess": ".0f"}
        rows = summary["parameters"]
        for name in set(truth or ()) & set(rows):
            rows[name]["truth"] = (truth or {})[name]
        columns = {
            key: style for key, style in columns.items() if any(key in r for r in rows.values())
        }
        width = max(map(len, rows))
        lines = [" " * width + "".join(f"{key:>11}" for key in columns)]
        for name, row in rows.items():
            cells = (
                "" if key not in row else "inf" if row[key] is None else format(row[key], style)
                for key, style in columns.items()
            )
            lines.append(f"{name:<{width}}" + "".join(f"{cell:>11}" for cell in cells).rstrip())
        notes = [f"Flux is in {self.info['model']['flux_unit']}."]
        if summary["calibrated"]:
            notes.append("Intervals are calibrated for correlations between bins.")
        if "divergences" in self.info:
            notes.append(f"Divergences: {self.info['divergences']}.")
        if "log_evidence" in self.info:
            notes.append(
                "ln Z = {log_evidence:.2f} ± {log_evidence_error:.2f}.".format(**self.info)
            )
        paragraphs = [" ".join(notes), *(f"WARNING: {message}" for message in self.warnings)]
        return "\n".join(lines + [textwrap.fill(paragraph, 100) for paragraph in paragraphs])

    def __repr__(self) -> str:
        return self.table()


def plain(value: Any) -> Any:
    """Nested values as strict JSON can hold them."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value
