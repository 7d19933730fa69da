"""Exponential integrals of real order, differentiable in the order and the argument."""

from jax import Array
from jax.typing import ArrayLike

from .guards import require_x64
from .kernels.gamma import exponential_integral

__all__ = ["expn", "expn_tilde"]


def expn(order: ArrayLike, x: ArrayLike) -> Array:
    """Eₙ(x) = ∫₁^∞ t^-n e^(-xt) dt, for any real order n and x ≥ 0. Arguments broadcast."""
    require_x64()
    return exponential_integral(order, x, False)


def expn_tilde(order: ArrayLike, x: ArrayLike) -> Array:
    """Ẽₙ(x) = Eₙ(x) - 1 / (n - 1) for n > 1, to full relative precision at small x."""
    require_x64()
    return exponential_integral(order, x, True)
