"""The keys of [data.mask]."""

from typing import Annotated

from pydantic import Discriminator

from ...model.holes import CHOICES as HOLES
from ...sky.frames import CHOICES
from .files import Columns, Extension, File, Map
from .table import Table
from .values import AS_TABLE, AS_TEXT, OTHERWISE, Amount, Choice, PassedOn, about

Frame = Annotated[str, Choice(CHOICES)]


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


class Strip(Table, title="Band"):
    """Excludes the bins near a latitude."""

    half_width: Annotated[Amount, about("The angle to each side of it.")]
    latitude: Annotated[Amount, about("The band's middle.")] = 0.0
    frame: Annotated[str | None, about("The frame of the latitude; by default the bins'.")] = None


class RegionText(Table, title="Regions in place"):
    """DS9 regions that are written here, and not in a file."""

    text: Annotated[str, about("Such as `'galactic; box(0, 0, 9, 4.5, 0)'`.")]


class SourceMask(File, title="Source mask"):
    """A FITS or text catalogue, whose sources are [masked](detections.md#other-masks)."""

    radius: Annotated[PassedOn[float | str], about("An angle, or the name of a column of them.")]
    above: Annotated[
        dict[str, PassedOn[float]] | None,
        about("Only the sources with at least these values, such as `{ Signif_Avg = 10 }`."),
    ] = None
    columns: Columns = None
    hdu: Extension = None


def _form_of_regions(value: object) -> str:
    if isinstance(value, dict):
        return AS_TABLE.tag if "file" in value else OTHERWISE.tag
    return AS_TEXT.tag


Regions = Annotated[
    Annotated[str, AS_TEXT] | Annotated[File, AS_TABLE] | Annotated[RegionText, OTHERWISE],
    Discriminator(_form_of_regions),
]


class MaskTable(Table, title="Mask"):
    """What to leave out. Files and regions mask pixels, and the shapes mask whole bins.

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
    band: Annotated[Strip | None, about("A band to exclude.")] = None
    keep: Annotated[Regions | None, about("A region file of the area to fit.")] = None
    exclude: Annotated[Regions | None, about("A region file of areas to leave out.")] = None
    catalogue: Annotated[SourceMask | None, about("Sources to leave out.")] = None
    holes: Annotated[
        Annotated[str, Choice(HOLES)] | None,
        about(
            "[What masked sources are](detections.md#other-masks): found in other data, or in this "
            "image with only their remainder wanted. A `catalogue` needs it beside a population."
        ),
    ] = None
    whole_bins: Annotated[bool, about("Mask every bin that has a masked pixel.")] = False
