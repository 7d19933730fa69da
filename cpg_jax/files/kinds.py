"""Telling what a file holds."""

import contextlib
import re
from pathlib import Path
from typing import Literal, TypeAlias

from astropy.io import fits

from . import gadf, healpix, lat
from .access import PathLike, read_text, reading
from .areas import ICECUBE_COLUMNS
from .datasets import is_dataset
from .diffuse import is_text
from .exposures import UPTIME_COLUMNS
from .fits import Hdu, has_columns, is_fits, is_image, is_table, open_fits
from .optics import VIGNETTING_COLUMNS
from .positions import has_positions
from .psf_series import is_psf_series
from .radial_table import names_a_radius
from .spectra import spectrum_columns
from .tables import text_table

Kind: TypeAlias = Literal[
    "map",
    "events",
    "catalogue",
    "arf",
    "matrix",
    "vignetting",
    "gtpsf",
    "lat psf",
    "psf series",
    "radial psf",
    "gadf psf",
    "gadf area",
    "gadf background",
    "icecube area",
    "uptime",
    "spectrum",
    "regions",
    "dataset",
    "response",
]
Holdings: TypeAlias = dict[Kind, list[int]]  # with the HDUs that hold each

_BY_COLUMNS: list[tuple[Kind, list[str]]] = [
    ("arf", ["SPECRESP"]),
    ("matrix", ["F_CHAN", "MATRIX"]),
    *(("vignetting", [column, "THETA"]) for column in VIGNETTING_COLUMNS),
    ("icecube area", ICECUBE_COLUMNS),
    ("uptime", UPTIME_COLUMNS),
    *(("gadf psf", columns) for columns in gadf.PSFS.values()),
    *(("gadf area", columns) for columns in gadf.AREAS.values()),
    *(("gadf background", columns) for columns in gadf.BACKGROUNDS.values()),
]
_OF_EVENTS = ("TIME", "MJD", "PI", "PHA", "ENERGY", "E", "LOG10_E")
_SHAPE = re.compile(
    r"^#\s*Region file format|(^|;)\s*[-+]?(circle|ellipse|(rot)?box|polygon|annulus)[ (]",
    re.M | re.I,
)


def kinds_in(path: PathLike) -> Holdings:
    with reading(path) as path:
        if is_text(path):
            return {_of_text(path): [1]}
        if not is_fits(path):
            return {"map": [0]}
        with open_fits(path) as hdus:
            return _of_fits(hdus)


def _of_fits(hdus: fits.HDUList) -> Holdings:
    wholes: dict[Kind, object] = {
        "response": "CPGRESP" in hdus[0].header,
        "dataset": is_dataset(hdus),
        "gtpsf": lat.is_gtpsf(hdus),
        "lat psf": lat.event_types(hdus),
        "psf series": is_psf_series(hdus),
    }
    for whole, holds in wholes.items():
        if holds:
            return {whole: [0]}
    found: Holdings = {}
    for i, hdu in enumerate(hdus):
        is_map = is_image(hdu) or (healpix.is_healpix(hdu) and not hdu.name.endswith("BANDS"))
        if kind := "map" if is_map else _of_table(hdu) if is_table(hdu) else None:
            found.setdefault(kind, []).append(i)
    if "events" in found or "map" in found:  # their tables of regions have positions too
        found.pop("catalogue", None)
    return found


def _of_table(table: Hdu) -> Kind | None:
    for kind, columns in _BY_COLUMNS:
        if has_columns(table, columns):
            return kind
    if table.name == "EVENTS":
        return "events"
    if not has_positions(table) or has_columns(table, ["SHAPE", "COMPONENT"]):
        return None
    return "events" if any(has_columns(table, [name]) for name in _OF_EVENTS) else "catalogue"


def _of_text(path: Path) -> Kind:
    if _SHAPE.search(read_text(path)):
        return "regions"
    table = text_table(path)
    if kind := _of_table(table):
        return kind
    if names_a_radius(table):
        return "radial psf"
    with contextlib.suppress(ValueError):
        spectrum_columns(table)
        return "spectrum"
    return "catalogue"  # of columns that must be named
