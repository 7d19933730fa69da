"""Tables in text, as people, spreadsheets and data releases write them."""

import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from astropy.table import Table

from .access import read_text
from .fits import Hdu, is_understood, parse_unit

_HEAD = 400  # lines, within which the rows must begin
_BLANKS = {"", "nan", "na", "n/a", "null", "none", "-", "--", "#n/a"}
_WORD = re.compile(r'(?:"[^"]*"|\[[^\]]*\]|\([^)]*\)|\S)+')  # with the spaces in its brackets
# Columns between spaces, which a spreadsheet took for one cell and saved so.
_ONE_CELL = re.compile(r'("?)([^",;\t]+  [^",;\t]+|\s*#[^",;\t]+)\1[,;]*')
_NAME_AND_UNIT = re.compile(r"(.+?)\s*[\[(]([^\[\]]*)[\])]")
_UNIT_AT_END = re.compile(r"(.+?)[_ /](deg(?:ree)?s?|rad(?:ian)?s?|arcmin|arcsec|[kMGTP]?eV)", re.I)
_LOGARITHM = re.compile(
    r"(log_?10\s*[(_]?\s*E[a-z_]*?)\s*[/_\[(]\s*([kMGTP]?eV)[\])]*\W*_?(\w*)", re.I
)


def fields(line: str) -> list[str]:
    """Split at the separator. A comma beside another separator is a decimal comma."""
    return [cell for cell in _cells(line, _separator(line)) if cell]


def _separator(line: str) -> str:
    words = line.split()
    mostly_numbers = 2 * sum(number(word) is not None for word in words) > len(words) > 1
    has_decimal_commas = mostly_numbers and re.search(r"\d,\d", line) and ", " not in line
    marks = ";\t|" if has_decimal_commas else ";\t|,"
    return next((mark for mark in marks if mark in line), " ")


def _cells(line: str, separator: str) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(None if separator == " " else separator)
    return [cell.strip(" '\t") for cell in cells]


def number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


class Line(NamedTuple):
    """One that is not empty, without its comment, or without the # that makes it all one."""

    number: int
    text: str
    is_comment: bool


def lines_of(path: Path) -> list[Line]:
    whole = unicodedata.normalize("NFKC", read_text(path, legacy=True)).replace("\u200b", "")
    if "\0" in whole[:4096]:
        raise ValueError("this is neither a FITS file nor text")
    lines = []
    for place, text in enumerate(whole.split("\n"), start=1):
        text = text.strip(" ")
        if one_cell := _ONE_CELL.fullmatch(text):
            text = one_cell[2].strip()
        is_comment = text.lstrip().startswith("#")
        if is_comment and not re.match(r"#[A-Z/0]+[!?]?[,;\t]\s*[-+−.\d]", text):  # #N/A is a value
            lines.append(Line(place, text.lstrip().lstrip("#").strip(), True))
        else:
            lines.append(Line(place, re.sub(r"\s#\s.*", "", text) if "#" in text else text, False))
    return [line for line in lines if line.text.strip(' \t,;|"')]


def text_table(path: Path) -> Hdu:
    """The columns, under their names and units, as a FITS table.

    With no header they are col1, col2, …. A column that is not all numbers is a fault only if it is
    read.
    """
    lines = lines_of(path)
    if lines and lines[0].text.startswith("%ECSV"):
        return _named(fits.table_to_hdu(Table.read(read_text(path), format="ascii.ecsv")), {})
    first, separator = _first_row(lines)
    rows = [line for line in lines[first:] if not line.is_comment]
    cells = [_cells(line.text, separator) for line in rows]
    header = _header(lines[:first], separator, cells[0])
    width = len(header) if header else len(cells[0])
    for line, row in zip(rows, cells, strict=True):
        if len(row) != width and (len(row) < width or any(row[width:])):
            raise ValueError(
                f"line {line.number} has {len(row)} values, and the table has {width} columns"
            )
    columns, faults, seen = [], {}, set()
    for i, texts in zip(range(width), zip(*cells, strict=False), strict=False):
        name, unit = header[i] if header and header[i][0] else (f"col{i + 1}", "")
        values, fault = _numbers(texts, rows, name)
        name = name.encode("ascii", "replace").decode()[:60]
        if name.upper() in seen:
            faults[name.upper()] = f"two columns are named {name}"
            continue
        seen.add(name.upper())
        unit = unit.encode("ascii", "replace").decode()
        columns.append(fits.Column(name, "D", unit or None, array=values))
        faults |= {name.upper(): fault} if fault else {}
    table = _named(fits.BinTableHDU.from_columns(columns), faults)
    table.preamble = " ".join(line.text for line in lines[:first])
    return table


