"""Numbers in text, with a decimal point or a decimal comma, and with any marks for thousands."""

import contextlib
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

BLANKS = {"", "nan", "na", "n/a", "null", "none", "-", "--", "#n/a"}
_OTHER = {".": ",", ",": "."}
_WITH_DECIMAL_MARK = {
    mark: re.compile(
        rf"[-+]?([1-9]\d?\d?([{other} '’]\d\d\d)+|\d+|(?=\{mark}\d))(\{mark}\d+)?([eEdD][-+]?\d+)?"
        + r"|[-+]?(\d+\.([eEdD][-+]?\d+)?|inf)" * (mark == ".")
    )
    for mark, other in _OTHER.items()
}
_EITHER = re.compile(r"[-+]?[1-9]\d?\d?([.,])\d\d\d")  # "1,200" is 1.2 or 1200


def is_number(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in _WITH_DECIMAL_MARK.values())


class Marks(NamedTuple):
    """Which of the point and the comma some cells use for each purpose, beyond doubt."""

    decimal: set[str]
    thousands: set[str]

    @classmethod
    def of(cls, cells: Iterable[str]) -> "Marks":
        marks = cls(set(), set())
        for cell in cells:
            if cell.isdigit() or ("." in marks.decimal and "," not in cell):
                continue  # as most are, in a long table
            if len(fitting := _decimal_marks(cell)) == 1:
                marks.decimal.update(fitting)
                marks.thousands.update(set(cell) & {_OTHER[fitting[0]]})
        return marks


def _decimal_marks(cell: str) -> list[str]:
    """The decimal marks with which a cell is a number."""
    return [mark for mark, form in _WITH_DECIMAL_MARK.items() if form.fullmatch(cell)]


class Unreadable(ValueError):
    """What is wrong with the cell in some ``row`` of a column."""

    def __init__(self, row: int, reason: str) -> None:
        super().__init__(reason)
        self.row = row


def parse_column(cells: Sequence[str], table: Marks) -> np.ndarray:
    """With NaN for blanks. A mark that could be for decimals or for thousands is read only as the
    rest of the ``table`` shows."""
    own = Marks.of(cells).decimal
    marks = own or table.decimal or {"."}
    # "500" beside "1.000" was not written with a decimal point.
    has_whole = any(cell.isdigit() and cell != "0" for cell in cells)
    may_be_grouped = has_whole and not own and "," not in marks | table.thousands
    if own == {"."}:
        with contextlib.suppress(ValueError):
            return np.array(cells, float)
    filled = {i: cell for i, cell in enumerate(cells) if cell.lower() not in BLANKS}
    values = np.full(len(cells), np.nan)
    for i, cell in filled.items():
        if not (fitting := _decimal_marks(cell)):
            raise Unreadable(i, "which is not a plain number")
        mark = fitting[0]
        if len(fitting) == 1 and len(marks) > 1 and mark == ",":
            raise Unreadable(i, "and other rows have a decimal point: write numbers one way")
        if either := _EITHER.fullmatch(cell):
            mark = min(marks)
            is_shown = either[1] in (marks if either[1] == mark else table.thousands)
            if len(marks) > 1 or not is_shown or (may_be_grouped and re.search(r"\.\d\d0", cell)):
                raise Unreadable(
                    i,
                    f"in which the {either[1]!r} could mark decimals or thousands: write numbers "
                    "with a decimal point, and with no mark for thousands",
                )
        plain = re.sub(f"[{_OTHER[mark]} '’]", "", cell).replace(mark, ".")
        values[i] = float(plain.lower().replace("d", "e"))
    return values
