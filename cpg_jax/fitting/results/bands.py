"""Each population's source counts and each component's spectrum, with their errors."""

from dataclasses import dataclass, replace

import numpy as np

from ... import guards
from ...model.dataset import Dataset
from ...model.derived import (
    View,
    counts_by_band,
    first_dataset,
    is_luminous,
    populations,
    source_count_curves,
)
from ...model.model import Model
from ...model.on_sky import square_degrees
from ...types import Record

QUANTILES = (0.025, 0.16, 0.5, 0.84, 0.975)
_CURVES = 512  # draws, which put a dozen beyond each edge of the 95% band
_FLUXES = 120
_MUCH = {"flux_share": 0.2, "number_share": 0.5}  # of a total, to be worth a note
_FAINTEST, _PAST_BRIGHTEST = 0.03, 3.0  # the bands' ends: in counts, and over the brightest bin


def quantiles(draws: np.ndarray, axis: int | None = None) -> np.ndarray:
    """``QUANTILES`` of draws that may be infinite."""
    return np.quantile(draws, QUANTILES, axis=axis, method="inverted_cdf")


@dataclass(frozen=True)
class SourceCountBands:
    """dN/dF and N(>F) at each ``flux``: shape (5, fluxes), for 2.5, 16, 50, 84 and 97.5%.

    ``per_deg2`` has the same for a square degree of the unmasked bins, if their geometry is known.
    N(>F) is NaN at the fluxes that a mask of detected sources has spoiled. On a ``Volume``,
    ``luminosity`` has dN/dL and N(>L), with the luminosities as its ``flux``.
    """

    flux: np.ndarray
    dnds: np.ndarray
    n_above: np.ndarray
    per_deg2: "SourceCountBands | None" = None
    luminosity: "SourceCountBands | None" = None


def thinned(z: np.ndarray) -> np.ndarray:
    z = z.reshape(-1, z.shape[-1])
    return z[np.linspace(0, len(z) - 1, _CURVES).astype(int)]


def _seen_range(dataset: Dataset, name: str) -> tuple[float, float]:
    """The fluxes at which a source typically gives a bin one count, and the most that any has,
    or that its catalogue lists."""
    parts = dataset.unmasked_responses(name)
    first, second = (sum(float(np.sum(part.moment(k))) for part in parts) for k in (1, 2))
    if counts_per_flux := _counts_per_flux(dataset, name):
        second = first * counts_per_flux
    brightest = max(dataset.observed.max(), 1.0) * first / second
    return first / second, max(brightest, _brightest_listed(dataset, name))


def _counts_per_flux(dataset: Dataset, name: str) -> float | None:
    """For a population whose ε is per unit luminosity: about what a source gives its own bin."""
    term = next(term for term in dataset.terms if term.name == name)
    if not (dataset.depths(term) and (origin := dataset.origins(term)[0])):
        return None
    return float(dataset.means[name].sum() / np.asarray(dataset.region_flux[name]).sum()) * (
        1 - origin.spill
    )


def _brightest_listed(dataset: Dataset, name: str) -> float:
    return max(
        t.catalogue.brightest if t.catalogue else 0.0 for t in dataset.terms if t.name == name
    )


def remainders(model: Model) -> dict[str, float | None]:
    """The populations of which a mask of detected sources left only a remainder. Each has the flux
    above which that mask has spoiled its source counts, if that is known."""
    found: dict[str, float | None] = {}
    for dataset in reversed(model.posterior.datasets):
        if dataset.remainder is None:
            continue
        for name in (term.name for term in dataset.terms if term.form):
            region, counts = dataset.region_flux[name], dataset.remainder.safe_counts
            if region is None:
                flux_per_count = _seen_range(dataset, name)[0]
            else:
                flux_per_count = region.sum() / dataset.means[name].sum()
            found[name] = counts and float(counts * flux_per_count)
    return found


