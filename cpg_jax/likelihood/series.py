"""The series coefficients ν[b, j] = Σ_i mu[b, i] g[j, i], summed over populations."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from ..sources.base import Tabulated
from ..types import Floats

Nodes = tuple[Floats, Floats | None]  # a response's ln(eps), and its basis if it is factored


def _table(population: Tabulated, nodes: Nodes, size: int) -> tuple[Array, Array]:
    values, scale = population.table(jnp.asarray(nodes[0]), size - 1)
    return values if nodes[1] is None else values @ nodes[1].T, scale


def tables(
    populations: Sequence[Tabulated], nodes: Sequence[Nodes], size: int
) -> tuple[Array, Array]:
    """Every population's table side by side, on one scale: shapes (size, columns), (size,)."""
    pairs = list(zip(populations, nodes, strict=True))
    if not pairs:
        return jnp.zeros((size, 0)), jnp.zeros(size)
    if len(pairs) == 1:
        return _table(*pairs[0], size)

    # Populations of one form share one compiled kernel.
    alike: dict[object, list[int]] = {}
    for p, pair in enumerate(pairs):
        leaves, structure = jax.tree.flatten(pair)
        alike.setdefault((structure, *map(jnp.shape, leaves)), []).append(p)
    results = {}
    for members in alike.values():
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(pairs[p] for p in members))
        values, scales = jax.vmap(lambda pair: _table(pair[0], pair[1], size))(stacked)
        results.update({p: (values[i], scales[i]) for i, p in enumerate(members)})
    ordered = [results[p] for p in range(len(pairs))]
    common = jnp.max(jnp.stack([scale for _, scale in ordered]), axis=0)
    parts = [part * jnp.exp(scale - common)[:, None] for part, scale in ordered]
    return jnp.hstack(parts), common


def coefficients(table: Array, weights: Array, rate: Array) -> Array:
    """ν, shape (size, bins). The Poisson rate is taken from ν₀ and added to ν₁."""
    return table @ weights.T + jnp.pad(jnp.stack([-rate, rate]), ((0, len(table) - 2), (0, 0)))
