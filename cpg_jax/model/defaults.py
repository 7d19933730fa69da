"""What a user may leave out: wide priors, and limits of flux, scaled from the image.

They are rounded to powers of ten, so that a model is the same on every machine, and says next to
nothing of its own image.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..energy.models import PowerLawSpectrum
from ..inference.priors import log_uniform, uniform, uniform_angle
from ..sky.bins import SQUARE_DEGREES
from .components import Component, Poisson, Population, SharedFlux, leaves_of
from .cubes import templates_of
from .dataset import Dataset
from .parameters import ANYWHERE, Parameters
from .slots import prior_quantile

_BRIGHT_SLOPES, _FAINT_SLOPES = (2.05, 20.0), (-3.0, 1.95)
_FLUX_RANGE = 1e-4, 30.0  # of the flux that would give all the counts
_FAINTEST_BREAK, _LEAST_FLUX = 0.3, 0.01  # counts in a bin
_BRIGHTEST_BREAK, _GREATEST_FLUX = 2.0, 1e3  # times the brightest bin
_TAIL = 1e-3  # of a prior


def _down(value: float) -> float:
    return float(f"1e{np.floor(np.log10(value)):.0f}")


def _up(value: float) -> float:
    return float(f"1e{np.ceil(np.log10(value)):.0f}")


def _is_bare(part: Component) -> bool:
    return isinstance(part, Population) and part.form == "broken_power_law" and not part.parameters


def _first_template(part: Component) -> object:
    return templates_of(part)[0] if isinstance(part, Population | Poisson) else None


def _with_diffuse_light(parts: Sequence[Component]) -> list[Component]:
    """Each population with no parameters shares its flux with diffuse light on its template: with
    any that has no norm; or if there is none at all, with a new component."""
    found = list(parts)
    for bare in filter(_is_bare, parts):
        assert isinstance(bare, Population)
        alike = [one for one in leaves_of(found) if _first_template(one) is _first_template(bare)]
        free = [
            one
            for one in alike
            if one in found and (_is_bare(one) or getattr(one, "norm", 0) is None)
        ]
        if not any(isinstance(one, Poisson) for one in alike):
            spectrum = bare.spectrum
            if isinstance(spectrum, PowerLawSpectrum):
                spectrum = spectrum.replaced(scatter=np.zeros(()), points=1)
            free.append(Poisson(f"{bare.name}_diffuse", bare.template, spectrum=spectrum))
        if bare in found and len(free) > 1:
            shared = SharedFlux(f"{bare.name}_total", free)
            found = [
                shared if one is bare else one for one in found if one is bare or one not in free
            ]
    return found


class Defaults:
    """Completes components. With no data set yet, it gives stand-ins that have the same names.

    Attributes:
        chosen: the components that were given any prior or limit.
    """

    def __init__(self, dataset: Dataset | None = None) -> None:
        self._dataset, self.chosen = dataset, list[str]()

    def completed(self, parts: Sequence[Component]) -> list[Component]:
        return [self._completed(part, is_shared=False) for part in _with_diffuse_light(parts)]

    def _all_the_counts(self, part: Component) -> float:
        """The norm or total flux that would give them."""
        if (dataset := self._dataset) is None:
            return 1.0
        least = min(dataset.means[one.name].sum(axis=1).mean() for one in leaves_of([part]))
        return max(dataset.observed.sum(), 1.0) / least

    def _total(self, part: Component) -> tuple[str, Any]:
        """What it is a total of, and its prior."""
        low, high = np.multiply(_FLUX_RANGE, self._all_the_counts(part))
        origin = getattr(_first_template(leaves_of([part])[0]), "origin", None)
        return "luminosity" if origin and origin.depth else "flux", log_uniform(
            _down(low), _up(high)
        )

    def _fluxes(self, part: Population) -> tuple[float, float]:
        """Those at which a source typically gives a bin one count, and the most that any has."""
        if (dataset := self._dataset) is None:
            return 1.0, 10.0
        parts = dataset.unmasked_responses(part.name)
        # The light-weighted median, as the mean would follow a volume's nearest few sources.
        eps = np.hstack([one.eps for one in parts])
        order = np.argsort(eps)
        light = np.cumsum(
            (np.hstack([np.asarray(one.mu).sum(axis=0) for one in parts]) * eps)[order]
        )
        typical = eps[order][np.searchsorted(light, light[-1] / 2)]
        return 1 / typical, max(dataset.observed.max(), 10.0) / typical

    def _completed(self, part: Component, is_shared: bool) -> Component:
        new, is_chosen = copy.copy(part), False
        if isinstance(new, SharedFlux):
            new.components = [self._completed(one, is_shared=True) for one in new.components]
            if is_chosen := new.total_flux is None and not is_shared:
                new.quantity, new.total_flux = self._total(new)
        elif isinstance(new, Poisson) and (is_chosen := new.norm is None and not is_shared):
            new.norm = uniform(0, _up(2 * self._all_the_counts(new)))
        elif isinstance(new, Population) and new.form == "broken_power_law":
            added = self._shape(new, is_shared) if _is_bare(new) else self._limits(new, is_shared)
            new.parameters, is_chosen = {**new.parameters, **added}, bool(added)
            if "pivot" in new.parameters and new.per_deg2 is None and self._dataset:
                new.per_deg2 = _per_deg2(self._dataset, new.name)
        self.chosen += [part.name] * is_chosen
        return new

    def _shape(self, part: Population, is_shared: bool) -> dict[str, Any]:
        one_count, brightest = self._fluxes(part)
        found: dict[str, Any] = {
            "breaks": [
                log_uniform(_down(_FAINTEST_BREAK * one_count), _up(_BRIGHTEST_BREAK * brightest))
            ],
            "indices": [uniform_angle(*_BRIGHT_SLOPES), uniform_angle(*_FAINT_SLOPES)],
        }
        quantity, total = self._total(part)
        return found if is_shared else found | {f"total_{quantity}": total}

    def _limits(self, part: Population, is_shared: bool) -> dict[str, Any]:
        """For number counts, the least or greatest flux without which their light would diverge."""
        given: dict[str, Any] = part.parameters
        is_by_total = is_shared or bool({"total_flux", "total_luminosity"} & set(given))
        has_other = {"n_sources", "amplitude"} & set(given) or "indices" not in given
        if has_other or not ("pivot" in given or (is_by_total and "breaks" in given)):
            return {}
        (one_count, brightest), quantity, found = self._fluxes(part), self._total(part)[0], {}
        slopes, fluxes = (
            _ranges(given["indices"]),
            _ranges(given.get("breaks", []), given.get("pivot", [])),
        )
        if slopes[-1, 1] >= 2 and not {"min_flux", "min_luminosity"} & set(given):
            found[f"min_{quantity}"] = _down((fluxes / 2).min(initial=_LEAST_FLUX * one_count))
        if slopes[0, 0] <= 2 and not {"max_flux", "max_luminosity"} & set(given):
            found[f"max_{quantity}"] = _up((2 * fluxes).max(initial=_GREATEST_FLUX * brightest))
        return found


def _ranges(*lists: Any) -> np.ndarray:
    """A row for each number or prior: how low and how high it goes."""
    found, rows = Parameters(), []
    items = (
        one
        for own in lists
        for one in (own if isinstance(own, list | tuple | np.ndarray) else [own])
    )
    for i, item in enumerate(items):
        slot = found.slot(f"entry {i + 1} of its indices or breaks", item, ANYWHERE)
        rows.append(
            [prior_quantile(slot, found.coordinates, level) for level in (_TAIL, 1 - _TAIL)]
        )
    return np.reshape(rows, (-1, 2))


def _per_deg2(dataset: Dataset, name: str) -> np.ndarray:
    if (region := dataset.region_flux[name]) is None or not dataset.solid_angle:
        raise ValueError(
            f"n_above of {name} is per square degree, so its response must come from build_response"
        )
    return region / (dataset.solid_angle * SQUARE_DEGREES)
