"""Components flattened into terms that turn parameter values into populations and rates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from ..sources.base import SourceCounts
from .components import Component, Interpolated, Mixture, Parameter, Poisson, Population, SharedFlux
from .forms import LISTS, Form, choose_form, domain
from .priors import Coordinate, Share, uniform

Slot = str | float  # a free parameter's name, or a fixed value
Values = Mapping[str, Any]
# A flux as a product: each slot's value, or one minus it if the flag is set.
Product = tuple[tuple[Slot, bool], ...]


def _get(slot: Any, values: Values) -> Any:
    if isinstance(slot, list):
        return [_get(item, values) for item in slot]
    return values[slot] if isinstance(slot, str) else slot


def _multiply(product: Product, values: Values) -> Any:
    result = 1.0
    for slot, rest in product:
        result = result * (1 - _get(slot, values) if rest else _get(slot, values))
    return result


def _sticks(slots: Sequence[Slot]) -> list[Product]:
    """Each share takes its fraction of what the earlier ones left; the last takes the rest."""
    left = [tuple((slot, True) for slot in slots[:i]) for i in range(len(slots) + 1)]
    return [(*before, (slot, False)) for before, slot in zip(left, slots, strict=False)] + left[-1:]


@dataclass
class Term:
    """One population (``form`` is set) or Poisson component. It holds no maps."""

    name: str
    root: str  # the outermost SharedFlux that it is in, or its own name
    form: Form | None
    arguments: dict[str, Any]
    flux: Product
    shares: list[Product] = field(default_factory=lambda: [()])
    knots: np.ndarray | None = None

    def population(self, values: Values, **given: Any) -> SourceCounts:
        """Its source-count function, with any ``given`` arguments in place of its own."""
        assert self.form is not None
        arguments = {k: _get(slot, values) for k, slot in self.arguments.items() if k not in given}
        if self.flux and "total_flux" not in given:
            arguments["total_flux"] = self.norm(values)
        return self.form(**arguments, **given)

    def norm(self, values: Values, start: int = 0) -> Any:
        """Its norm or total flux; or the factors of that from ``start`` on."""
        return _multiply(self.flux[start:], values)

    def weights(self, values: Values) -> Array:
        """The weight of each of its templates."""
        shares = jnp.array([_multiply(product, values) for product in self.shares])
        if self.knots is None:
            return shares
        return jnp.array(
            [jnp.interp(shares[0], self.knots, row) for row in np.eye(len(self.knots))]
        )

    @property
    def is_free(self) -> bool:
        """Whether its brightness is fitted."""
        return self.form is not None or any(isinstance(slot, str) for slot, _ in self.flux)


class Flattener:
    """Walks components, collecting their free parameters and checking priors against domains."""

    def __init__(self) -> None:
        self.coordinates: dict[str, Coordinate] = {}
        self.fixed: dict[str, float] = {}

    def slot(self, name: str, given: Any, limits: tuple[float, float], edges: bool = True) -> Slot:
        """``edges`` says whether a fixed value may be one of the limits themselves."""
        if isinstance(given, Parameter):
            name, given = given.name, given.prior
        if isinstance(given, dist.Distribution):
            coordinate = Coordinate(name, given)
            _check_prior(coordinate, *limits)
            self._register(name, str(coordinate))
            self.coordinates.setdefault(name, coordinate)
            return name
        if given is None:
            raise ValueError(f"{name} needs a prior or a fixed value")
        if hasattr(given, "unit") or np.ndim(given) or np.asarray(given).dtype.kind not in "iuf":
            raise ValueError(f"{name} must be a number or a NumPyro distribution, not {given!r}")
        if not limits[0] <= given <= limits[1]:
            raise ValueError(f"{name} must be from {limits[0]:g} to {limits[1]:g}, not {given}")
        if not edges and given in limits:
            raise ValueError(f"{name} must be strictly between {limits[0]:g} and {limits[1]:g}")
        self._register(name, float(given))
        self.fixed[name] = float(given)
        return float(given)

    def _register(self, name: str, setting: str | float) -> None:
        known = str(self.coordinates[name]) if name in self.coordinates else self.fixed.get(name)
        if known is not None and known != setting:
            raise ValueError(f"{name} is shared, but is set to both {known} and {setting}")

    def _fractions(self, name: str, given: Sequence[Any] | None, n_parts: int) -> list[Product]:
        if given is None:
            given = [Share(n) if n > 1 else uniform(0, 1) for n in range(n_parts - 1, 0, -1)]
        given = given if isinstance(given, list | tuple) else [given]
        if len(given) != n_parts - 1:
            raise ValueError(f"{name}s needs {n_parts - 1} entries, one for each but the last")
        return _sticks([self.slot(f"{name}_{i + 1}", g, (0, 1)) for i, g in enumerate(given)])

    def _flux(self, name: str, given: Any, inherited: Product) -> Product:
        if inherited and given is not None:
            raise ValueError(f"{name} comes from the shared flux: leave it out")
        return inherited or ((self.slot(name, given, (0, np.inf)), False),)

    def terms(self, part: Component, flux: Product = (), root: str = "") -> list[tuple[Term, Any]]:
        """Each term under ``part``, with the component that it came from."""
        name, root = part.name, root or part.name
        if isinstance(part, SharedFlux):
            flux = self._flux(f"{name}.total_flux", part.total_flux, flux)
            shares = self._fractions(f"{name}.fraction", part.fractions, len(part.components))
            return [
                term
                for child, share in zip(part.components, shares, strict=True)
                for term in self.terms(child, flux + share, root)
            ]
        if isinstance(part, Poisson):
            term = Term(name, root, None, {}, self._flux(f"{name}.norm", part.norm, flux))
        else:
            assert isinstance(part, Population)
            term = self._population(part, flux, root)
        shape = part.template
        if isinstance(shape, Mixture):
            term.shares = self._fractions(f"{name}.weight", shape.weights, len(shape.templates))
        elif isinstance(shape, Interpolated):
            limits = shape.knots[0], shape.knots[-1]
            prior = uniform(*limits) if shape.shape is None else shape.shape
            term.shares = [((self.slot(f"{name}.shape", prior, limits), False),)]
            term.knots = shape.knots
        return [(term, part)]

    def _population(self, part: Population, flux: Product, root: str) -> Term:
        name, given = part.name, dict(part.parameters)
        if flux:
            given.setdefault("total_flux", None)
        form = part.form if callable(part.form) else choose_form(name, part.form, given)
        arguments: dict[str, Any] = {}
        for key, value in given.items():
            if key == "total_flux":
                continue
            if key in LISTS or isinstance(value, list | tuple):
                items = (
                    list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value]
                )
                arguments[key] = [
                    self.slot(
                        f"{name}.{LISTS.get(key, key)}_{i + 1}",
                        item,
                        domain(form, key, i, len(items)),
                        edges=False,
                    )
                    for i, item in enumerate(items)
                ]
            else:
                arguments[key] = self.slot(
                    f"{name}.{key}", value, domain(form, key), key not in ("n_sources", "sigma")
                )
        if "total_flux" in given:
            flux = self._flux(f"{name}.total_flux", given["total_flux"], flux)
        return Term(name, root, form, arguments, flux)


def _check_prior(coordinate: Coordinate, low: float, high: float) -> None:
    """Refuse a prior that leaves the domain, unless it is only a far tail that does."""
    start, end = coordinate.low, coordinate.high
    if not coordinate.kind and (start < low or end > high):
        start, end = np.asarray(coordinate.value(coordinate.z_at(np.array([1e-3, 1 - 1e-3]))))
    if start < low or end > high:
        raise ValueError(
            f"the prior of {coordinate.name}, {coordinate}, reaches outside its domain: "
            f"keep it from {low:g} to {high:g}"
        )
