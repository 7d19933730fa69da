"""The named source-count functions, their parameters and their domains."""

from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np

from .. import guards
from ..kernels.power_law import MAX_INDEX
from ..sources.base import SourceCounts
from ..sources.peaked import LogNormal, SingleFlux
from ..sources.power_law import BrokenPowerLaw
from ..types import Numbers, Real

Form = Callable[..., SourceCounts]
LISTS = {"indices": "index", "breaks": "break", "break_ratios": "break_ratio"}


def natural(
    n_sources: Real, total_flux: Real, indices: Numbers, break_ratios: Numbers = ()
) -> SourceCounts:
    return BrokenPowerLaw.from_natural(n_sources, total_flux, indices, break_ratios)


def single_flux(n_sources: Real, total_flux: Real) -> SourceCounts:
    return SingleFlux(n_sources, total_flux / n_sources)


def log_normal(n_sources: Real, total_flux: Real, sigma: Real) -> SourceCounts:
    return LogNormal(n_sources, total_flux / n_sources * jnp.exp(-(sigma**2) / 2), sigma)


FORMS: dict[str, list[tuple[tuple[str, ...], Form]]] = {
    "broken_power_law": [
        (("n_sources", "total_flux", "indices"), natural),
        (("n_sources", "total_flux", "indices", "break_ratios"), natural),
        (("amplitude", "breaks", "indices"), BrokenPowerLaw),
    ],
    "single_flux": [
        (("n_sources", "total_flux"), single_flux),
        (("n_sources", "flux"), SingleFlux),
    ],
    "log_normal": [
        (("n_sources", "total_flux", "sigma"), log_normal),
        (("n_sources", "median_flux", "sigma"), LogNormal),
    ],
}


def choose_form(name: str, form: str, given: Iterable[str]) -> Form:
    """The variant of ``form`` that takes exactly the ``given`` parameters."""
    variants = FORMS[guards.one_of(f"{name}.form", form, FORMS)]
    known = dict.fromkeys(key for keys, _ in variants for key in keys)
    for key in given:
        if key not in known:
            raise ValueError(f"{name} has no parameter {key!r}. {guards.suggestion(key, known)}")
    for keys, function in variants:
        if set(keys) == set(given):
            return function
    options = " or ".join(f"({', '.join(keys)})" for keys, _ in variants)
    raise ValueError(f"{name} needs the parameters {options}, but has ({', '.join(given)})")


def is_built_in(form: Form | None) -> bool:
    return any(form is function for variants in FORMS.values() for _, function in variants)


def domain(form: Form, key: str, position: int = 0, length: int = 1) -> tuple[float, float]:
    """The limits of a parameter, or of one entry of a list."""
    if not is_built_in(form):
        return -np.inf, np.inf
    if key == "indices":
        first, last = (2, 1) if form is natural else (1, 2)
        return first if position == 0 else -MAX_INDEX, last if position == length - 1 else MAX_INDEX
    return (0, 1) if key == "break_ratios" else (0, np.inf)
