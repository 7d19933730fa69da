"""The paper's priors, and the coordinates in which any prior is sampled."""

import inspect
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtr
from scipy import special
from scipy.integrate import cumulative_trapezoid


class UniformAngle(dist.Distribution):
    """A slope n whose angle ψ = arctan n is uniform."""

    arg_constraints = {"low": dist.constraints.real, "high": dist.constraints.real}
    reparametrized_params = ["low", "high"]
    pytree_data_fields = ("low", "high")

    def __init__(self, low: Any, high: Any, *, validate_args: bool | None = None) -> None:
        self.low, self.high = low, high
        shape = np.broadcast_shapes(np.shape(low), np.shape(high))
        super().__init__(shape, validate_args=validate_args)

    @dist.constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return dist.constraints.interval(self.low, self.high)

    def _width(self) -> Array:
        return jnp.arctan(self.high) - jnp.arctan(self.low)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.icdf(jax.random.uniform(key, sample_shape + self.batch_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return jnp.where(self.support(value), -jnp.log((1 + value**2) * self._width()), -jnp.inf)

    def cdf(self, value: Any) -> Array:
        return jnp.clip((jnp.arctan(value) - jnp.arctan(self.low)) / self._width(), 0, 1)

    def icdf(self, q: Any) -> Array:
        return jnp.tan(jnp.arctan(self.low) + q * self._width())


def _limits(low: float, high: float, least: float = -np.inf) -> tuple[float, float]:
    if not least < low < high < np.inf:
        floor = "" if least == -np.inf else f"{least:g} < "
        raise ValueError(f"a prior needs finite limits with {floor}low < high, not {low}, {high}")
    return float(low), float(high)


def uniform(low: float, high: float) -> dist.Distribution:
    """A prior uniform between two limits."""
    return dist.Uniform(*_limits(low, high))


def log_uniform(low: float, high: float) -> dist.Distribution:
    """A prior uniform in the logarithm. The limits are values, not logarithms."""
    return dist.LogUniform(*_limits(low, high, 0.0))


def uniform_angle(low: float, high: float) -> dist.Distribution:
    """A prior on a slope n, uniform in the angle arctan n. The limits are slopes."""
    return UniformAngle(*_limits(low, high))


class Share(dist.Beta):
    """Beta(1, n): the first of n + 1 parts' share, when every division is equally likely."""

    def __init__(self, n: int) -> None:
        super().__init__(1.0, float(n))


def _flat_form(prior: dist.Distribution) -> tuple[str | None, Any, Any]:
    """For a prior that is flat in some function: its name, that function, and the inverse."""
    if isinstance(prior, Share):
        n = float(prior.concentration0)
        return f"share_of_{n + 1:g}", partial(_rest, n), partial(_rest, 1 / n)
    return {
        dist.Uniform: ("uniform", np.positive, jnp.positive),
        dist.LogUniform: ("log_uniform", np.log, jnp.exp),
        UniformAngle: ("uniform_angle", np.arctan, jnp.tan),
    }.get(type(prior), (None, None, None))


def _rest(power: float, share: Any) -> Any:
    return 1 - (1 - share + 1e-300) ** power


def _numbers(tree: Any) -> list[Any]:
    """A distribution's leaves, with its arguments first. NumPyro's own order varies by process."""
    if not isinstance(tree, dist.Distribution):
        leaves = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, dist.Distribution))
        nested = (
            _numbers(leaf) if isinstance(leaf, dist.Distribution) else [leaf] for leaf in leaves
        )
        return [number for numbers in nested for number in numbers]
    fields = set(tree.gather_pytree_data_fields())
    arguments = [
        name for name in inspect.signature(type(tree).__init__).parameters if name in fields
    ]
    return _numbers([vars(tree).get(name) for name in arguments + sorted(fields - set(arguments))])


class Coordinate:
    """A free parameter and its unbounded coordinate z.

    The paper's priors become a standard normal in z. Any other uses NumPyro's usual bijection.
    """

    def __init__(self, name: str, prior: dist.Distribution) -> None:
        if prior.shape() != () or prior.support.is_discrete:
            raise ValueError(f"{name} needs a continuous prior on one number, not {prior!r}")
        self.name, self.prior = name, prior
        self.kind = _flat_form(prior)[0]
        self.low = float(getattr(prior.support, "lower_bound", -np.inf))
        self.high = float(getattr(prior.support, "upper_bound", np.inf))

    def __str__(self) -> str:
        if self.kind:
            return f"{self.kind}({self.low!r}, {self.high!r})"
        numbers = ", ".join(str(np.asarray(leaf).tolist()) for leaf in _numbers(self.prior))
        return f"{type(self.prior).__name__}({numbers})"

    def value(self, z: Any) -> Array:
        if not self.kind:
            return dist.biject_to(self.prior.support)(z)
        _, flatten, restore = _flat_form(self.prior)
        start, end = flatten(self.low), flatten(self.high)
        return restore(start + (end - start) * ndtr(z))

    def z(self, value: Any) -> np.ndarray:
        """The inverse of ``value``; NaN outside the prior."""
        with np.errstate(invalid="ignore", divide="ignore"):
            if not self.kind:
                return np.asarray(dist.biject_to(self.prior.support).inv(value))
            start, end, at = map(_flat_form(self.prior)[1], (self.low, self.high, value))
            return special.ndtri((at - start) / (end - start)).clip(-38, 38)

    def log_densities(self, z: Any) -> tuple[Array, Array]:
        """The log prior where MAP seeks its peak, and what to add for the density in z.

        MAP works where the paper's priors are flat, and in the parameter itself otherwise.
        """
        if self.kind:
            return jnp.zeros_like(z), -(z**2 + np.log(2 * np.pi)) / 2
        transform = dist.biject_to(self.prior.support)
        return self.prior.log_prob(transform(z)), transform.log_abs_det_jacobian(z, transform(z))

    def z_at(self, u: np.ndarray) -> np.ndarray:
        """z at the prior's quantiles ``u``."""
        return special.ndtri(u).clip(-38, 38) if self.kind else np.interp(u, *self._quantiles)

    @cached_property
    def _quantiles(self) -> tuple[np.ndarray, np.ndarray]:
        """The cumulative prior on a grid of z; NumPyro has no ``icdf`` for many distributions."""
        try:
            draws = self.z(self.prior.sample(jax.random.key(0), (1000,)))
        except NotImplementedError:
            raise ValueError(f"{self.name} needs a proper prior, which can be sampled") from None
        low, middle, high = np.quantile(draws[np.isfinite(draws)], [0.16, 0.5, 0.84])
        z = middle + (high - low) / 2 * np.sinh(np.linspace(-12, 12, 100_001))
        density = np.nan_to_num(np.exp(sum(jax.jit(self.log_densities)(z))), posinf=0.0)
        cumulative = cumulative_trapezoid(density, z, initial=0)
        rising = np.diff(cumulative, prepend=0) > 0
        return cumulative[rising] / cumulative[-1], z[rising]

    @property
    def scale(self) -> float:
        """The prior's width in z."""
        return float(np.diff(self.z_at(special.ndtr([-1.0, 1.0])))[0] / 2)
