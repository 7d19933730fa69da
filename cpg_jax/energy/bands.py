"""Several bands of energy that are fitted together."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeGuard

import numpy as np
from astropy import units
from astropy.units import Quantity

from .band import SAME_ENERGY, Band, Energy, limits, shown
from .spectra import Spectrum

_MOST = 1000


def _is_list(value: object) -> TypeGuard[Iterable[object]]:
    return np.iterable(value) and not isinstance(value, str)


def _pairs(edges: object) -> np.ndarray:
    """Each band's low and high energy in keV."""
    edges = getattr(edges, "edges", edges)  # of a Gammapy axis
    listed = list(edges) if _is_list(edges) else []
    if not any(map(_is_list, listed)):
        listed = list(zip(listed, listed[1:], strict=False))
    if not 0 < len(listed) <= _MOST:
        raise ValueError(
            'edges must be two or more energies with units, like ["0.5 keV", "1 keV", "2 keV"], or '
            f"a pair of them for each of up to {_MOST:,} bands"
        )
    ends = np.array([limits(f"band {i}", pair) for i, pair in enumerate(listed, start=1)])
    if (overlaps := ends[1:, 0] < ends[:-1, 1] * (1 - SAME_ENERGY)).any():
        raise ValueError(
            f"band {overlaps.argmax() + 2} begins before the one below it ends: the bands must "
            "rise in energy and not overlap, or photons would count twice"
        )
    ends[1:, 0] = np.maximum(ends[1:, 0], ends[:-1, 1])
    return ends


class Bands:
    """The energies of a cube's planes, a reference spectrum, and what is meant by flux.

    It is a sequence of ``Band``. Responses are built for the reference, and a component's own
    spectrum then reweights their bands. So choose one within about 1 of the sources' index.

    Args:
        edges: measured energies that rise, as quantities or text; or each band's low and high one.
        photon_index, spectrum: the reference, as in ``Band``. One of them is needed.
        flux: ``"photons"`` or ``"erg"``, per cm² per s.
        flux_band: the low and high energy between which flux is quoted; by default, from the first
            edge to the last.

    Example:
        >>> bands = cpg.Bands(["0.5 keV", "1 keV", "2 keV"], photon_index=2.0)
        >>> print([round(band.photons_per_flux, 3) for band in bands])
        [0.667, 0.333]
    """

    def __init__(
        self,
        edges: Quantity | Sequence[Energy] | Sequence[Sequence[Energy]],
        photon_index: float | None = None,
        *,
        spectrum: Spectrum | None = None,
        flux: str = "photons",
        flux_band: tuple[Energy, Energy] | None = None,
    ) -> None:
        self.ends = _pairs(edges)
        if photon_index is None and spectrum is None:
            raise ValueError(
                "bands need a reference spectrum: give a photon_index near the sources'"
            )
        low, high = self.ends.flat[[0, -1]] * units.keV
        self.whole = Band(
            low, high, photon_index, spectrum=spectrum, flux=flux, flux_band=flux_band
        )
        self._each = [self.whole.between(*ends) for ends in self.ends.tolist()]

    def __len__(self) -> int:
        return len(self._each)

    def __getitem__(self, i: int) -> Band:
        return self._each[i]

    def __iter__(self) -> Iterator[Band]:
        return iter(self._each)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bands) and self._each == other._each

    def __hash__(self) -> int:
        return hash(tuple(self._each))

    def __repr__(self) -> str:
        return f"Bands({len(self)} from {' to '.join(shown(*self.whole.ends))})"

    def __str__(self) -> str:
        return f"{len(self)} from {self.whole}"


def stacked(planes: Sequence[np.ndarray] | np.ndarray, bands: Bands | None) -> np.ndarray:
    """A plane for each band, as users are given them: with no axis for bands if there are none."""
    return np.array(planes) if bands else planes[0]


def labels(ends: np.ndarray) -> list[str]:
    """Such as "0.5 to 1 keV", for each band."""
    pairs = (shown(*pair) for pair in ends)
    return [f"{low.removesuffix(high[high.index(' ') :])} to {high}" for low, high in pairs]


def one_or_many(given: Any) -> tuple[Bands | None, list[Any]]:
    """The bands, if several are given; and a list of each. ``stacked`` joins what they yield."""
    return (given, [*given]) if isinstance(given, Bands) else (None, [given])
