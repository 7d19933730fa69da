"""The keys of [data]."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from ...sky.frames import CHOICES
from ...types import Record
from .table import Table
from .values import AS_TABLE, OTHERWISE, Amount, Choice, PassedOn, about, by_form

Frame = Annotated[str, Choice(CHOICES)]
Extension = Annotated[PassedOn[int | str | None], about("The FITS extension, by number or name.")]
Columns = Annotated[
    PassedOn[list[str] | None], about("The two position columns, if they are not the usual ones.")
]


class File(Table, title="File"):
    """A file, as a table."""

    file: Annotated[str, about("Its path.")]


class MapFile(File, title="Map file"):
    """A map with reading options. A path alone will do without them. See [formats](formats.md)."""

    hdu: Extension = None
    column: Annotated[str | None, about("The HEALPix table's column, if it has several.")] = None
    band: Annotated[
        PassedOn[int | str | None], about('The plane of a cube, from 0; or `"sum"`, for counts.')
    ] = None
    order: Annotated[str | None, about('`"ring"` or `"nested"`, if the file does not say.')] = None
    frame: Annotated[str | None, about("The frame of a HEALPix map that does not say.")] = None


class EventFile(File, title="Event file"):
    """An event list with reading options. A path alone will do without them."""

    energy: Annotated[Amount, about('The band to keep, such as `["2 GeV", "20 GeV"]`.')] = None
    columns: Columns = None
    hdu: Extension = None


Map = Annotated[Annotated[str, OTHERWISE] | Annotated[MapFile, AS_TABLE], by_form(AS_TABLE)]
Events = Annotated[Annotated[str, OTHERWISE] | Annotated[EventFile, AS_TABLE], by_form(AS_TABLE)]


class BinsTable(Table, title="Bins"):
    """The geometry of files that have none: a flat grid, HEALPix, or that of another map."""

    shape: Annotated[Amount, about("A flat grid's `[rows, columns]`, or one number for both.")] = (
        None
    )
    bin_size: Annotated[Amount, about("The angle along a side of its bins.")] = None
    center: Annotated[Amount, about("The `[x, y]` of its middle; by default the origin.")] = None
    nside: Annotated[int | None, about("In their place: the HEALPix resolution.")] = None
    frame: Annotated[str, about("The frame of HEALPix bins.")] = "galactic"
    like: Annotated[Map | None, about("In place of all these: a map whose bins to take.")] = None

    @classmethod
    def allowed_keys(cls, values: Record) -> Sequence[str]:
        if not set(values) <= set(cls.model_fields):
            return list(cls.model_fields)
        if "like" in values:
            return ["like"]
        return ["nside", "frame"] if "nside" in values else ["shape", "bin_size", "center"]


class Centered(Table):
    """Something with a place on the sky."""

    center: Annotated[Amount, about("Its `[x, y]`, or `[longitude, latitude]`.")] = None
    frame: Annotated[Frame | None, about("The frame of `center`; by default the bins'.")] = None


class Disc(Centered, title="Disc"):
    """Keeps only the bins within an angle of `center`, which is `[0, 0]` by default."""

    radius: Annotated[Amount, about("That angle.")]


class Ring(Centered, title="Ring"):
    """Keeps only the bins between two angles from `center`, which is `[0, 0]` by default."""

    inner: Annotated[Amount, about("The smaller angle.")]
    outer: Annotated[Amount, about("The larger angle.")]


class Band(Table, title="Band"):
    """Excludes the bins near a latitude."""

    half_width: Annotated[Amount, about("The angle to each side of it.")]
    latitude: Annotated[Amount, about("The band's middle.")] = 0.0
    frame: Annotated[str | None, about("The frame of the latitude; by default the bins'.")] = None


class MaskTable(Table, title="Mask"):
    """What to leave out. A bin is masked if any of these excludes any of its pixels.

    NaN and UNSEEN are allowed under the mask; exposures and templates take the nearest known value
    there.
    """

    file: Annotated[Map | None, about("A map of zeros and ones. NaN always excludes.")] = None
    good: Annotated[
        PassedOn[int | bool],
        about("The value in `file` of the pixels to use: 1 for X-ray and Gammapy masks."),
    ] = 0
    disc: Annotated[Disc | None, about("A disc to keep.")] = None
    ring: Annotated[Ring | None, about("A ring to keep.")] = None
    band: Annotated[Band | None, about("A band to exclude.")] = None


class DataTable(Table, title="Data"):
    """The image, and the part of it that is fitted."""

    counts: Annotated[Map | None, about("A map. Every other map must lie on its pixels.")] = None
    events: Annotated[Events | None, about("In its place: an event list. It needs `bins`.")] = None
    bins: Annotated[BinsTable | None, about("For files with no geometry.")] = None
    rebin: Annotated[int, about("Sum this many pixels along each side into a bin.")] = 1
    labels: Annotated[
        Map | None, about("In place of `rebin`: a map of whole numbers that groups the pixels.")
    ] = None
    mask: Annotated[MaskTable, about("The bins to leave out.")] = Field(default_factory=MaskTable)
