"""Checks that a likelihood's counts, mask and responses agree, and that it fits in memory."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import guards, machine
from ..types import Floats, Numbers
from .response import Response
from .solvers import layout as layouts
from .solvers.coefficients import Nodes


def check_geometry(maps: dict[str, object], responses: list[Response]) -> None:
    """Inputs that carry their ``bins`` must agree on them, and not only on their number."""
    inputs = maps | {f"responses[{i}]": response for i, response in enumerate(responses)}
    located: dict[str, Any] = {
        name: item for name, item in inputs.items() if getattr(item, "bins", None)
    }
    for name, item in located.items():
        next(iter(located.values())).bins.require_same(name, item)


def unmasked_bins(
    counts: np.ndarray, responses: list[Response], mask: Numbers | None
) -> np.ndarray:
    """Check that the inputs agree, and return the flat indices of the bins in use."""
    if counts.size > guards.MAX_BINS:
        raise ValueError(f"counts has {counts.size:,} bins: rebin to at most {guards.MAX_BINS:,}")
    used = np.ones(counts.shape, bool) if mask is None else ~guards.as_mask("mask", mask)
    if used.shape not in (counts.shape, (counts.size,)):
        raise ValueError(f"mask has shape {used.shape} and counts has shape {counts.shape}")
    for i, response in enumerate(responses):
        if response.n_bins != counts.size:
            raise ValueError(
                f"responses[{i}] has mu for {response.n_bins} bins, and counts has {counts.size}"
            )
        if response.mask is not None and (lost := response.mask.ravel() & used.ravel()).any():
            raise ValueError(
                f"responses[{i}] was built with bin {lost.argmax()} masked, so mask must exclude it"
            )
    if not guards.is_traced(counts):
        guards.check_counts("counts", counts, used.reshape(counts.shape))
    return np.flatnonzero(used)


def working_bytes(layout: layouts.Layout, n_nodes: int, n_devices: int = 1) -> float:
    """Value and gradient hold about 14 arrays the size of the series, and 13 of the table."""
    series = sum(n * size for n, size in layout) / n_devices
    return 8 * (14 * series + 13 * max((size for _, size in layout), default=0) * n_nodes)


def check_memory(
    layout: layouts.Layout, responses: list[Response], devices: Sequence[jax.Device] | None
) -> None:
    devices = devices or machine.devices()[:1]
    machine.require_memory(
        working_bytes(layout, sum(r.eps.size for r in responses), len(devices)),
        "This likelihood",
        "Mask the brightest bins, use fewer eps nodes, or spread the bins over more devices.",
        on=devices,
    )


def layout_for_bound(n_bins: int, max_count: int | None) -> layouts.Layout:
    """The layout for traced counts, of which only a bound is known."""
    if max_count is None:
        raise ValueError(
            "counts is traced, so its size is unknown: build the likelihood outside "
            "jit, or give max_count"
        )
    bound = guards.whole_number("max_count", max_count, 0)
    guards.check_counts("max_count", np.asarray(float(bound)))
    return layouts.plan(np.full(n_bins, bound))


def side_by_side(
    responses: list[Response], bins: np.ndarray
) -> tuple[Floats, tuple[Nodes, ...], Floats]:
    """The weights of these bins in all the responses, each one's nodes, and 1 if all are valid.

    Traced values could not be checked when a response was built, so they are checked here.
    """
    xp = jnp if guards.is_traced(responses) else np
    forms = [response._kernel_form() for response in responses]
    weights = xp.hstack([np.zeros((bins.size, 0)), *(own[bins] for own, _ in forms)])
    arrays = [weights, *(array for r in responses for array in (r.eps, r._basis))]
    traced = [jnp.asarray(array) for array in arrays if guards.is_traced(array)]
    faults = [guards.not_finite_or_negative(array).any() for array in traced]
    valid = ~xp.any(xp.array(faults))
    if xp is jnp:
        weights = jnp.where(valid, weights, 0.0)
    return weights, tuple(nodes for _, nodes in forms), valid * np.ones(())
