"""The series coefficients ν[b, j] = Σ_i mu[b, i] g[j, i], summed over populations."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import itemgetter
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ...sources.base import Tabulated
from ...types import Floats

Nodes = tuple[Floats, Floats | None]  # a response's ln(eps), and its basis if it is factored
Arrays = TypeVar("Arrays")  # any pytree of them


def for_each(
    function: Callable[[Tabulated, Nodes], Arrays],
    populations: Sequence[Tabulated],
    nodes: Sequence[Nodes],
) -> list[Arrays]:
    """``function`` of each population and its nodes. Those of one form share compiled code."""
    pairs = list(zip(populations, nodes, strict=True))
    alike: dict[object, list[int]] = {}
    for p, pair in enumerate(pairs):
        leaves, structure = jax.tree.flatten(pair)
        alike.setdefault((structure, *map(jnp.shape, leaves)), []).append(p)
    results = {}
    for members in alike.values():
        if len(members) == 1:
            results[members[0]] = function(*pairs[members[0]])
            continue
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(pairs[p] for p in members))
        together = jax.vmap(function)(*stacked)
        results |= {p: jax.tree.map(itemgetter(i), together) for i, p in enumerate(members)}
    return [results[p] for p in range(len(pairs))]


def in_basis(values: Array, nodes: Nodes) -> Array:
    """From a column for each ε node, to one for each column of the response's weights."""
    return values if nodes[1] is None else values @ nodes[1].T


def tables(
    populations: Sequence[Tabulated], nodes: Sequence[Nodes], size: int
) -> tuple[Array, Array]:
    """Every population's table side by side, on one scale: shapes (size, columns), (size,)."""

    def table(population: Tabulated, own: Nodes) -> tuple[Array, Array]:
        values, scale = population.table(jnp.asarray(own[0]), size - 1)
        return in_basis(values, own), scale

    parts = for_each(table, populations, nodes)
    if len(parts) < 2:
        return parts[0] if parts else (jnp.zeros((size, 0)), jnp.zeros(size))
    common = jnp.max(jnp.stack([scale for _, scale in parts]), axis=0)
    return jnp.hstack([part * jnp.exp(scale - common)[:, None] for part, scale in parts]), common


@jax.custom_jvp
def _product(table: Array, weights: Array) -> Array:
    """The barrier makes XLA lay out a transposed table first, which it multiplies sooner."""
    return lax.optimization_barrier(table) @ weights


@partial(_product.defjvp, symbolic_zeros=True)
def _product_jvp(primals: tuple[Array, Array], steps: tuple[Array, Array]) -> tuple[Array, Array]:
    pairs = (steps[0], primals[1]), (primals[0], steps[1])
    changes = [a @ b for a, b in pairs if SymbolicZero not in (type(a), type(b))]
    return _product(*primals), reduce(jnp.add, changes)


def coefficients(table: Array, weights: Array, rate: Array) -> Array:
    """ν, shape (size, bins). The Poisson rate is taken from ν₀ and added to ν₁."""
    return _product(table, weights) + jnp.pad(
        jnp.stack([-rate, rate]), ((0, len(table) - 2), (0, 0))
    )
