"""The paper's priors."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from ..types import Real


class UniformAngle(dist.Distribution):
    """A slope n whose angle ψ = arctan n is uniform."""

    arg_constraints = {"low": dist.constraints.real, "high": dist.constraints.real}
    reparametrized_params = ["low", "high"]
    pytree_data_fields = ("low", "high")

    def __init__(self, low: Real, high: Real, *, validate_args: bool | None = None) -> None:
        self.low, self.high = low, high
        shape = np.broadcast_shapes(np.shape(low), np.shape(high))
        super().__init__(shape, validate_args=validate_args)

    @dist.constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> dist.constraints.Constraint:
        return dist.constraints.interval(self.low, self.high)

    def _width(self) -> Array:
        return jnp.arctan(self.high) - jnp.arctan(self.low)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.icdf(jax.random.uniform(key, sample_shape + self.batch_shape))

    def log_prob(self, value: Real, intermediates: object = None) -> Array:
        return jnp.where(self.support(value), -jnp.log((1 + value**2) * self._width()), -jnp.inf)

    def cdf(self, value: Real) -> Array:
        return jnp.clip((jnp.arctan(value) - jnp.arctan(self.low)) / self._width(), 0, 1)

    def icdf(self, q: Real) -> Array:
        return jnp.tan(jnp.arctan(self.low) + q * self._width())


def _limits(low: float, high: float, least: float = -np.inf) -> tuple[float, float]:
    if np.size(low) > 1 or np.size(high) > 1:
        raise ValueError(
            "a prior's limits must be single numbers: for a vector add .expand([n]), or use "
            "NumPyro's Uniform or LogUniform, which take arrays"
        )
    if not least < low < high < np.inf:
        floor = "" if least == -np.inf else f"{least:g} < "
        raise ValueError(f"a prior needs finite limits with {floor}low < high, not {low}, {high}")
    return float(low), float(high)


def uniform(low: float, high: float) -> dist.Distribution:
    """A prior uniform between two limits.

    Args:
        low: its lower limit, in the parameter's own unit.
        high: its upper limit.
    """
    return dist.Uniform(*_limits(low, high))


def log_uniform(low: float, high: float) -> dist.Distribution:
    """A prior uniform in the logarithm. The limits are values, not logarithms.

    Args:
        low: its lower limit, which is positive.
        high: its upper limit.
    """
    return dist.LogUniform(*_limits(low, high, 0.0))


def uniform_angle(low: float, high: float) -> dist.Distribution:
    """A prior on a slope n, uniform in the angle arctan n. The limits are slopes.

    Args:
        low: the least slope.
        high: the greatest slope.
    """
    return UniformAngle(*_limits(low, high))


class Share(dist.Beta):
    """Beta(1, n): the first of n + 1 parts' share, when every division is equally likely."""

    def __init__(self, n: int) -> None:
        super().__init__(1.0, float(n))
