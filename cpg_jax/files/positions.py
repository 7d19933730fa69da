"""Sky positions from the columns of a FITS table."""

import re
from collections.abc import Sequence

import numpy as np
from astropy.io import fits

from ..guards import warn
from ..sky.bins import Bins
from ..sky.frames import convert, frame_name, is_convertible, is_equatorial
from ..sky.images import FlatBins
from ..sky.spaces import SPHERE
from ..sky.units import check_latitude
from .fits import Hdu, column_unit, has_columns, read_column
from .wcs import column_wcs, stated_frame

Positions = tuple[np.ndarray, np.ndarray]

FRAME_KEYWORD = "CPGFRAME"  # the frame of X and Y in a catalogue that this library wrote
# The names by which a longitude and its latitude are found, without their spaces and punctuation.
_USUAL = [
    ("L|LII", "B|BII"),
    ("GLON", "GLAT"),
    ("RA|RIGHTASCENSION", "DEC?|DECL|DECLINATION"),
    *(
        (f"(RA|ALPHA){suffix}", f"(DEC?|DELTA){suffix}")
        for suffix in ("J?2000", "ICRS", "J?(2000)?DEG")
    ),
]
# A word in the name of a longitude and in that of its latitude, and the FITS axis that they mean.
_NAMES = [
    ("L|LII|GLON.*|GALL.*", "B|BII|GLAT.*|GALB.*", "GLON"),
    (
        r"RA([JB]?\d*(DEG)?|ICRS)|.*ASCENSION|ALPHA.*",
        r"DEC?L?([JB]?\d*(DEG)?|ICRS)|DECLIN.*|DELTA.*",
        "RA",
    ),
    ("ELON.*|ECLLON.*", "ELAT.*|ECLLAT.*", "ELON"),
]
_FEWEST_STEPS, _EACH_STEP = 8, 3  # values, and events at each, that show rounded positions
_FEWEST = 200  # events
_SHARED = 0.99  # sky pixels for each event, below which the rounding can matter
_SEED = 0  # of the dither, so that a list always gives the same image
_ROW_ERROR = 0.005  # 1 - cos(latitude) at a flat grid's middle, past which it needs projecting
_EDGE_ERROR = 0.02  # the same at its edge, past which it is refused


def positions(
    table: Hdu,
    hdus: fits.HDUList,
    bins: Bins,
    columns: Sequence[str] | None,
    dither: bool = False,
) -> Positions:
    """Degrees in the frame of ``bins``. Columns that do not say theirs are taken to be in it.

    ``dither`` spreads positions that were rounded over the cells that they stand for.
    """
    if columns is not None and (np.ndim(columns) != 1 or len(columns) != 2):
        raise ValueError(f"columns must name the two position columns, not {columns!r}")
    headers = table.header, hdus[0].header
    names = list(_default_columns(table, headers, bins.frame) if columns is None else columns)
    if dither and columns is None and _is_from_whole_pixels(table, names):
        names = ["X", "Y"]
    x, y = (read_column(table, name) for name in names)
    if x.ndim != 1 or y.ndim != 1:
        raise ValueError(f"columns {' and '.join(names)} must hold one number in each row")
    frame: str | None
    rng = np.random.default_rng(_SEED) if dither else None
    wcs = column_wcs(table, names)
    if wcs is not None and (bins.frame != "flat" or _in_pixels(table, names[0])):
        world = wcs.wcs_pix2world(_dithered(x, rng), _dithered(y, rng), 1)
        x, y, axis = world[wcs.wcs.lng], world[wcs.wcs.lat], wcs.wcs.lngtyp.strip()
        by_column = any(re.fullmatch(r"(RADE|EQUI)\d+", key) for key in table.header)
        frame = None if by_column else stated_frame(axis, *headers)
        frame = frame or frame_name(axis, wcs.wcs.radesys, wcs.wcs.equinox)
    else:
        x, rounded = (read_column(table, name, "deg") for name in names)
        x, y = _dithered(x, rng), _dithered(rounded, rng)
        y = np.where(abs(rounded) <= 90, y.clip(-90, 90), y) if bins.frame != "flat" else y
        frame = _frame_of([_typed_name(table, name) for name in names], headers, bins.frame)
        if frame is None and columns is None and bins.frame != "flat":
            raise ValueError(
                "columns X and Y have no TCTYP and TCDLT keywords to place them on the sky"
            )
    if (frame or bins.frame) != "flat":
        check_latitude(f"column {names[1]}", y)
    if bins.frame == "flat":
        return _on_flat_bins(x, y, frame, names, bins, hdus.name)
    if frame == "flat" and columns is None:
        raise ValueError(f"the positions are on a flat field, and the bins are {bins.frame}")
    return (x, y) if frame in (None, "flat") else convert(x, y, str(frame), bins.frame)


def _is_from_whole_pixels(table: Hdu, names: list[str]) -> bool:
    """Whether two columns take no more values than the sky pixels, which events share."""
    if not has_columns(table, "XY") or column_wcs(table, ["X", "Y"]) is None:
        return False
    given, pixels = (
        np.unique(read_column(table, first) + 1j * read_column(table, second)).size
        for first, second in (names, "XY")
    )
    return given <= pixels < _SHARED * len(table.data)


