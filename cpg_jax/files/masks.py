"""Masks from DS9 region files and from catalogues."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from .. import guards
from ..sky.bins import Bins
from ..sky.frames import from_sky_coord, sky_coord
from ..sky.images import Grid
from ..sky.maps import Mask, bins_of
from ..sky.masks import near_sources, touched_bins
from ..sky.units import angle
from ..types import Numbers
from .access import PathLike, read_text, reading
from .fits import choose_hdu, column_unit, is_table, read_column
from .positions import has_positions, positions
from .tables import open_tables

_NO_AREA = re.compile(r"(Text|Line)(Sky|Pixel)Region")  # annotations
_OF_STYLE = re.compile(r'DS9 (meta )?"|Found duplicate metadata|dashed lines')  # which do no harm
_JOINED = re.compile(r"^[^#\n]*\)[ \t]*[-+*&|!]+[ \t]*!?\w+[ \t]*\(.*", re.MULTILINE)


def mask_regions(path: PathLike, bins: Bins, *, keep: bool) -> Mask:
    """A mask from a DS9 region file, in sky or image coordinates.

    A pixel is in a region if its centre is. Shapes that are marked with ``-`` are cut out of the
    others, as in DS9; a file that has only those masks them.

    Args:
        keep: true to fit only what is in the regions, and false to leave that out. A shape that
            is left out also masks the pixel that holds its centre, however small it is.
    """
    with reading(path) as path:
        return regions_mask(read_text(path, legacy=True), bins, keep, str(path))


def regions_mask(text: str, bins: Bins, keep: bool, name: str) -> Mask:
    if not isinstance(keep, bool):
        raise ValueError(f"keep must be true or false, not {keep!r}")
    bins = bins_of(bins)
    pixels, shapes = bins.as_pixels[0], parse_regions(text)
    included = [shape for shape in shapes if shape.meta.get("include", True)]
    inside, holes = np.zeros((2, pixels.n_bins), bool)
    for shape in shapes:
        is_hole = not shape.meta.get("include", True)
        is_masked = (is_hole and (keep or not included)) or (not is_hole and not keep)
        (holes if is_hole else inside)[_pixels_in(shape, pixels, is_masked)] = True
    inside &= ~holes
    excluded = holes if not included else ~inside if keep else inside
    if not (inside | holes).any():
        guards.warn(f"No region of {name} is on the image.")
    return _of_bins(excluded, bins, name)


def _of_bins(excluded: np.ndarray, bins: Bins, name: str, is_catalogue: bool = False) -> Mask:
    return Mask(touched_bins(excluded, bins), bins, name, is_catalogue)


def parse_regions(text: str) -> list[Any]:
    """The shapes that have an area. The regions library skips what it cannot read: refuse that."""
    import regions  # slow to import

    if joined := _JOINED.search(text):
        raise ValueError(f"{joined[0]} joins shapes, as CIAO does: put each on its own line")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = regions.Regions.parse(text, format="ds9")
        except Exception as error:  # it raises many kinds
            raise ValueError(f"it cannot be read as DS9 regions ({error})") from None
    for message in (str(w.message) for w in caught if issubclass(w.category, UserWarning)):
        if not _OF_STYLE.match(message):
            raise ValueError(
                f"it has a line that cannot be read ({message.rstrip('.')}). Save it from DS9 in "
                "fk5, icrs, galactic or image coordinates"
            )
    shapes = [shape for shape in found if not _NO_AREA.fullmatch(type(shape).__name__)]
    if any(type(shape).__name__.startswith("Point") for shape in shapes):
        raise ValueError("it has points, which have no area: make them circles")
    if not shapes:
        raise ValueError("it has no region")
    return shapes


def _pixels_in(shape: Any, pixels: Bins, with_middle: bool) -> np.ndarray:
    """A sky shape is drawn on a plane that keeps distances and bearings from its middle."""
    import regions

    shape = shape.copy(meta=regions.RegionMeta())  # or an excluded one would hold all but itself
    middle = shape.center if hasattr(shape, "center") else shape.vertices[0]
    if isinstance(middle, SkyCoord):
        x, y = from_sky_coord("a region", middle, pixels.frame)
        own, plane = pixels.locate(x, y), _plane_about(x, y, pixels.frame)
        shape = shape.to_pixel(plane)
        box, origin = shape.bounding_box, pixels.space.embed(x, y)
        reach = (
            np.hypot(max(-box.ixmin, box.ixmax), max(-box.iymin, box.iymax)) * plane.wcs.cdelt[1]
        )
        near = np.flatnonzero(origin @ pixels.center_points >= np.cos(np.radians(min(reach, 180))))
        places = sky_coord(*pixels.space.coordinates(pixels.center_points[:, near]), pixels.frame)
        held = near[shape.contains(regions.PixCoord.from_sky(places, plane))] if near.size else near
    elif isinstance(pixels, Grid):
        rows, columns = np.indices(pixels.shape).reshape(2, -1)
        held = np.flatnonzero(shape.contains(regions.PixCoord(columns, rows)))
        own = np.flatnonzero((columns == round(middle.x)) & (rows == round(middle.y)))
    else:
        raise ValueError("its regions are in image coordinates, and the bins are no image")
    own = np.ravel(own)
    is_ring = "Annulus" in type(shape).__name__ or not hasattr(shape, "center")
    return np.append(held, own[own >= 0]) if with_middle and not is_ring else held


def _plane_about(x: np.ndarray, y: np.ndarray, frame: str) -> WCS:
    """In pixels of an arcsecond."""
    middle, plane = sky_coord(x, y, frame).icrs, WCS(naxis=2)
    plane.wcs.ctype, plane.wcs.crval = ["RA---ARC", "DEC--ARC"], [middle.ra.deg, middle.dec.deg]
    plane.wcs.crpix, plane.wcs.cdelt = [1, 1], [-1 / 3600, 1 / 3600]
    return plane


def mask_catalogue(
    path: PathLike,
    bins: Bins,
    radius: Numbers | str,
    *,
    above: Mapping[str, float] | None = None,
    columns: Sequence[str] | None = None,
    hdu: int | str | None = None,
) -> Mask:
    """A mask of the pixels that hold a listed source, or are centred within ``radius`` of one.

    A ``Model`` with a population takes it only with ``holes``. For sources that were detected in
    the image itself, use ``Detections``.

    Args:
        path: a FITS or text table. Sources outside the image count too.
        radius: in degrees, or a quantity; or the name of a column that states its unit.
        above: masks only the sources whose value in each of these columns is at least this, such
            as ``{"Signif_Avg": 10}``.
        columns, hdu: as for ``read_events``.
    """
    bins = bins_of(bins)
    pixels = bins.as_pixels[0]
    with open_tables(path) as hdus:
        placed = [i for i, table in enumerate(hdus) if is_table(table) and has_positions(table)]
        if hdu is None and placed:
            # The LAT's catalogues go on to tables of regions and of extended sources.
            hdu = placed[0]
        table = choose_hdu(hdus, hdu, is_table, "a catalogue")
        x, y = positions(table, hdus, pixels, columns)
        if not isinstance(radius, str):
            radii = np.full(x.shape, angle("radius", radius))
        elif (radii := read_column(table, radius, "deg")).ndim > 1 or not column_unit(
            table, radius
        ):
            raise ValueError(f"column {radius} must state its unit, and have one angle in each row")
        chosen = np.ones(x.shape, bool)
        for name, least in (above or {}).items():
            chosen &= read_column(table, name) >= guards.as_floats(f"above {name}", least)
        guards.refuse("the position", x + y, chosen & ~np.isfinite(x + y), "known", "row")
        guards.refuse(
            "radius", radii, chosen & guards.not_finite_or_negative(radii), "an angle", "row"
        )
        excluded = near_sources(pixels, x[chosen], y[chosen], radii[chosen])
    if not excluded.any():
        guards.warn(f"None of the {chosen.sum():,} sources chosen from {path} is near the image.")
    return _of_bins(excluded.ravel(), bins, str(path), is_catalogue=True)
