"""Radial PSF tables in text."""

import re
from pathlib import Path

import numpy as np

from ..guards import one_of
from ..instrument.psf import RadialPSF
from ..sky.units import per_square_degree
from .fits import Hdu, angle_unit, column_unit, parse_unit, read_column
from .tables import first_row, text_table

_UNITS = ("deg", "arcmin", "arcsec", "rad")
_RADIUS = re.compile(r"\W*(r|rad|radius|radii|theta|angle|offset|separation)(?![a-z])", re.I)
_DENSITY = re.compile(r"psf|density|value|profile|intensity|bri(ght|$)|^sb$|dp/d[o?]|^col2$", re.I)
_UNIT_IN_TITLE = re.compile(
    r"\b(?:r|radius|radii|theta)\W+(?:is |are )?(?:in )?(deg|arcmin|arcsec|rad(?!i[ui]))", re.I
)
_NOT_DENSITY = re.compile(
    r"encircled|enclosed|cumulative|containment|fraction|(?<![a-z])(eef?|ecf)(?![a-z])|dp/d(r|th)",
    re.I,
)


def names_a_radius(table: Hdu) -> bool:
    return any(map(_RADIUS.match, table.columns.names[:2]))


def read_radial_table(path: Path, unit: str | None) -> RadialPSF:
    """Radius and density per solid angle: the two columns, or those that a header names."""
    table = text_table(path)
    names = _columns(table)
    radius, density = (read_column(table, name) for name in names)
    if (blank := np.isnan(radius + density)).any():
        raise ValueError(f"{first_row(table, blank)} must hold a radius and a density")
    order = np.argsort(radius, kind="stable")
    if density[order[-1]] > density[order[0]] and np.all(np.diff(density[order]) >= 0):
        raise ValueError(
            "it only rises, like an enclosed fraction: give the density per solid angle"
        )
    in_title = _UNIT_IN_TITLE.search(table.title)
    stated = column_unit(table, names[0]) or (in_title[1] if in_title else "")
    return RadialPSF(radius[order] * _degrees(stated, unit), density[order])


def _columns(table: Hdu) -> tuple[str, str]:
    names = table.columns.names
    densities = [name for name in names if _is_density(table, name)]
    radii = [n for n in names if n not in densities and (len(names) == 2 or _RADIUS.match(n))]
    if (
        len(radii) != 1
        or not densities
        or len([n for n in densities if "err" not in n.lower()]) > 1
    ):
        raise ValueError(
            f"its columns must be a radius and a density, not {', '.join(names)}. The density is "
            "per solid angle, and not an enclosed fraction, dP/dr or the counts in a ring"
        )
    return radii[0], min(densities, key=lambda name: "err" in name.lower())


def _is_density(table: Hdu, name: str) -> bool:
    """By its unit if that has an angle in it, and else by its name or, with none, by the title."""
    text = column_unit(table, name)
    if _NOT_DENSITY.search(f"{name} {text} {table.title * (name == 'col2')}"):
        return False
    unit = parse_unit(text)
    if any(base.is_equivalent(("deg", "sr")) for base in getattr(unit, "bases", [])):
        return per_square_degree(unit) is not None
    return bool(_DENSITY.search(name)) and not re.fullmatch("counts?|photons?", text, re.I)


def _degrees(stated: str, unit: str | None) -> float:
    """The degrees in one unit of the radius, which the header or the caller must name."""
    if not (stated or unit):
        raise ValueError('the radius has no unit: head it like "radius_arcsec", or give unit')
    found = angle_unit(stated or one_of("unit", unit, _UNITS))
    if unit is not None and found != angle_unit(one_of("unit", unit, _UNITS)):
        raise ValueError(f"its header says the radius is in {found}, but unit is {unit!r}")
    return float(found.to("deg"))
