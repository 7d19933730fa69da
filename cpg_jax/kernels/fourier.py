"""P(0..k) from the generating function on a circle, in O(k log k) and with no step per count."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .trust import is_trusted

_NEWTON_STEPS = 5
_RATIO_TOLERANCE = 1e-5  # on the worst P(k - j) / P(k), relative to the largest
_MAX_TILT = 600.0  # beyond r^k = e^600, coefficients that underflowed could matter
_LONGEST_DENSE = 16_384  # for longer series, a matrix of shares would swell the compiled code
_DAMPING = 24  # e-folds beyond ln(size): aliasing then adds under 4e-11 of 1 / size
_NODE_STEP = 0.14  # in ln j


def _circle(size: int) -> tuple[int, float]:
    """The transform's length, and the e-folds by which one full turn of aliasing is damped.

    Damping also lowers P(k), by its share k / length. A lone bright source has P(k) ~ 1 / k to
    begin with, so long series get longer transforms and stay clear of the fallback.
    """
    oversampling = 3 if size <= 2048 else 5 if size <= 16_384 else 8 if size <= 131_072 else 16
    return oversampling * size, _DAMPING + math.log(size)


def _coarsened(nu: Array, scale: Array) -> tuple[np.ndarray, Array]:
    """Nodes in j about 15% apart, and ν[b, j] with each j shared between its neighbours.

    Sharing keeps mass and mean, so by convexity it never lowers Σ ν_j r^j.
    """
    size = len(scale)
    nodes = np.unique(np.round(np.geomspace(1, size - 1, math.ceil(math.log(size) / _NODE_STEP))))
    if size <= _LONGEST_DENSE:
        shares = [np.interp(np.arange(size), nodes, row, left=0.0) for row in np.eye(len(nodes))]
        return nodes, nu @ (np.stack(shares, axis=1) * jnp.exp(scale)[:, None])
    place = np.interp(np.arange(size), nodes, np.arange(len(nodes)))
    below = np.minimum(place.astype(int), len(nodes) - 2)
    mass, share = nu * jnp.exp(scale), place - below
    lower = jnp.zeros((len(nu), len(nodes))).at[:, below].add(mass * (1 - share))
    return nodes, lower.at[:, below + 1].add(mass * share)


def _newton(log_mass: Array, nodes: np.ndarray, counts: Array) -> Array:
    """The ln r that moves the mean Σ j ν_j r^j to the count, by Newton steps from above."""
    log_terms = log_mass + np.log(nodes) - jnp.log(counts)[:, None]
    moments = np.stack([np.ones_like(nodes), nodes], axis=1)  # compiles sooner than two sums

    def step(_: Array, log_r: Array) -> Array:
        total, slope = (jnp.exp(log_terms + log_r[:, None] * nodes) @ moments).T
        return log_r - jnp.log(total) * total / slope

    return lax.fori_loop(0, _NEWTON_STEPS, step, jnp.min(-log_terms / nodes, axis=1))


def saddle(nu: Array, scale: Array, counts: Array) -> tuple[Array, np.ndarray, Array]:
    """That ln r for series of shape (bins, size), cut at their counts; with ``_coarsened``'s."""
    nodes, mass = _coarsened(nu, scale)
    return _newton(jnp.log(jnp.maximum(mass, 1e-300)), nodes, jnp.maximum(counts, 1.0)), nodes, mass


def sine_and_cosine(angle: Array) -> tuple[Array, Array]:
    """Sine and cosine by polynomials, which XLA vectorises, unlike its own functions."""
    half_turns = jnp.round(angle / np.pi)
    angle = angle - half_turns * np.pi
    square = angle * angle
    sine = cosine = lax.full_like(square, 0)
    for m in range(10, -1, -1):  # Taylor's series, exact to rounding within ±π / 2
        sine = lax.add(lax.mul(sine, square), (-1) ** m / math.factorial(2 * m + 1))
        cosine = lax.add(lax.mul(cosine, square), (-1) ** m / math.factorial(2 * m))
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))
    return sign * sine * angle, sign * cosine


def _complex_exp(z: Array) -> Array:
    size, (sine, cosine) = jnp.exp(z.real), sine_and_cosine(z.imag)
    return lax.complex(size * cosine, size * sine)


def solve(nu: Array, scale: Array, counts: Array) -> tuple[Array, Array, Array]:
    """As ``logsumexp.solve``, and whether each bin's error is known to be small.

    The series is cut at the count k and tilted so that its mean is k, which makes P(k) large,
    then damped against aliasing. The transform's error is absolute, so a bin is trusted only
    if rounding (estimated from the peak) and aliasing (a Chernoff bound) are both small
    beside the tilted P(k).
    """
    size = len(nu)
    length, damping = _circle(size)
    j = np.arange(size)
    kept = (j > 0) & (j <= counts[:, None])
    nu = jnp.where(kept, nu.T, 0.0)

    at_saddle, nodes, mass = saddle(nu, scale, counts)
    log_mass = jnp.log(jnp.maximum(mass, 1e-300))
    log_r = at_saddle - damping / length
    tilt = jnp.exp(jnp.minimum(log_r[:, None] * j + scale, _MAX_TILT))

    spectrum = jnp.fft.rfft(nu * tilt, length)
    total = spectrum[:, 0].real
    series = jnp.fft.irfft(_complex_exp(spectrum - total[:, None]), length)
    back = counts[:, None] - j
    earlier = jnp.take_along_axis(series, jnp.maximum(back, 0), axis=1, mode="promise_in_bounds")
    earlier = jnp.where(back >= 0, earlier, 0.0)
    at_count = earlier[:, 0]
    log_ratio = jnp.log(at_count) + total - counts * log_r

    rounding = np.finfo(float).eps * (4 + total) * earlier.max(axis=1)
    undamped = jnp.exp(log_mass + at_saddle[:, None] * nodes).sum(axis=1)
    error = (rounding + jnp.exp(undamped - total - damping * (1 + counts / length))) / at_count
    trusted = (at_count > 0) & is_trusted(jnp.log(at_count), error)

    # Undoing the tilt multiplies noise by r^j, which would swamp the derivative by a coefficient
    # that is zero. So noise is dropped, and the error at the last j kept is set against a lower
    # bound on the largest ratio.
    signal = earlier > 4 * rounding[:, None]
    reach = jnp.max(jnp.where(signal, j * 1.0, 0.0), axis=1)
    log_largest = mass.sum(axis=1) - log_ratio - math.log(2 * size)
    trusted &= error * jnp.exp(reach * log_r - jnp.maximum(log_largest, 0.0)) < _RATIO_TOLERANCE
    ratios = jnp.where(signal, earlier, 0.0) * tilt / at_count[:, None]
    return log_ratio, ratios.T, trusted & (at_saddle * counts < _MAX_TILT)
