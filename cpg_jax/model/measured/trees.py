"""Trees that divide a total, and the exchange of the parts' logs for those of total and ratios."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import jax.numpy as jnp
from jax.nn import log_sigmoid

from ...types import Real, Values
from ..forms import has_standard_names
from ..terms import Product, Term


@dataclass(frozen=True, eq=False)
class Emitter:
    """A term, with the names of the parameters that have a role in it.

    Attributes:
        row: its place among the emitters.
        dataset: the first data set that it lights.
        amount: the parameter that multiplies it: a norm, total flux, amplitude or number.
        shares: the fitted fractions of that flux that lead to it, as in ``Term.flux``.
        number: N, in natural coordinates, where it sets the flux of one source.
        fluxes: its breaks, flux or median flux, in other coordinates.
        faint_index: the last index of a power law with several breaks, if it can be near 2.
        pinned: a Poisson norm whose prior is so narrow that it is left in its own coordinate.
    """

    term: Term
    row: int
    dataset: int
    amount: str | None = None
    shares: Product = ()
    number: str | None = None
    fluxes: tuple[str, ...] = ()
    faint_index: str | None = None
    pinned: str | None = None

    @property
    def name(self) -> str:
        return self.term.name

    @property
    def is_natural(self) -> bool:
        return has_standard_names(self.term.form) and bool(self.term.flux)

    @property
    def scale(self) -> str | None:
        """The one parameter, if there is one, that brightens every source alike."""
        if self.number or not self.fluxes:
            return self.number
        return self.fluxes[0] if len(self.term.slots("breaks")) < 2 else None


@dataclass(frozen=True, eq=False)
class Leaf:
    """Emitters that brighten together."""

    emitters: tuple[Emitter, ...]


@dataclass(frozen=True, eq=False)
class Split:
    """Two branches. The coordinate called ``name`` is the log of the first over the second."""

    name: str
    first: "Leaf | Split"
    second: "Leaf | Split"


Tree = Leaf | Split


def branches(tree: Tree) -> Iterator[Tree]:
    """The tree itself, and everything under it."""
    yield tree
    if isinstance(tree, Split):
        yield from branches(tree.first)
        yield from branches(tree.second)


def leaves(tree: Tree) -> list[Leaf]:
    return [branch for branch in branches(tree) if isinstance(branch, Leaf)]


def splits(tree: Tree) -> list[Split]:
    return [branch for branch in branches(tree) if isinstance(branch, Split)]


def emitters_in(tree: Tree) -> list[Emitter]:
    return [emitter for leaf in leaves(tree) for emitter in leaf.emitters]


def spread(tree: Tree, total: Real, ratios: Values) -> dict[Leaf, Real]:
    """The log of each leaf's part, from the logs of the total and of the ratio at each split."""
    if isinstance(tree, Leaf):
        return {tree: total}
    first = spread(tree.first, total + log_sigmoid(ratios[tree.name]), ratios)
    return first | spread(tree.second, total + log_sigmoid(-ratios[tree.name]), ratios)


def gather(tree: Tree, parts: Mapping[Leaf, Real]) -> tuple[Real, dict[str, Real]]:
    """The inverse of ``spread``. Both have a Jacobian of one."""
    if isinstance(tree, Leaf):
        return parts[tree], {}
    (first, these), (second, those) = gather(tree.first, parts), gather(tree.second, parts)
    return jnp.logaddexp(first, second), these | those | {tree.name: first - second}
