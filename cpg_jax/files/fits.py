"""Finding things in FITS files as people really have them."""

import contextlib
import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.units import UnitBase
from astropy.utils.exceptions import AstropyWarning

from ..guards import suggestion
from .access import PathLike, reading

Hdu: TypeAlias = (
    fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU | fits.BinTableHDU | fits.TableHDU
)

_SPELLINGS = {
    "s|sec|second": "s",
    "ks|ksec": "ks",
    "day": "d",
    "deg|degree": "deg",
    "arcmin|arcminute": "arcmin",
    "arcsec|arcsecond": "arcsec",
    "str|ster|sterad|steradian": "sr",
    "count|cnt|ct": "ct",
    "photon|ph": "ph",
    **{unit.lower(): unit for unit in ("cm", "sr", "eV", "keV", "GeV", "TeV", "PeV")},
    "mev": "MeV",
}
_NUMERIC_KEYWORD = re.compile(
    r"(CDELT|CRVAL|CRPIX|CROTA|TCDLT|TCRVL|TCRPX|TCROT)\d+|(CD|PC|PV|TC|TCD|TP|TPC)\d+_\d+"
    r"|L(ON|AT)POLE"
)
_REFERENCE = re.compile(r"(CRVAL|CRPIX|TCRVL|TCRPX)\d+")  # which have no harmless default
_NO_UNIT = ("unknown", "undefined", "none", "n/a", "unitless", "dimensionless")
_YEAR = re.compile(r"\s*[BJ]?(\d{4}(\.\d*)?)\s*")


def is_fits(path: PathLike) -> bool:
    """Whether astropy can open it as such."""
    with reading(path) as path, warnings.catch_warnings(action="ignore"):
        with contextlib.suppress(OSError), fits.open(path):
            return True
        return False


@contextmanager
def open_fits(path: PathLike) -> Iterator[fits.HDUList]:
    """The file's HDUs, with harmless header faults mended and truncation refused."""
    with (
        reading(path) as path,
        warnings.catch_warnings(action="ignore", category=AstropyWarning),
        fits.open(path, memmap=False, lazy_load_hdus=False, decompress_in_memory=True) as hdus,
    ):
        hdus.name = str(path)  # for warnings
        for hdu in hdus:
            hdu.verify("silentfix+ignore")
            _mend(hdu.header)
        try:
            for hdu in hdus:
                hdu.stored_scale = hdu.header.get("BSCALE", 1)  # which reading the data removes
                hdu.data  # noqa: B018 (reads it)
        except (TypeError, ValueError, AttributeError) as error:
            raise ValueError(f"the file is truncated or damaged ({error})") from None
        yield hdus


def _mend(header: fits.Header) -> None:
    """The WCS library silently ignores a number in quotes, and knows only upper-case axes."""
    for key in set(header):
        if _NUMERIC_KEYWORD.fullmatch(key) and isinstance(header[key], str | None):
            text = (header[key] or "").strip().upper().replace("D", "E")
            with contextlib.suppress(ValueError):  # a fault only if that axis is read
                header[key] = float(text)
            if not text and not _REFERENCE.fullmatch(key):
                del header[key]
        elif re.fullmatch(r"CTYPE\d|TCTYP\d+|RADEC?SYS", key):
            header[key] = str(header[key]).upper()
        elif key == "EQUINOX" and (year := _YEAR.fullmatch(str(header[key]))):
            header[key] = float(year[1])


def require_numbers(header: fits.Header, axes: Sequence[int]) -> None:
    """Refuse a WCS keyword of these axes, or columns, that is blank or is a word."""
    for key in filter(_NUMERIC_KEYWORD.fullmatch, header):
        is_used = {int(n) for n in re.findall(r"\d+", key)[:1]} <= set(axes)
        if is_used and not isinstance(header[key], int | float):
            raise ValueError(f"its keyword {key} is {header[key] or ''!r}, and must be a number")


def is_image(hdu: Hdu) -> bool:
    return bool(hdu.is_image) and hdu.data is not None


def is_table(hdu: Hdu) -> bool:
    return not hdu.is_image and hasattr(hdu, "columns")


def choose_hdu(
    hdus: fits.HDUList, hdu: int | str | None, suits: Callable[[Hdu], bool], what: str
) -> Hdu:
    """The HDU asked for; or else the primary, or the only one, that holds ``what``."""
    names = [h.name or str(i) for i, h in enumerate(hdus)]
    if hdu is not None:
        try:
            chosen = hdus[hdu]
        except (KeyError, IndexError):
            raise ValueError(f"no extension {hdu!r}. {suggestion(str(hdu), names)}") from None
        if not suits(chosen):
            raise ValueError(f"extension {hdu!r} does not hold {what}")
        return chosen
    found = [i for i, h in enumerate(hdus) if suits(h)]
    if not found:
        raise ValueError(f"no extension holds {what}; it has {', '.join(names)}")
    if len(found) > 1 and found[0] != 0:
        raise ValueError(f"{', '.join(names[i] for i in found)} each hold {what}: choose with hdu")
    return hdus[found[0]]