def _named(table: Hdu, faults: dict[str, str]) -> Hdu:
    table.name, table.faults = "TEXT", faults
    return table


def _first_row(lines: list[Line]) -> tuple[int, str]:
    """The first line that has numbers in it as the rows further on do, and their separator."""
    head = [i for i, line in enumerate(lines[:_HEAD]) if not line.is_comment]
    numbers = {i: sum(number(cell) is not None for cell in fields(lines[i].text)) for i in head}
    if not (filled := [i for i in head if numbers[i] > 1]):
        raise ValueError("it has no row with two numbers or more")
    model = max(filled[len(filled) // 2 :], key=lambda i: numbers[i])
    separator = _separator(lines[model].text)
    shape = [number(cell) is not None for cell in _cells(lines[model].text, separator)]

    def is_a_row(i: int) -> bool:
        cells = _cells(lines[i].text, separator)
        alike = sum(
            wanted and number(c) is not None for wanted, c in zip(shape, cells, strict=False)
        )
        leads_the_rows = len(cells) == len(shape) and i + 1 in filled
        return 2 * alike >= sum(shape) and (alike > 1 or leads_the_rows)

    return next(i for i in head if is_a_row(i)), separator


def _header(above: list[Line], separator: str, row: list[str]) -> list[tuple[str, str]]:
    """The names and units in the nearest line above the rows that has a name for each column."""
    units: list[str] = []
    for line in reversed(above):
        if not re.search(r"\w", line.text):
            continue  # a rule
        if separator != " " and separator in line.text:
            cells = _cells(line.text, separator)
        elif len(cells := _WORD.findall(line.text)) != len(row):  # NumPy heads any file so
            cells = _WORD.findall(re.sub(r" +(?=[\[(])", "", line.text))
        cells = [cell.strip("\"'") for cell in cells]
        if len(cells) < len(np.trim_zeros(list(map(len, row)), "b")) or any(cells[len(row) :]):
            continue
        if sum(map(bool, cells)) < 2 and not all(map(_is_unit, cells)):
            continue  # a title, in a spreadsheet's first cell
        if not units and all(map(_is_unit, cells)):
            units = [cell.strip("[]()") for cell in cells]
            continue
        named = [_name_and_unit(cell) for cell in cells]
        units += [""] * len(named)
        return [(name, unit or other) for (name, unit), other in zip(named, units, strict=False)]
    return []


def _is_unit(cell: str) -> bool:
    """Whether a cell may be in a row of units. One letter is likelier a name, as L and B are."""
    text = cell.strip("[]() ")
    if text.lower() in _BLANKS or text in ("s", "d") or cell[:1] in "[(":
        return True
    return (
        len(text) > 1
        and is_understood(parse_unit(text))
        and text.upper() not in ("RA", "DEC", "PA")
    )


def _name_and_unit(cell: str) -> tuple[str, str]:
    """A logarithm of energy is named LOG10_E, with any suffix, and takes the energy's unit."""
    if match := _LOGARITHM.fullmatch(cell):
        return "_".join(filter(None, ["LOG10_E", match[3]])), match[2]
    match = _NAME_AND_UNIT.fullmatch(cell) or _UNIT_AT_END.fullmatch(cell)
    return (match[1], match[2].replace("°", "deg")) if match else (cell, "")


def _numbers(cells: tuple[str, ...], rows: list[Line], name: str) -> tuple[np.ndarray, str]:
    """A column's values, with NaN for blanks; and what is wrong with it, if anything is."""
    try:
        return np.array(cells, float), ""
    except ValueError:
        values = [np.nan if cell.lower() in _BLANKS else number(cell) for cell in cells]
    if None in values:
        i = values.index(None)
        fault = f"line {rows[i].number} has {cells[i]!r} for {name}, which is not a plain number"
        return np.full(len(cells), np.nan), fault
    comma, point = (
        next((i for i, cell in enumerate(cells) if mark in cell), None) for mark in ",."
    )
    if comma is None or point is None:
        return np.array(values, float), ""
    return np.array(values, float), (
        f"{name} has a decimal point in line {rows[point].number}, and a comma in line "
        f"{rows[comma].number}: write numbers one way, with no mark for thousands"
    )
