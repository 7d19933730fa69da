"""The CPG likelihood of an image."""

from collections.abc import Sequence
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from .. import guards
from ..frozen import Frozen
from ..sources.base import Tabulated
from ..types import Floats, Numbers, Real
from . import layout as layouts
from .groups import AXIS, Emission, Group
from .inputs import check_geometry, check_memory, unmasked_bins
from .response import Response
from .series import Nodes

Arrays = TypeVar("Arrays")  # any pytree of them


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

    _groups: tuple[Group, ...]
    _nodes: tuple[Nodes, ...]
    _valid: Floats  # zero if a traced response has a negative or infinite entry
    _floor: Floats  # see exact_above
    method: str = eqx.field(static=True)
    _layout: layouts.Layout = eqx.field(static=True)
    _outlying: int = eqx.field(static=True)  # how many of the last groups hold outliers
    _shape: tuple[int, ...] = eqx.field(static=True)
    _mesh: Mesh | None = eqx.field(static=True)

    def __init__(
        self,
        counts: Numbers,
        responses: Sequence[Response] = (),
        mask: Numbers | None = None,
        method: str = "auto",
        *,
        max_count: int | None = None,
        devices: Sequence[jax.Device] | None = None,
    ) -> None:
        guards.require_x64()
        self.method = guards.one_of("method", method, ["auto", "logsumexp"])
        self._mesh = Mesh(np.array(list(devices)), (AXIS,)) if devices else None
        responses = guards.list_of("responses", responses, Response)
        check_geometry({"counts": counts, "mask": mask}, responses)
        image = guards.as_floats("counts", counts)
        self._shape = image.shape
        bins = unmasked_bins(image, responses, mask)
        in_use = image.reshape(-1)[bins]

        if guards.is_traced(image):
            self._layout, self._outlying = _layout_for_bound(bins.size, max_count), 0
        else:
            n_nodes = sum(response.eps.size for response in responses)
            self._layout, self._outlying = self._planned(in_use, n_nodes)
        check_memory(self._layout, responses, len(devices) if devices else 1)

        weights, nodes, valid = _side_by_side(responses, bins)
        self._nodes = self.on_devices(nodes)
        self._valid = self.on_devices(valid)
        self._floor = self.on_devices(np.full((), -np.inf))
        self._groups = self._grouped(bins, in_use, weights)

    def _planned(self, counts: np.ndarray, n_nodes: int) -> tuple[layouts.Layout, int]:
        if self.method == "auto" and self._mesh is None:
            return layouts.plan_with_outliers(counts, n_nodes)
        return layouts.plan(counts), 0

    def on_devices(self, tree: Arrays, split: bool = False) -> Arrays:
        """Arrays copied to each of this likelihood's devices, or ``split`` between them.

        :meta private:
        """

        def place(array: Floats) -> Array:
            if self._mesh is None or guards.is_traced(array):
                return jnp.asarray(array)
            host = np.asarray(array)
            sharding = NamedSharding(self._mesh, PartitionSpec(AXIS) if split else PartitionSpec())
            return jax.make_array_from_callback(host.shape, sharding, lambda part: host[part])

        return jax.tree.map(place, tree)

    def _grouped(self, bins: np.ndarray, counts: np.ndarray, weights: Floats) -> tuple[Group, ...]:
        traced = guards.is_traced(counts)
        order = np.arange(bins.size) if traced else np.argsort(counts, kind="stable")
        n_devices = 1 if self._mesh is None else self._mesh.size
        groups = []
        for members in np.split(order, np.cumsum([n for n, _ in self._layout]))[:-1]:
            members = np.pad(members, (0, -members.size % n_devices), constant_values=-1)
            real = members >= 0
            group = Group.unchecked(
                bins=np.where(real, bins[members], -1.0),
                counts=counts[members] * real,
                weights=weights[members] * real[:, None],
            )
            groups.append(self.on_devices(group, split=True))
        return tuple(groups)

    def with_counts(self, counts: Numbers) -> Self:
        """The same likelihood for another image, reusing compiled code wherever it fits.

        Bins keep the present series lengths if the new counts allow it. If not, the lengths
        double until they do, so any number of images needs only a few compilations.
        """
        counts = guards.as_floats("counts", counts)
        if guards.is_traced(counts):
            raise ValueError("with_counts cannot take traced counts: see max_count in Likelihood")
        if counts.shape not in (self._shape, (np.prod(self._shape),)):
            raise ValueError(f"counts must have shape {self._shape}, not {counts.shape}")
        if not self._groups:
            return self
        bins = np.concatenate([group.bins for group in self._groups]).astype(int)
        order = np.argsort(bins)[np.sum(bins < 0) :]
        weights = np.concatenate([group.weights for group in self._groups])[order]
        bins = bins[order]
        guards.check_counts(
            "counts", counts, np.isin(np.arange(counts.size), bins).reshape(counts.shape)
        )
        counts = counts.reshape(-1)[bins]
        layout, outlying = self._layout, self._outlying
        if outlying or not layouts.fits(layout, counts):
            layout, outlying = self._planned(counts, sum(len(nodes[0]) for nodes in self._nodes))
            if not outlying and not self._outlying:
                layout = layouts.stretch(self._layout, counts)
        new = self.replaced(_layout=layout, _outlying=outlying)
        return new.replaced(_groups=new._grouped(bins, counts, weights))

    def with_room_for(self, images: np.ndarray) -> Self:
        """With one layout that fits each row of ``images`` (unmasked bins only).

        ``with_counts`` then compiles nothing for any of them.
        """
        layout = layouts.plan(np.sort(images, axis=1).max(axis=0))
        return self.replaced(_layout=layout, _outlying=0).with_counts(images[0])

    @property
    def n_bins(self) -> int:
        """The number of unmasked bins."""
        return sum(n for n, _ in self._layout)

    @property
    def is_sharded(self) -> bool:
        """Whether the bins are spread over ``devices``."""
        return self._mesh is not None

    @property
    def has_outliers(self) -> bool:
        """Whether a few very bright bins are evaluated apart from the rest."""
        return self._outlying > 0

    def has_room_for(self, counts: np.ndarray) -> bool:
        """Whether the present series are long enough for these counts (unmasked bins only)."""
        return layouts.fits(self._layout, counts)

    def __repr__(self) -> str:
        return f"Likelihood({self.n_bins} bins, {len(self._nodes)} populations, {self.method!r})"

    def log_prob(self, populations: Sequence[Tabulated] = (), rate: ArrayLike = 0.0) -> Array:
        """The log-likelihood, a scalar; -inf if the image is impossible.

        Args:
            populations: one source-count function per response.
            rate: the Poisson mean in counts: one number, or one per bin (masked bins included).
        """
        return _total(self, *self._arguments(populations, rate))

    def log_prob_bins(self, populations: Sequence[Tabulated] = (), rate: ArrayLike = 0.0) -> Array:
        """As ``log_prob``, but one value for each unmasked bin, in order."""
        return _per_bin(self, *self._arguments(populations, rate))

    def _arguments(
        self, populations: Sequence[Tabulated], rate: Numbers
    ) -> tuple[list[Tabulated], np.ndarray]:
        guards.require_x64()
        populations = guards.list_of("populations", populations, Tabulated, "SourceCounts")
        if len(populations) != len(self._nodes):
            raise ValueError(
                f"populations has {len(populations)} entries, but the likelihood has "
                f"{len(self._nodes)} response(s)"
            )
        rate = guards.as_floats("rate", rate)
        size = int(np.prod(self._shape))
        if rate.shape not in ((), self._shape, (size,)):
            raise ValueError(
                f"rate must be one number or have the shape of counts, {self._shape}, "
                f"not {rate.shape}"
            )
        bad = guards.not_finite_or_negative(rate)
        if not guards.is_traced(rate, self._groups) and bad.any():
            bins = np.concatenate([[], *(group.bins for group in self._groups)])
            used = np.isin(np.arange(size), bins).reshape(rate.shape) if rate.ndim else True
            guards.refuse("rate", rate, bad & used, "finite and non-negative")
        return populations, rate.reshape(-1) if rate.ndim else rate

    def exact_above(self, floor: Real) -> Self:
        """Approximate in outlying bins wherever the log-likelihood is surely below ``floor``.

        Far from a posterior, exact values for them can take minutes, and decide nothing.
        """
        return self.replaced(_floor=jnp.asarray(floor, np.float64)) if self._outlying else self

    def _by_group(self, populations: list[Tabulated], rate: Array) -> list[Array]:
        if not self._groups:
            return []
        valid = self._valid > 0
        for population in populations:
            valid &= population.is_valid()
        emission, n = Emission(populations, self._nodes, rate), len(self._groups) - self._outlying
        values = emission.in_full(self._groups[:n], self._layout[:n], self.method, self._mesh)
        if self._outlying:
            floor = jnp.where(valid, self._floor - sum(part.sum() for part in values), jnp.inf)
            values.append(emission.outlying(self._groups[n:], self._layout[n:], floor))
        return [jnp.where(valid, part, -jnp.inf) for part in values]


def _layout_for_bound(n_bins: int, max_count: int | None) -> layouts.Layout:
    """For traced counts, of which only a bound is known."""
    if max_count is None:
        raise ValueError(
            "counts is traced, so its size is unknown: build the likelihood outside "
            "jit, or give max_count"
        )
    bound = guards.whole_number("max_count", max_count, 0)
    guards.check_counts("max_count", np.asarray(float(bound)))
    return layouts.plan(np.full(n_bins, bound))


def _side_by_side(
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


@jax.jit
def _total(like: Likelihood, populations: list[Tabulated], rate: Array) -> Array:
    return sum((values.sum() for values in like._by_group(populations, rate)), start=jnp.zeros(()))


@jax.jit
def _per_bin(like: Likelihood, populations: list[Tabulated], rate: Array) -> Array:
    values = jnp.concatenate([jnp.zeros(0), *like._by_group(populations, rate)])
    bins = jnp.concatenate([jnp.zeros(0), *(group.bins for group in like._groups)])
    return values[jnp.argsort(jax.lax.stop_gradient(bins))[bins.size - like.n_bins :]]
