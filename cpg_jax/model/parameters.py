"""Collecting a model's parameters: those that are free, fixed, or computed from others."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from ..inference.coordinate import Coordinate
from ..inference.standardized import Standardized
from ..types import Values
from .components import Dependent, Parameter, Population
from .slots import Computed, Slot, names_in, value_of
from .terms import Term

Limits = tuple[float, float]

ANYWHERE = -np.inf, np.inf
STANDARDIZED = ".standardized"  # ends the name of the u that stands for a dependent prior
_FAR_TAIL = 1e-3  # of a prior, which may lie outside a parameter's domain


class Extras(NamedTuple):
    """What a model has besides its components, as the user gave it."""

    parameters: Sequence[Parameter] = ()
    extra_terms: Mapping[str, Dependent] = {}


@dataclass(frozen=True)
class _Refilled:
    """Makes a distribution again, from values for its leaves."""

    structure: jax.tree_util.PyTreeDef

    def __call__(self, *leaves: Array) -> object:
        return jax.tree.unflatten(self.structure, leaves)


class Parameters:
    """Gives each number, prior or function its slot, and checks priors against domains.

    Attributes:
        coordinates, fixed, computed: each kind of parameter, by name.
        extra_terms: of the log-posterior, by name.
        inverses: for each parameter with a dependent prior, its u as a function of the other free
            values and of its own.
        is_hierarchical: whether a prior depends on a free parameter.
        populations: which extra terms can then depend on.
    """

    def __init__(self) -> None:
        self.coordinates: dict[str, Coordinate] = {}
        self.fixed: dict[str, float] = {}
        self.computed: dict[str, Computed] = {}
        self.extra_terms: dict[str, Computed] = {}
        self.inverses: dict[str, Callable[[Values, Array], Array]] = {}
        self.is_hierarchical = False
        self.populations: dict[str, Term] = {}
        self._recipes: dict[str, object] = {}

    def slot(
        self, name: str, given: object, limits: Limits, edges: bool = True, vector: bool = False
    ) -> Slot:
        """The slot for a number, a prior or a ``Parameter``.

        ``edges`` says whether a fixed value may be one of the limits themselves, and ``vector``
        whether a prior may have a shape.
        """
        if isinstance(given, Parameter):
            name, given = given.name, given.prior
        if isinstance(given, dist.Distribution):
            leaves, structure = jax.tree.flatten(given)
            if any(isinstance(leaf, Parameter) for leaf in leaves):
                given = Dependent(_Refilled(structure), *leaves)
        if isinstance(given, Dependent):
            if (computed := self._dependent(name, given)).shape and not vector:
                raise ValueError(f"{name} must be one number, not of shape {computed.shape}")
            return computed
        if not isinstance(given, dist.Distribution):
            value = _fixed_value(name, given, limits, edges)
            self._require_one_setting(name, value)
            self.fixed[name] = value
            return value
        if given.shape() and not vector:
            raise ValueError(
                f"{name} needs a continuous prior on one number, not one of shape {given.shape()}: "
                "only a form of your own takes a vector"
            )
        coordinate = Coordinate(name, given, limits)
        _check_prior(coordinate, *limits)
        self._require_one_setting(name, str(coordinate))
        self.coordinates.setdefault(name, coordinate)
        return name

    def _require_one_setting(self, name: str, setting: str | float) -> None:
        if name in self.computed:
            raise ValueError(f"{name} is shared, but is defined in two ways: use one Parameter")
        known = str(self.coordinates[name]) if name in self.coordinates else self.fixed.get(name)
        if known is not None and known != setting:
            raise ValueError(f"{name} is shared, but is set to both {known} and {setting}")

    def _input(self, name: str, given: Any) -> Slot:
        if isinstance(given, Population):
            if (term := self.populations.get(given.name)) is None:
                raise ValueError(
                    f"{name.rpartition('.')[0]} depends on {given.name}, which only an extra term "
                    "of a model with that population can"
                )
            function: Callable[[Values], Any] = term.population
            return Computed(given.name, function, tuple(term.parameters), ())
        if isinstance(given, Parameter | Dependent | dist.Distribution):
            return self.slot(name, given, ANYWHERE, vector=True)
        value = np.asarray(given, float)
        return Computed(str(value.tolist()), lambda _: jnp.asarray(value), (), value.shape)

    def _bound(self, name: str, given: Dependent) -> tuple[Callable[[Values], Any], list[Slot]]:
        """Its function of the free values, and its inputs' slots."""
        inputs = [self._input(f"{name}.input_{i}", one) for i, one in enumerate(given.inputs, 1)]
        return lambda values: given.function(*(value_of(one, values) for one in inputs)), inputs

    def _traced(self, function: Callable[[Values], Any], names: Iterable[str]) -> Any:
        shapes = {name: np.ones(self.coordinates[name].shape) for name in names}
        return jax.eval_shape(function, shapes)

    def _computed(self, name: str, function: Callable[[Values], Any], names: list[str]) -> Computed:
        own = tuple(dict.fromkeys(names))
        compiled = jax.jit(lambda values: jnp.asarray(function(values), float))

        def at(values: Values) -> Array:
            return compiled({key: jnp.asarray(values[key], float) for key in own})

        return Computed(name, at, own, self._traced(at, own).shape)

    def _dependent(self, name: str, given: Dependent) -> Computed:
        function, inputs = self._bound(name, given)
        recipe, names = (given.function, inputs), names_in(inputs)
        if name in self.computed and self._recipes[name] == recipe:
            return self.computed[name]
        if name in self.computed | self.coordinates | self.fixed:
            raise ValueError(f"{name} is shared, but is defined in two ways: use one Parameter")
        priors: list[Standardized] = []

        def look(values: Values) -> None:
            if isinstance(found := function(values), dist.Distribution):
                if found.support.is_discrete:
                    raise ValueError(f"{name} needs a continuous prior: sum over its values")
                priors.append(Standardized(found))

        self._traced(look, names)
        if priors:
            function, names = self._standardized(name, function, names, priors[0])
        self._recipes[name], self.computed[name] = recipe, self._computed(name, function, names)
        return self.computed[name]

    def _standardized(
        self, name: str, prior: Callable[[Values], Any], names: list[str], kind: Standardized
    ) -> tuple[Callable[[Values], Array], list[str]]:
        """The value of a parameter with this dependent prior, and the free ones that it needs."""
        u = name + STANDARDIZED
        self.slot(u, dist.Normal(0.0, 1.0).expand(kind.shape), ANYWHERE, vector=True)
        self.is_hierarchical |= bool(names)
        self.inverses[name] = lambda values, own: Standardized(prior(values)).inverse(own)
        if not kind.is_exact:
            self.extra_terms[u] = self._computed(
                u, lambda v: Standardized(prior(v)).log_weight(jnp.asarray(v[u])), [*names, u]
            )
        return lambda v: Standardized(prior(v)).value(jnp.asarray(v[u])), [*names, u]

    def add_parameters(self, parameters: Sequence[Parameter]) -> None:
        for parameter in parameters:
            self.slot(parameter.name, parameter, ANYWHERE, vector=True)

    def add_terms(self, terms: Mapping[str, Dependent]) -> None:
        for name, given in terms.items():
            if not isinstance(given, Dependent):
                raise TypeError(f"the extra term {name} must be a Dependent, not {given!r}")
            function, inputs = self._bound(name, given)
            self.extra_terms[name] = self._computed(name, function, names_in(inputs))


def _fixed_value(name: str, given: object, limits: Limits, edges: bool) -> float:
    low, high = limits
    if given is None:
        raise ValueError(f"{name} needs a prior or a fixed value")
    if hasattr(given, "unit") or (value := np.asarray(given)).ndim or value.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a number or a NumPyro distribution, not {given!r}")
    if not low <= value <= high:
        raise ValueError(f"{name} must be from {low:g} to {high:g}, not {given}")
    if not edges and value in limits:
        raise ValueError(f"{name} must be strictly between {low:g} and {high:g}")
    return float(value)


def _check_prior(coordinate: Coordinate, low: float, high: float) -> None:
    """Refuse a prior that leaves the domain, unless it is only a far tail that does."""
    start, end = coordinate.low, coordinate.high
    if not coordinate.kind and (start < low or end > high):
        start, end = coordinate.values_at([_FAR_TAIL, 1 - _FAR_TAIL])
    if start < low or end > high:
        raise ValueError(
            f"the prior of {coordinate.name}, {coordinate}, reaches outside its domain: "
            f"keep it from {low:g} to {high:g}"
        )
