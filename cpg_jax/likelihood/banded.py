"""The likelihood of an image in several bands of energy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from .. import guards
from ..kernels.ties import computed_once
from ..sources.base import Tabulated
from ..types import Floats, Numbers, Real
from .banded_response import BandedResponse
from .colours import Folding, SpectralModel, as_spectrum
from .inputs import check_geometry
from .likelihood import Likelihood, Source, by_place
from .marks import BandCounts, BandRates, BandWeights, Gains, is_dark
from .solvers.banded_contours import BandedContours
from .solvers.banded_series import BandedSolverInputs
from .solvers.choice import solve
from .solvers.contours import Contours
from .solvers.route import Task

_HEAVIER = 4  # times the memory and time of one band, with a few spectra for each population


class SpectralPopulation(NamedTuple):
    """A population on one of its templates."""

    counts: Tabulated
    spectrum: SpectralModel
    weight: Real = 1.0


class BandedLikelihood(Likelihood):
    """The composite likelihood of counts in bands: P(k) × Multinomial(k_e | k, π) in each bin.

    k is the bin's total, and π_e is the chance that a photon from a bin with that total is in
    band e. Both are exact, but a bin's photons are taken as independent, so intervals need
    calibrating. The methods are those of ``Likelihood``, with these differences:

    - Each population is a pair of a source-count function and a spectrum: a ``PowerLawSpectrum``
      or the like; or the factor on each band's ε, with a row for each of some equally common
      spectra. A function alone has the spectrum that its response was built for.
    - ``rate`` is shaped like the counts, or has one number for each band.

    Args:
        counts: whole numbers, shape (bands, B) or (bands, ny, nx); or a list of images.
        responses: one ``BandedResponse`` per population. May be empty.
        mask: shaped like one band's image.
        method, max_count, devices: as in ``Likelihood``. ``max_count`` bounds a bin's total.

    Example:
        Sources shine only in the second band, and the background only in the first. So given
        that a bin has one count, it is in the second with the chance e⁻² × 6 / (1 + e⁻² × 6):

        >>> response = cpg.BandedResponse(eps=[[1.0], [1.0]], mu=[[1.0]])
        >>> like = cpg.BandedLikelihood([[0], [1]], [response])
        >>> sources = cpg.SingleFlux(n_sources=3.0, flux=2.0), [0.0, 1.0]
        >>> print(like.band_shares([sources], rate=[1.0, 0.0]).ravel().round(4))
        [0.5519 0.4481]
    """

    _band_counts: BandCounts
    _band_eps: tuple[Floats, ...]
    _gains: tuple[Gains, ...]
    _foldings: tuple[Folding | None, ...] = eqx.field(static=True)

    def __init__(
        self,
        counts: Numbers | Sequence[Numbers],
        responses: Sequence[BandedResponse] = (),
        mask: Numbers | None = None,
        method: str = "auto",
        *,
        max_count: int | None = None,
        devices: Sequence[jax.Device] | None = None,
    ) -> None:
        responses = guards.list_of("responses", responses, BandedResponse)
        planes = list(counts) if isinstance(counts, list | tuple) else []
        maps: dict[str, object] = {f"counts[{e}]": plane for e, plane in enumerate(planes)}
        check_geometry(maps | {"mask": mask}, list(responses))
        cube = guards.as_floats("counts", counts)
        if cube.ndim < 2 or len(cube) == 0:
            raise ValueError(f"counts must have its bands on a first axis, not shape {cube.shape}")
        for i, response in enumerate(responses):
            if response.n_bands != len(cube):
                raise ValueError(
                    f"responses[{i}] has {response.n_bands} bands, and counts has {len(cube)} on "
                    "its first axis"
                )
        used = np.ones(cube.shape[1:], bool) if mask is None else ~guards.as_mask("mask", mask)
        if used.size == cube[0].size and not guards.is_traced(cube):  # other sizes fail below
            _check_counts(cube, used)
        total = cube.sum(axis=0)
        super().__init__(total, responses, mask, method, max_count=max_count, devices=devices)
        self._band_counts = self.on_devices(band_counts(cube, used))
        self._band_eps = self.on_devices(tuple(response.band_eps for response in responses))
        self._gains = self.on_devices(tuple(response._gains() for response in responses))
        self._foldings = tuple(response.folding for response in responses)

    @property
    def n_bands(self) -> int:
        """The number of bands."""
        return self._band_counts.counts.shape[1]

    def __repr__(self) -> str:
        return f"BandedLikelihood({self.n_bands} bands, {super().__repr__().partition('(')[2]}"

    def band_shares(self, populations: Sequence[Source] = (), rate: ArrayLike = 0.0) -> Array:
        """π, shape (bands, unmasked bins). It is NaN in a bin with no counts.

        Args:
            populations: as for ``log_prob``.
            rate: as for ``log_prob``.

        Returns:
            π, the chance that a photon of each bin is in each band.
        """
        populations, rate = self._arguments(populations, rate)
        rate = jnp.broadcast_to(rate, self._band_counts.counts.T.shape)
        parts = self.by_series().estimated_parts(populations, rate)[0][:, 1:].T
        shares = jnp.where(is_dark(parts), 0.0, jnp.exp(parts))
        totals = by_place(self, jnp.concatenate([jnp.zeros(0), *(g.counts for g in self._groups)]))
        return jnp.where(totals > 0, shares, jnp.nan)

    @jax.jit
    def estimated_parts(
        self, populations: Sequence[Source], rate: ArrayLike
    ) -> tuple[Array, Array]:
        inputs = self._inputs(*self._arguments(populations, rate))
        contours = cast(BandedContours, self._contours) if self._mode != "exact" else None
        if contours and (parts := contours.parts(inputs)):
            rows = jnp.vstack([parts.estimate, parts.log_shares]).T
            return by_place(self, rows), jnp.where(parts.resolved, parts.error_bound.sum(), jnp.inf)
        rows = jnp.zeros((0, 1 + self.n_bands))
        if self._groups:
            in_parts = replace(inputs, in_parts=True)
            rows = jnp.concatenate(solve(in_parts, self._groups, None, self.route).solution.parts)
        return by_place(self, rows), jnp.zeros(())

    def with_counts(self, counts: Numbers) -> Self:
        cube, shape = guards.as_floats("counts", counts), (self.n_bands, *self._shape)
        if cube.shape not in (shape, (self.n_bands, np.prod(self._shape))):
            raise ValueError(f"counts must have shape {shape}, not {cube.shape}")
        used = np.zeros(cube[0].size, bool)
        used[self._in_order()[0] if self._groups else []] = True
        _check_counts(cube, used)
        new = super().with_counts(cube.sum(axis=0))
        return new.replaced(_band_counts=self.on_devices(band_counts(cube, used)))

    def padded_for(self, images: np.ndarray) -> Self:
        """As in ``Likelihood``, for shape (images, bands, unmasked bins).

        :meta private:
        """
        cube = np.zeros((self.n_bands, len(self._band_counts.counts)))
        cube[:, self._in_order()[0]] = images[0]
        return super().padded_for(images.sum(axis=1)).with_counts(cube)

    def of_bins(self, source: Self, bins: np.ndarray, counts: np.ndarray) -> Self:
        """``counts`` may be just the totals, which is all that ``estimated_parts`` needs.

        :meta private:
        """
        cube = counts if counts.ndim > 1 else np.zeros((self.n_bands, counts.size))
        rows = source._in_order()[0][bins]
        gains = jax.tree.map(lambda a: np.asarray(a)[rows], source._gains)
        new = super().of_bins(source, bins, np.atleast_2d(counts).sum(axis=0))
        tally = band_counts(cube)
        return new.replaced(_band_counts=self.on_devices(tally), _gains=self.on_devices(gains))

    @property
    def working_bytes(self) -> float:
        by_band = 8 * 14 * self._band_counts.counts.size * (1 + len(self._gains))
        return _HEAVIER * self.bytes_in_one_band + by_band

    @property
    def cost(self) -> float:
        """About how many seconds a value and its gradient take on a CPU.

        :meta private:
        """
        return _HEAVIER * super().cost

    @property
    def _task(self) -> Task:
        return super()._task._replace(in_bands=True)

    @property
    def _kind_of_contours(self) -> type[Contours]:
        return BandedContours

    def _checked_populations(self, populations: Sequence[Source]) -> list[Source]:
        if not isinstance(populations, list | tuple):
            raise TypeError(f"populations must be a list, not {populations!r}")
        return [self._with_spectrum(i, given) for i, given in enumerate(populations)]

    def _with_spectrum(self, i: int, given: object) -> SpectralPopulation:
        if isinstance(given, SpectralPopulation):
            return given
        pair = given if isinstance(given, list | tuple) else (given, None)
        if len(pair) != 2 or not isinstance(pair[0], Tabulated):
            raise TypeError(
                f"populations must be a list of (source-count function, spectrum) pairs, but has "
                f"{given!r}"
            )
        return SpectralPopulation(
            pair[0], as_spectrum(f"the spectrum of population {i}", pair[1], self.n_bands)
        )

    def _checked_rate(self, rate: Numbers) -> np.ndarray:
        rate, size = guards.as_floats("rate", rate), int(np.prod(self._shape))
        shape = self.n_bands, *self._shape
        is_one = rate.ndim == 0 and (self.n_bands == 1 or not guards.is_traced(rate) and rate == 0)
        if not is_one and rate.shape not in (shape, shape[:1], (self.n_bands, size)):
            raise ValueError(
                f"rate must have one number for each band, or the shape of counts, {shape}, not "
                f"{rate.shape}"
            )
        self._refuse_bad_rate(rate, rate.shape[1:])
        return rate.reshape(self.n_bands if rate.ndim else 1, -1)

    def _inputs(self, populations: list[Source], rate: Floats) -> BandedSolverInputs:
        rate = jnp.asarray(rate)
        valid, all_colours, marks, nodes = jnp.greater(self._valid, 0), [], [], []
        lit = computed_once(cast(list[SpectralPopulation], populations))
        for population, eps, folding in zip(lit, self._band_eps, self._foldings, strict=True):
            colours = population.spectrum.colours(folding)
            is_sound = colours.is_valid() & ~guards.not_finite_or_negative(jnp.asarray(eps)).any()
            valid &= population.counts.is_valid() & is_sound & (population.weight >= 0)
            colours = colours._replace(factors=jnp.where(is_sound, colours.factors, 1.0))
            own, log_eps = BandWeights.of(
                jnp.asarray(eps), colours, jnp.maximum(population.weight, 0.0)
            )
            all_colours.append(colours)
            marks.append(own)
            nodes.append((log_eps, None))
        rates = jnp.broadcast_to(rate.T, self._band_counts.counts.shape)
        light = BandRates.of(rates, self._band_counts, self._gains, all_colours)
        laws = [population.counts for population in lit]
        return BandedSolverInputs(laws, nodes, rate, valid, self.method, self._mesh, marks, light)


def _check_counts(cube: np.ndarray, used: np.ndarray) -> None:
    guards.check_counts("counts", cube, used.reshape(cube.shape[1:]))


def band_counts(cube: np.ndarray, used: np.ndarray | bool = True) -> BandCounts:
    """A cube's counts in the ``used`` bins, and none in the others."""
    is_traced = guards.is_traced(cube)
    xp, log_gamma = (jnp, jax.scipy.special.gammaln) if is_traced else (np, special.gammaln)
    counts = xp.where(np.reshape(used, (-1, 1)), cube.reshape(len(cube), -1).T, 0.0)
    log_ways = log_gamma(counts.sum(axis=1) + 1) - log_gamma(counts + 1).sum(axis=1)
    bad = guards.not_finite_or_negative(counts) | (counts != xp.floor(counts))
    return BandCounts(counts, xp.where(bad.any(axis=1), -np.inf, log_ways))
