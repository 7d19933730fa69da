"""Keeping the time spent tracing short."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax

Output = TypeVar("Output")


def traced_once(
    function: Callable[..., Output], static: str | None = None
) -> Callable[..., Output]:
    """``jax.jit``, with one trace shared by a value and its custom derivative rule.

    JAX runs derivative rules under an empty mesh and values under none, and caches the two
    apart. Naming the current mesh makes them the same.
    """
    compiled = jax.jit(function, static_argnames=static)

    @functools.wraps(function)
    def call(*args: object) -> Output:
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return compiled(*args)

    return call


def as_one_step(function: Callable[..., Output]) -> Callable[..., Output]:
    """For the part of a derivative rule that takes no tangents. It must close over no arrays.

    JAX searches every loop and branch of a rule for what depends on the tangents, which is slow.
    It passes over a call that has a rule of its own, so this gives one: the usual derivative.
    """
    step = jax.custom_jvp(function)
    step.defjvp(functools.partial(jax.jvp, function))
    return step
