"""What a fit found."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from ...guards import as_floats, known_name, unitless
from ...inference.coordinate import entry_name
from ...model.derived import BETWEEN, has_bands, named_samples, samples_between
from ...model.model import Model
from ...types import Numbers, Record
from .bands import (
    SourceCountBands,
    describe_populations,
    describe_spectra,
    extrapolation_notes,
    quantiles,
    remainders,
)
from .table import FINDINGS, as_table

INDEPENDENT = "These intervals take bins as independent"
# The starts of the warnings that calibration answers. The first two are found in stored results.
UNCALIBRATED = "The PSF spills between bins", "The likelihood in bands takes", INDEPENDENT
QUANTILE_KEYS = ("q2.5", "q16", "median", "q84", "q97.5")


class Finding(ABC):
    """What a test of one population found."""

    kind: ClassVar[str]  # one of FINDINGS
    name: str

    @abstractmethod
    def record(self) -> Record:
        """Its numbers by name, as they are saved."""


def check_flux_limits(low: Numbers, high: Numbers) -> tuple[float, float]:
    limits = as_floats("the flux limits", unitless("a flux limit", [low, high]))
    if limits.shape != (2,) or not 0 <= limits[0] < limits[1]:
        raise ValueError(
            f"the flux limits must be numbers with 0 ≤ low < high, not {low!s}, {high!s}"
        )
    return float(limits[0]), float(limits[1])


def require_unspoiled(model: Model, low: float) -> None:
    """Refuse to count the sources above a flux at which a mask of detections has spoiled that."""
    for name, highest in remainders(model).items():
        if highest and low > highest:
            raise ValueError(
                "the mask's holes are sources that were detected in this image, so it says nothing "
                f"of {name} above {highest:.2g}. Give a lower flux; or in place of that mask, give "
                "the population their catalogue as its detections"
            )


@dataclass(frozen=True, repr=False)
class Result:
    """A posterior. Print it for a table, and index it by name for flat draws.

    A vector ``w`` is kept entry by entry, as ``w[0]`` and so on. Indexing by its own name gives
    them all, with the draws on the first axis.

    Attributes:
        samples: free and derived parameters by name, each of shape (chains, draws). For MAP and
            SVI they are drawn from the fitted Gaussian.
        best: the same names at the highest posterior density found.
        stats: the sampler's statistics for each draw. Calibration moves the draws, so their
            densities are then in ``unadjusted.stats``.
        source_counts: bands for each population.
        info: the method, seed, settings, versions, model, diagnostics and any evidence.
        warnings: what is known to be wrong with the fit, in plain words.
        z: the draws in the coordinates of ``model.posterior``, shape (chains, draws, size).
        center: the posterior's peak in them.
        inflation: after calibration, how much wider each parameter's error became.
        unadjusted: after calibration, the result before it.
        model: the model, unless the result was loaded from a file without one.
    """

    samples: dict[str, np.ndarray]
    best: dict[str, float]
    stats: dict[str, np.ndarray]
    source_counts: dict[str, SourceCountBands]
    info: Record
    warnings: list[str]
    z: np.ndarray
    center: np.ndarray
    inflation: dict[str, float] = field(default_factory=dict)
    unadjusted: "Result | None" = None
    model: Model | None = None

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters."""
        return tuple(self.info["model"]["priors"])

    def require_model(self) -> Model:
        """The model that was fitted; an error if the result was loaded without it."""
        if self.model is None:
            raise ValueError("this needs the model: pass it to load_result")
        return self.model

    @property
    def converged(self) -> bool | None:
        """Whether the method met its standard, which docs/fitting.md states; None for a stored
        result that does not say."""
        return self.info.get("converged")

    @property
    def usable(self) -> bool:
        """False if it has not converged, lies against a prior's limit that the data want to pass,
        may have missed a peak, has a spectrum that its response does not suit, or could not be
        calibrated. ``warnings`` says which."""
        return self.converged is not False and not self.info.get("objections")

    @property
    def takes_bins_as_independent(self) -> bool:
        """Whether its intervals leave out correlations that there are, or may be."""
        return any(message.startswith(UNCALIBRATED) for message in self.warnings)

    @property
    def has_errors(self) -> bool:
        """False for a MAP or SVI fit whose posterior is far from any Gaussian.

        :meta private:
        """
        return self.info.get("has_errors", True)

    def with_objection(self, message: str) -> "Result":
        """This result, marked as not to be used for that reason.

        :meta private:
        """
        info = self.info | {"objections": [*self.info.get("objections", []), message]}
        return replace(self, info=info, warnings=[message, *self.warnings])

    def between(self, low: float = 0.0, high: float = np.inf) -> "Result":
        """This result, with totals that count only the sources with low < F ≤ high.

        Each population gains ``n_sources_between``, ``total_flux_between``, and where the
        geometry is known ``n_per_deg2_between`` and ``intensity_between``. Each component with a
        ``flux_fraction`` gains ``flux_fraction_between``. They replace any from earlier limits.

        Args:
            low: the least flux, in the model's unit.
            high: the greatest flux.

        Returns:
            A new result.
        """
        limits = check_flux_limits(low, high)
        if not self.source_counts:
            raise ValueError("flux limits need a population, and the model has none")
        require_unspoiled(self.require_model(), limits[0])
        draws, best = (
            np.stack([values[name] for name in self.parameters], axis=-1)
            for values in (self.samples, self.best)
        )
        new = samples_between(self.require_model(), draws, *limits)
        at_best = samples_between(self.require_model(), best, *limits)
        before = self.unadjusted and self.unadjusted.between(*limits)
        return replace(
            self,
            samples=self.samples | new,
            best=self.best | {name: float(value) for name, value in at_best.items()},
            info=self.info | {"flux_limits": list(limits)},
            inflation=self.inflation
            | {name: widening(new[name], before[name]) for name in new if before},
            unadjusted=before,
        )

    def resolved_share(self, flux: float) -> np.ndarray:
        """The share of the sky's light, in the unmasked bins, from sources above a flux.

        The whole is that of which each ``flux_fraction`` is a share.

        Args:
            flux: in the model's unit.

        Returns:
            One value for each draw.
        """
        if len(self.info["model"]["datasets"]) > 1:
            raise ValueError(
                "a joint fit has a sky for each image: use between, and its intensities"
            )
        bright, found = self.between(flux), np.zeros(self.z[..., 0].size)
        for name in self.source_counts:
            key = (
                f"{name}.intensity" if f"{name}.intensity" in self.samples else f"{name}.total_flux"
            )
            with np.errstate(invalid="ignore"):
                own = np.where(
                    np.isinf(self[key]), 1.0, np.nan_to_num(bright[key + BETWEEN] / self[key])
                )
            found += own * np.ravel(self.samples.get(f"{name}.flux_fraction", 1.0))
        return found

    def with_finding(self, finding: Finding) -> "Result":
        """This result, which then prints and saves what ``significance``, ``upper_limit``,
        ``injection_test`` or ``compare`` found. ``info`` keeps it as plain values.

        Args:
            finding: what one of those functions returned.

        Returns:
            A new result.
        """
        if not isinstance(finding, Finding):
            raise TypeError(f"finding must come from {', '.join(FINDINGS)}, not be {finding!r}")
        if finding.kind != "comparison":
            known_name("the finding's population", finding.name, self.source_counts)
        record = plain(finding.record() | {"text": str(finding)})
        kept = self.info.get(finding.kind, {}) | {finding.name: record}
        return replace(self, info=self.info | {finding.kind: kept})

    def with_draws(self, z: np.ndarray) -> "Result":
        """This result with other draws, and everything that follows from them.

        Args:
            z: in the posterior's coordinates, of shape (chains, draws, parameters).

        Returns:
            A new result.
        """
        curves, beyond = describe_populations(self.require_model(), z)
        info: Record = {"beyond_image": beyond}
        if left := remainders(self.require_model()):
            info["remainder"] = left
        if has_bands(self.require_model()):
            info["spectra"] = describe_spectra(self.require_model(), z)
        new = replace(
            self,
            samples=named_samples(self.require_model(), z),
            source_counts=curves,
            info=self.info | info,
            z=z,
        )
        return new.between(*self.info["flux_limits"]) if "flux_limits" in self.info else new

    def __getitem__(self, name: str) -> np.ndarray:
        shapes = self.info["model"].get("shapes", {})
        if known_name("the parameter", name, [*self.samples, *shapes]) in self.samples:
            return self.samples[name].reshape(-1)
        entries = [self[entry_name(name, index)] for index in np.ndindex(*shapes[name])]
        return np.stack(entries, axis=-1).reshape(-1, *shapes[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self.samples)

    def interval(self, name: str, probability: float = 0.68) -> tuple[float, float]:
        """The central credible interval.

        Args:
            name: of a free or a derived parameter, as in ``samples``.
            probability: that the interval holds.

        Returns:
            Its low and high end.
        """
        if not 0 < probability < 1:
            raise ValueError(f"probability must be between 0 and 1, not {probability}")
        if not self.has_errors:
            raise ValueError('this fit has no errors, as no Gaussian is near it: use method="nuts"')
        if self[name].ndim > 1:
            raise ValueError(f"{name} is a vector: name an entry, such as {name}[0]")
        tails = [(1 - probability) / 2, (1 + probability) / 2]
        low, high = np.quantile(self[name], tails, method="inverted_cdf")
        return float(low), float(high)

    def summary(self) -> Record:
        """Quantiles, diagnostics and warnings as plain values for JSON; infinite ones are None."""
        rows: Record = {}
        for name, draws in self.samples.items():
            row = rows[name] = dict(zip(QUANTILE_KEYS, quantiles(draws), strict=True))
            row["best"] = self.best[name]
            row |= self.info["convergence"].get(name, {})
            if self.unadjusted is not None:
                before = quantiles(self.unadjusted.samples[name])
                row["inflation"] = self.inflation[name]
                row["unadjusted"] = dict(zip(QUANTILE_KEYS, before, strict=True))
            if not self.has_errors:
                rows[name] = dict.fromkeys(QUANTILE_KEYS) | {"best": row["best"]}
        info = {key: value for key, value in self.info.items() if key != "convergence"}
        return plain(
            {
                **info,
                "converged": self.converged,
                "usable": self.usable,
                "calibrated": self.unadjusted is not None,
                "takes_bins_as_independent": self.takes_bins_as_independent,
                "parameters": rows,
                "warnings": self.warnings,
                "notes": extrapolation_notes(self.info.get("beyond_image", {})),
            }
        )

    def table(self, truth: dict[str, float] | None = None) -> str:
        """Medians and 68% intervals, with ``truth`` beside them if given, and any warnings.

        Args:
            truth: true values by name, as for a simulated image.

        Returns:
            The table, as text.
        """
        return as_table(self.info, self.summary(), truth)

    def __repr__(self) -> str:
        return self.table()


def widening(after: np.ndarray, before: np.ndarray) -> float:
    """The ratio of the 68% intervals' widths, in the logarithm where that exists."""
    ends = np.array([quantiles(draws)[[1, 3]] for draws in (after, before)])
    if not np.isfinite(ends).all() or ends[1, 1] - ends[1, 0] <= 1e-12 * abs(ends[1, 0]):
        return 1.0
    widths = np.diff(np.log(ends) if ends.min() > 0 else ends)[:, 0]
    return float(widths[0] / widths[1])


def plain(value: Any) -> Any:
    """Nested values as strict JSON can hold them."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value
