"""The CPG likelihood of an image."""

from collections.abc import Sequence
from typing import Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from .. import guards
from ..kernels.ties import computed_once
from ..sources.base import Tabulated
from ..types import Floats, Numbers, Real
from .inputs import (
    check_geometry,
    check_memory,
    layout_for_bound,
    side_by_side,
    unmasked_bins,
)
from .response import Response
from .solvers import layout as layouts
from .solvers.choice import solve
from .solvers.contours import Contours
from .solvers.evaluation import Evaluation
from .solvers.route import Route
from .solvers.series import AXIS, Group, SolverInputs
from .solvers.solution import Estimate
from .sorted_bins import SortedBins

# A population; or in bands of energy, a population with its spectrum.
Source: TypeAlias = Tabulated | tuple[Tabulated, *tuple[object, ...]]


class Likelihood(SortedBins):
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

    _valid: Floats  # zero if a traced response has a negative or infinite entry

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
            layout = layout_for_bound(bins.size, max_count)
        else:
            layout = layouts.plan(in_use)
        check_memory(layout, responses, devices)

        weights, nodes, valid = side_by_side(responses, bins)
        self._nodes = self.on_devices(nodes)
        self._valid = self.on_devices(valid)
        self._mode = "exact"
        has_choice = self._has_routes and not guards.is_traced(image)
        self.route = Route.quickest(in_use, self._task) if has_choice else Route(layout)
        self._groups, self._contours = self._grouped(self.route, bins, in_use, weights, None)

    def with_counts(self, counts: Numbers) -> Self:
        """The same likelihood for another image, reusing compiled code wherever it fits.

        Bins keep their present series or contours if the new counts allow it. If not, those are
        lengthened in a few fixed steps, so any number of images needs only a few compilations.

        Args:
            counts: whole numbers, in the shape of the present ones.

        Returns:
            A new likelihood.
        """
        counts = guards.as_floats("counts", counts)
        if guards.is_traced(counts):
            raise ValueError("with_counts cannot take traced counts: see max_count in Likelihood")
        if counts.shape not in (self._shape, (np.prod(self._shape),)):
            raise ValueError(f"counts must have shape {self._shape}, not {counts.shape}")
        if not self._groups:
            return self
        bins, weights = self._in_order()
        used = np.isin(np.arange(counts.size), bins).reshape(counts.shape)
        guards.check_counts("counts", counts, used)
        counts = counts.reshape(-1)[bins]
        if self._has_routes:
            return self._filled(self.route.stretched(counts, self._task), bins, counts, weights)
        return self._filled(
            Route(layouts.stretch(self.route.layout, counts)), bins, counts, weights
        )

    def padded_for(self, images: np.ndarray) -> Self:
        """A copy with one route that fits each row of ``images`` (unmasked bins only).

        ``with_counts`` then compiles nothing for any of them.

        :meta private:
        """
        bins, weights = self._in_order()
        return self._filled(self._route_for(images), bins, images[0] * 1.0, weights)

    @property
    def n_bins(self) -> int:
        """The number of unmasked bins."""
        return self.route.n_bins

    @property
    def is_sharded(self) -> bool:
        """Whether the bins are spread over ``devices``."""
        return self._mesh is not None

    def __repr__(self) -> str:
        return f"Likelihood({self.n_bins} bins, {len(self._nodes)} populations, {self.method!r})"

    def log_prob(self, populations: Sequence[Source] = (), rate: ArrayLike = 0.0) -> Array:
        """The log-likelihood, a scalar; -inf if the image is impossible.

        Args:
            populations: one source-count function per response.
            rate: the Poisson mean in counts: one number, or one per bin (masked bins included).
        """
        return _total(self, *self._arguments(populations, rate))

    def log_prob_bins(self, populations: Sequence[Source] = (), rate: ArrayLike = 0.0) -> Array:
        """As ``log_prob``, but one value for each unmasked bin, in order.

        Args:
            populations: as for ``log_prob``.
            rate: as for ``log_prob``.

        Returns:
            ln P, of shape (unmasked bins,).
        """
        return _per_bin(self, *self._arguments(populations, rate))

    @jax.jit
    def estimate(
        self, populations: Sequence[Source], rate: ArrayLike, cutoff: Real = -np.inf
    ) -> Estimate:
        """``log_prob``, its terms, and a bound on its error: zero unless this is ``approximate``.

        The true total is no more than the bound above the estimate; and if the bound is small, it
        is that close. Where the total is surely below ``cutoff`` it may be rough whatever the
        bound, because exact values far from a posterior can take minutes, and decide nothing.

        :meta private:
        """
        evaluation = solve(self._inputs(*self._arguments(populations, rate)), *self._plan, cutoff)
        terms, error_bound = evaluation.estimates()
        if self._mode == "approximate":
            return Estimate(terms.sum(), error_bound, terms)
        total = evaluation.total() if self._mode == "exact" else evaluation.total_above(cutoff)
        return Estimate(total, jnp.zeros(()), terms)

    @jax.jit
    def estimated_parts(
        self, populations: Sequence[Source], rate: ArrayLike
    ) -> tuple[Array, Array]:
        """As ``estimate``, with a row for each bin: ln P(k), and then any bands' ln π.

        :meta private:
        """
        evaluation = self._solved(*self._arguments(populations, rate))
        if self._mode == "exact":
            return by_place(self, evaluation.by_bin())[:, None], jnp.zeros(())
        estimates, error_bound = evaluation.estimates()
        return by_place(self, estimates)[:, None], error_bound

    def _arguments(
        self, populations: Sequence[Source], rate: Numbers
    ) -> tuple[list[Source], np.ndarray]:
        guards.require_x64()
        checked = self._checked_populations(populations)
        if len(checked) != len(self._nodes):
            raise ValueError(
                f"populations has {len(checked)} entries, but the likelihood has "
                f"{len(self._nodes)} response(s)"
            )
        return checked, self._checked_rate(rate)

    def _checked_populations(self, populations: Sequence[Source]) -> list[Source]:
        return guards.list_of("populations", populations, Tabulated, "SourceCounts")

    def _checked_rate(self, rate: Numbers) -> np.ndarray:
        rate = guards.as_floats("rate", rate)
        if rate.shape not in ((), self._shape, (np.prod(self._shape),)):
            raise ValueError(
                f"rate must be one number or have the shape of counts, {self._shape}, "
                f"not {rate.shape}"
            )
        self._refuse_bad_rate(rate, rate.shape)
        return rate.reshape(-1) if rate.ndim else rate

    def _refuse_bad_rate(self, rate: np.ndarray, image: tuple[int, ...]) -> None:
        """``image`` is the shape of its last axes, if they are those of the bins."""
        bad = guards.not_finite_or_negative(rate)
        if not guards.is_traced(rate, self._groups) and bad.any():
            bins = np.concatenate([[], *(group.bins for group in self._groups)])
            used = np.isin(np.arange(np.prod(image)), bins).reshape(image) if image else True
            guards.refuse("rate", rate, bad & used, "finite and non-negative")

    def _inputs(self, populations: list[Source], rate: Floats) -> SolverInputs:
        valid = jnp.greater(self._valid, 0)
        for population in (laws := computed_once(cast(list[Tabulated], populations))):
            valid &= population.is_valid()
        return SolverInputs(laws, self._nodes, jnp.asarray(rate), valid, self.method, self._mesh)

    def _solved(self, populations: list[Source], rate: Floats) -> Evaluation:
        return solve(self._inputs(populations, rate), *self._plan)

    @property
    def _plan(self) -> tuple[Sequence[Group], Contours | None, Route]:
        return self._groups, self._contours, self.route


@jax.jit
def _total(like: Likelihood, populations: list[Source], rate: Array) -> Array:
    return like._solved(populations, rate).total()


@jax.jit
def _per_bin(like: Likelihood, populations: list[Source], rate: Array) -> Array:
    return by_place(like, like._solved(populations, rate).by_bin())


def by_place(like: Likelihood, values: Array) -> Array:
    """Reorder values from the order of the counts to that of the bins, and drop the padding."""
    bins = jnp.concatenate([jnp.zeros(0), *(group.bins for group in like._groups)])
    return values[jnp.argsort(jax.lax.stop_gradient(bins))[bins.size - like.n_bins :]]
