"""Finding things in FITS files as people really have them."""

import gzip
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from .._checks import suggestion
from .access import PathLike, reading


def is_fits(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(6)
    return start == b"SIMPLE" or start[:2] == b"\x1f\x8b"


@contextmanager
def open_fits(path: PathLike) -> Iterator[fits.HDUList]:
    """The file's HDUs, with harmless header faults mended and truncation refused."""
    with reading(path) as path, warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore", AstropyWarning)
        content = file.read()
        if content[:2] == b"\x1f\x8b":
            content = gzip.decompress(content)
        if not content.startswith(b"SIMPLE"):
            raise ValueError("this is not a FITS file")
        hdus = fits.HDUList.fromstring(content, ignore_missing_end=False)
        for hdu in hdus:
            hdu.verify("silentfix+ignore")
        try:
            for hdu in hdus:
                hdu.data  # noqa: B018 (reads it)
        except (TypeError, ValueError, AttributeError) as error:
            raise ValueError(f"the file is truncated or damaged ({error})") from None
        yield hdus


def is_image(hdu: Any) -> bool:
    return bool(hdu.is_image) and hdu.data is not None


def is_table(hdu: Any) -> bool:
    return not hdu.is_image and hasattr(hdu, "columns")


def choose_hdu(
    hdus: fits.HDUList, hdu: int | str | None, suits: Callable[[Any], bool], what: str
) -> Any:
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


def table_with(hdus: fits.HDUList, column: str) -> Any:
    """The first table that has ``column``."""
    for hdu in hdus:
        if is_table(hdu) and has_columns(hdu, [column]):
            return hdu
    raise ValueError(f"no extension has a column {column}")


def has_columns(table: Any, names: Sequence[str]) -> bool:
    return {name.upper() for name in names} <= {name.upper() for name in table.columns.names}


def parse_unit(text: Any) -> Any:
    """An astropy unit, or None if ``text`` is empty or names none."""
    text = str(text or "").strip()
    spellings = {"kev": "keV", "mev": "MeV", "gev": "GeV", "degrees": "deg", "sec": "s"}
    for attempt in (spellings.get(text.lower(), text), text.lower()) if text else ():
        for style in ("generic", "ogip"):
            try:
                return units.Unit(attempt, format=style)
            except ValueError:
                continue
    return None


def read_column(table: Any, name: str, unit: Any = None, assumed: Any = None) -> np.ndarray:
    """A column in any letter case, converted to ``unit``; if it has none it is in ``assumed``."""
    names = {n.upper(): n for n in table.columns.names}
    if name.upper() not in names:
        raise ValueError(f"{table.name} has no column {name}. {suggestion(name, names.values())}")
    values = np.array(table.data[names[name.upper()]], dtype=float)
    if unit is None:
        return values
    stated = table.columns[names[name.upper()]].unit
    found = parse_unit(stated) if stated else units.Unit(assumed or unit)
    if found is None or not found.is_equivalent(unit):
        raise ValueError(f"column {name} is in {stated!r}, which is not {unit}")
    return values * found.to(unit)
