"""Columns between separators, as people and spreadsheets write them.

astropy's own guess at such a table takes a title for the header, and knows no decimal comma.
"""

import csv
import re
import statistics
import unicodedata
from collections import Counter
from typing import NamedTuple

from .fits import is_understood, parse_unit
from .numbers import BLANKS, is_number

_HEAD = 400  # lines, from which the layout is judged
_TITLES = 8  # lines
# By these a header is told from a title or a comment that has as many words.
_KNOWN = re.compile(
    r"\W*(ra|dec?|gl(on|at)|[lbxyer]|energy|flux|dnde|radius|psf|density)(?![a-z])", re.I
)
_SEPARATORS = ";\t|, "
_COMMENT = re.compile(r"\s*#+(?![A-Z/0]+[!?]?[,;\t]\s*[-+.\d])")  # but #N/A and #REF! are cells
# Columns between spaces, which a spreadsheet took for one cell and saved so.
_ONE_CELL = re.compile(r'^("?)([^",;\t\n]+  [^",;\t\n]+| *#[^",;\t\n]+)\1[,;]*$', re.MULTILINE)
_WORD = re.compile(r'(?:"[^"]*"|\[[^\]]*\]|\([^)]*\)|\S)+')  # with the spaces in its brackets


class Row(NamedTuple):
    line: int
    cells: list[str]


class Layout(NamedTuple):
    """``names`` and ``units`` are empty if there is no such row. ``title`` is all that is above."""

    title: str
    names: list[str]
    units: list[str]
    rows: list[Row]
    separator: str
    hidden: list[int]  # the lines of any comments that are like rows


def split_table(text: str) -> Layout:
    """Every line below the header is a row, unless it is a comment or holds nothing."""
    if "\0" in text:
        raise ValueError("this is neither a whole FITS file nor text")
    text = unicodedata.normalize("NFKC", text).replace("\u200b", "").replace("−", "-")
    text = _ONE_CELL.sub(r"\2", text)
    lines = {n: line for n, line in enumerate(text.split("\n"), start=1) if re.search(r"\w", line)}
    comments = {n: line[at.end() :] for n, line in lines.items() if (at := _COMMENT.match(line))}
    others = {n: re.sub(r"\s#\s.*", "", line) for n, line in lines.items() if n not in comments}
    head = list(others.values())[:_HEAD]
    separator = max(_SEPARATORS, key=lambda mark: _fitness(head, mark))
    rows = _rows(others, separator)
    model = _first_full_row(_past_titles(rows[:_HEAD]))

    above = {n: line for n, line in (others | comments).items() if n < model.line}
    like_headers = {n: _heads(above[n], separator, model.cells) for n in sorted(above)}
    heads = {n: cells for n, cells in like_headers.items() if cells}
    named = {n: cells for n, cells in heads.items() if not all(map(_is_unit, cells))}
    header = max(named, key=lambda n: (_known(named[n]), _words(named[n]), n), default=0)
    units = next((n for n in heads if n > header and n not in named), 0)
    if not (header or units):  # a faulty first row must not pass for a title
        start = next(row.line for row in rows if _is_like(row.cells, model.cells))
    else:
        start = max(header, units) + 1
    rows = [row for row in rows if row.line >= start]
    width = len(heads.get(header, model.cells))
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"line {line} has {len(cells)} values, and the table has {width} columns"
            )
    title = " ".join(above[n] for n in sorted(above) if n < start)
    rows = [Row(line, cells[:width]) for line, cells in rows]
    commented = (_rows({n: line}, separator)[0] for n, line in comments.items() if n >= start)
    hidden = [n for n, cells in commented if len(cells) == len(model.cells) and _numbers(cells) > 1]
    return Layout(title, heads.get(header, []), heads.get(units, []), rows, separator, hidden)


