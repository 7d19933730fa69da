"""The cuts that a pipeline recorded in the data subspace of an event list, or of its image."""

import re
from typing import NamedTuple

import numpy as np
from astropy import units
from astropy.io import fits

from ..energy.band import SAME_ENERGY
from ..sky.bins import Bins
from ..sky.cones import Cone, corners_of, past_cones
from ..sky.frames import convert, frame_name, is_convertible
from ..sky.masks import touched_bins
from .channels import Energies, is_energy_unit
from .fits import Hdu, has_columns, parse_unit, read_column
from .wcs import column_wcs

_NUMBER = r"[-+]?[\d.]+(?:E[-+]?\d+)?"
_CONES = {"POS(RA,DEC)": "equatorial", "POS(L,B)": "galactic"}
_IN_SKY_PIXELS = ("SKY", "SKY(X,Y)", "POS(X,Y)", "(X,Y)", "POS", "X", "Y")
_KEEP_ALL = ("NONE", "", "FIELD()", ":")


class Cut(NamedTuple):
    """What it is a cut on, and what it keeps, in capitals."""

    kind: str
    value: str
    unit: str | None

    def ranges(self) -> np.ndarray:
        """The lower and upper end of each range that the cut keeps, shape (ranges, 2)."""
        pattern = rf"[(\[]?({_NUMBER})?:({_NUMBER})?[)\]]?"
        found = [re.fullmatch(pattern, part) for part in self.value.split(",")]
        if not all(found):
            raise ValueError(f"its cut on {self.kind}, {self.value}, is not a range of numbers")
        return np.array([[float(m[1] or -np.inf), float(m[2] or np.inf)] for m in found if m])

    def require_holds(self, ranges: np.ndarray, low: float, high: float) -> None:
        """Refuse a band that is in none of these ranges, which are this cut's in its unit."""
        reaches = np.isinf(high) | (high <= ranges[:, 1] * (1 + SAME_ENERGY))
        if not (reaches & (low >= ranges[:, 0] * (1 - SAME_ENERGY))).any():
            what = "in PI" if self.kind == "PI" else self.unit or "in energy"
            raise ValueError(
                f"it was cut to {self.value.replace(':', ' to ')} {what}, so it lacks part of the "
                "band: choose energies within that"
            )

    def shape(self) -> tuple[str, np.ndarray]:
        """The region's name and numbers, of which there are none if it is no plain shape."""
        found = re.fullmatch(rf"([A-Z]*)\(?({_NUMBER}(?:[,:]{_NUMBER})*)\)?", self.value)
        return (
            (found[1], np.array(re.split("[,:]", found[2]), float)) if found else ("", np.ones(0))
        )

    def cone(self) -> Cone | None:
        name, numbers = self.shape()
        is_one = self.kind in _CONES and (name, numbers.size) == ("CIRCLE", 3)
        return Cone(_CONES[self.kind], *numbers) if is_one else None


def recorded(header: fits.Header) -> tuple[Cut, ...]:
    def word(key: str) -> str:
        return str(header.get(key)).upper().replace(" ", "")

    cuts = (
        Cut(word(key), word(f"DSVAL{key[5:]}"), header.get(f"DSUNI{key[5:]}"))
        for key in header["DSTYP*"]
    )
    return tuple(cut for cut in cuts if cut.value not in _KEEP_ALL)


def _in_kev(cuts: tuple[Cut, ...]) -> list[tuple[Cut, np.ndarray]]:
    """The cuts on energy, which for XMM-Newton and eROSITA are on a PI in eV, with their ranges."""
    stated = [(cut, parse_unit(cut.unit)) for cut in cuts if cut.kind in ("ENERGY", "PI")]
    return [
        (cut, (cut.ranges() + np.array([-1, 1]) * (cut.kind == "PI")) * unit.to(units.keV))
        for cut, unit in stated
        if unit and is_energy_unit(unit)
    ]


