"""Radial PSF tables in text."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..guards import one_of
from ..instrument.psf import RadialPSF
from .text import fields, lines_of, number

_DEGREES = {"deg": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600, "rad": 180 / np.pi}
_UNIT = re.compile(r"(?<![a-z])(deg(?:ree)?|arcmin(?:ute)?|arcsec(?:ond)?|rad(?:ian)?)s?(?![a-z])")
_RADIUS = re.compile(r"\W*(r|rad|radius|radii|theta|angle|offset|separation)(?![a-z])")
_DENSITY = re.compile(r"\W*(psf|density|value|profile|intensity|brightness|dp/d(o|ω))")
_CUMULATIVE = re.compile(
    r"encircled|enclosed|cumulative|containment|fraction|(?<![a-z])(eef?|ecf)(?![a-z])|dp/d(r|th)"
)


class _Line(NamedTuple):
    number: int
    cells: list[str]
    values: list[float | None]
    comment: bool


def _lines(path: Path) -> list[_Line]:
    return [
        _Line(place, cells, [] if is_comment else list(map(number, cells)), is_comment)
        for place, text, is_comment in lines_of(path)
        if (cells := fields(text.strip()))
    ]


def _like_data(line: _Line, later: list[_Line]) -> bool:
    """Whether a line has a number in it, and no more cells than the row after it."""
    return any(v is not None for v in line.values) and (
        not later or len(line.cells) <= len(later[0].cells)
    )


def names_a_radius(cells: list[str]) -> bool:
    """Whether this is a header, and not a title that happens to mention an angle."""
    return any(_RADIUS.match(cell.lower()) for cell in cells[:2]) and all(
        number(cell) is None for cell in cells
    )


def read_radial_table(path: Path, unit: str | None) -> RadialPSF:
    """Radius and density, after any title: the two columns, or those that a header names."""
    lines = _lines(path)
    whole = (
        i for i, line in enumerate(lines) if len(line.values) > 1 and None not in line.values[:2]
    )
    first = next(whole, len(lines))
    while first and _like_data(lines[first - 1], lines[first:]):
        first -= 1  # a faulty first row, which must not pass for a header
    headers = [[cell.lower() for cell in line.cells] for line in reversed(lines[:first])]
    header = next((h for h in headers if names_a_radius(h)), [])
    body = [line for line in lines[first:] if not line.comment]
    if len(body) < 2:
        raise ValueError("it needs at least two rows of radius and density")

    named = [
        [i for i, cell in enumerate(header) if name.match(cell)] for name in (_RADIUS, _DENSITY)
    ]
    width, columns = 2, [0, 1]
    if len(header) == len(body[0].cells) and all(len(found) == 1 for found in named):
        width, columns = len(header), [found[0] for found in named]
        header = [header[i] for i in columns]
    if _CUMULATIVE.search(" ".join(header)):
        raise ValueError("it holds an enclosed fraction or dP/dr: give the density per solid angle")
    for line in body:
        if len(line.values) != width or any(line.values[i] is None for i in columns):
            raise ValueError(
                f"line {line.number} must hold a radius and a density, not {line.cells}"
            )
    radius, density = np.array([[line.values[i] for i in columns] for line in body]).T
    order = np.argsort(radius, kind="stable")
    if density[order[-1]] > density[order[0]] and np.all(np.diff(density[order]) >= 0):
        raise ValueError(
            "it only rises, like an enclosed fraction: give the density per solid angle"
        )
    return RadialPSF(radius[order] * _DEGREES[_radius_unit(header, unit)], density[order])


def _radius_unit(header: list[str], unit: str | None) -> str:
    """The unit given, or the one that follows the radius's name in the header, or degrees."""
    before_density = [
        cell for i, cell in enumerate(header) if not any(map(_DENSITY.match, header[: i + 1]))
    ]
    match = _UNIT.search(" ".join(before_density), 1)
    stated = next((name for name in _DEGREES if match and match[1].startswith(name)), None)
    if unit is not None:
        unit = one_of("unit", unit, _DEGREES)
    if stated and unit and stated != unit:
        raise ValueError(f"its header says the radius is in {stated}, but unit is {unit!r}")
    if not (unit or stated):
        raise ValueError('the radius has no unit: head it like "radius_arcsec", or give unit')
    return unit or stated or ""
