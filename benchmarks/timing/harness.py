"""Workloads, and ways to time them."""

import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import minimize

import cpg_jax as cpg

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # processes share the GPU

try:
    import cpg_likelihood
except ImportError:
    cpg_likelihood = None


@jax.jit
@jax.value_and_grad
def _value_and_grad(parameters: Any, like: cpg.Likelihood) -> jax.Array:
    return like.log_prob(*parameters)


def timed_call(like: cpg.Likelihood, populations: list[Any], rate: np.ndarray) -> Callable[[], Any]:
    """A call that finds the value, and the gradient by every parameter and each bin's rate."""
    parameters = populations, jax.device_put(rate)
    return lambda: jax.block_until_ready(_value_and_grad(parameters, like))[0]


def _as_log_normal(law: cpg.BrokenPowerLaw) -> cpg.LogNormal:
    return cpg.LogNormal(law.n_sources, law.total_flux / law.n_sources * np.exp(-0.5), 1.0)


def _smoothly_broken(flux: jax.Array, height: float, knee: float, indices: jax.Array) -> jax.Array:
    ratio = flux / knee
    return height * ratio ** -indices[1] * (1 + ratio**2) ** ((indices[1] - indices[0]) / 2)


def _as_users(law: cpg.BrokenPowerLaw) -> cpg.CustomCounts:
    """The power law with its break rounded off, over six decades."""
    knee = float(law.breaks[0])
    parameters = {"height": law.amplitude, "knee": knee, "indices": law.indices}
    rounded = cpg.CustomCounts(_smoothly_broken, parameters, knee / 1e3, knee * 1e3)
    parameters["height"] *= law.total_flux / rounded.total_flux
    return cpg.CustomCounts(_smoothly_broken, parameters, knee / 1e3, knee * 1e3)


FORMS = {"log-normal": _as_log_normal, "user's": _as_users}


def _fitted(populations: list[Any], rate: np.ndarray, like: cpg.Likelihood) -> list[Any]:
    """With each parameter moved, by up to a factor e, to suit the image as the power laws do."""
    start, rebuild = ravel_pytree(populations)

    def depth(steps: np.ndarray) -> tuple[float, np.ndarray]:
        moved = start * np.exp(steps)
        value, (gradient, _) = _value_and_grad((rebuild(moved), rate), like)
        return -float(value), -np.asarray(ravel_pytree(gradient)[0] * moved)

    found = minimize(depth, np.zeros(start.size), jac=True, bounds=[(-1, 1)] * start.size, tol=1e-6)
    return rebuild(start * np.exp(found.x))


@dataclass(frozen=True)
class Workload:
    """An image, a response for each population, and one broken power law for each."""

    name: str
    counts: np.ndarray
    eps: np.ndarray
    mu: np.ndarray
    rate: np.ndarray
    amplitude: np.ndarray
    breaks: np.ndarray
    indices: np.ndarray

    @classmethod
    def read(cls, path: Path) -> "Workload":
        arrays = dict(np.load(path))
        return cls(path.stem, **arrays | {"mu": arrays["mu"].astype(float)})

    @property
    def laws(self) -> list[cpg.BrokenPowerLaw]:
        return list(map(cpg.BrokenPowerLaw, self.amplitude, self.breaks, self.indices))

    @property
    def responses(self) -> list[cpg.Response]:
        return [cpg.Response(self.eps, mu) for mu in self.mu]

    def model(self, method: str = "auto") -> cpg.Model:
        """With the paper's natural priors."""
        components = [
            cpg.Population(
                f"sources{i}",
                response,
                n_sources=cpg.log_uniform(0.1, 1e20),
                total_flux=cpg.log_uniform(*float(law.total_flux) * np.array([1e-9, 1e3])),
                indices=[cpg.uniform_angle(2, 5), cpg.uniform_angle(-3, 0)],
            )
            for i, (response, law) in enumerate(zip(self.responses, self.laws, strict=True))
        ]
        if self.rate.any():
            components.append(cpg.Poisson("rate", self.rate, cpg.uniform(0, 2)))
        return cpg.Model(self.counts, components, method=method)

    def value_and_grad(self, method: str = "auto", form: str | None = None) -> Callable[[], Any]:
        like = cpg.Likelihood(self.counts, self.responses, method=method)
        populations = self.laws
        if form is not None:
            populations = _fitted(list(map(FORMS[form], populations)), self.rate, like)
        return timed_call(like, populations, self.rate)

    def peer(self) -> Callable[[], float] | None:
        """The C++ library's value on two threads, if it is installed."""
        if cpg_likelihood is None:
            return None
        workspace = cpg_likelihood.llh.Workspace(self.counts, self.eps.size, 2)
        models = [
            cpg_likelihood.llh.Model(
                float(self.amplitude[p]), self.breaks[p], self.indices[p], self.eps, mu
            )
            for p, mu in enumerate(self.mu)
        ]
        return lambda: workspace.eval(models, self.rate)[0]


def interleaved(calls: dict[str, Callable[[], Any]], rounds: int = 9) -> dict[str, float]:
    """Median seconds for each call. They take turns of 0.15 s, so that drift hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            end = time.perf_counter() + 0.15
            while (start := time.perf_counter()) < end:
                call()
                times[name].append(time.perf_counter() - start)
    return {name: float(np.median(seconds)) for name, seconds in times.items()}


def first_call(workload: Workload) -> float:
    """Seconds from arrays to the first value and gradient."""
    start = time.perf_counter()
    workload.value_and_grad()()
    return time.perf_counter() - start


def _measured(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    result = function(*arguments)
    if on_device := (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"):
        return result, on_device / 1e9
    status = Path("/proc/self/status")  # Linux's getrusage would count the parent's peak too
    if status.exists():
        return result, int(
            status.read_text(encoding="utf-8").split("VmHWM:")[1].split()[0]
        ) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_own_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result from a new process with nothing compiled, and its peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, *arguments).result()
