"""The energies that an image holds, its sources' spectrum, and what is meant by their flux."""

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from astropy import units
from astropy.units import Quantity

from .. import guards
from ..sky.units import in_unit
from .spectra import Spectrum, TableSpectrum, evaluate

Energy: TypeAlias = Quantity | str
Given = TypeVar("Given")

SAME_ENERGY = 1e-3  # relative: edges that are typed to four digits agree to this
FLUX_UNITS = {"photons": "photons / cm² / s", "erg": "erg / cm² / s"}
STEEPEST = 20  # photon index
_ERG = units.keV.to("erg")
_STEP = 0.05  # in ln E: a mean over it of a power law of slope 3 is its middle value to 0.1%
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_PREFIXES = {"eV": 1e-3, "keV": 1.0, "MeV": 1e3, "GeV": 1e6, "TeV": 1e9, "PeV": 1e12}


def shown(*energies: float) -> list[str]:
    """Energies in keV, as text in the unit that suits the lowest, or their own if far higher."""

    def unit_of(energy: float) -> str:
        return ["eV", *(name for name, size in _PREFIXES.items() if energy >= 0.0999 * size)][-1]

    least = min(energies)
    names = [unit_of(least if energy < 1e4 * least else energy) for energy in energies]
    return [f"{e / _PREFIXES[name]:.5g} {name}" for e, name in zip(energies, names, strict=True)]


def limits(name: str, pair: object) -> tuple[float, float]:
    """A low and a high energy in keV, from quantities or from text such as "2 GeV"."""
    advice = f'{name} must be a low and a high energy with units, like "0.5 keV" and "2 keV"'
    try:
        ends = [Quantity(end) for end in (pair if isinstance(pair, Iterable) else [pair])]
    except (TypeError, ValueError):
        raise ValueError(f"{advice}, not {pair!r}") from None
    if len(ends) != 2 or not all(end.isscalar and end.unit.is_equivalent("keV") for end in ends):
        raise ValueError(f"{advice}, not {', '.join(map(str, ends))}")
    low, high = (float(f"{end.to_value('keV'):.12g}") for end in ends)
    if not 0 < low < high < np.inf:
        raise ValueError(f"{advice}, not {ends[0]} and {ends[1]}")
    return low, high


