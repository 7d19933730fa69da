"""The cuts that a pipeline recorded in an event list's data subspace."""

import re

import numpy as np
from astropy.io import fits

from ..energy.band import SAME_ENERGY
from ..sky.bins import Bins
from ..sky.frames import convert, frame_name, is_convertible
from ..sky.masks import touched_bins
from ..sky.spaces import SPHERE
from .channels import Energies
from .fits import Hdu, has_columns, parse_unit
from .wcs import column_wcs

_NUMBER = r"[-+]?[\d.]+(?:E[-+]?\d+)?"
_CONES = {"POS(RA,DEC)": "equatorial", "POS(L,B)": "galactic"}
_IN_SKY_PIXELS = ("SKY", "SKY(X,Y)", "POS(X,Y)", "(X,Y)", "POS")
_CORNERS = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])


def _recorded(header: fits.Header) -> dict[str, tuple[str, str | None]]:
    """The value and the unit of each cut, by what it is a cut on."""
    return {
        str(header[key]).upper().replace(" ", ""): (
            str(header.get(f"DSVAL{key[5:]}")).upper().replace(" ", ""),
            header.get(f"DSUNI{key[5:]}"),
        )
        for key in header["DSTYP*"]
    }


def require_energies(table: Hdu, found: Energies, low: float, high: float) -> None:
    """Refuse a band, in the unit of the events, of which some was cut from the list."""
    value, unit = _recorded(table.header).get("PI" if found.scale else "ENERGY", ("", None))
    ranges = [re.fullmatch(rf"({_NUMBER})?:({_NUMBER})?", part) for part in value.split(",")]
    if not all(ranges):
        return
    ends = np.array([[float(cut[1] or -np.inf), float(cut[2] or np.inf)] for cut in ranges if cut])
    stated = parse_unit(unit)
    if found.scale:  # with a channel to spare at each end
        ends = (ends + [-1, 1]) * found.scale.step + found.scale.start
    elif stated and found.unit and stated.is_equivalent(found.unit):
        ends = ends * stated.to(found.unit)
    reaches = np.isinf(high) | (high <= ends[:, 1] * (1 + SAME_ENERGY))
    if not (reaches & (low >= ends[:, 0] * (1 - SAME_ENERGY))).any():
        what = "in PI" if found.scale else unit or found.unit
        raise ValueError(
            f"it was cut to {value.replace(':', ' to ')} {what}, so it lacks part of the band: "
            "choose energies within that"
        )


def cut_bins(table: Hdu, bins: Bins) -> np.ndarray:
    """True for each bin of which the list's cuts on position have taken any part."""
    pixels = bins.as_pixels[0]
    cut = np.zeros(pixels.n_bins, bool)
    for kind, (value, _) in _recorded(table.header).items():
        if kind not in (*_CONES, *_IN_SKY_PIXELS, "X", "Y") or value in (
            "NONE",
            "",
            "FIELD()",
            ":",
        ):
            continue
        corners = pixels.place(np.arange(pixels.n_bins)[:, None], *_CORNERS)
        inside = _holds(table, kind, value, bins.frame, *pixels.space.coordinates(corners))
        if inside is None:
            raise ValueError(
                f"it records a cut on {kind}, {value}, that cannot be placed on the bins. Mask "
                "what that removed, and give cuts_masked = true"
            )
        cut |= ~inside.all(axis=1)
    return touched_bins(cut, bins).reshape(bins.shape)


def _holds(
    table: Hdu, kind: str, value: str, frame: str, x: np.ndarray, y: np.ndarray
) -> np.ndarray | None:
    """Whether a cut keeps each of some places in ``frame``; None if that cannot be told."""
    shape = re.fullmatch(rf"([A-Z]*)\(?({_NUMBER}(?:[,:]{_NUMBER})*)\)?", value)
    if shape is None or frame != "flat" and not is_convertible(frame):
        return None
    name, numbers = shape[1], np.array(re.split("[,:]", shape[2]), float)
    if kind in _CONES:
        if (name, numbers.size) != ("CIRCLE", 3) or frame == "flat":
            return None
        places = SPHERE.embed(*convert(x, y, frame, _CONES[kind]))
        cosines = np.tensordot(SPHERE.embed(*numbers[:2]), places, 1)
        return cosines >= np.cos(np.radians(min(numbers[2], 180))) - 1e-15
    if not has_columns(table, "XY"):
        return None
    if (wcs := column_wcs(table, ["X", "Y"])) is not None and frame != "flat":
        own = frame_name(wcs.wcs.lngtyp.strip(), wcs.wcs.radesys, wcs.wcs.equinox)
        x, y = wcs.wcs_world2pix(*convert(x, y, frame, own), 1)
    elif frame != "flat":
        return None
    if (name, numbers.size) == ("CIRCLE", 3):
        return np.hypot(x - numbers[0], y - numbers[1]) <= numbers[2]
    if name in ("BOX", "ROTBOX") and numbers.size in (4, 5):
        turned = (x - numbers[0] + 1j * (y - numbers[1])) * np.exp(
            -1j * np.radians(numbers[4:].sum())
        )
        return (abs(turned.real) <= numbers[2] / 2) & (abs(turned.imag) <= numbers[3] / 2)
    if kind in ("X", "Y") and (name, numbers.size) == ("", 2):
        along = x if kind == "X" else y
        return (along >= numbers[0]) & (along <= numbers[1])
    return None
