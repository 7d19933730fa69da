"""A stand-in for a likelihood whose Poisson rate has too many parameters for a few bins to follow.

The few bins are evaluated at a fixed rate λ₀, so they follow the populations alone. Then every bin
adds a δ + b (ln(1 + δ) - δ), with δ = λ / λ₀ - 1, which is exact for a Poisson's counts. Its a and
b are linear in the principal components of the few bins' ln P, and are fitted at some draws.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..types import Floats, Real
from .flux_grid import MOST_BINS, FluxGrid, padded
from .likelihood import Source
from .solvers.solution import Estimate

# The components, after a constant, that ln P at λ₀ may depend on; and that a and b may.
_FIXED, _SLOPE, _CURVE = 56, 24, 12
_REACH = 1.5  # times their range in the draws, past which the components are held still
_RIDGE, _BLOCK = 1e-8, 128  # on each regression; and the bins that are fitted at a time


class Coefficients(NamedTuple):
    """What was fitted."""

    rate: Floats  # λ₀ in each bin
    by_bin: Floats  # those of a and then of b, with a column for each bin
    origin: Floats  # the few bins' mean ln P
    axes: Floats  # from there to the components
    limits: Floats  # of the components

    @classmethod
    def blank(cls, rate: np.ndarray) -> Self:
        """With these, only the few bins count."""
        by_bin, axes = np.zeros((2 + _SLOPE + _CURVE, rate.size)), np.zeros((MOST_BINS, _SLOPE))
        return cls(rate, by_bin, np.zeros(MOST_BINS), axes, np.ones(_SLOPE))

    def fitted(
        self,
        few: np.ndarray,
        weights: np.ndarray,
        rates: np.ndarray,
        terms: np.ndarray,
        importance: np.ndarray,
    ) -> tuple[Self, np.ndarray, np.ndarray]:
        """Coefficients for this λ₀; what they add to ln L at each draw; and each bin's ln P at λ₀.

        The ``few`` bins' ln P at λ₀, and every bin's ``rates`` and exact ``terms``, have a row for
        each draw. Each of the few stands for as many bins as its weight.
        """
        origin, roots = np.average(few, axis=0, weights=importance**2), np.sqrt(weights)
        steps = (few - origin) * np.outer(importance, roots) / np.linalg.norm(importance)
        _, sizes, axes = np.linalg.svd(steps, full_matrices=False)
        kept = np.flatnonzero(sizes > 1e-9 * (1 + sizes[0]))[:_FIXED]
        axes = padded(axes[kept] * roots / sizes[kept, None], _FIXED).T
        features = np.column_stack([np.ones(len(few)), (few - origin) @ axes])
        shared = np.linalg.qr(features[:, : 1 + kept.size] * importance[:, None])[0]

        by_bin, added = np.zeros(self.by_bin.shape), np.zeros(terms.shape)
        for part in (slice(i, i + _BLOCK) for i in range(0, self.rate.size, _BLOCK)):
            pairs = zip(_shapes(np, rates[:, part], self.rate[part]), (_SLOPE, _CURVE), strict=True)
            design = np.dstack([own[..., None] * features[:, None, : 1 + n] for own, n in pairs])
            by_bin[:, part] = _regressed(design, terms[:, part], importance, shared).T
            added[:, part] = np.einsum("ibk,kb->ib", design, by_bin[:, part])
        smooth = (shared / importance[:, None]) @ ((shared.T * importance) @ (terms - added))
        limits = _REACH * abs(features[:, 1 : 1 + _SLOPE]).max(axis=0)
        origin, axes = padded(origin, MOST_BINS), padded(axes[:, :_SLOPE], MOST_BINS)
        new = self._replace(by_bin=by_bin, origin=origin, axes=axes, limits=limits)
        return new, added.sum(axis=1), smooth


class RateExpansion(NamedTuple):
    """The few ``bins`` of a ``grid``, and all the others by their ``coefficients``."""

    grid: FluxGrid
    bins: Array
    coefficients: Coefficients

    def estimate(self, populations: Sequence[Source], rate: Array, cutoff: Real) -> Estimate:
        """Its terms are those of the few bins, at λ₀."""
        fixed, by_bin, origin, axes, limits = map(jnp.asarray, self.coefficients)
        found = self.grid.estimate(populations, fixed[self.bins], cutoff)
        features = jnp.append(1.0, jnp.clip((found.terms - origin) @ axes, -limits, limits))
        step, curve = _shapes(jnp, rate, fixed)
        added = features @ (by_bin[: 1 + _SLOPE] @ step)
        added += features[: 1 + _CURVE] @ (by_bin[1 + _SLOPE :] @ curve)
        return found._replace(total=jnp.where(jnp.all(rate >= 0), found.total + added, -jnp.inf))


def _shapes(xp: ModuleType, rate: Floats, fixed: Floats) -> tuple[Floats, Floats]:
    """δ, and ln(1 + δ) - δ."""
    ratio = xp.where(fixed > 0, rate / xp.where(fixed > 0, fixed, 1.0), 1.0)
    return ratio - 1, xp.log(xp.maximum(ratio, 1e-30)) - (ratio - 1)


def _regressed(
    design: np.ndarray, values: np.ndarray, importance: np.ndarray, shared: np.ndarray
) -> np.ndarray:
    """Least squares for each bin, on its own ``design`` and on orthonormal columns that all share.

    Draws are on the first axis, and bins on the second. Only a bin's own coefficients are returned.
    """
    both = np.dstack([design, values[..., None]]) * importance[:, None, None]
    flat = both.reshape(len(both), -1)
    flat -= shared @ (shared.T @ flat)
    products = both.transpose(1, 2, 0) @ both.transpose(1, 0, 2)
    squares, pulls = products[:, :-1, :-1], products[:, :-1, -1:]
    ridge = np.eye(squares.shape[1]) * (_RIDGE * squares + 1e-20)
    return np.linalg.solve(squares + ridge, pulls)[..., 0]
