"""The counts in each band from the photons at each true energy."""

import math
from collections.abc import Sequence

import numpy as np

from ..likelihood.colours import Folding
from .acceptance import Acceptance
from .band import Band
from .bands import Bands

_CELL = 0.02  # in ln E: a spectrum and an area that slope by 2 and 5 across one err by 3e-4
_FINER = 16  # steps in a cell, which resolve a function's lines down to 0.05% of their energy


def photons_in(edges: np.ndarray, band: Band) -> np.ndarray:
    """The photons of the band's spectrum in each cell between ``edges``."""
    steps = np.geomspace(edges[:-1], edges[1:], _FINER, endpoint=False).ravel()
    return _in_cells(edges, *band.rule((edges[0], edges[-1]), steps))


def _in_cells(edges: np.ndarray, energies: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(np.searchsorted(edges[1:-1], energies), values, edges.size - 1)


def _cells(marks: Sequence[float]) -> np.ndarray:
    ends = np.unique(marks)
    steps = [
        np.geomspace(low, high, math.ceil(math.log(high / low) / _CELL) + 1)[1:]
        for low, high in zip(ends[:-1], ends[1:], strict=True)
    ]
    return np.hstack([ends[0], *steps])


def _counts(edges: np.ndarray, band: Band, tables: Sequence[Acceptance]) -> np.ndarray:
    """In proportion, what each cell adds to the band's counts. Any dispersion is in the first."""
    if not tables:
        return _in_cells(edges, *band.rule(band.ends, edges))
    energies, parts = zip(*tables[0].parts(band, edges), strict=True)
    counts = np.ravel(parts)
    for other in tables[1:]:
        counts = counts * np.ravel([other.area.at(energy) for energy in energies])
    return _in_cells(edges, np.array(energies), counts)


def folding_of(bands: Bands, tables: Sequence[Sequence[Acceptance]] | None = None) -> Folding:
    """For an instrument with these ``tables`` in energy in each band, at one place."""
    ordered = [
        sorted(own, key=lambda t: t.dispersion is None) for own in tables or [[]] * len(bands)
    ]
    pairs = list(zip(bands, ordered, strict=True))
    reaches = [end for band, own in pairs for table in own for end in table.reach(band)]
    edges = _cells([*bands.ends.flat, *bands.whole.flux_ends, *reaches])
    reference = photons_in(edges, bands.whole)
    counts = np.stack([_counts(edges, band, own) for band, own in pairs], axis=1)
    per_photon = np.divide(1, reference, out=0 * reference, where=reference > 0)
    middles, (low, high) = np.sqrt(edges[1:] * edges[:-1]), bands.whole.flux_ends
    flux = ((middles > low) & (middles < high)) * (middles if bands.whole.flux == "erg" else 1.0)
    counts = counts / counts.sum(axis=0) * per_photon[:, None]
    return Folding(edges, bands.ends, reference, counts, flux / (flux @ reference))
