"""The sums Σ_l dν_l R_(j+l), by which the ratios R_j = P(k - j) / P(k) follow the series.

The ratios and dν are scaled as in ``probability``, and have shape (size, bins).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import fourier
from .conditional import run_if
from .gamma import LARGEST_LOG
from .ties import computed_once

_SHORT = 24  # rows, up to which a direct sum is the quicker
_LARGEST_RATIO = 1e6  # once tilted: a transform's rounding is then under 1e-10 of a sum's terms
_MILD_TILT = 15.0  # e-folds over a bin's whole series, which no derivative's noise can pass


def directly(nu: Array, scale: Array, counts: Array, ratios: Array, d_nu: Array) -> Array:
    """Term by term, which is right for any input and costs size² for each bin."""
    size = len(ratios)
    padded, padded_scale = jnp.pad(ratios, ((0, size), (0, 0))), jnp.pad(scale, (0, size))

    @jax.checkpoint
    def shifted(shift: Array, row: Array) -> Array:
        rescale = scale + scale[shift] - lax.dynamic_slice_in_dim(padded_scale, shift, size)
        later = lax.dynamic_slice_in_dim(padded, shift, size)
        return row * (later * jnp.exp(jnp.minimum(rescale, 2 * LARGEST_LOG))[:, None])

    return lax.scan(
        lambda total, term: (total + shifted(*term), None),
        jnp.zeros_like(ratios),
        (np.arange(size), d_nu),
    )[0]


def _unrolled(scale: Array, ratios: Array, d_nu: Array) -> Array:
    """Ratio by ratio, in a form whose gradient is one pass over memory too."""
    size, j = len(ratios), np.arange(len(ratios))
    rescale = scale + scale[abs(j[:, None] - j)] - scale[:, None]
    factors = jnp.exp(jnp.minimum(rescale, 2 * LARGEST_LOG))[..., None]
    reverse = jnp.pad(d_nu[::-1], ((0, size), (0, 0)))
    terms = [reverse[size - 1 - m : 2 * size - 1 - m] * factors[m] * ratios[m] for m in range(size)]
    return sum(terms[1:], start=terms[0])


def quickly(nu: Array, scale: Array, counts: Array, ratios: Array, d_nu: Array) -> Array:
    """By transforms, unless the series are short or a bin's sums would drown in rounding.

    Each series is tilted by r^j so that its mean is the count. Then no ν_j is large, and no ratio
    is either, unless the count lies in a gap of the distribution.
    """
    size = len(ratios)
    if size <= _SHORT:
        return _unrolled(scale, ratios, d_nu)
    j, fixed = np.arange(size), lax.stop_gradient(nu)
    kept, is_lit = (j > 0) & (j <= counts[:, None]), (counts > 0) & (fixed[0] < 0)
    log_r = fourier.saddle(jnp.where(kept, fixed.T, 0.0), scale, counts)[0] * is_lit
    log_tilt = jnp.clip(log_r[:, None] * j + scale, -2 * LARGEST_LOG, 2 * LARGEST_LOG)
    tilt = jnp.where(kept, jnp.exp(log_tilt), 0.0)
    tilted = jnp.where(kept, ratios.T * jnp.exp(-log_tilt), 0.0)

    # The tilt knows nothing of a coefficient that is zero, whose derivative may be anything.
    at_count = jnp.take_along_axis(fixed, counts[None], axis=0, mode="clip")[0]
    is_blind = (at_count == 0) & (log_r * counts > _MILD_TILT)
    is_poor = is_blind | ~(lax.stop_gradient(tilted).max(axis=1) < _LARGEST_RATIO)
    is_poor = computed_once(is_poor.any())

    tilt, tilted = (jnp.where(is_poor, 0.0, a) for a in (tilt, tilted))  # which could overflow
    steps, later = (jnp.fft.rfft(a, 2 * size) for a in (d_nu.T * tilt, tilted))
    sums = jnp.fft.irfft(jnp.conj(steps) * later, 2 * size)[:, :size]
    by_transforms = (sums * jnp.where(j == 0, 1.0, tilt)).T + d_nu[0] * ratios
    (term_by_term,) = run_if(is_poor, lambda *a: [directly(*a)], nu, scale, counts, ratios, d_nu)
    return jnp.where(is_poor, term_by_term, by_transforms)
