"""Masks from region files and from catalogues."""

from collections.abc import Mapping, Sequence

import numpy as np

from .. import guards
from ..sky.bins import Bins
from ..sky.maps import Mask, bins_of
from ..sky.masks import near_sources, touched_bins
from ..sky.units import angle
from ..types import Numbers
from .access import PathLike, read_text, reading
from .fits import choose_hdu, column_unit, is_table, read_column
from .positions import has_positions, positions
from .regions import Canvas, parse_regions
from .tables import open_tables


def mask_regions(path: PathLike, bins: Bins, *, keep: bool) -> Mask:
    """A mask from a region file of DS9's or CIAO's, in sky, image or physical coordinates.

    A pixel is in a region if its centre is. Shapes that are marked with ``-`` are cut out of the
    others, as in DS9; a file that has only those masks them.

    Args:
        path: the region file.
        bins: the image's bins, such as a map's ``bins``.
        keep: true to fit only what is in the regions, and false to leave that out. A shape that
            is left out also masks the pixel that holds its centre, however small it is.

    Returns:
        A map that is true where excluded.
    """
    with reading(path) as path:
        return regions_mask(read_text(path), bins, keep, str(path))


def regions_mask(text: str, bins: Bins, keep: bool, name: str, is_an_image: bool = True) -> Mask:
    """``is_an_image`` is false for bins that no viewer has shown, so that pixels mean nothing."""
    if not isinstance(keep, bool):
        raise ValueError(f"keep must be true or false, not {keep!r}")
    bins = bins_of(bins)
    canvas, shapes = Canvas(bins.as_pixels[0]), parse_regions(text)
    if not is_an_image and not all(s.is_on_the_sky or s.is_physical for s in shapes):
        raise ValueError(
            "its regions are in an image's coordinates, and the bins are made from events: give "
            "data.bins.like that image, or save them on the sky"
        )
    included, cut_out = ([s for s in shapes if s.is_hole == side] for side in (False, True))
    inside, holes = np.zeros((2, canvas.pixels.n_bins), bool)
    for shape in shapes:
        (holes if shape.is_hole else inside)[canvas.held(shape)] = True
    inside[canvas.under_centres([] if keep else included)] = True
    holes[canvas.under_centres(cut_out if keep or not included else [])] = True
    inside &= ~holes
    excluded = holes if not included else ~inside if keep else inside
    if not (inside | holes).any():
        guards.warn(f"No region of {name} is on the image.")
    return _of_bins(excluded, bins, name)


def _of_bins(excluded: np.ndarray, bins: Bins, name: str, is_catalogue: bool = False) -> Mask:
    return Mask(touched_bins(excluded, bins), bins, name, is_catalogue)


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
        bins: the image's bins, such as a map's ``bins``.
        radius: in degrees, or a quantity; or the name of a column that states its unit.
        above: masks only the sources whose value in each of these columns is at least this, such
            as ``{"Signif_Avg": 10}``.
        columns: the names of the two columns of positions, as for ``read_events``.
        hdu: the name or number of the extension that holds the table.

    Returns:
        A map that is true where excluded.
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
            if (blank := np.isnan(values := read_column(table, name))).any():
                guards.warn(f"{path}: {blank.sum():,} sources have no {name}, and are not masked.")
            chosen &= values >= guards.as_floats(f"above {name}", least)
        guards.refuse("the position", x + y, chosen & ~np.isfinite(x + y), "known", "row")
        guards.refuse(
            "radius", radii, chosen & guards.not_finite_or_negative(radii), "an angle", "row"
        )
        excluded = near_sources(pixels, x[chosen], y[chosen], radii[chosen])
    if not excluded.any():
        guards.warn(f"None of the {chosen.sum():,} sources chosen from {path} is near the image.")
    return _of_bins(excluded.ravel(), bins, str(path), is_catalogue=True)