class Band:
    """The energies that an image holds, and the spectrum of its sources.

    Readers take it to choose planes and events, and to average an exposure, an area or a PSF. An
    ``Instrument`` with a band has its flux in that band's terms.

    Args:
        low, high: quantities, or text such as ``"0.5 keV"``. They are measured energies.
        photon_index: Γ, for sources with dN/dE ∝ E^-Γ. Choosing counts needs no spectrum.
        spectrum: in its place, any function of energies in keV that is proportional to dN/dE,
            such as ``read_spectrum`` gives; or a Gammapy spectral model.
        flux: ``"photons"`` or ``"erg"``, per cm² per s.
        flux_band: the low and high energy between which flux is quoted; by default the band's own.

    Example:
        >>> band = cpg.Band("0.6 keV", "1.1 keV", 2.0, flux="erg", flux_band=("0.5 keV", "2 keV"))
        >>> print(f"{band.photons_per_flux:.3g} photons in the band per erg")
        3.41e+08 photons in the band per erg
    """

    def __init__(
        self,
        low: Energy,
        high: Energy,
        photon_index: float | None = None,
        *,
        spectrum: Spectrum | None = None,
        flux: str = "photons",
        flux_band: tuple[Energy, Energy] | None = None,
    ) -> None:
        self.ends = limits("a band", (low, high))
        self.flux = guards.one_of("flux", flux, FLUX_UNITS)
        self.flux_ends = self.ends if flux_band is None else limits("flux_band", flux_band)
        if photon_index is not None:
            if spectrum is not None:
                raise ValueError("give photon_index or spectrum, not both")
            index = in_unit("photon_index", photon_index, "")
            if index.ndim or not abs(index) < STEEPEST:
                raise ValueError(
                    f"photon_index must be a number from -{STEEPEST} to {STEEPEST}, not "
                    f"{photon_index}"
                )
            if (photon_index := float(index)) < 0:
                raise ValueError(
                    f"photon_index is {photon_index:g}, for which dN/dE ∝ E^-index rises: change "
                    "its sign, or give a spectrum that is meant to rise as spectrum"
                )
        elif spectrum is not None and not callable(spectrum):
            raise TypeError(f"spectrum must be a function of energy, not {spectrum!r}")
        self.photon_index, self.spectrum = photon_index, spectrum
        if isinstance(spectrum, TableSpectrum):
            for ends in (self.ends, self.flux_ends):
                require_cover(spectrum.name, spectrum.energies[0], spectrum.energies[-1], ends)

    def __repr__(self) -> str:
        return "Band({!r}, {!r})".format(*shown(*self.ends))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Band) and self._terms == other._terms

    def __hash__(self) -> int:
        return hash(self._terms[:-1])

    @property
    def _terms(self) -> tuple[object, ...]:
        return self.ends, self.flux, self.flux_ends, self.photon_index, self.spectrum

    def __str__(self) -> str:
        spectrum = "its own spectrum" if self.spectrum else "no spectrum"
        if self.photon_index is not None:
            spectrum = f"a photon index of {self.photon_index:g}"
        counts, flux = (" to ".join(shown(*ends)) for ends in (self.ends, self.flux_ends))
        return f"{counts}, with {spectrum}; flux is in {self.flux_unit} from {flux}"

    @property
    def flux_unit(self) -> str:
        """The label for flux."""
        return FLUX_UNITS[self.flux]

    @property
    def photons_per_flux(self) -> float:
        """Photons per cm² per s in the band, from a source of unit flux."""
        if self.flux == "photons" and self.flux_ends == self.ends:
            return 1.0
        energies, photons = self._points(self._grid(self.flux_ends))
        flux = np.sum(photons * (energies * _ERG if self.flux == "erg" else 1.0))
        if not flux > 0:
            raise ValueError("the spectrum is zero throughout flux_band")
        return float(self._photons / flux)

    def between(self, low: float, high: float) -> "Band":
        """A part of this band, in keV, with the same spectrum and the same meaning of flux.

        :meta private:
        """
        part = copy.copy(self)
        vars(part).pop("_photons", None)
        part.ends = low, high
        return part

    def with_index(self, photon_index: float) -> "Band":
        """The same energies and meaning of flux, for a power law.

        :meta private:
        """
        other = self.between(*self.ends)
        other.photon_index, other.spectrum = photon_index, None
        return other

    def rule(self, ends: tuple[float, float], breaks: np.ndarray) -> "Rule":
        """To integrate over the spectrum, between ``ends``, what is smooth between ``breaks``.

        :meta private:
        """
        edges = self._grid(ends, breaks, with_rows=False)
        energies, photons = self._points(self._grid(ends, edges))
        step = np.searchsorted(edges, energies.ravel()).clip(1, edges.size - 1) - 1
        total = np.bincount(step, photons.ravel())
        mean = np.bincount(step, (photons * np.log(energies)).ravel())[total > 0] / total[total > 0]
        return Rule(np.exp(mean), total[total > 0] / self._photons)

    def _grid(
        self, ends: tuple[float, float], breaks: np.ndarray | None = None, with_rows: bool = True
    ) -> np.ndarray:
        even = np.geomspace(*ends, math.ceil(math.log(ends[1] / ends[0]) / _STEP) + 1)
        rows = getattr(self.spectrum, "energies", []) if with_rows else []
        return np.unique(np.hstack([even, rows, [] if breaks is None else breaks]).clip(*ends))

    def _points(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gauss's points in ln E between the edges, and the photons that each stands for."""
        half = np.diff(np.log(edges))[:, None] / 2
        energies = edges[:-1, None] * np.exp(half * (1 + _POINTS))
        if self.photon_index is not None:
            density = (energies / self.ends[0]) ** -self.photon_index
        elif self.spectrum is not None:
            density = evaluate(self.spectrum, energies.ravel()).reshape(energies.shape)
        else:
            raise ValueError("this needs the sources' spectrum: give the band a photon_index")
        return energies, density * energies * half * _WEIGHTS

    @cached_property
    def _photons(self) -> float:
        if not (photons := self._points(self._grid(self.ends))[1].sum()) > 0:
            raise ValueError("the spectrum is zero throughout the band")
        return float(photons)


class Rule(NamedTuple):
    """Energies, and the photons that each stands for, per photon in the band."""

    energies: np.ndarray
    photons: np.ndarray


@dataclass(frozen=True)
class Averaged:
    """How an exposure, an area or a PSF was made, so that it can be made for another band.

    Attributes:
        is_additive: false if it counts the same events whatever the band.
        acceptance: for an exposure or an area, its ``Acceptance`` averaged over the sky.
    """

    band: Band
    again: Callable[[Band], object]
    is_additive: bool = True
    acceptance: object = None


def as_energies(given: Given) -> Given | Quantity:
    """A ``Band`` as its low and high energy. Any other way of giving those is left as it is."""
    return given.ends * units.keV if isinstance(given, Band) else given


def require_band(band: object, what: str) -> Band:
    if hasattr(band, "whole"):
        raise TypeError(f"read {what} with bands.whole: a BandedInstrument averages it for each")
    if not isinstance(band, Band):
        raise ValueError(
            f"{what} changes with energy: give band, as a Band with the sources' spectrum "
            "([band] in a config)"
        )
    return band


def require_cover(what: str, low: float, high: float, ends: tuple[float, float]) -> None:
    if ends[0] < low * (1 - SAME_ENERGY) or ends[1] > high * (1 + SAME_ENERGY):
        raise ValueError(
            "{} covers {} to {}, and not all of {} to {}".format(
                what, *shown(low, high), *shown(*ends)
            )
        )
