"""What a spectrum does to the counts in each band of energy."""

from abc import abstractmethod
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import guards
from ..frozen import Frozen


class BandFactors(NamedTuple):
    """A population's spectra, as factors on a response's ε in each band."""

    factors: Array  # shape (spectra, bands)
    weights: Array  # the share of the sources that has each

    @property
    def mean(self) -> Array:
        """The factor on each band's mean counts."""
        return self.weights @ self.factors

    def is_valid(self) -> Array:
        return ~guards.not_finite_or_negative(self.factors).any()


@dataclass(frozen=True, eq=False)
class Folding:
    """From the photons in narrow cells of true energy to the counts in each band, and to flux.

    Attributes:
        edges: of the cells, in keV. No cell lies across the edge of a band.
        bands: each band's low and high energy, shape (bands, 2).
        reference: the photons in each cell from the spectrum that the response was built for.
        counts: shape (cells, bands). ``reference @ counts`` is one in every band.
        flux: shape (cells,), and likewise.
    """

    edges: np.ndarray
    bands: np.ndarray
    reference: np.ndarray
    counts: np.ndarray
    flux: np.ndarray

    @property
    def middles(self) -> np.ndarray:
        return np.sqrt(self.edges[1:] * self.edges[:-1])

    @property
    def inside(self) -> np.ndarray:
        """Whether each cell lies in each band, shape (cells, bands)."""
        middles = self.middles[:, None]
        return (middles > self.bands[:, 0]) & (middles < self.bands[:, 1])

    @property
    def shares(self) -> np.ndarray:
        """Each band's share of the reference spectrum's photons."""
        return (photons := self.reference @ self.inside) / photons.sum()

    @property
    def flux_terms(self) -> tuple[bool, float, float]:
        """Whether flux is of energy, and the ends of its band."""
        cells = np.flatnonzero(self.flux)
        return bool(np.ptp(self.flux[cells]) > 0), self.edges[cells[0]], self.edges[cells[-1] + 1]

    @property
    def flux_shares(self) -> np.ndarray:
        """Each band's share of the reference's flux. Any in no band goes with the nearest."""
        gaps = abs(np.log(self.middles[:, None] / self.middles[:, None].clip(*self.bands.T)))
        return np.bincount(gaps.argmin(axis=1), self.reference * self.flux, len(self.bands))

    def of_counts(self) -> "Folding":
        """For a map of counts: energies are exact, and flux is the sum over the bands."""
        photons = self.reference @ self.inside
        flux = self.inside.any(axis=1) / photons.sum()
        return replace(self, counts=self.inside / photons, flux=flux)

    def is_like(self, other: "Folding") -> bool:
        pairs = zip(astuple(self), astuple(other), strict=True)
        return all(a.shape == b.shape and np.allclose(a, b, 1e-6, 0) for a, b in pairs)

    def factors(self, photons: Array) -> Array:
        """On ε in each band, for a unit flux of spectra with these photons on their last axis."""
        return photons @ self.counts / (photons @ self.flux)[..., None]


class SpectralModel(Frozen):
    """All that a likelihood asks of a spectrum."""

    @abstractmethod
    def colours(self, folding: Folding | None) -> BandFactors:
        """The factors on each band's counts, for a response with this folding, if any.

        :meta private:
        """

    def sampled_colours(self, folding: Folding | None) -> BandFactors:
        """As ``colours``, with enough spectra for a simulation to draw from.

        :meta private:
        """
        return self.colours(folding)

    def sampled(self, folding: Folding | None) -> BandFactors:
        """``sampled_colours``, compiled.

        :meta private:
        """
        return _sampled(self, folding)

    def sampled_indices(self) -> np.ndarray | None:
        """The photon index of each of those spectra, if they have one.

        :meta private:
        """
        return None

    def require_values(self) -> None:
        """Refuse a spectrum that has priors in place of numbers.

        :meta private:
        """


@partial(jax.jit, static_argnums=1)
def _sampled(spectrum: SpectralModel, folding: Folding | None) -> BandFactors:
    return spectrum.sampled_colours(folding)


class Factors(SpectralModel):
    """Spectra that are given by their factors, shape (spectra, bands), and are equally common."""

    values: Array

    def colours(self, folding: Folding | None) -> BandFactors:
        return BandFactors(self.values, jnp.full(len(self.values), 1 / len(self.values)))


def as_spectrum(name: str, given: object, n_bands: int) -> SpectralModel:
    """A user's spectrum with values, or its factors; or for None, the reference spectrum."""
    if isinstance(given, SpectralModel):
        given.require_values()
        return given
    if callable(given):
        raise TypeError(f"{name} is a function: give it as FixedSpectrum(function)")
    factors = guards.non_negative(name, np.ones(n_bands) if given is None else given, "band")
    if factors.ndim not in (1, 2) or factors.shape[-1] != n_bands or not factors.size:
        raise ValueError(
            f"{name} must have a factor for each of the {n_bands} bands, not shape {factors.shape}"
        )
    return Factors(jnp.asarray(factors.reshape(-1, n_bands)))
