"""Doing many like things at once: in threads on a CPU, and in batches on one accelerator."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np
from tqdm.auto import tqdm

from ... import machine
from ...model.density import bytes_per_point
from ...model.posterior import Posterior

Item = TypeVar("Item")
Found = TypeVar("Found")


def in_parallel(
    posterior: Posterior, function: Callable[[Item], Found], items: Iterable[Item]
) -> list[Found]:
    """Map over threads; in turn if the bins are sharded, as collectives must keep their order."""
    threads = 1 if posterior.is_sharded else max(machine.n_cores(), len(machine.devices()))
    with machine.ThreadPool(threads) as pool:
        return list(pool.map(function, items))


def with_progress(
    posterior: Posterior,
    function: Callable[[Item], Found],
    items: Sequence[Item],
    label: str | None,
) -> list[Found]:
    """``in_parallel``, with a bar if it has a ``label``. The first item goes alone, to compile."""

    def counted(item: Item) -> Found:
        found = function(item)
        bar.update()
        return found

    with tqdm(total=len(items), desc=label, disable=not label, leave=False) as bar:
        return [counted(items[0]), *in_parallel(posterior, counted, items[1:])]


def batch_size(posterior: Posterior, wanted: int, n_bytes: float | None = None) -> int:
    """How many of the ``wanted`` items to give to one call, by ``vmap``; 1 if threads are better.

    Each takes ``n_bytes``, or by default as much as a value and its gradient.
    """
    if not machine.on_accelerator() or posterior.is_sharded or len(machine.devices()) > 1:
        return 1
    gradient, point = posterior.density.likelihood_gradient, np.zeros(posterior.size)
    each = n_bytes or bytes_per_point(gradient, point, posterior.approximate_data)
    return machine.batch_size(wanted, each)
