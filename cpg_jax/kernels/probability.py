"""ln P(k) from the series coefficients: choice of solver, fallback and derivative rules."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import correlation, fourier, recursion
from .compiling import traced_once
from .redo import Solution, redone

RECURSION_LIMIT = 192  # on a CPU the recursion beats the transform for series up to this long
# The coefficients solved at a time. A transform's must stay in the cache. The recursion's passes
# are simple enough to stream, and gain more from being long enough to share between cores.
_TRANSFORM_TILE, _RECURSION_TILE = 32_768, 262_144

Sums = Callable[[Array, Array, Array, Array, Array], Array]
Solver = Callable[[Array, Array, Array], tuple[Array, Array, Array]]


def _solved(
    solve: Solver, nu: Array, scale: Array, counts: Array, in_bulk: bool = False
) -> tuple[Array, Array]:
    """A fast solver, then log-sum-exp for just those bins that it does not trust.

    A bin with no counts, or with nothing shining into it, has a closed form.
    """
    log_ratio, ratios, trusted = solve(nu, scale, counts)
    known = (counts == 0) | (nu[0] == 0)
    found = Solution(log_ratio, jnp.where(known, 0.0, ratios), ~(trusted | known))
    log_ratio, ratios, _ = redone(found, nu, scale, counts, in_bulk)
    return nu[0] + jnp.where(known, jnp.where(counts == 0, 0.0, -jnp.inf), log_ratio), ratios


_on_accelerator = partial(_solved, fourier.solve, in_bulk=True)


def _on_cpu(nu: Array, scale: Array, counts: Array) -> tuple[Array, Array]:
    """The quicker solver for this size, on some bins at a time.

    Leading bins with no counts are passed over.
    """
    size, n_bins = nu.shape
    is_short = size <= RECURSION_LIMIT
    solve = partial(_solved, recursion.solve if is_short else fourier.solve)
    n_tiles = min(round(nu.size / (_RECURSION_TILE if is_short else _TRANSFORM_TILE)), n_bins)
    if n_tiles <= 1:
        return solve(nu, scale, counts)
    width = -(-n_bins // n_tiles)

    def tile(i: Array, results: tuple[Array, ...]) -> tuple[Array, ...]:
        # The ratios take ν's place in memory. The last tile overlaps the one before it.
        start = jnp.minimum(i * width, n_bins - width)
        *old, k = (lax.dynamic_slice_in_dim(a, start, width, -1) for a in (*results, counts))
        is_new = start + np.arange(width) >= i * width
        new = solve(jnp.where(is_new, old[1], 0.0), scale, k)
        return tuple(
            lax.dynamic_update_slice_in_dim(whole, jnp.where(is_new, piece, before), start, -1)
            for whole, piece, before in zip(results, new, old, strict=True)
        )

    first = jnp.where(
        counts.any(), lax.argmax(jnp.ravel(counts > 0), 0, jnp.int32).astype(int) // width, n_tiles
    )
    return lax.fori_loop(first, n_tiles, tile, (nu[0], nu))


@traced_once
def _guarded(nu: Array, scale: Array, counts: Array) -> tuple[Array, Array]:
    log_prob, ratios = lax.platform_dependent(
        nu, scale, counts, cpu=_on_cpu, default=_on_accelerator
    )
    return log_prob, jnp.where(counts == 0, np.arange(len(ratios))[:, None] == 0, ratios)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_ratios(
    method: str, sums: Sums, nu: Array, scale: Array, counts: Array
) -> tuple[Array, Array]:
    """ln P(k), and its gradient by ``nu``: R_j = exp(scale[j]) P(k - j) / P(k).

    ``sums``, from ``correlation``, is used for the derivative of R.
    """
    if method == "auto":
        return _guarded(nu, scale, counts)
    log_ratio, ratios = lax.platform_dependent(
        nu,
        scale,
        counts,
        cpu=recursion.solve_in_logs,
        default=partial(recursion.solve_in_logs, every_row=True),
    )
    return nu[0] + log_ratio, ratios


@with_ratios.defjvp
def _with_ratios_jvp(
    method: str, sums: Sums, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """dR_j = Σ_l dν_l (R_(j+l) - R_j R_l), which is closed, so derivatives exist to any order."""
    (nu, scale, counts), d_nu = primals, tangents[0]
    log_prob, ratios = with_ratios(method, sums, nu, scale, counts)
    d_log_prob = (d_nu * ratios).sum(axis=0)
    d_ratios = sums(nu, scale, counts, ratios, d_nu) - ratios * d_log_prob
    return (log_prob, ratios), (d_log_prob, d_ratios)


def up_to_one(nu: Array, counts: Array) -> Array:
    """As ``log_probability`` for counts of 0 and 1, from two rows: P(k) = exp(ν₀) ν₁^k."""
    is_lit = nu[1] > 0
    once = jnp.where(is_lit, jnp.log(jnp.where(is_lit, nu[1], 1.0)), -jnp.inf)
    return nu[0] + jnp.where(counts > 0, once, 0.0)


def poisson(rate: Array, counts: Array) -> Array:
    """The Poisson ln P, which is ``log_probability`` where there are no sources."""
    is_lit = rate > 0
    log_rate = jnp.where(is_lit, jnp.log(jnp.where(is_lit, rate, 1.0)), -jnp.inf)
    power = counts * jnp.where(counts > 0, log_rate, 0.0)
    return power - rate - jax.scipy.special.gammaln(counts + 1.0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_probability(method: str, nu: Array, scale: Array, counts: Array) -> Array:
    """ln P(counts[b]) for the generating function exp(Σ_j nu[j, b] exp(scale[j]) z^j).

    The number of rows is a multiple of 8 above every count, and scale[0] = scale[1] = 0.
    """
    return with_ratios(method, correlation.directly, nu, scale, counts)[0]


@log_probability.defjvp
def _log_probability_jvp(
    method: str, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """∂P(k)/∂ν_j = P(k - j), which the solver has already found."""
    log_prob, ratios = with_ratios(method, correlation.directly, *primals)
    return log_prob, (tangents[0] * ratios).sum(axis=0)
