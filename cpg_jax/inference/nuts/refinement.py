"""Improving a transport with the gradients at the warm-up's draws.

Hundreds of nuisance coordinates follow the others along curved ridges, which a few hundred draws
place only roughly. A gradient says where the ridge is at every draw. So the transport is moved to
minimise the mean of |∇ ln p(w) + w|², the Fisher divergence from a standard normal (Hyvärinen,
JMLR 6, 695). That is largest at the steep places where trajectories would diverge.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy import linalg, optimize

from ...kernels.compiling import quick_jit
from ...types import Floats
from .transport import Transport, bounded

DRAWS = 768  # at which gradients are taken; always as many, so that the search compiles once
_STEPS = 40  # of L-BFGS
_STIFFNESS = 200.0  # the penalty on a coefficient's squared change, times the distinct draws


class _Shape(NamedTuple):
    """A transport for coordinates of unit width. The leading ones are those that are no nuisance.

    Attributes:
        middles: each coordinate's coefficients on the ``_terms`` of the leading ones.
        log_widths: each leading one's, on a constant and on their bounded values.
    """

    middles: Floats
    log_widths: Floats


def _terms(w: Array, n_bent: int) -> Array:
    b, (i, j) = bounded(w), np.triu_indices(n_bent)
    return jnp.concatenate([jnp.ones(1), w, b[i] * b[j]])


def _divergence(shape: _Shape, n_bent: int, y: Array, gradient: Array) -> Array:
    """|∇ ln p(w) + w|² at one draw."""
    n = len(shape.log_widths)

    def log_widths(w: Array) -> Array:
        return jnp.dot(shape.log_widths, jnp.append(1.0, bounded(w)))

    def settle(k: Array, w: Array) -> Array:
        middle = jnp.asarray(shape.middles[:n])[k] @ _terms(w, n_bent)
        return w.at[k].set((y[k] - middle) / jnp.exp(log_widths(w)[k]))

    def log_density(w: Array) -> Array:  # to first order in y, which is all that a gradient needs
        spread = gradient[:n] @ (jnp.exp(log_widths(w)) * w)
        return (gradient @ shape.middles) @ _terms(w, n_bent) + spread + log_widths(w).sum()

    w = jax.lax.fori_loop(0, n, settle, jnp.zeros(n))
    nuisance = y[n:] - shape.middles[n:] @ _terms(w, n_bent)
    return jnp.sum((jax.grad(log_density)(w) + w) ** 2) + jnp.sum((gradient[n:] + nuisance) ** 2)


def _mean_divergence(shape: _Shape, y: Array, gradients: Array) -> Array:
    n, n_terms = len(shape.log_widths), shape.middles.shape[1]
    n_bent = n if n_terms > 1 + n else 0
    return jax.vmap(partial(_divergence, shape, n_bent))(y, gradients).mean()


@cache
def _compiled() -> jax.stages.Wrapped:
    return quick_jit(jax.value_and_grad(_mean_divergence))


def refined(transport: Transport, n: int, y: np.ndarray, gradients: np.ndarray) -> Transport:
    """For draws ``y`` and the log-posterior's gradients there, with ``n`` leading coordinates."""
    size, (i, j) = transport.order.size, np.triu_indices(transport.bends.shape[1])
    widths = np.diag(np.exp(transport.log_widths))
    widths[n:, n:] += transport.linear[n:, n:]
    whitening = linalg.solve_triangular(widths, np.eye(size), lower=True)
    draws = y[:, transport.order] @ whitening.T, gradients[:, transport.order] @ widths
    middles = np.column_stack([transport.center, transport.linear[:, :n], transport.bends[:, i, j]])
    start = _Shape(whitening @ middles, np.column_stack([np.zeros(n), transport.tapers[:n, :n]]))

    # A coordinate depends only on those before it.
    rows, latest = np.arange(size)[:, None], np.hstack([-1, np.arange(n), j])
    is_free = _Shape(latest < rows, latest[: 1 + n] < rows[:n])
    shape = _descended(start, is_free, draws, _STIFFNESS / len(np.unique(y, axis=0)))

    new, middles = Transport(*map(np.copy, transport)), widths @ shape.middles
    new.center[:], new.linear[:, :n] = middles[:, 0], middles[:, 1 : 1 + n]
    new.bends[:, i, j] = middles[:, 1 + n :]
    new.log_widths[:n] += shape.log_widths[:, 0]
    new.tapers[:n, :n], new.tapers[n:] = shape.log_widths[:, 1:], 0.0
    return new


def _descended(
    start: _Shape, is_free: _Shape, draws: tuple[np.ndarray, np.ndarray], stiffness: float
) -> _Shape:
    (first, unravel), free = ravel_pytree(start), ravel_pytree(is_free)[0]

    def cost(change: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = _compiled()(unravel(first + change), *draws)
        slope = np.asarray(ravel_pytree(slope)[0] * free) + 2 * stiffness * change
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return np.inf, np.zeros(change.size)
        return float(value) + stiffness * change @ change, slope

    options = {"maxiter": _STEPS}
    found = optimize.minimize(cost, 0 * first, jac=True, method="L-BFGS-B", options=options)
    return jax.device_get(unravel(first + found.x)) if np.isfinite(found.fun) else start
