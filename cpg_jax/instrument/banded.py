"""An instrument in several bands of energy."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Self

from .. import guards
from ..energy.acceptance import Acceptance
from ..energy.band import SAME_ENERGY, shown
from ..energy.bands import Bands
from ..energy.folding import folding_of
from ..likelihood.colours import Folding
from ..sky.maps import SkyMap
from .instrument import Instrument


class BandedInstrument:
    """An ``Instrument`` for each band, all with flux in the same terms.

    Args:
        bands: the energies.
        instrument: one for all of them, whose exposure, area and PSF are averaged over each band if
            they were read from tables in energy; or a list with one for each band.

    Attributes:
        instruments: that of each band.

    Example:
        >>> bands = cpg.Bands(["1 GeV", "3 GeV", "10 GeV"], photon_index=2.2)
        >>> each = [cpg.Instrument(cpg.GaussianPSF(sigma), 3e11) for sigma in (0.4, 0.15)]
        >>> cpg.BandedInstrument(bands, each)
        BandedInstrument(2 bands)
    """

    def __init__(self, bands: Bands, instrument: Instrument | Sequence[Instrument]) -> None:
        guards.instance_of("bands", bands, Bands)
        if isinstance(instrument, Instrument):
            given = [instrument] * len(bands)
            if len(bands) > 1:
                _require_tables(instrument)
        else:
            given = guards.list_of("instrument", instrument, Instrument)
            _check_order(bands, given)
        self.bands = bands
        if len(bands) > 1 and not all(one.can_be_sliced for one in given):
            raise ValueError(
                "this effective area is for events of every energy, so it cannot be divided into "
                "bands: give a list of instruments, each with the area for its band's events"
            )
        self.instruments = tuple(one.for_band(b) for one, b in zip(given, bands, strict=True))
        self.flux_unit = self.instruments[0].flux_unit

    def with_psf_scale(self, factor: float) -> Self:
        """The same instrument with a wider or a narrower PSF in every band.

        Args:
            factor: on every photon's distance from its source.
        """
        new = copy.copy(self)
        new.instruments = tuple(one.with_psf_scale(factor) for one in self.instruments)
        return new

    @cached_property
    def folding(self) -> Folding:
        """How a spectrum changes each band's counts, by the tables' means over the sky.

        :meta private:
        """
        found = [[part.acceptance for part in one._parts.averages] for one in self.instruments]
        return folding_of(
            self.bands, [[a for a in own if isinstance(a, Acceptance)] for own in found]
        )

    def __repr__(self) -> str:
        return f"BandedInstrument({len(self.bands)} bands)"


def _require_tables(instrument: Instrument) -> None:
    """Arithmetic on an area, or regridding an exposure, leaves its table in energy behind."""
    parts = instrument._parts
    is_measured = isinstance(parts.exposure, SkyMap) or instrument.area_field.source != 1.0
    if is_measured and not any(averaged.acceptance for averaged in parts.averages):
        raise ValueError(
            "this instrument's exposure and area are not tables in energy, so every band would get "
            "the same: give them as read_area or read_exposure returns them, or give a list of "
            "instruments"
        )


def _check_order(bands: Bands, instruments: list[Instrument]) -> None:
    if len(instruments) != len(bands):
        raise ValueError(f"there are {len(bands)} bands and {len(instruments)} instruments")
    for i, (band, instrument) in enumerate(zip(bands, instruments, strict=True), start=1):
        own = instrument.band.ends if instrument.band else band.ends
        if own[0] > band.ends[0] * (1 + SAME_ENERGY) or own[1] < band.ends[1] * (1 - SAME_ENERGY):
            raise ValueError(
                "instrument {} is for {} to {}, and its band is {} to {}".format(
                    i, *shown(*own), *shown(*band.ends)
                )
            )
        for part in (instrument._parts.exposure, instrument._parts.area):
            low, high = getattr(part, "energies", None) or band.ends
            if low < high and min(high, band.ends[1]) < max(low, band.ends[0]) * (1 + SAME_ENERGY):
                raise ValueError(
                    "instrument {} has a map for {} to {}, and its band is {} to {}".format(
                        i, *shown(low, high), *shown(*band.ends)
                    )
                )


AnyInstrument = Instrument | BandedInstrument
