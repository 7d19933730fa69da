"""The CPG likelihood of an image."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from .. import _checks as checks
from .._pytree import Frozen
from ..sources.base import SourceCounts
from . import layout as layouts
from .groups import AXIS, Emission, Group
from .response import Response
from .series import Nodes


class Likelihood(Frozen):
    """The probability of an image of counts, given point-source populations and a Poisson rate.

    Args:
        counts: whole numbers, shape (B,) or an image, whose bins are taken in C order.
        responses: one ``Response`` per population, each with B bins. May be empty.
        mask: shaped like ``counts``; true or 1 excludes a bin.
        method: ``"auto"``, or ``"logsumexp"`` for the paper's slow recursion throughout.
        max_count: needed only when ``counts`` is traced: a bound on it. Larger counts give NaN.
        devices: JAX devices to spread the bins over; each holds only its share of μ.

    Example:
        One bin has no counts, where three sources are expected to give two counts each:

        >>> like = cpg.Likelihood([0], [cpg.Response(eps=[1.0], mu=[[1.0]])])
        >>> value = like.log_prob([cpg.SingleFlux(n_sources=3.0, flux=2.0)])
        >>> print(f"{value:.4f} {3 * (np.exp(-2) - 1):.4f}")
        -2.5940 -2.5940
    """

    _leaves = ("_groups", "_nodes", "_valid", "_floor")
    _static = ("method", "_layout", "_outlying", "_shape", "_mesh")
    method: str
    _groups: tuple[Group, ...]
    _nodes: tuple[Nodes, ...]
    _valid: Array
    _floor: Array
    _layout: layouts.Layout
    _outlying: int  # how many of the last groups hold outliers
    _shape: tuple[int, ...]
    _mesh: Mesh | None

    def __init__(
        self,
        counts: Any,
        responses: Sequence[Response] = (),
        mask: Any = None,
        method: str = "auto",
        *,
        max_count: int | None = None,
        devices: Sequence[Any] | None = None,
    ) -> None:
        checks.require_x64()
        method = checks.one_of("method", method, ["auto", "logsumexp"])
        responses = checks.list_of("responses", responses, Response)
        _check_geometry({"counts": counts, "mask": mask}, responses)
        counts = checks.as_floats("counts", counts)
        bins = _unmasked_bins(counts, responses, mask)
        self._set(
            method=method,
            _shape=counts.shape,
            _mesh=Mesh(np.array(list(devices)), (AXIS,)) if devices else None,
        )
        if checks.is_traced(counts):
            if max_count is None:
                raise ValueError(
                    "counts is traced, so its size is unknown: build the likelihood outside "
                    "jit, or give max_count"
                )
            bound = checks.whole_number("max_count", max_count, 0)
            checks.check_counts("max_count", np.asarray(float(bound)))
            layout, outlying = layouts.plan(np.full(bins.size, bound)), 0
        else:
            n_nodes = sum(response.eps.size for response in responses)
            layout, outlying = self._planned(counts.reshape(-1)[bins], n_nodes)
        _check_memory(layout, responses, len(devices) if devices else 1)

        self._set(_layout=layout, _outlying=outlying)
        xp = jnp if checks.is_traced(responses) else np
        forms = [response._kernel_form() for response in responses]
        weights = xp.hstack([np.zeros((bins.size, 0)), *(form[0][bins] for form in forms)])
        nodes = tuple(form[1] for form in forms)
        # Values that were traced could not be checked when the response was built.
        unchecked = [weights, *(a for r in responses for a in (r.eps, r._basis))]
        unchecked = [a for a in unchecked if checks.is_traced(a)]
        valid = sum(checks.not_finite_or_negative(a).sum() for a in unchecked) == 0
        if xp is jnp:
            weights = jnp.where(valid, weights, 0.0)
        self._set(
            _nodes=self._place(nodes, split=False),
            _valid=self._place(valid * np.ones(()), split=False),
            _floor=self._place(np.full((), -np.inf), split=False),
            _groups=self._grouped(bins, counts.reshape(-1)[bins], weights),
        )

    def _planned(self, counts: np.ndarray, n_nodes: int) -> tuple[layouts.Layout, int]:
        if self.method == "auto" and self._mesh is None:
            return layouts.plan_with_outliers(counts, n_nodes)
        return layouts.plan(counts), 0

    def _place(self, tree: Any, split: bool) -> Any:
        def place(array: Any) -> Array:
            if self._mesh is None or checks.is_traced(array):
                return jnp.asarray(array)
            host = np.asarray(array)
            sharding = NamedSharding(self._mesh, PartitionSpec(AXIS) if split else PartitionSpec())
            return jax.make_array_from_callback(host.shape, sharding, lambda part: host[part])

        return jax.tree.map(place, tree)

    def _grouped(self, bins: np.ndarray, counts: Any, weights: Any) -> tuple[Group, ...]:
        traced = checks.is_traced(counts)
        order = np.arange(bins.size) if traced else np.argsort(counts, kind="stable")
        n_devices = 1 if self._mesh is None else self._mesh.size
        groups = []
        for members in np.split(order, np.cumsum([n for n, _ in self._layout]))[:-1]:
            members = np.pad(members, (0, -members.size % n_devices), constant_values=-1)
            real = members >= 0
            group = Group._unchecked(
                bins=np.where(real, bins[members], -1.0),
                counts=counts[members] * real,
                weights=weights[members] * real[:, None],
            )
            groups.append(self._place(group, split=True))
        return tuple(groups)

    def with_counts(self, counts: Any) -> Self:
        """The same likelihood for another image, reusing compiled code wherever it fits.

        Bins keep the present series lengths if the new counts allow it. If not, the lengths
        double until they do, so any number of images needs only a few compilations.
        """
        counts = checks.as_floats("counts", counts)
        if checks.is_traced(counts):
            raise ValueError("with_counts cannot take traced counts: see max_count in Likelihood")
        if counts.shape not in (self._shape, (np.prod(self._shape),)):
            raise ValueError(f"counts must have shape {self._shape}, not {counts.shape}")
        if not self._groups:
            return self
        bins = np.concatenate([group.bins for group in self._groups]).astype(int)
        order = np.argsort(bins)[np.sum(bins < 0) :]
        weights = np.concatenate([group.weights for group in self._groups])[order]
        bins = bins[order]
        checks.check_counts(
            "counts", counts, np.isin(np.arange(counts.size), bins).reshape(counts.shape)
        )
        counts = counts.reshape(-1)[bins]
        layout, outlying = self._layout, self._outlying
        if outlying or not layouts.fits(layout, counts):
            layout, outlying = self._planned(counts, sum(len(nodes[0]) for nodes in self._nodes))
            if not outlying and not self._outlying:
                layout = layouts.stretch(self._layout, counts)
        new = self._replace(_layout=layout, _outlying=outlying)
        return new._replace(_groups=new._grouped(bins, counts, weights))

    def _with_room_for(self, images: np.ndarray) -> Self:
        """With one layout that fits each row of ``images`` (unmasked bins only)."""
        layout = layouts.plan(np.sort(images, axis=1).max(axis=0))
        return self._replace(_layout=layout, _outlying=0).with_counts(images[0])

    @property
    def n_bins(self) -> int:
        """The number of unmasked bins."""
        return sum(n for n, _ in self._layout)

    def __repr__(self) -> str:
        return f"Likelihood({self.n_bins} bins, {len(self._nodes)} populations, {self.method!r})"

    def log_prob(self, populations: Sequence[SourceCounts] = (), rate: ArrayLike = 0.0) -> Array:
        """The log-likelihood, a scalar; -inf if the image is impossible.

        Args:
            populations: one source-count function per response.
            rate: the Poisson mean in counts: one number, or one per bin (masked bins included).
        """
        return _total(self, *self._arguments(populations, rate))

    def log_prob_bins(
        self, populations: Sequence[SourceCounts] = (), rate: ArrayLike = 0.0
    ) -> Array:
        """As ``log_prob``, but one value for each unmasked bin, in order."""
        return _per_bin(self, *self._arguments(populations, rate))

    def _arguments(self, populations: Any, rate: Any) -> tuple[list[SourceCounts], Any]:
        checks.require_x64()
        populations = checks.list_of("populations", populations, SourceCounts)
        if len(populations) != len(self._nodes):
            raise ValueError(
                f"populations has {len(populations)} entries, but the likelihood has "
                f"{len(self._nodes)} response(s)"
            )
        rate = checks.as_floats("rate", rate)
        size = int(np.prod(self._shape))
        if rate.shape not in ((), self._shape, (size,)):
            raise ValueError(
                f"rate must be one number or have the shape of counts, {self._shape}, "
                f"not {rate.shape}"
            )
        bad = checks.not_finite_or_negative(rate)
        if not checks.is_traced(rate, self._groups) and bad.any():
            bins = np.concatenate([[], *(group.bins for group in self._groups)])
            used = np.isin(np.arange(size), bins).reshape(rate.shape) if rate.ndim else True
            checks.refuse("rate", rate, bad & used, "finite and non-negative")
        return populations, rate.reshape(-1) if rate.ndim else rate

    def _exact_above(self, floor: Any) -> Self:
        """Approximate in outlying bins wherever the log-likelihood is surely below ``floor``.

        Far from a posterior, exact values for them can take minutes, and decide nothing.
        """
        return self._replace(_floor=jnp.asarray(floor, np.float64)) if self._outlying else self

    def _by_group(self, populations: list[SourceCounts], rate: Array) -> list[Array]:
        if not self._groups:
            return []
        valid = self._valid > 0
        for population in populations:
            valid &= population._is_valid()
        emission, n = Emission(populations, self._nodes, rate), len(self._groups) - self._outlying
        values = emission.in_full(self._groups[:n], self._layout[:n], self.method, self._mesh)
        if self._outlying:
            floor = jnp.where(valid, self._floor - sum(part.sum() for part in values), jnp.inf)
            values.append(emission.outlying(self._groups[n:], self._layout[n:], floor))
        return [jnp.where(valid, part, -jnp.inf) for part in values]


@jax.jit
def _total(like: Likelihood, populations: list[SourceCounts], rate: Array) -> Array:
    return sum((values.sum() for values in like._by_group(populations, rate)), start=jnp.zeros(()))


@jax.jit
def _per_bin(like: Likelihood, populations: list[SourceCounts], rate: Array) -> Array:
    values = jnp.concatenate([jnp.zeros(0), *like._by_group(populations, rate)])
    bins = jnp.concatenate([jnp.zeros(0), *(group.bins for group in like._groups)])
    return values[jnp.argsort(jax.lax.stop_gradient(bins))[bins.size - like.n_bins :]]


def _check_geometry(maps: dict[str, Any], responses: list[Response]) -> None:
    """Inputs that carry their ``bins`` must agree on them, and not only on their number."""
    inputs = maps | {f"responses[{i}]": response for i, response in enumerate(responses)}
    located: dict[str, Any] = {
        name: item for name, item in inputs.items() if getattr(item, "bins", None)
    }
    for name, item in located.items():
        next(iter(located.values())).bins._require_same(name, item)


def _unmasked_bins(counts: Any, responses: list[Response], mask: Any) -> np.ndarray:
    """Check that the inputs agree, and return the flat indices of the bins in use."""
    if counts.size > checks.MAX_BINS:
        raise ValueError(f"counts has {counts.size:,} bins: rebin to at most {checks.MAX_BINS:,}")
    used = np.ones(counts.shape, bool) if mask is None else ~checks.as_mask("mask", mask)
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
    if not checks.is_traced(counts):
        checks.check_counts("counts", counts, used.reshape(counts.shape))
    return np.flatnonzero(used)


def _check_memory(layout: layouts.Layout, responses: list[Response], n_devices: int) -> None:
    """Value and gradient hold about 14 arrays the size of the series, and 13 of the table."""
    series = sum(n * size for n, size in layout) / n_devices
    table = max((size for _, size in layout), default=0) * sum(r.eps.size for r in responses)
    checks.require_memory(
        8 * (14 * series + 13 * table),
        "This likelihood",
        "Mask the brightest bins, use fewer eps nodes, or spread the bins over more devices.",
    )