def table_with(hdus: fits.HDUList, *names: str) -> Hdu:
    """The one table that has a column with one of these names."""
    tables = [h for h in hdus if is_table(h) and any(has_columns(h, [name]) for name in names)]
    column = " or ".join(names)
    if not tables:
        raise ValueError(f"no extension has a column {column}")
    if len(tables) > 1:
        raise ValueError(
            f"it has {len(tables)} tables with {column}: copy the one that is meant to its own file"
        )
    return tables[0]


def has_columns(table: Hdu, names: Sequence[str]) -> bool:
    return {name.upper() for name in names} <= {name.upper() for name in table.columns.names}


def column_unit(table: Hdu, name: str) -> str:
    return next(c.unit for c in table.columns if c.name.upper() == name.upper()) or ""


def keyword(name: str, hdu: Hdu, hdus: fits.HDUList) -> Any:
    """From an HDU's header, or else from the primary one; None if neither has it."""
    return hdu.header.get(name, hdus[0].header.get(name))


def flag(name: str, hdu: Hdu, hdus: fits.HDUList) -> bool | None:
    """A logical ``keyword``, which some tools write as text; None if it is not there."""
    if (value := keyword(name, hdu, hdus)) is None:
        return None
    return {"T": True, "Y": True, "F": False, "N": False}.get(str(value).strip()[:1].upper())


def parse_unit(text: object) -> UnitBase | None:
    """An astropy unit, less any counts and photons; None if nothing is left of ``text``.

    A unit that is not understood is returned as such, and fails where it has to be converted.
    """
    text = re.sub(r"[A-Za-z]+", _spelled, str(text or "").strip())
    text = re.sub(
        r"^1? ?/", "ph /", re.sub(r"[${}]", "", text).replace(" per ", " / ")
    )  # as papers do
    for attempt, style in itertools.product((text, text.lower()), ("generic", "ogip")):
        with contextlib.suppress(ValueError):
            with warnings.catch_warnings(category=units.UnitsWarning, action="ignore"):
                unit = units.Unit(attempt, format=style)  # which chides for a second slash
            for base, power in zip(unit.bases, unit.powers, strict=True):
                unit = unit / base**power if base in (units.ct, units.ph) else unit
            return None if unit == units.one else unit
    return units.UnrecognizedUnit(text)


def is_understood(unit: UnitBase | None) -> bool:
    return unit is not None and not isinstance(unit, units.UnrecognizedUnit)


def stated_unit(text: object) -> UnitBase | None:
    """A map's unit. A phrase that names no unit, such as "Primary Array", states none."""
    words = str(text).split()
    is_phrase = len(words) > 1 and all(map(str.isalpha, words)) and "unit" not in str(text).lower()
    names_one = any(is_understood(parse_unit(w)) for word in words for w in (word, word[:-1]))
    if str(text).strip().lower() in _NO_UNIT or (is_phrase and not names_one):
        return None
    return parse_unit(text)


def _spelled(word: re.Match[str]) -> str:
    lower = word[0].lower()
    for pattern, unit in _SPELLINGS.items():
        if re.fullmatch(f"({pattern})s?", lower):
            return unit
    return word[0]


def angle_unit(text: object, assumed: str = "deg") -> UnitBase:
    unit = parse_unit(text) or parse_unit(assumed)
    if unit is None or not unit.is_equivalent("deg"):
        raise ValueError(f"{text or assumed!r} is not a known unit of angle")
    return unit


def read_column(
    table: Hdu, name: str, unit: str | None = None, assumed: str | None = None
) -> np.ndarray:
    """A column in any letter case, converted to ``unit``; if it has none it is in ``assumed``.

    Null entries are NaN.
    """
    names = {n.upper(): n for n in table.columns.names}
    if not isinstance(name, str) or name.upper() not in names:
        raise ValueError(f"{table.name} has no column {name}. {suggestion(name, names.values())}")
    if fault := getattr(table, "faults", {}).get(name.upper()):  # in a table that was text
        raise ValueError(fault)
    values = np.array(table.data[names[name.upper()]], dtype=float)
    column = table.columns[names[name.upper()]]
    if isinstance(column.null, int | np.integer):
        values[values == column.null * (column.bscale or 1) + (column.bzero or 0)] = np.nan
    if unit is None:
        return values
    stated = column.unit
    found = parse_unit(stated) or units.Unit(assumed or unit)
    if not found.is_equivalent(unit):
        raise ValueError(f"column {name} is in {stated!r}, which is not {unit}")
    return values * found.to(unit)