def kept_energies(cuts: tuple[Cut, ...]) -> tuple[float, float] | None:
    """The band in keV that an image's events were cut to, if it records one."""
    for cut, ranges in _in_kev(cuts):
        if len(ranges) == 1 and 0 < ranges.min() < ranges.max() < np.inf:
            low, high = cut.ranges()[0] * units.Unit(parse_unit(cut.unit)).to(units.keV)
            return low, high
    return None


def require_in_kev(cuts: tuple[Cut, ...], low: float, high: float) -> None:
    """Refuse a band of which some was cut from an image's events."""
    for cut, ranges in _in_kev(cuts):
        cut.require_holds(ranges, low, high)


def require_energies(table: Hdu, found: Energies, low: float, high: float) -> None:
    """Refuse a band, in the unit of the events, of which some was cut from the list."""
    for cut in recorded(table.header):
        if cut.kind == "ENERGY":
            unit = parse_unit(cut.unit)
            is_known = unit and found.unit and unit.is_equivalent(found.unit)
            factor = unit.to(found.unit) if unit and is_known else 1.0
            cut.require_holds(cut.ranges() * factor, low, high)
        elif cut.kind == "PI" and (line := _energy_of_channels(table, found)):
            cut.require_holds((cut.ranges() + [-1, 1]) * line[0] + line[1], low, high)


def _energy_of_channels(table: Hdu, found: Energies) -> tuple[float, ...]:
    """A channel's width and the energy of channel 0: the mission's, or as the events show."""
    if found.scale:
        return found.scale.step, found.scale.start
    if not has_columns(table, ["PI"]):
        return ()
    channels = read_column(table, "PI")
    known = np.isfinite(channels + found.values)
    if np.unique(channels[known]).size < 2:
        return ()
    return tuple(np.polyfit(channels[known], found.values[known], 1))


def cut_bins(table: Hdu, bins: Bins) -> np.ndarray:
    """True for each bin of which the list's cuts on position have taken any part."""
    pixels = bins.as_pixels[0]
    lost = np.zeros(pixels.n_bins, bool)
    for cut in recorded(table.header):
        if (cone := cut.cone()) and is_convertible(bins.frame):
            lost |= past_cones([cone], pixels)
        elif cut.kind in _IN_SKY_PIXELS and (inside := _holds(table, cut, pixels)) is not None:
            lost |= ~inside.all(axis=1)
        elif cut.kind in (*_CONES, *_IN_SKY_PIXELS):
            raise ValueError(
                f"it records a cut on {cut.kind}, {cut.value}, that cannot be placed on the bins. "
                "Mask what that removed, and give cuts_masked = true"
            )
    return touched_bins(lost, bins).reshape(bins.shape)


def _holds(table: Hdu, cut: Cut, pixels: Bins) -> np.ndarray | None:
    """Whether a cut in X and Y keeps each pixel's corners; None if that cannot be told."""
    if not has_columns(table, "XY"):
        return None
    (name, numbers), (x, y) = cut.shape(), corners_of(pixels)
    if pixels.frame != "flat":
        if (wcs := column_wcs(table, ["X", "Y"])) is None or not is_convertible(pixels.frame):
            return None
        own = frame_name(wcs.wcs.lngtyp.strip(), wcs.wcs.radesys, wcs.wcs.equinox)
        x, y = wcs.wcs_world2pix(*convert(x, y, pixels.frame, own), 1)
    if (name, numbers.size) == ("CIRCLE", 3):
        return np.hypot(x - numbers[0], y - numbers[1]) <= numbers[2]
    if name in ("BOX", "ROTBOX") and numbers.size in (4, 5):
        turn = np.exp(-1j * np.radians(numbers[4:].sum()))
        turned = (x - numbers[0] + 1j * (y - numbers[1])) * turn
        return (abs(turned.real) <= numbers[2] / 2) & (abs(turned.imag) <= numbers[3] / 2)
    if cut.kind in ("X", "Y") and (name, numbers.size) == ("", 2):
        along = x if cut.kind == "X" else y
        return (along >= numbers[0]) & (along <= numbers[1])
    return None
