"""The Bell recursion by plain multiply-adds: the quickest route for small counts on a CPU."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

BLOCK = 8  # steps taken in one pass over memory; the number of rows is a multiple of it


def solve(nu: Array, scale: Array, counts: Array) -> tuple[Array, Array, Array]:
    """As ``logsumexp.solve``, and whether each bin stayed within floating-point range.

    Every term is positive, so nothing cancels. Tilting ν_j by r^j keeps bins with a large mean
    in range. A bin starts as many steps late as its count is short of the last row, so all
    bins end together and P(k - j) is read off without a gather.
    """
    size, n_bins = nu.shape
    j = np.arange(size)[:, None]
    log_r = -jnp.log(jnp.maximum(nu[1] / 100, 1.0))
    tilt = jnp.exp(j * log_r + scale[:, None])
    terms = jnp.pad(nu * tilt * j, ((0, BLOCK), (0, 0)))
    delay = size - 1.0 - counts

    def advance(state: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], Array]:
        pending, block = state
        pending = jnp.pad(pending[BLOCK:], ((0, BLOCK), (0, 0)))
        for v in range(BLOCK):
            pending += terms[BLOCK - v : BLOCK - v + size] * block[v]
        rows: list[Array] = []
        for u in range(BLOCK):
            m = first + u - delay
            total = sum((terms[u - v] * rows[v] for v in range(u)), start=pending[u])
            rows.append(lax.select(m > 0, total / lax.max(m, 1.0), (m == 0).astype(float)))
        block = jnp.stack(rows)
        return (pending, block), block

    start = jnp.zeros_like(tilt), jnp.zeros_like(tilt[:BLOCK])
    blocks = lax.scan(advance, start, np.arange(0.0, size, BLOCK))[1]
    series = blocks.reshape(size, n_bins)[::-1]
    # The tilted series stays below about e^200, so these limits also bound the ratios.
    trusted = (series[0] > 1e-150) & (series[0] < 1e150)
    return jnp.log(series[0]) - counts * log_r, series * tilt / series[0], trusted
