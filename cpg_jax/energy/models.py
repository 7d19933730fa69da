"""The spectra of a model's components. Their parameters are numbers, or in a ``Model`` priors."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from astropy import units
from astropy.units import Quantity
from jax import Array
from numpy.polynomial.hermite_e import hermegauss

from .. import guards
from ..likelihood.colours import BandFactors, Folding, SpectralModel
from ..sky.units import in_unit
from ..types import Numbers
from .band import STEEPEST, Band, Energy
from .folding import photons_in
from .spectra import Spectrum, evaluate

Setting: TypeAlias = Any  # a number, which may be traced; or a prior, for a Model to fit
WIDEST_SCATTER = 3.0
_POINTS, _MOST_POINTS = 7, 41  # of the rule for a scatter
_RULE_ERROR = 1e-3  # relative, in the mean counts of any band
_SAMPLED = np.linspace(-6, 6, 241)  # standard deviations
_WITHIN = (np.arange(16) + 0.5) / 16  # places in a cell, at which a fixed factor is averaged
_THINNEST = 1e15  # cm⁻²: a smaller column is surely in other units
# Morrison & McCammon (1983, ApJ 270, 119), Table 2, which is XSPEC's wabs. From each energy in keV,
# the cross-section per hydrogen atom is (c₀ + c₁ E + c₂ E²) / E³ × 10⁻²⁴ cm².
_FITS = np.array(
    [
        [0.030, 17.3, 608.1, -2150.0],
        [0.100, 34.6, 267.9, -476.1],
        [0.284, 78.1, 18.8, 4.3],
        [0.400, 71.4, 66.8, -51.4],
        [0.532, 95.5, 145.8, -61.1],
        [0.707, 308.9, -380.6, 294.0],
        [0.867, 120.6, 169.3, -47.7],
        [1.303, 141.3, 146.8, -31.5],
        [1.840, 202.7, 104.7, -17.0],
        [2.471, 342.7, 18.7, 0.0],
        [3.210, 352.2, 18.7, 0.0],
        [4.038, 433.9, -2.4, 0.75],
        [7.111, 629.0, 30.9, 0.0],
        [8.331, 701.2, 25.2, 0.0],
    ]
)


def _is_prior(value: object) -> bool:
    return any(hasattr(value, mark) for mark in ("log_prob", "prior", "inputs"))


def _setting(name: str, value: object, low: float, high: float) -> Setting:
    if _is_prior(value):
        return value
    number = guards.as_floats(name, guards.unitless(name, value))
    if number.ndim:
        raise ValueError(f"{name} must be one number or a prior, not shape {number.shape}")
    guards.refuse(name, number, ~((number >= low) & (number <= high)), f"from {low:g} to {high:g}")
    return number


def _required(folding: Folding | None) -> Folding:
    if folding is None:
        raise ValueError(
            "this response does not know its energies: build it from a BandedInstrument, or give "
            "the spectrum as a factor for each band"
        )
    return folding


def _column(absorption: object) -> float:
    given = Quantity(absorption) if isinstance(absorption, str) else absorption
    column = guards.non_negative("absorption", in_unit("absorption", given, "cm-2"))
    if column.ndim or 0 < column < _THINNEST:
        raise ValueError(f"absorption must be one column in cm⁻², such as 3e20, not {absorption}")
    return float(column)


def _cutoff(cutoff: Energy) -> float:
    try:
        return float(guards.positive("cutoff", Quantity(cutoff).to_value("keV")))
    except (TypeError, units.UnitsError):
        raise ValueError(f'cutoff must be an energy, such as "20 GeV", not {cutoff!r}') from None


class PowerLawSpectrum(SpectralModel):
    """dN/dE ∝ E^-Γ, times any fixed absorption and cut-off. Flux is what is left after those.

    Args:
        photon_index: Γ: a number or a prior.
        scatter: for a population, the standard deviation of a normal Γ among its sources, whatever
            their flux in the flux band: a number or a prior.
        absorption: a column of hydrogen in cm⁻², with Morrison and McCammon's cross-sections
            (XSPEC's ``wabs``); or any function of energies in keV that gives the transmission.
        cutoff: the energy E_c of a factor exp(-E / E_c).
        points: the indices of the Gauss-Hermite rule that stands for a scatter. By default 7; or
            in a ``Model``, enough to give every band's mean to 0.1%. The cost grows with them.
    """

    photon_index: Setting
    scatter: Setting
    absorption: float | Spectrum = eqx.field(static=True)
    cutoff: float = eqx.field(static=True)  # keV
    points: int | None = eqx.field(static=True)

    def __init__(
        self,
        photon_index: Setting,
        scatter: Setting = 0.0,
        *,
        absorption: Numbers | str | Spectrum = 0.0,
        cutoff: Energy | None = None,
        points: int | None = None,
    ) -> None:
        self.photon_index = _setting("photon_index", photon_index, -STEEPEST, STEEPEST)
        self.scatter = _setting("scatter", scatter, 0.0, WIDEST_SCATTER)
        self.absorption = absorption if callable(absorption) else _column(absorption)
        self.cutoff = np.inf if cutoff is None else _cutoff(cutoff)
        if points is not None and guards.whole_number("points", points, 2) > _MOST_POINTS:
            raise ValueError(f"points must be at most {_MOST_POINTS}, not {points}")
        is_zero = isinstance(self.scatter, np.ndarray) and self.scatter == 0
        self.points = 1 if is_zero else points and int(points)

    def require_values(self) -> None:
        if _is_prior(self.photon_index) or _is_prior(self.scatter):
            raise ValueError("only a Model takes a spectrum with priors: give it numbers here")

    def points_for(self, widest: float, folding: Folding) -> int:
        """How many suit a scatter of up to ``widest``.

        :meta private:
        """
        log_energy = folding.reference * np.log(folding.middles)
        x = widest * abs(log_energy @ folding.counts - log_energy @ folding.flux).max()
        errors = (  # of n points' mean of e^(xz)
            x ** (2 * n) * math.factorial(n) / math.factorial(2 * n) for n in range(2, _MOST_POINTS)
        )
        enough = (n for n, error in enumerate(errors, start=2) if error < _RULE_ERROR)
        return self.points or next(enough, _MOST_POINTS)

    def colours(self, folding: Folding | None) -> BandFactors:
        return self._at(_required(folding), *hermegauss(self.points or _POINTS))

    def sampled_colours(self, folding: Folding | None) -> BandFactors:
        if self.points == 1:
            return self.colours(folding)
        return self._at(_required(folding), _SAMPLED, np.exp(-(_SAMPLED**2) / 2))

    def sampled_indices(self) -> np.ndarray:
        deviations = np.zeros(1) if self.points == 1 else _SAMPLED
        return np.asarray(self.photon_index) + np.asarray(self.scatter) * deviations

    def _at(self, folding: Folding, deviations: np.ndarray, weights: np.ndarray) -> BandFactors:
        log_edges = np.log(folding.edges / np.sqrt(folding.edges[0] * folding.edges[-1]))
        widths, middles = np.diff(log_edges), (log_edges[1:] + log_edges[:-1]) / 2
        slopes = 1 - (self.photon_index + self.scatter * jnp.asarray(deviations))[:, None]
        photons = jnp.exp(slopes * middles) * (1 + (slopes * widths) ** 2 / 24)
        factors = folding.factors(photons * (widths * self._fixed_factor(folding.edges)))
        is_valid = jnp.greater_equal(self.scatter, 0)
        return BandFactors(jnp.where(is_valid, factors, -1.0), jnp.asarray(weights / weights.sum()))

    def _fixed_factor(self, edges: np.ndarray) -> np.ndarray:
        energy = edges[:-1, None] * (edges[1:] / edges[:-1])[:, None] ** _WITHIN
        if callable(self.absorption):
            passed = evaluate(self.absorption, energy.ravel()).reshape(energy.shape)
        else:
            passed = transmission(self.absorption, energy)
        return (passed * np.exp(-(energy - edges[0]) / self.cutoff)).mean(axis=1)


class FixedSpectrum(SpectralModel):
    """A spectrum whose shape is known.

    Args:
        spectrum: a table from ``read_spectrum``, a Gammapy spectral model, or any function of
            energies in keV that is proportional to dN/dE.
    """

    _held: "_Held" = eqx.field(static=True)

    def __init__(self, spectrum: Spectrum) -> None:
        if not callable(spectrum):
            raise TypeError(f"spectrum must be from read_spectrum, or a function, not {spectrum!r}")
        self._held = _Held(spectrum)

    def colours(self, folding: Folding | None) -> BandFactors:
        folding = _required(folding)
        low, high = folding.bands.flat[[0, -1]] * units.keV
        photons = photons_in(folding.edges, Band(low, high, spectrum=self._held.spectrum))
        if not photons @ folding.flux > 0:
            raise ValueError("the spectrum is zero throughout the flux band")
        return BandFactors(folding.factors(jnp.asarray(photons[None])), jnp.ones(1))


class _Held:
    """A user's function, which JAX then knows by its identity and never looks into."""

    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum = spectrum


class FreeSpectrum(SpectralModel):
    """Any share of the photons in each band. Within one it has the shape of the reference.

    With no arguments, a ``Model`` fits the shares, and every division is equally likely.

    Args:
        shares: fixed numbers, one for each band, in any normalisation.
        fractions: in their place, a prior or number for all but the last band: its share of what
            those before it left.
    """

    shares: Array | None
    fractions: list[Setting] | None

    def __init__(
        self, shares: Numbers | None = None, *, fractions: Sequence[Setting] | None = None
    ) -> None:
        if shares is not None and fractions is not None:
            raise ValueError("give shares or fractions, not both")
        if isinstance(shares, list | tuple) and any(map(_is_prior, shares)):
            raise ValueError("shares must be numbers: give priors as fractions")
        if shares is not None:
            shares = guards.non_negative("shares", shares, "band")
            if shares.ndim != 1 or not (guards.is_traced(shares) or shares.any()):
                raise ValueError("shares must be a list with a number for each band, not all zero")
        self.shares = None if shares is None else jnp.asarray(shares)
        listed = fractions if np.iterable(fractions) else [fractions]
        self.fractions = (
            None if fractions is None else [_setting("a fraction", f, 0, 1) for f in listed]
        )

    def require_values(self) -> None:
        if self.shares is None and (self.fractions is None or any(map(_is_prior, self.fractions))):
            raise ValueError("only a Model fits a free spectrum: give it shares here")

    def colours(self, folding: Folding | None) -> BandFactors:
        folding, shares = _required(folding), self.shares
        if shares is None:
            fractions = jnp.array([*(self.fractions or []), 1.0])
            shares = fractions * jnp.cumprod(jnp.append(1.0, 1 - fractions[:-1]))
        if len(shares) != (n_bands := len(folding.bands)):
            raise ValueError(f"{n_bands} bands need {n_bands} shares or {n_bands - 1} fractions")
        outside = np.log(folding.middles[:, None] / folding.bands.T[:, None]) * [[[-1]], [[1]]]
        nearest = np.eye(n_bands)[outside.max(axis=0).argmin(axis=1)]
        photons = folding.reference[:, None] * nearest / (folding.reference @ folding.inside)
        factors = shares @ (photons.T @ folding.counts) / (shares @ (folding.flux @ photons))
        return BandFactors(jnp.where(jnp.all(shares >= 0), factors, -1.0)[None], jnp.ones(1))


def transmission(column: float, energy: np.ndarray) -> np.ndarray:
    """The share of photons that pass a ``column`` of hydrogen in cm⁻². The last fit goes on past
    10 keV, and the value at the first energy holds below it."""
    energy = np.maximum(energy, _FITS[0, 0])
    _, c0, c1, c2 = np.moveaxis(_FITS[np.searchsorted(_FITS[1:, 0], energy, "right")], -1, 0)
    return np.exp(-column * 1e-24 * (c0 + c1 * energy + c2 * energy**2) / energy**3)
