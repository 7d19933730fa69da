"""Any continuous distribution as a function of standard normals u: its non-centred form.

A prior that depends on other parameters is sampled through u, whose own prior depends on nothing.
That leaves no funnel at a small scatter, and a peak of finite height.
"""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from numpyro.distributions.transforms import AffineTransform, Transform

from .priors import UniformAngle

_WITH_QUANTILES = (
    dist.Cauchy,
    dist.Exponential,
    dist.HalfCauchy,
    dist.HalfNormal,
    dist.Laplace,
    dist.LeftTruncatedDistribution,
    dist.Logistic,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
    dist.Uniform,
    UniformAngle,
)
_WIDTH = 3.0  # of u in NumPyro's unbounded coordinate, for a prior with no scale to go by
_EDGES = 1e-300, 1 - 1e-16


class Standardized:
    """The map from u to the values of one ``prior``.

    Attributes:
        shape: of u.
        is_exact: whether standard normals then follow the prior. If not, they do when weighted
            by ``log_weight``.
    """

    def __init__(self, prior: dist.Distribution) -> None:
        self._prior, self._base, self._after = prior, prior, list[Transform]()
        while isinstance(
            self._base, dist.Independent | dist.ExpandedDistribution | dist.TransformedDistribution
        ):
            self._after[:0] = getattr(self._base, "transforms", [])
            self._base = self._base.base_dist
        self.is_exact = isinstance(self._base, (dist.Normal, *_WITH_QUANTILES))
        if isinstance(self._base, dist.MultivariateNormal):
            tilt = dist.transforms.LowerCholeskyAffine(self._base.loc, self._base.scale_tril)
            self.is_exact = self._base.scale_tril.ndim == 2
            self._base, self._after = dist.Normal(), [tilt, *self._after]
        if not self.is_exact:
            self._after = [self._scaling(), dist.biject_to(prior.support)]
        self.shape = tuple(prior.shape())
        for transform in reversed(self._after):
            self.shape = tuple(transform.inverse_shape(self.shape))

    def _scaling(self) -> Transform:
        base = self._base
        if base.support is dist.constraints.real and not self._after and hasattr(base, "scale"):
            return AffineTransform(getattr(base, "loc", 0.0), base.scale)
        return AffineTransform(0.0, _WIDTH)

    def value(self, u: Array) -> Array:
        """The value at u."""
        if self.is_exact and isinstance(self._base, dist.Normal):
            u = self._base.loc + self._base.scale * u
        elif self.is_exact:
            u = self._base.icdf(jnp.clip(ndtr(u), *_EDGES))
        for transform in self._after:
            u = transform(u)
        return u

    def inverse(self, value: Array) -> Array:
        """u at a value."""
        for transform in reversed(self._after):
            value = transform.inv(value)
        if self.is_exact and isinstance(self._base, dist.Normal):
            return (value - self._base.loc) / self._base.scale
        return ndtri(jnp.clip(self._base.cdf(value), *_EDGES)) if self.is_exact else value

    def log_weight(self, u: Array) -> Array:
        """The prior's log density in u, less that of standard normals."""
        total = -norm.logpdf(u).sum()
        for transform in self._after:
            u, before = transform(u), u
            total += jnp.sum(transform.log_abs_det_jacobian(before, u))
        return total + jnp.sum(self._prior.log_prob(u))
