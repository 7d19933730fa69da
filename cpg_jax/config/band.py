"""The [band] table."""

import numpy as np
from astropy import units

from ..energy.band import SAME_ENERGY, Band, limits, shown
from ..energy.bands import Bands
from ..files.spectra import read_spectrum
from ..types import Record
from .schema.instrument import BandTable

Ends = tuple[float, float]


def stated_energies(table: BandTable) -> Band | None:
    """The band by which to choose counts, if the table gives its energies."""
    if not table.has("energy"):
        return None
    with table.blame("energy"):
        if isinstance(table.energy, list) and len(table.energy) > 2:
            raise ValueError("it is one band's two energies: for several bands, give edges")
        low, high = limits("it", table.energy) * units.keV
    return Band(low, high)


def read_band(table: BandTable, of_counts: Ends | None) -> Band | None:
    """The whole band, whose energies may be left to the planes or events that were chosen."""
    if not table.given():
        return None
    stated = stated_energies(table)
    if stated and of_counts and not np.allclose(stated.ends, of_counts, SAME_ENERGY, 0):
        raise ValueError(
            "band.energy is {} to {}, and the counts are of {} to {}: give it once".format(
                *shown(*stated.ends), *shown(*of_counts)
            )
        )
    if not (ends := of_counts or (stated and stated.ends)):
        raise ValueError("band.energy is missing, and the counts do not say theirs: add it")
    options = _options(table)
    with table.blame():
        low, high = ends * units.keV
        return Band(low, high, **options)


def read_bands(table: BandTable) -> Bands | None:
    if not table.has("edges"):
        return None
    if table.has("energy"):
        raise ValueError("band has both energy and edges: keep one")
    options = _options(table)
    with table.blame():
        return Bands(table.edges, **options)


def _options(table: BandTable) -> Record:
    options: Record = table.given("photon_index", "flux", "flux_band")
    if table.has("spectrum"):
        entry = table.entry("spectrum")
        options["spectrum"] = read_spectrum(entry.path, **entry.options)
    return options
