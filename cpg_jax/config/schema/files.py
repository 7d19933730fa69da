"""The keys that name a file, with how to read it."""

from typing import Annotated

from .table import Table
from .values import AS_LIST, AS_TABLE, OTHERWISE, Amount, Number, PassedOn, about, by_form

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
        PassedOn[int | str | list[int | str] | None],
        about(
            'The plane of a cube, from 0. For counts: a list of planes, two energies, or `"sum"`. '
            "By default, as `[band]` says."
        ),
    ] = None
    order: Annotated[str | None, about('`"ring"` or `"nested"`, if the file does not say.')] = None
    frame: Annotated[str | None, about("The frame of a HEALPix map that does not say.")] = None
    unit: Annotated[str | None, about('Of its values, such as `"1 / sr"`, if it does not say.')] = (
        None
    )


class EventFile(File, title="Event file"):
    """An event list with reading options. A path alone will do without them."""

    energy: Annotated[Amount, about("The low and high energy to keep; by default `[band]`'s.")] = (
        None
    )
    rmf: Annotated[str | None, about("A response matrix, for the energies of PI channels.")] = None
    columns: Columns = None
    hdu: Extension = None
    cuts_masked: Annotated[
        bool, about("Pass over the cuts on position that it records, as the mask has them.")
    ] = False


class CatalogueFile(File, title="Catalogue"):
    """A FITS or text [catalogue](formats.md#catalogues) of detected sources."""

    flux: Annotated[
        PassedOn[str | dict[str, list[float]]],
        about("The flux column; or several, each with the energies that it spans."),
    ]
    band: Annotated[PassedOn[list[float] | None], about("With several: the image's energies.")] = (
        None
    )
    photon_index: Annotated[
        PassedOn[str | float | None], about("A column or a number, to cut a column to `band`.")
    ] = None
    unit: Annotated[str | None, about("Of the model's fluxes; by default the instrument's.")] = None
    columns: Columns = None
    hdu: Extension = None
    label: Annotated[str, about("For the legend.")] = "catalogue"


class DetectionsFile(CatalogueFile, title="Detections"):
    """A catalogue of a population's own [detected sources](detections.md)."""

    complete_above: Annotated[Number, about("The flux above which they are masked and fitted.")]
    radius: Annotated[Amount, about("Of each one's hole; by default as far as it matters.")] = None
    error: Annotated[
        Number | None, about("Of a flux at `complete_above`; by default its photon noise.")
    ] = None


Map = Annotated[Annotated[str, OTHERWISE] | Annotated[MapFile, AS_TABLE], by_form(AS_TABLE)]
_OneList = Annotated[Annotated[str, OTHERWISE] | Annotated[EventFile, AS_TABLE], by_form(AS_TABLE)]
Events = Annotated[
    Annotated[_OneList, OTHERWISE] | Annotated[list[_OneList], AS_LIST], by_form(AS_LIST)
]
