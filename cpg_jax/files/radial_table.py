"""Radial PSF tables in text."""

import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from ..instrument.psf import RadialPSF
from .access import read_text

_DEGREES = {"deg": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600, "rad": 180 / np.pi}
_UNIT = re.compile(r"(?<![a-z])(deg(?:ree)?|arcmin(?:ute)?|arcsec(?:ond)?|rad(?:ian)?)s?(?![a-z])")
_RADIUS = re.compile(r"\W*(r|rad|radius|radii|theta|angle|offset|separation)(?![a-z])")
_DENSITY = re.compile(r"\W*(psf|density|value|profile|intensity|brightness|dp)")


def _fields(line: str) -> list[str]:
    """Split at the separator. A comma beside another separator is a decimal comma."""
    separator = next((s for s in ";\t|" if s in line), None)
    if separator is None and "," in line and not re.fullmatch(r"\S*\d,\d\S* +\S*\d,?\d*\S*", line):
        separator = ","
    cells = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    return [cell.strip(" '") for cell in cells if cell.strip()]


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


def read_radial_table(path: Path, unit: str | None) -> RadialPSF:
    """Two columns, radius then density, after any title and header lines."""
    lines = []  # (number, text, cells, whether it is a comment)
    for number, line in enumerate(read_text(path, legacy=True).split("\n"), start=1):
        line = unicodedata.normalize("NFKC", line).replace("\u200b", "").strip()
        comment = line.startswith("#")
        if cells := _fields(line.lstrip("#").strip() if comment else line.split("#")[0].strip()):
            lines.append((number, line, cells, comment))

    def is_data(line: tuple[int, str, list[str], bool]) -> bool:
        return not line[3] and None not in map(_number, line[2])

    first = next(
        (i for i, line in enumerate(lines) if is_data(line) and len(line[2]) > 1), len(lines)
    )
    while first and not lines[first - 1][3] and _number(lines[first - 1][2][0]) is not None:
        first -= 1  # a faulty first row, which must not pass for a header
    for line in lines[first:]:
        if not line[3] and not (is_data(line) and len(line[2]) == 2):
            raise ValueError(
                f"line {line[0]} must hold a radius and a density, but it is {line[1]!r}"
            )
    rows = [list(map(_number, line[2])) for line in lines[first:] if not line[3]]
    if len(rows) < 2:
        raise ValueError("it needs at least two rows of radius and density")
    headers = [[cell.lower() for cell in line[2]] for line in lines[:first]]
    header = next(
        (h for h in reversed(headers) if any(map(_RADIUS.match, h))), headers[-1] if headers else []
    )
    radius, density = np.array(rows).T
    if len(header) == 2 and _DENSITY.match(header[0]) and _RADIUS.match(header[1]):
        radius, density, header = density, radius, header[::-1]
    order = np.argsort(radius, kind="stable")
    return RadialPSF(radius[order] * _DEGREES[_radius_unit(header, unit)], density[order])


def _radius_unit(header: list[str], unit: str | None) -> str:
    """The unit given, or the one that follows the radius's name in the header, or degrees."""
    before_density = [
        cell for i, cell in enumerate(header) if not any(map(_DENSITY.match, header[: i + 1]))
    ]
    match = _UNIT.search(" ".join(before_density), 1)
    stated = next((name for name in _DEGREES if match and match[1].startswith(name)), None)
    if unit is not None and unit not in _DEGREES:
        raise ValueError(f"unit must be one of {', '.join(_DEGREES)}, not {unit!r}")
    if stated and unit and stated != unit:
        raise ValueError(f"its header says the radius is in {stated}, but unit is {unit!r}")
    if not (unit or stated):
        raise ValueError('the radius has no unit: head it like "radius_arcsec", or give unit')
    return unit or stated or ""
