"""Which parameters set how much light there is, and which set how bright its sources are.

This depends on the model's structure and templates, and never on its counts, so compiled code
serves every image. A parameter with no role, or with two, keeps its prior's coordinate.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...types import Values
from ..dataset import Dataset
from ..density import Density
from ..forms import has_standard_names
from ..slots import Computed, Slot, names_in
from ..terms import Product, Term
from .limits import SoftLimits
from .trees import Emitter, Leaf, Split, Tree, emitters_in

_ALIKE = 0.8  # the squared cosine between two templates, above which they trade light
_STEEP = 1.5  # a faint index above this puts most of the flux in the faintest sources
_NARROW = 3.0  # a norm is pinned if the middle 92% of its prior spans less than this factor
_MIDDLE = (0.04, 0.96)  # for a Gaussian these are √12 standard deviations apart


class Roles:
    """The roles in a model.

    Attributes:
        emitters: every term, once.
        pinned: those that are pinned.
        limits: for each parameter that has a role; a break comes after the one above it.
        flux_trees: for each amount, how the model's shared fluxes divide it.
        light_trees: the same trees, joined where their templates are alike.
    """

    def __init__(self, density: Density, datasets: Sequence[Dataset]) -> None:
        self._coordinates = density.space.coordinates
        first_seen: dict[str, tuple[Term, int]] = {}
        for i, terms in enumerate(density.terms):
            for term in terms:
                first_seen.setdefault(term.name, (term, i))
        self._terms = [term for term, _ in first_seen.values()]
        self._uses = _uses(self._terms)
        self.limits: dict[str, SoftLimits] = {}
        self.emitters = [self._emitter(t, row, d) for row, (t, d) in enumerate(first_seen.values())]
        self.pinned = [emitter for emitter in self.emitters if emitter.pinned]
        amounts = dict.fromkeys(e.amount for e in self.emitters if e.amount)
        self.flux_trees = {
            name: _tree([e for e in self.emitters if e.amount == name]) for name in amounts
        }
        self.light_trees = _joined(self.flux_trees, datasets)

    def _middle(self, name: str) -> np.ndarray:
        return self._coordinates[name].values_at(_MIDDLE)

    def spread(self, emitter: Emitter) -> float:
        """About the standard deviation of a pinned norm's prior."""
        return float(np.diff(self._middle(emitter.pinned or ""))[0] / np.sqrt(12))

    def _claim(self, slot: Slot | None, is_fraction: bool = False) -> str | None:
        """Give a role to a fitted parameter that has no other use."""
        if not isinstance(slot, str) or len(self._uses[slot]) > 1:
            return None
        prior = self._coordinates[slot]
        high = min(prior.high, 1.0) if is_fraction else prior.high
        self.limits[slot] = SoftLimits(max(prior.low, 0.0), high, is_fraction)
        return slot

    def _divides(self, flux: Product) -> bool:
        """Whether one fraction divides this flux in two. A joint model may divide it otherwise in
        each data set, or have seen one side already in another flux."""
        depth = len(flux)
        after = {term.flux[depth : depth + 1] for term in self._terms if term.flux[:depth] == flux}
        return len(after) == 2 and all(after) and len({factor[0].slot for factor in after}) == 1

    def _emitter(self, term: Term, row: int, dataset: int) -> Emitter:
        built_in = has_standard_names(term.form)
        if not term.form and len(term.flux) == 1 and isinstance(norm := term.flux[0].slot, str):
            low, high = self._middle(norm)
            # With fitted weights, the norm alone does not fix the light, which the image measures.
            if high < _NARROW * low and len(self._uses[norm]) == 1 and not term.shape_parameters:
                return Emitter(term, row, dataset, pinned=norm)
        if term.flux:
            amount, shares = self._claim(term.flux[0].slot), []
            for depth, factor in enumerate(term.flux[1:] if amount else (), start=1):
                if not (self._divides(term.flux[:depth]) and self._claim(factor.slot, True)):
                    break
                shares.append(factor)
            number = self._claim(term.slot("n_sources")) if built_in else None
            return Emitter(term, row, dataset, amount, tuple(shares), number)
        if not built_in:
            return Emitter(term, row, dataset, self._claim(self._factor_of(term)))
        amount = self._claim(term.slot("amplitude") or term.slot("n_sources"))
        slots = term.slots("breaks") or [term.slot("flux") or term.slot("median_flux") or 0.0]
        faint = self._if_steep(term.slots("indices")[-1]) if amount and len(slots) > 1 else None
        fluxes = self._claim_in_order(slots)
        return Emitter(term, row, dataset, amount, fluxes=fluxes, faint_index=faint)

    def _if_steep(self, index: Slot) -> str | None:
        """A faint index with no other use, if its prior lets it come near 2."""
        if not isinstance(index, str) or len(self._uses[index]) > 1:
            return None
        prior = self._coordinates[index]
        return index if prior.kind and prior.high > _STEEP else None

    def _limits_of(self, slot: Slot) -> tuple[float, float]:
        if isinstance(slot, str):
            return self._coordinates[slot].low, self._coordinates[slot].high
        return (0.0, np.inf) if isinstance(slot, Computed) else (slot, slot)

    def _claim_in_order(self, slots: list[Slot]) -> tuple[str, ...]:
        """Breaks must fall, which would be a wall wherever their priors overlap."""
        lows, highs = zip(*map(self._limits_of, slots), strict=True)
        claimed: list[str] = []
        for i, slot in enumerate(slots):
            low, high = max(*lows[i:], 0.0), min(highs[: i + 1])
            if low < high and (name := self._claim(slot)):
                overlaps = i > 0 and slots[i - 1] in claimed and max(lows[i - 1 :]) < high
                below = claimed[-1] if overlaps else None
                self.limits[name] = replace(self.limits[name], low=low, high=high, below=below)
                claimed.append(name)
        return tuple(claimed)

    def _factor_of(self, term: Term) -> str | None:
        """The positive parameter, if any, to which a user's dN/dF is proportional."""
        priors = [self._coordinates[name] for name in names_in(term.arguments)]
        middle = {c.name: c.values_at([0.5])[0] for c in priors}
        fluxes = np.geomspace(1e-30, 1e60, 91)  # every decade, as the unit of flux is the user's

        @jax.jit
        def flux_by_decade(values: Values) -> Array:
            return term.population(values).moment(1, fluxes[:-1], fluxes[1:])

        before = flux_by_decade(middle)
        for prior in (prior for prior in priors if not prior.shape):
            after = flux_by_decade(middle | {prior.name: 2 * middle[prior.name]})
            if prior.low >= 0 and before.any() and jnp.allclose(after, 2 * before, atol=0):
                return prior.name
        return None


