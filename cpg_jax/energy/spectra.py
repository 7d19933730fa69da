"""The shapes of photon spectra, dN/dE at energies in keV."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from astropy import units

from .. import guards
from ..sky.gammapy import is_from_gammapy
from ..types import Numbers

Spectrum: TypeAlias = Callable[[np.ndarray], Numbers]


class TableSpectrum:
    """A power law from each row to the next, and on past the ends; linear beside a zero."""

    def __init__(self, energies: np.ndarray, values: np.ndarray, name: str) -> None:
        order = np.argsort(guards.positive("energy", energies, "row"))
        self.energies, self.name = energies[order], name
        self.values = guards.non_negative("dN/dE", values, "row")[order]
        if order.size < 2 or not np.diff(self.energies).all():
            raise ValueError("a spectrum needs two rows or more, each at its own energy")

    def __call__(self, energy: np.ndarray) -> np.ndarray:
        row = np.searchsorted(self.energies[1:-1], energy)
        low, high = self.energies[row], self.energies[row + 1]
        return between(
            self.values[row], self.values[row + 1], np.log(energy / low) / np.log(high / low)
        )


def between(first: np.ndarray, second: np.ndarray, share: np.ndarray | float) -> np.ndarray:
    """Geometric interpolation, ``share`` of the way to ``second``; linear beside a zero."""
    both = (first > 0) & (second > 0)
    ratio = np.divide(second, first, out=np.ones(np.shape(first)), where=both)
    return np.where(both, first * ratio**share, first + np.clip(share, 0, 1) * (second - first))


def evaluate(spectrum: Spectrum, energy: np.ndarray) -> np.ndarray:
    """A user's spectrum, checked. Gammapy's spectral models are given quantities."""
    values = spectrum(energy * units.keV if is_from_gammapy(spectrum) else energy)
    return guards.non_negative("the spectrum", values, "energy") * np.ones(energy.shape)
