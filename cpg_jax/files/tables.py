"""Tables in any format, as FITS tables.

One that was not FITS is named TEXT, and has three more attributes: ``faults``, which says for each
column that is not all numbers what is wrong with it; ``title``; and each row's place in ``lines``.
"""

import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits, registry
from astropy.table import Table

from ..guards import warn
from .access import PathLike, existing, read_text, reading
from .fits import Hdu, is_fits, open_fits
from .numbers import Marks, Unreadable, parse_column
from .text import split_table

# The formats that describe their own columns, and that astropy does not know by a file's name.
_SIGNATURES = {
    "ecsv": r"\A\s*# %ECSV",
    "cds": r"^\s*Byte-by-byte Description",
    "ipac": r"\A(\\.*\n|\n)*(\|.*\| *\n){1,4} [^|\n]*$",
    "daophot": r"^#K .*=",
    "sextractor": r"\A# +1 +\w+.*\n# +\d+ +\w+",
}
_NAME_AND_UNIT = re.compile(r"(.+?)\s*[\[(](?!J2000|ICRS|E\))([^\[\]]*)[\])]", re.I)
_UNIT_AT_END = re.compile(r"(.+?)[_ /](deg(?:ree)?s?|rad(?:ian)?s?|arcmin|arcsec|[kMGTP]?eV)", re.I)
_LOGARITHM = re.compile(
    r"(log_?10\s*[(_]?\s*E[a-z_]*?)\s*[/_\[(]\s*([kMGTP]?eV)[\])]*\W*_?(\w*)", re.I
)


class _Column(NamedTuple):
    name: str
    unit: str
    values: np.ndarray
    fault: str = ""


@contextmanager
def open_tables(path: PathLike) -> Iterator[fits.HDUList]:
    """A FITS file's HDUs; or, for any other format, an empty primary and its one table."""
    with reading(path) as path:
        if is_fits(path):
            with open_fits(path) as hdus:
                yield hdus
        else:
            hdus = fits.HDUList([fits.PrimaryHDU(), text_table(path)])
            hdus.name = str(path)
            yield hdus


def text_table(path: Path) -> Hdu:
    """A table that is not FITS. With no header, its columns are col1, col2, …."""
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        known = set(registry.identify_format("read", Table, str(path), file, [], {}))
        if known := known - {"ascii.csv", "ascii.ecsv", "pyarrow.csv", "fits"}:
            return _of_astropy(Table.read(path, format=min(known)))
        text = read_text(path)
        for style, signature in _SIGNATURES.items():
            if re.search(signature, text, re.MULTILINE):
                return _of_astropy(Table.read(text, format=f"ascii.{style}", guess=False))
    return _of_plain_text(path, text)


def _of_astropy(table: Table) -> Hdu:
    columns = []
    for name, column in table.columns.items():
        if column.dtype.kind in "biuf" if hasattr(column, "dtype") else False:
            values: np.ndarray = np.ma.filled(np.ma.array(column, dtype=float, subok=False), np.nan)
            columns.append(_Column(name, str(column.unit or ""), np.asarray(values)))
        else:
            columns.append(_Column(name, "", np.zeros(len(table)), f"{name} does not hold numbers"))
    return _as_hdu(columns, "", None)


def _of_plain_text(path: Path, text: str) -> Hdu:
    title, names, units, rows, separator, hidden = split_table(text)
    if hidden:
        warn(f"{path}: line {hidden[0]} is like a row, but begins with #, and is passed over.")
    by_column = list(zip(*(row.cells for row in rows), strict=True))
    marks = Marks.of(itertools.chain(*(row.cells for row in rows)))
    if separator == "," and marks.decimal == {"."}:
        marks.thousands.add(",")
    columns = []
    for i, (cells, head, unit) in enumerate(
        itertools.zip_longest(by_column, names, units[: len(by_column)], fillvalue="")
    ):
        name, own_unit = _name_and_unit(head or f"col{i + 1}")
        column = _Column(name, own_unit or unit.strip("[]()"), np.zeros(len(rows)))
        try:
            columns.append(column._replace(values=parse_column(cells, marks)))
        except Unreadable as error:
            fault = f"line {rows[error.row].line} has {cells[error.row]!r} for {name}, {error}"
            columns.append(column._replace(fault=fault))
    return _as_hdu(columns, title, [row.line for row in rows])


def _name_and_unit(cell: str) -> tuple[str, str]:
    """A logarithm of energy is named LOG10_E, with any suffix, and takes the energy's unit."""
    if match := _LOGARITHM.fullmatch(cell):
        return "_".join(filter(None, ["LOG10_E", match[3]])), match[2]
    match = _NAME_AND_UNIT.fullmatch(cell) or _UNIT_AT_END.fullmatch(cell)
    return (match[1], match[2].replace("°", "deg")) if match else (cell, "")


def _as_hdu(columns: list[_Column], title: str, lines: list[int] | None) -> Hdu:
    made, faults = dict[str, fits.Column](), {}
    for name, unit, values, fault in columns:
        name, unit = (text.encode("ascii", "replace").decode()[:60] for text in (name, unit))
        faults[name.upper()] = f"two columns are named {name}" if name.upper() in made else fault
        form = f"{np.prod(values.shape[1:], dtype=int)}D"
        made.setdefault(name.upper(), fits.Column(name, form, unit or None, array=values))
    table = fits.BinTableHDU.from_columns(list(made.values()), name="TEXT")
    table.faults, table.title, table.lines = faults, title, lines
    return table


def first_row(table: Hdu, marked: np.ndarray) -> str:
    """Where the first of some rows is, as a user would look for it."""
    lines, i = getattr(table, "lines", None), int(marked.argmax())
    return f"line {lines[i]}" if lines else f"row {i + 1}"


def each_once(paths: PathLike | Sequence[PathLike]) -> list[PathLike]:
    """One path or several, as a list. A file that is named twice would count twice."""
    listed = list(paths) if isinstance(paths, Sequence) and not isinstance(paths, str) else [paths]
    if not listed:
        raise ValueError("the list of files is empty")
    places = [existing(path).resolve() for path in listed]
    for place in places:
        if places.count(place) > 1:
            raise ValueError(f"{place} is in the list twice")
    return listed
