"""The model as plain NumPy functions, for emcee and nested samplers."""

import pickle
import uuid
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _checks as checks
from .model import Model

_RESTORED: dict[str, "LogProbability"] = {}


class LogProbability:
    """A model's log-posterior for NumPy arrays: callable, vectorised, and fit to be pickled.

    It takes one point, shape (ndim,), or a batch, shape (walkers, ndim), in the order of
    ``names``, and gives -inf outside the prior.

    Args:
        model: the model.
        unit_cube: take the priors' quantiles, from 0 to 1, as the authors' library does. The
            prior is then flat, and a call gives the log-likelihood.
    """

    def __init__(self, model: Model, unit_cube: bool = False) -> None:
        self.names, self.ndim, self.unit_cube = model.parameters, len(model.parameters), unit_cube
        self._density, self._data, self._token = model._density, model._data, uuid.uuid4().hex

    def __call__(self, x: Any) -> Any:
        """The log-posterior, up to the evidence."""
        x = self._points(x)
        if not self.unit_cube:
            return self._evaluate(self._density.z_of(x), with_prior=True)
        inside = (x >= 0) & (x <= 1)
        return self._evaluate(np.where(inside, self._density.z_at(x.clip(0, 1)), np.nan), False)

    def log_likelihood(self, values: Any) -> Any:
        """The log-likelihood at physical parameter values; -inf outside the prior."""
        return self._evaluate(self._density.z_of(self._points(values)), with_prior=False)

    def prior_transform(self, u: Any) -> np.ndarray:
        """Physical parameter values from points of the unit cube."""
        values = self._density.physical(self._density.z_at(self._points(u)))
        return np.stack(
            [np.clip(np.asarray(values[c.name]), c.low, c.high) for c in self._density.coordinates],
            -1,
        )

    def _points(self, x: Any) -> np.ndarray:
        x = checks.as_floats("the parameters", x)
        if x.shape[-1:] != (self.ndim,):
            raise ValueError(f"expected {self.ndim} parameters, {self.names}, not shape {x.shape}")
        return x

    @cached_property
    def _compiled(self) -> Any:
        density = self._density

        def one(z: Any, data: Any) -> Any:
            values = density.values(z)
            prior = sum(
                c.prior.log_prob(jnp.clip(values[c.name], c.low, c.high))
                for c in density.coordinates
            )
            return jnp.stack([density.log_likelihood(density.vector(z), data), prior])

        return density.compiled.setdefault(
            "wrapper", (jax.jit(one), jax.jit(jax.vmap(one, (0, None))))
        )

    def _evaluate(self, z: np.ndarray, with_prior: bool) -> Any:
        """An accelerator takes the batch at once. On a CPU, a point for each core is quicker."""
        points = z.reshape(-1, self.ndim)
        inside = np.isfinite(points).all(axis=1)
        one, batched = self._compiled
        parts = np.full((len(points), 2), -np.inf)
        if jax.default_backend() != "cpu":
            parts[inside] = np.asarray(batched(np.nan_to_num(points), self._data))[inside]
        elif inside.sum() > 1 and self._data[0].likelihood._mesh is None:
            with ThreadPoolExecutor(checks.n_cores()) as pool:
                parts[inside] = list(
                    pool.map(lambda p: np.asarray(one(p, self._data)), points[inside])
                )
        else:
            for i in np.flatnonzero(inside):
                parts[i] = one(points[i], self._data)
        total = parts.sum(axis=1) if with_prior else parts[:, 0]
        return np.where(np.isnan(total), -np.inf, total).reshape(z.shape[:-1])[()]

    @cached_property
    def _payload(self) -> bytes:
        return pickle.dumps((self.names, self.unit_cube, self._density, self._data))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._token, self._payload)


def _restore(token: str, payload: bytes) -> LogProbability:
    """A pool sends the function with every task, so a worker keeps the copy that it compiled."""
    jax.config.update("jax_enable_x64", True)
    if token not in _RESTORED:
        if len(_RESTORED) >= 4:
            del _RESTORED[next(iter(_RESTORED))]
        new = _RESTORED[token] = object.__new__(LogProbability)
        new.names, new.unit_cube, new._density, new._data = pickle.loads(payload)
        new.ndim, new._token = len(new.names), token
    return _RESTORED[token]