def _median_share(part: np.ndarray, whole: np.ndarray) -> float:
    """All of an infinite total lies in its tail."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(np.median(np.where(np.isinf(whole), 1.0, np.nan_to_num(part / whole))))


def describe_populations(
    model: Model, z: np.ndarray
) -> tuple[dict[str, SourceCountBands], dict[str, dict[str, float]]]:
    """Each population's bands, and the shares of its totals that lie beyond what the image holds.

    The bands span the fluxes that give from 0.03 counts to three times the most seen.
    """
    bands, beyond, spoiled = {}, {}, remainders(model)
    for name in populations(model):
        dataset = first_dataset(model, name)
        eps = max(float(response.eps.max()) for response in dataset.whole_responses(name))
        eps = (_counts_per_flux(dataset, name) or eps) * populations(model)[name].exposure
        view: View = "sky" if is_luminous(model, name) else "own"
        most = max(dataset.observed.max(), 10, _brightest_listed(dataset, name) * eps)
        flux = np.geomspace(_FAINTEST, _PAST_BRIGHTEST * most, _FLUXES) / eps
        faintest, brightest = _seen_range(dataset, name)
        marks = [0.0, faintest, brightest]
        curves = source_count_curves(model, name, thinned(z), np.append(marks, flux), view)
        number_above, flux_above = curves.number_above.T, curves.flux_above.T
        with np.errstate(invalid="ignore"):
            fainter = number_above[0] - number_above[1]
        beyond[name] = {
            "faintest_flux": faintest,
            "number_share": _median_share(fainter, number_above[0]),
            "brightest_flux": brightest,
            "flux_share": _median_share(flux_above[2], flux_above[0]),
        }
        if np.isinf(number_above[0]).any():
            beyond[name]["share_with_no_total"] = float(np.isinf(number_above[0]).mean())
        drawn = [curve[:, len(marks) :] for curve in (curves.dnds, curves.number_above)]
        is_spoiled = flux > (spoiled.get(name) or np.inf)
        drawn[1] = np.where(is_spoiled, np.nan, drawn[1])
        if view == "sky":
            bands[name] = _at_distances(model, name, thinned(z), _bands(flux, drawn), is_spoiled)
            continue
        share = curves.share_per_deg2
        per_deg2 = None if share is None else _bands(flux, [c * share[:, None] for c in drawn])
        bands[name] = _bands(flux, drawn, per_deg2)
    return bands, beyond


def _at_distances(
    model: Model, name: str, z: np.ndarray, on_sky: SourceCountBands, is_spoiled: np.ndarray
) -> SourceCountBands:
    """The bands of a luminosity function's sources, with those of the region and its own."""
    dataset, flux = first_dataset(model, name), on_sky.flux
    seen, area = source_count_curves(model, name, z, flux, "region"), square_degrees(dataset) or 1.0
    per_deg2 = _bands(
        flux, [seen.dnds / area, np.where(is_spoiled, np.nan, seen.number_above / area)]
    )
    depth = dataset.depths(populations(model)[name])[0]
    light = np.cumsum(depth.by_bin[dataset.used].sum(axis=0) * depth.dilutions)
    luminosity = flux / depth.dilutions[np.searchsorted(light, light[-1] / 2)]
    own = source_count_curves(model, name, z, luminosity)
    return replace(
        on_sky, per_deg2=per_deg2, luminosity=_bands(luminosity, [own.dnds, own.number_above])
    )


def _bands(
    flux: np.ndarray, curves: list[np.ndarray], per_deg2: SourceCountBands | None = None
) -> SourceCountBands:
    dnds, n_above = (quantiles(curve, axis=0) for curve in curves)
    return SourceCountBands(flux, dnds, n_above, per_deg2)


def extrapolation_notes(beyond: dict[str, dict[str, float]]) -> list[str]:
    """In plain words, the totals that rest mostly on the form of dN/dF and not on the image."""
    notes = []
    for name, row in beyond.items():
        if row["flux_share"] > _MUCH["flux_share"]:
            notes.append(
                f"{row['flux_share']:.0%} of the flux and intensity of {name} comes from sources "
                f"brighter than {row['brightest_flux']:.2g}, beyond anything in the image."
            )
        if "share_with_no_total" in row:
            notes.append(
                f"{name} has no total N: its sources fainter than {row['faintest_flux']:.2g} give "
                "a bin less than one count, and merge into diffuse light."
            )
        elif row["number_share"] > _MUCH["number_share"]:
            notes.append(
                f"{row['number_share']:.0%} of N of {name} comes from sources fainter than "
                f"{row['faintest_flux']:.2g}, which give a bin less than one count."
            )
    if notes:
        notes.append(
            "Such totals are extrapolations. Quote them between flux limits: use "
            "result.between(low, high), or flux_limits under [report]."
        )
    return notes


def describe_spectra(model: Model, z: np.ndarray) -> list[Record | None]:
    """For each data set in bands: the five quantiles of what each component and all of them are
    expected to give its unmasked bins."""
    found: list[Record | None] = []
    for by_name in counts_by_band(model, thinned(z)):
        rows = {name: quantiles(counts, axis=0).tolist() for name, counts in by_name.items()}
        total = quantiles(np.sum(list(by_name.values()), axis=0), axis=0) if rows else None
        found.append(None if total is None else {"components": rows, "total": total.tolist()})
    return found


def checked_counts(label: str, given: object) -> np.ndarray:
    """Published source counts, as rows of fluxes, of N(>F) and of any errors."""
    rows = guards.non_negative(label, guards.unitless(label, given), "entry")
    if rows.ndim != 2 or len(rows) not in (2, 3):
        raise ValueError(f"{label} must be equal lists of fluxes, of N(>F), and of any errors")
    return rows