def _dithered(values: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    """Many events at each of some evenly spaced values beat against the bins, as sources would."""
    if rng is None:
        return values
    distinct = np.unique(values[np.isfinite(values)])
    if distinct.size < _FEWEST_STEPS or values.size < max(_EACH_STEP * distinct.size, _FEWEST):
        return values
    step = np.median(gaps := np.diff(distinct))
    is_lattice = np.mean(abs(gaps / step - np.round(gaps / step)) < 0.1) > 0.95
    return values + step * rng.uniform(-0.499, 0.499, values.size) if is_lattice else values


def _in_pixels(table: Hdu, name: str) -> bool:
    """Whether a column says so. One that does not can be counted into flat bins as it stands."""
    return "pix" in column_unit(table, name).lower()


def has_positions(table: Hdu) -> bool:
    return bool(sky_columns(table)) or has_columns(table, "XY")


def sky_columns(table: Hdu) -> list[tuple[str, str]]:
    """Each pair of columns that has the usual names of a longitude and a latitude."""

    def named(pattern: str) -> list[str]:
        names = sorted(table.columns.names, key=len)
        return [name for name in names if re.fullmatch(pattern, re.sub(r"[\W_]", "", name), re.I)]

    found = ((named(longitude), named(latitude)) for longitude, latitude in _USUAL)
    return [(first[0], second[0]) for first, second in found if first and second]


def _default_columns(table: Hdu, headers: Sequence[fits.Header], frame: str) -> Sequence[str]:
    if frame == "flat":
        return "XY"
    if present := sky_columns(table):
        return min(present, key=lambda pair: _frame_of(pair, headers, "equatorial") != frame)
    if has_columns(table, "XY"):
        return "XY"
    raise ValueError(
        f"{table.name} has no columns L and B, RA and DEC, or X and Y, but "
        f"{', '.join(table.columns.names[:20])}: name two as columns"
    )


def _has_word(name: str, pattern: str) -> bool:
    words = [name.replace("_", ""), *re.split(r"[\W_]+", name)]
    return any(re.fullmatch(pattern, word) for word in words)


def _typed_name(table: Hdu, name: str) -> str:
    """What a column's TCTYP says that it holds, if that is a place on the sky; or else its name."""
    column = next(c for c in table.columns if c.name.upper() == name.upper())
    kind = str(column.coord_type or "")[:4].rstrip("-").upper()
    is_sky = kind in ("RA", "DEC", "GLON", "GLAT", "ELON", "ELAT")
    return kind if is_sky and column.coord_inc is None and name.upper() not in "XY" else name


def _frame_of(names: Sequence[str], headers: Sequence[fits.Header], wanted: str) -> str | None:
    """The frame that two columns' names and their headers state, if they do."""
    first, second = (name.upper() for name in names)
    for longitude, latitude, axis in _NAMES:
        if _has_word(first, latitude) and _has_word(second, longitude) and wanted != "flat":
            raise ValueError(f"columns must have the longitude first: {names[1]}, {names[0]}")
        if not (_has_word(first, longitude) and _has_word(second, latitude)):
            continue
        if axis == "RA" and re.search("2000|ICRS|1950", first):
            return "fk4" if "1950" in first else "equatorial"
        if stated := stated_frame(axis, *headers):
            return stated
        unusual = axis == "RA" and is_equatorial(wanted) and not is_convertible(wanted)
        return wanted if unusual else frame_name(axis)
    return headers[0].get(FRAME_KEYWORD) if (first, second) == ("X", "Y") else None


def _on_flat_bins(
    x: np.ndarray, y: np.ndarray, frame: str | None, names: list[str], bins: Bins, file: str
) -> Positions:
    """Flat bins have their stated area, so a degree of longitude must count as cos(latitude)."""
    middle = bins.middle
    if frame in (None, "flat") and not re.search("lon", names[0], re.IGNORECASE):
        turned = x - 360 * np.round((x - middle[0]) / 360)
        could_be_longitude = frame is None and np.all(~((x < -180) | (x > 360)))
        far = 1 - np.cos(np.radians(middle[1])) > _ROW_ERROR and abs(middle[1]) <= 90
        if could_be_longitude and far and names[0].upper() != "X":
            raise ValueError(
                f"{' and '.join(names)} could be on a plane or on the sky: name them X and Y, or "
                "RA and DEC, or L and B"
            )
        return turned if could_be_longitude else x, y
    if abs(middle[1]) > 90:
        raise ValueError(
            f"{' and '.join(names)} are on the sky, and the bins are at y = {middle[1]}"
        )
    if 1 - np.cos(np.radians(middle[1])) > _ROW_ERROR:
        warn(
            f"{file}: {' and '.join(names)} are on the sky and the bins are flat, so they were "
            f"projected, keeping areas, about ({middle[0]:g}, {middle[1]:g}). Other maps must be "
            "on the same projection: to be sure of that, use the bins of an image with a WCS."
        )
        return _equal_area(x, y, middle)
    pixels = bins.as_pixels[0]
    assert isinstance(pixels, FlatBins)
    edge = min(abs(middle[1]) + pixels.shape[0] * pixels.bin_size / 2, 90)
    if (error := 1 - np.cos(np.radians(edge))) > _EDGE_ERROR:
        raise ValueError(
            f"the flat bins reach a latitude of {edge:g}°, where they hold {error:.0%} less sky "
            "than their area says: use HEALPix bins, or those of an image with a WCS"
        )
    return x - 360 * np.round((x - middle[0]) / 360), y


def _equal_area(longitude: np.ndarray, latitude: np.ndarray, middle: Sequence[float]) -> Positions:
    """Lambert's azimuthal projection, in which a distance θ from the middle becomes 2 sin(θ/2)."""
    dx, dy = SPHERE.offsets(SPHERE.embed(*np.array(middle)), SPHERE.embed(longitude, latitude))
    shrink = np.sinc(np.hypot(dx, dy) / 360)
    return middle[0] + dx * shrink, middle[1] + dy * shrink