def _uses(terms: Sequence[Term]) -> dict[Slot | None, set[object]]:
    """The places in which each parameter stands."""
    uses: dict[Slot | None, set[object]] = defaultdict(set)
    for term in terms:
        for depth, (slot, _) in enumerate(term.flux):
            uses[slot].add((term.root, term.flux[:depth]))
        others = [name for own in (term.colouring, term.modulation) if own for name in own.fitted]
        others += [*term.shape_parameters, *names_in(term.gain)]
        for place, slot in enumerate([*names_in(term.arguments), *others]):
            uses[slot].add((term.name, place))
        slots = jax.tree.leaves([term.flux, term.arguments])
        for name in names_in([slot for slot in slots if isinstance(slot, Computed)]):
            uses[name] |= {"an input", "of a computed value"}  # which must be known before any role
    return uses


def _tree(emitters: list[Emitter], depth: int = 0) -> Tree:
    if any(len(emitter.shares) == depth for emitter in emitters):
        return Leaf(tuple(emitters))
    first, second = (
        [e for e in emitters if e.shares[depth].is_rest == rest] for rest in (False, True)
    )
    name = str(emitters[0].shares[depth].slot)
    return Split(name, _tree(first, depth + 1), _tree(second, depth + 1))


def _joined(trees: dict[str, Tree], datasets: Sequence[Dataset]) -> dict[str, Tree]:
    """Join each tree that has sources to the one that it is most like, if that is like enough."""

    def likeness(a: Emitter, b: Emitter) -> float:
        if a.dataset != b.dataset:
            return 0.0
        u, v = (datasets[e.dataset].means[e.name].mean(axis=0) for e in (a, b))
        u, v = u / u.max(), v / v.max()
        return float((u @ v) ** 2 / (u @ u * (v @ v)))

    joined = dict(trees)
    for name in trees:
        sources = [e for e in emitters_in(trees[name]) if e.term.form]
        candidates = [
            (likeness(source, emitter), other)
            for source in sources
            for other in joined.keys() - {name}
            for emitter in emitters_in(joined[other])
        ]
        if candidates and max(candidates)[0] > _ALIKE:
            other = max(candidates)[1]
            joined[other] = Split(name, joined.pop(name), joined[other])
    return joined
