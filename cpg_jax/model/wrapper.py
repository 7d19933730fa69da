"""The model as plain NumPy functions, for emcee and nested samplers."""

import pickle
import uuid
from collections.abc import Callable
from functools import cached_property

import jax
import numpy as np

from .. import guards, machine
from ..types import Numbers
from .model import Model

_KEPT = 4  # functions in a worker, each with its compiled code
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
        self._density, self._data = model.posterior.density, model.posterior.data
        self._token = uuid.uuid4().hex
        machine.share_the_accelerator()  # for the workers of a pool that is yet to start

    def __call__(self, x: Numbers) -> np.ndarray:
        """The log-posterior, up to the evidence."""
        x = self._points(x)
        if not self.unit_cube:
            return self._evaluate(self._density.space.z_of(x), with_prior=True)
        inside = (x >= 0) & (x <= 1)
        return self._evaluate(
            np.where(inside, self._density.space.z_at(x.clip(0, 1)), np.nan), False
        )

    def log_likelihood(self, values: Numbers) -> np.ndarray:
        """The log-likelihood at physical parameter values; -inf outside the prior.

        Args:
            values: the parameters in the order of ``names``, along the last axis.

        Returns:
            One value for each point.
        """
        return self._evaluate(self._density.space.z_of(self._points(values)), with_prior=False)

    def prior_transform(self, u: Numbers) -> np.ndarray:
        """Physical parameter values from points of the unit cube.

        Args:
            u: numbers from 0 to 1, with the parameters along the last axis.

        Returns:
            Values in the same shape.
        """
        space = self._density.space
        values = space.by_entry(space.physical(space.z_at(self._points(u))))
        return np.stack([values[e.name].clip(e.low, e.high) for e in space.entries], axis=-1)

    def _points(self, x: Numbers) -> np.ndarray:
        x = guards.as_floats("the parameters", x)
        if x.shape[-1:] != (self.ndim,):
            raise ValueError(f"expected {self.ndim} parameters, {self.names}, not shape {x.shape}")
        return x

    def _evaluate(self, z: np.ndarray, with_prior: bool) -> np.ndarray:
        return self._density.at_rows(z, self._data, with_prior)

    @cached_property
    def _payload(self) -> bytes:
        return pickle.dumps((self.names, self.unit_cube, self._density, self._data))

    def __reduce__(self) -> tuple[Callable[..., object], tuple[str, bytes]]:
        return _restore, (self._token, self._payload)


def _restore(token: str, payload: bytes) -> LogProbability:
    """A pool sends the function with every task, so a worker keeps the copy that it compiled."""
    machine.share_the_accelerator()
    jax.config.update("jax_enable_x64", True)
    if token not in _RESTORED:
        if len(_RESTORED) >= _KEPT:
            del _RESTORED[next(iter(_RESTORED))]
        new = _RESTORED[token] = object.__new__(LogProbability)
        new.names, new.unit_cube, new._density, new._data = pickle.loads(payload)
        new.ndim, new._token = len(new.names), token
    return _RESTORED[token]
