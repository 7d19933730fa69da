"""A fixed grid of flux for a few bins in bands of energy.

A spectrum multiplies the ε of every node by nearly one gain, which only moves the sources along the
grid. What is left depends on the node's colour, and is taken to first order.
"""

from collections.abc import Sequence
from typing import Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..frozen import Frozen
from ..kernels.ties import computed_once
from ..sources.base import SourceCounts
from ..types import Real
from .banded import SpectralPopulation, band_counts
from .banded_response import BandedResponse
from .colours import BandFactors, Folding
from .flux_grid import MOST_BINS, BinContours, FluxPanels, padded
from .likelihood import Source
from .marks import BandCounts, BandRates, Gains, weighted
from .solvers.solution import Estimate

_LIGHT = 1.25  # the power of ε by which a node's colour matters


@jax.custom_vjp
def _times_constant(rows: Array, constant: Array) -> Array:
    """``rows @ constant``. JAX's own gradient has XLA transpose the constant at every call."""
    return rows @ constant


_times_constant.defvjp(
    lambda rows, constant: (rows @ constant, constant),
    lambda constant, slopes: (computed_once(constant @ computed_once(slopes.T)).T, None),
)


class _Template(Frozen):
    """One response. A node's colour is the mean colour, plus its own multiple of one tilt."""

    panels: FluxPanels
    colours: Array  # the mean and the tilt, shape (2, bands)
    to_psi: Array
    to_photons: Array  # for the mean, and then for the tilt
    gains: Gains
    folding: Folding | None = eqx.field(static=True)

    @classmethod
    def of(cls, response: BandedResponse, counts: np.ndarray, image: np.ndarray, room: int) -> Self:
        by_band, mu = np.asarray(response.band_eps).T, np.asarray(response.mu)
        eps = by_band.sum(axis=1)
        light = mu.sum(axis=0) * (eps / eps.max()) ** _LIGHT + 1e-300 * (eps > 0)
        colours = by_band / np.where(eps > 0, eps, 1.0)[:, None]
        mean = np.average(colours, axis=0, weights=light)
        widths = np.sqrt(mean) + 1e-100  # so that a faint band counts as its photons do
        steps = (colours - mean) / widths
        tilt = np.linalg.eigh((steps.T * light) @ steps)[1][:, -1]

        panels = FluxPanels.for_nodes(eps, image)
        photons = [panels.matrix(counts, own, eps, room, True) for own in (mu, mu * (steps @ tilt))]
        gains = jax.tree.map(lambda a: padded(a, MOST_BINS), response._gains())
        arrays = np.array([mean, tilt * widths]), panels.matrix(counts, mu, eps, room)
        colours, to_psi, to_photons, gains = jax.device_put((*arrays, np.hstack(photons), gains))
        return cls(panels, colours, to_psi, to_photons, gains, response.folding)

    def light(self, population: SpectralPopulation, spectra: BandFactors) -> tuple[Array, ...]:
        """ψ without the tilt; -dψ/ds, of shape (spectra, colours, 2, nodes); and the share of that
        in each band, of shape (spectra, colours, bands)."""
        gains = jnp.maximum(spectra.factors @ self.colours[0], 1e-30)
        law = cast(SourceCounts, population.counts)
        moments = jax.vmap(lambda gain: self.panels.moments(law, gain))(gains)
        moments *= population.weight * spectra.weights[:, None]
        psi = (moments.sum(axis=0) @ self.to_psi).reshape(2, -1)
        photons = _times_constant(moments, self.to_photons).reshape(len(gains), 2, 2, -1)
        return psi, photons, self.colours * (spectra.factors / gains[:, None])[:, None]


class ColourGrid(Frozen):
    """Weighted bins in bands, with the terms of a ``BandedLikelihood``."""

    templates: list[_Template]
    contours: BinContours
    counts: BandCounts

    @classmethod
    def of(
        cls,
        responses: Sequence[BandedResponse],
        cube: np.ndarray,
        weights: np.ndarray,
        image: np.ndarray,
        room: int,
    ) -> Self:
        """As ``FluxGrid.of``, with one list of the responses to all the populations' templates."""
        counts, tally = cube.sum(axis=0), band_counts(padded(cube.T, MOST_BINS).T)
        templates = [_Template.of(response, counts, image, room) for response in responses]
        return cls(templates, BinContours.of(counts, weights, room), jax.device_put(tally))

    def estimate(self, populations: Sequence[Source], rate: Array, cutoff: Real) -> Estimate:
        """``rate`` has shape (bands, ``MOST_BINS``)."""
        contours, (s_real, s_imaginary) = self.contours, self.contours.nodes
        pairs = list(zip(self.templates, cast(list[SpectralPopulation], populations), strict=True))
        spectra = [population.spectrum.colours(own.folding) for own, population in pairs]
        gains, valid = [own.gains for own in self.templates], jnp.all(rate >= 0)
        rates = BandRates.of(rate.T, self.counts, gains, spectra)
        psi, lights = jnp.zeros(contours.nodes.shape), []
        for (own, population), spectrum, mass in zip(pairs, spectra, rates.masses, strict=True):
            valid &= population.counts.is_valid() & spectrum.is_valid() & (population.weight >= 0)
            plain, photons, shares = own.light(population, spectrum)
            real, imaginary = jnp.tensordot(shares[:, 1].sum(axis=1), photons[:, 1], 1)
            tilted = (
                s_real * real - s_imaginary * imaginary,
                s_real * imaginary + s_imaginary * real,
            )
            psi += weighted(
                plain - jnp.stack(tilted), None if mass is None else contours.at_nodes(mass)
            )
            lights.append((photons, shares))
        log_prob, term_real, term_imaginary = contours.summed(psi, rate.sum(axis=0))

        # Each term times 1 - s is one of P(k - 1).
        real, imaginary = (
            term_real * (1 - s_real) + term_imaginary * s_imaginary,
            term_imaginary * (1 - s_real) - term_real * s_imaginary,
        )
        by_band = []
        for photons, shares in lights:
            terms = photons[:, :, 0] * real - photons[:, :, 1] * imaginary
            by_band.append(jnp.einsum("bct,tce->eb", contours.by_bin(terms.T), shares))
        rates = jax.tree.map(jnp.transpose, rates)
        log_colour = rates.log_colour(rates.log_shares(contours.by_bin(real), by_band))
        return contours.estimate(log_prob + log_colour, valid)
