"""An image's bins, sorted by their counts and laid out on devices for one route."""

from typing import Literal, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .. import guards
from ..frozen import Frozen
from ..types import Floats
from .inputs import working_bytes
from .solvers import layout as layouts
from .solvers.coefficients import Nodes
from .solvers.contours import Contours
from .solvers.route import Route, Task
from .solvers.series import Group, split_by_bin

Arrays = TypeVar("Arrays")  # any pytree of them


class SortedBins(Frozen):
    """What a ``Likelihood`` holds, and the copies of it that fits and calibration make."""

    _groups: tuple[Group, ...]
    _contours: Contours | None
    _nodes: tuple[Nodes, ...]
    method: str = eqx.field(static=True)
    route: Route = eqx.field(static=True)
    _mode: Literal["exact", "approximate", "with fallback"] = eqx.field(
        static=True
    )  # see those methods
    _shape: tuple[int, ...] = eqx.field(static=True)
    _mesh: Mesh | None = eqx.field(static=True)

    @property
    def _has_routes(self) -> bool:
        """Whether it may use anything but series."""
        return self.method == "auto" and self._mesh is None

    @property
    def _task(self) -> Task:
        columns = sum(len(log_eps if basis is None else basis) for log_eps, basis in self._nodes)
        return Task(columns, sum(len(log_eps) for log_eps, _ in self._nodes), self._mode != "exact")

    @property
    def _kind_of_contours(self) -> type[Contours]:
        return Contours

    def on_devices(self, tree: Arrays, split: bool = False) -> Arrays:
        """Arrays copied to each of this likelihood's devices, or ``split`` between them."""

        def place(array: Floats) -> Array:
            if guards.is_traced(array):
                return jnp.asarray(array)
            if self._mesh is None:
                return jax.device_put(array)  # which, unlike jnp.asarray, compiles nothing
            host = np.asarray(array)
            sharding = NamedSharding(self._mesh, split_by_bin(host) if split else PartitionSpec())
            return jax.make_array_from_callback(host.shape, sharding, lambda part: host[part])

        return jax.tree.map(place, tree)

    def _grouped(
        self,
        route: Route,
        bins: np.ndarray,
        counts: np.ndarray,
        weights: Floats,
        old: Contours | None,
    ) -> tuple[tuple[Group, ...], Contours | None]:
        traced = guards.is_traced(counts)
        order = np.arange(bins.size) if traced else np.argsort(counts, kind="stable")
        n_devices = 1 if self._mesh is None else self._mesh.size
        groups = []
        for part in layouts.slices(route.layout):
            members = np.pad(order[part], (0, -order[part].size % n_devices), constant_values=-1)
            real = members >= 0
            group = Group.unchecked(
                bins=np.where(real, bins[members], -1.0),
                counts=counts[members] * real,
                weights=weights[members].T * real,
            )
            groups.append(self.on_devices(group, split=True))
        if not route.contour_groups:
            return tuple(groups), None
        order = order[route.n_faint_bins :]
        in_order = bins[order], counts[order], weights[order]
        return tuple(groups), self._kind_of_contours.of(route.contour_groups, *in_order, old)

    def _in_order(self) -> tuple[np.ndarray, np.ndarray]:
        """The unmasked bins, and a row of weights for each."""
        bins = np.concatenate([group.bins for group in self._groups]).astype(int)
        order = np.argsort(bins)[np.sum(bins < 0) :]
        return bins[order], np.hstack([group.weights for group in self._groups]).T[order]

    def _filled(self, route: Route, bins: np.ndarray, counts: np.ndarray, weights: Floats) -> Self:
        groups, contours = self._grouped(route, bins, counts, weights, self._contours)
        return self.replaced(route=route, _groups=groups, _contours=contours)

    def _route_for(self, images: np.ndarray) -> Route:
        return Route.padded_for(images, self._task if self._has_routes else Task(0, 0))

    @property
    def working_bytes(self) -> float:
        """About how much memory a value and its gradient take."""
        return self.bytes_in_one_band

    @property
    def bytes_in_one_band(self) -> float:
        """What ``working_bytes`` would be if any bands were summed.

        :meta private:
        """
        return working_bytes(self.route.layout, self._task.nodes)

    @property
    def cost(self) -> float:
        """About how many seconds they take on a CPU.

        :meta private:
        """
        return 1e-9 * self.route.cost(self._task) if self._groups else 0.0

    def approximate(self, images: np.ndarray) -> Self:
        """A likelihood for fitting or scoring the rows of ``images``: give it one with ``of_bins``.

        Its contour sums are shorter, and its ``estimate`` leaves out their fallback, which is slow
        to compile. Where series are quicker, it is a likelihood like any other.
        """
        new, size = self.replaced(_mode="approximate", _shape=images.shape[1:]), images.shape[1]
        blank = np.arange(size), images[0] * 1.0, np.zeros((size, self._task.columns))
        new = new._filled(new._route_for(images), *blank)
        return new if new._contours else new.by_series()

    def with_fallback(self) -> Self:
        """If this is ``approximate``, a copy whose ``estimate`` redoes what is too rough."""
        return self.replaced(_mode="with fallback") if self._mode == "approximate" else self

    def of_bins(self, source: Self, bins: np.ndarray, counts: np.ndarray) -> Self:
        """With these counts, for which it has room, in some of the unmasked bins of ``source``."""
        return self._filled(self.route, np.arange(bins.size), counts, source._in_order()[1][bins])

    def in_fewer_groups(self) -> Self:
        """For ``of_bins`` to fill, where series will run too few times to repay much compiling."""
        return self.replaced(route=self.route.in_fewer_groups())

    def by_series(self) -> Self:
        """A copy with no contour sums."""
        return self.replaced(
            route=self.route._replace(contour_groups=(), faint=0), _contours=None, _mode="exact"
        )
