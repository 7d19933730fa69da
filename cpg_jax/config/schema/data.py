"""The keys of [data]."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from ...types import Record
from .files import Events, Map
from .masks import MaskTable
from .table import Table
from .values import Amount, ByBand, about


class BinsTable(Table, title="Bins"):
    """The geometry of files that have none: a grid, HEALPix, or that of another map."""

    shape: Annotated[Amount, about("A grid's `[rows, columns]`, or one number for both.")] = None
    bin_size: Annotated[Amount, about("The angle along a side of its bins.")] = None
    center: Annotated[
        Amount,
        about("The `[x, y]` of its middle, by default the origin; or its longitude and latitude."),
    ] = None
    nside: Annotated[int | None, about("In their place: the HEALPix resolution.")] = None
    frame: Annotated[
        str,
        about(
            "Of HEALPix bins; or of `center`, which puts a grid on the sky's tangent plane there."
        ),
    ] = "galactic"
    like: Annotated[Map | None, about("In place of all these: a map whose bins to take.")] = None

    @classmethod
    def allowed_keys(cls, values: Record) -> Sequence[str]:
        if not set(values) <= set(cls.model_fields):
            return list(cls.model_fields)
        if "like" in values:
            return ["like"]
        return ["nside", "frame"] if "nside" in values else ["shape", "bin_size", "center", "frame"]


class DataTable(Table, title="Data"):
    """The image, and the part of it that is fitted."""

    counts: Annotated[
        Map | None, ByBand, about("A map or a cube. Other maps are brought to its pixels.")
    ] = None
    events: Annotated[
        Events | None, about("In its place: an event list, or a list of them. It needs `bins`.")
    ] = None
    dataset: Annotated[
        str | None, about("In its place: a Gammapy `MapDataset`, with its masks and instrument.")
    ] = None
    bins: Annotated[BinsTable | None, about("For files with no geometry.")] = None
    rebin: Annotated[
        int | None,
        about(
            "The width of the fitted bins, in pixels. By default it is about three half-light "
            "radii of the PSF, or one pixel if that is under two. A ragged edge is trimmed."
        ),
    ] = None
    overlap: Annotated[
        bool,
        about(
            "Fit [those bins at several offsets](deep_fields.md#overlapping-bins), if their width "
            "divides by 2 or 3. If false there is one grid, and `rebin` is 1 by default."
        ),
    ] = True
    labels: Annotated[
        Map | None, about("In place of `rebin`: a map of whole numbers that groups the pixels.")
    ] = None
    mask: Annotated[MaskTable, about("The bins to leave out.")] = Field(default_factory=MaskTable)
