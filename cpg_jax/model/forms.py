"""The named source-count functions, their parameters and their domains."""

from collections.abc import Callable, Iterable
from typing import cast

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from .. import guards
from ..kernels.power_law import MAX_INDEX
from ..sources.base import SourceCounts
from ..sources.free_form import FreeFormCounts, checked_knots
from ..sources.limited import NumberCounts
from ..sources.peaked import LogNormal, SingleFlux
from ..sources.power_law import BrokenPowerLaw
from ..types import Floats, Numbers, Real

Form = Callable[..., SourceCounts]
LISTS = {"indices": "index", "breaks": "break", "break_ratios": "break_ratio"}
# Each parameter of the built-in forms, but for the indices, has its limits here. A fixed value may
# lie on a limit only if it is one of the fluxes or amounts that MAY_BE_ZERO.
MAY_BE_ZERO = ("total_flux", "flux", "median_flux", "amplitude")
_DOMAINS = dict.fromkeys([*MAY_BE_ZERO, "n_sources", "sigma", "breaks"], (0.0, np.inf))
_ANY_SLOPE = 100  # which leaves room for the edges within MAX_INDEX
_DOMAINS["break_ratios"] = 0.0, 1.0


def natural(
    n_sources: Real, total_flux: Real, indices: Numbers, break_ratios: Numbers = ()
) -> SourceCounts:
    return BrokenPowerLaw.from_natural(n_sources, total_flux, indices, break_ratios)


def by_number(n_sources: Real, breaks: Numbers, indices: Numbers) -> SourceCounts:
    unit = BrokenPowerLaw(1.0, breaks, indices)
    number = unit.n_sources
    return unit.replaced(amplitude=jnp.where(jnp.isinf(number), jnp.nan, n_sources / number))


def single_flux(n_sources: Real, total_flux: Real) -> SourceCounts:
    return SingleFlux(n_sources, total_flux / n_sources)


def log_normal(n_sources: Real, total_flux: Real, sigma: Real) -> SourceCounts:
    return LogNormal(n_sources, total_flux / n_sources * jnp.exp(-(sigma**2) / 2), sigma)


def number_counts(
    indices: Numbers,
    breaks: Numbers = (),
    n_above: Real = 1.0,
    pivot: Real | None = None,
    total_flux: Real | None = None,
    min_flux: Real | None = None,
    max_flux: Real | None = None,
) -> SourceCounts:
    if total_flux is not None:  # then any flux within its limits serves
        pivot = jnp.hstack(
            [jnp.asarray(breaks), *(a for a in (min_flux, max_flux) if a is not None)]
        )[0]
    law = NumberCounts(n_above, cast(Real, pivot), indices, breaks, min_flux, max_flux)
    return law if total_flux is None else law.with_total_flux(total_flux)


def free_form(
    flux_knots: np.ndarray, total_flux: Real, index: Real, roughness: Real, bends: Floats
) -> SourceCounts:
    return FreeFormCounts.from_bends(flux_knots, total_flux, index, bends, roughness)


FORMS: dict[str, list[tuple[tuple[str, ...], Form]]] = {
    "broken_power_law": [
        (("n_sources", "total_flux", "indices"), natural),
        (("n_sources", "total_flux", "indices", "break_ratios"), natural),
        (("amplitude", "breaks", "indices"), BrokenPowerLaw),
        (("n_sources", "breaks", "indices"), by_number),
        (("n_above", "pivot", "indices"), number_counts),
        (("total_flux", "breaks", "indices"), number_counts),
        (("total_flux", "pivot", "indices"), number_counts),
    ],
    "single_flux": [
        (("n_sources", "total_flux"), single_flux),
        (("n_sources", "flux"), SingleFlux),
    ],
    "log_normal": [
        (("n_sources", "total_flux", "sigma"), log_normal),
        (("n_sources", "median_flux", "sigma"), LogNormal),
    ],
    "free_form": [(("flux_knots", "total_flux", "index", "roughness", "bends"), free_form)],
}


OPTIONAL: dict[Form, tuple[str, ...]] = {number_counts: ("breaks", "pivot", "min_flux", "max_flux")}


def with_defaults(name: str, form: object, given: dict[str, object]) -> dict[str, object]:
    """The parameters, with the smoothness prior of a free form."""
    if not guards.is_word(form, "free_form"):
        return given
    if "flux_knots" not in given or "total_flux" not in given:
        raise ValueError(f"{name} has a free form, which needs flux_knots and total_flux")
    try:
        knots = checked_knots("flux_knots", cast(Numbers, given["flux_knots"]))
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    bends = dist.Normal(0.0, 1.0).expand([knots.size - 2])
    return {
        "index": dist.Normal(2.0, 1.0),
        "roughness": 1.0,
        "bends": bends,
        **given,
        "flux_knots": knots,
    }


def choose_form(name: str, form: str, given: Iterable[str]) -> Form:
    """The variant of ``form`` that takes exactly the ``given`` parameters."""
    variants = FORMS[guards.one_of(f"{name}.form", form, FORMS)]
    known = dict.fromkeys(key for keys, own in variants for key in keys + OPTIONAL.get(own, ()))
    for key in given:
        if key not in known:
            raise ValueError(f"{name} has no parameter {key!r}. {guards.suggestion(key, known)}")
    for keys, function in variants:
        if set(keys) <= set(given) <= {*keys, *OPTIONAL.get(function, ())}:
            return function
    options = " or ".join(f"({', '.join(keys)})" for keys, _ in variants)
    raise ValueError(f"{name} needs the parameters {options}, but has ({', '.join(given)})")


def is_built_in(form: object) -> bool:
    """Whether its parameters are known by their names. A free form and number counts, which have
    no one scale of flux, are taken as a user's are."""
    known = (function for variants in FORMS.values() for _, function in variants)
    return form not in (free_form, number_counts) and any(form is function for function in known)


def has_standard_names(form: object) -> bool:
    """Whether its parameters, if they have a built-in form's names, mean what they do there."""
    return is_built_in(form) or getattr(form, "is_numpyro", False)


def in_flux(key: str) -> str:
    """What a form calls a parameter that a population on a ``Volume`` names by luminosity."""
    return key.replace("luminosity", "flux")


def domain(form: object, key: str, position: int = 0, length: int = 1) -> tuple[float, float]:
    """The limits of a parameter, or of one entry of a list."""
    if form is number_counts:
        return (-_ANY_SLOPE, _ANY_SLOPE) if key == "indices" else (0, np.inf)
    if not is_built_in(form):
        return 0 if form is free_form and key == "roughness" else -np.inf, np.inf
    if key == "indices":
        first, last = {natural: (2, 1), by_number: (1, 1)}.get(cast(Form, form), (1, 2))
        return first if position == 0 else -MAX_INDEX, last if position == length - 1 else MAX_INDEX
    return _DOMAINS[key]