def _rows(lines: dict[int, str], separator: str) -> list[Row]:
    """A cell in quotes may run on over several lines, if it is closed."""
    if separator == " ":
        lines = {n: line.replace("\t", " ").strip() for n, line in lines.items()}
    numbers, reader = (
        list(lines),
        csv.reader(lines.values(), delimiter=separator, skipinitialspace=True),
    )
    rows, read = [], 0
    try:
        for cells in reader:
            swallowed = [lines[n] for n in numbers[read + 1 : reader.line_num - 1]]
            if any(_numbers(line.split(separator)) > 1 for line in swallowed) or (
                read + 1 < reader.line_num == len(numbers) and '"' not in lines[numbers[-1]]
            ):
                raise csv.Error
            rows.append(Row(numbers[read], [cell.strip(" '\t") for cell in cells]))
            read = reader.line_num
    except csv.Error:
        raise ValueError(f"line {numbers[read]} opens a quotation and does not close it") from None
    return rows


def _numbers(cells: list[str]) -> int:
    return sum(is_number(cell.strip(" '\t")) for cell in cells)


def _words(cells: list[str]) -> int:
    return sum(map(bool, cells)) - _numbers(cells)


def _fitness(lines: list[str], separator: str) -> tuple[int, bool, float]:
    """How many rows of numbers of one width it makes. Commas and spaces also occur within cells,
    so they come last, and are judged by the share of the cells that are numbers."""
    rows = [_rows({0: line}, separator)[0].cells for line in lines if line.strip()]
    widths = Counter(len(cells) for cells in rows if _numbers(cells) > 1)
    share = sum(map(_numbers, rows)) / max(sum(map(len, rows)), 1)
    return max(widths.values(), default=0), separator not in ", ", share


def _known(cells: list[str]) -> int:
    return sum(bool(_KNOWN.match(cell)) for cell in cells)


def _past_titles(rows: list[Row]) -> list[Row]:
    """Without any title that has numbers in it, if a plain header follows that."""
    for i, (_, cells) in enumerate(rows[:_TITLES]):
        if _known(cells) > 1 and not _numbers(cells):
            return rows[i + 1 :]
        if not _words(cells):
            break
    return rows


def _first_full_row(rows: list[Row]) -> Row:
    """The first with the usual number of cells, and about as many numbers as most have."""
    if not (filled := [row for row in rows if _numbers(row.cells) > 1]):
        raise ValueError("it is no whole FITS file, and has no row with two numbers or more")
    width = statistics.mode(len(row.cells) for row in filled)
    filled = [row for row in filled if len(row.cells) == width]
    usual = statistics.median(_numbers(row.cells) for row in filled)
    return next(row for row in filled if 2 * _numbers(row.cells) >= usual)


def _is_like(cells: list[str], model: list[str]) -> bool:
    return is_number(cells[0]) or (len(cells) == len(model) and _numbers(cells) > 0)


def _heads(line: str, separator: str, model: list[str]) -> list[str]:
    """The line's cells, if it has a word or a unit for each column of a row like ``model``."""
    if separator != " " and separator in line:
        cells = _rows({0: line}, separator)[0].cells
    elif len(cells := _WORD.findall(line)) != len(model):  # NumPy heads any file with spaces
        cells = _WORD.findall(re.sub(r" +(?=[\[(])", "", line))
    cells = [cell.strip("\"'") for cell in cells]
    used = max(i for i, cell in enumerate(model, start=1) if cell)
    is_title = _words(cells) < 2 and not all(map(_is_unit, cells))  # in a spreadsheet's first cell
    fits = used <= len(cells) and not any(cells[len(model) :])
    return cells[: len(model)] if fits and not is_title and _words(cells) > _numbers(cells) else []


def _is_unit(cell: str) -> bool:
    """Whether a cell may be in a row of units. One letter is likelier a name, as L and B are."""
    text = cell.strip("[]() ")
    if text.lower() in BLANKS or text in ("s", "d") or cell[:1] in "[(":
        return True
    is_name = len(text) == 1 or text.upper() in ("RA", "DEC", "PA")
    return not is_name and is_understood(parse_unit(text))
