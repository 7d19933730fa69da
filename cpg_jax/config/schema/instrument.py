"""The keys of [instrument] and [response]."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Discriminator

from ...responses.build import METHODS
from ...types import Record
from .data import Centered, Extension, File, MapFile
from .table import Table
from .values import AS_TABLE, AS_TEXT, OTHERWISE, Amount, Choice, Number, about, by_form

_COMMON = ["exposure", "psf", "exposure_at"]
_OPTICS = ["effective_area", "vignetting", "efficiency", "pointings", "arf"]
_PRESET_KEYS = {"nustar": _COMMON + _OPTICS, "fermi-lat": _COMMON}
_PSF_KEYS = {
    "delta": [],
    "gaussian": ["sigma"],
    "king": ["sigma", "gamma", "weights"],
    "nustar": [],
}


class OverBand(File, title="File over a band"):
    """A file that is averaged over a spectrum. A path alone will do for the defaults."""

    band: Annotated[Amount, about("The low and high energy, in keV or with units.")] = [3.0, 10.0]
    photon_index: Annotated[Amount, about("Of the sources' power law.")] = 1.5


class PsfFile(File, title="PSF file"):
    """A PSF from a table of radius and density, or from an image. A path alone will do."""

    unit: Annotated[str | None, about("Of the radius or pixel size, if the file names none.")] = (
        None
    )
    hdu: Extension = None


class PsfFormula(Table, title="PSF formula"):
    """A PSF from a formula."""

    selector = "kind"
    variants = _PSF_KEYS

    kind: Annotated[str, Choice(_PSF_KEYS), about("Which formula.")]
    sigma: Annotated[Amount, about("The width, an angle; a list for a sum of King functions.")] = (
        None
    )
    gamma: Annotated[Amount, about("The King function's γ, above 1; one for each `sigma`.")] = None
    weights: Annotated[Amount, about("Each term's share of the photons; equal by default.")] = None

    @classmethod
    def allowed_keys(cls, values: Record) -> Sequence[str]:
        every = [*cls.model_fields, "file"]  # a misspelt "file" leads here
        return (
            super().allowed_keys(values)
            if "kind" in values and set(values) <= set(every)
            else every
        )


class PointingTable(Centered, title="Pointing"):
    """One observation of a mosaic. By default it points at the middle of the image."""

    roll: Annotated[Amount, about("The angle from the sky's +x to the detector's.")] = 0.0
    weight: Annotated[Amount, about("Its exposure over the instrument's.")] = 1.0


def _form_of_psf(value: object) -> str:
    if isinstance(value, str):
        return AS_TEXT.tag
    return AS_TABLE.tag if isinstance(value, dict) and "file" in value else OTHERWISE.tag


def _form_of_vignetting(value: object) -> str:
    if value is False:
        return OTHERWISE.tag
    return AS_TABLE.tag if isinstance(value, dict) else AS_TEXT.tag


Psf = Annotated[
    Annotated[str, AS_TEXT] | Annotated[PsfFile, AS_TABLE] | Annotated[PsfFormula, OTHERWISE],
    Discriminator(_form_of_psf),
]
Vignetting = Annotated[
    Annotated[str, AS_TEXT] | Annotated[OverBand, AS_TABLE] | Annotated[Literal[False], OTHERWISE],
    Discriminator(_form_of_vignetting),
]
Arf = Annotated[Annotated[str, OTHERWISE] | Annotated[OverBand, AS_TABLE], by_form(AS_TABLE)]
NumberOrMap = Annotated[
    Annotated[Number, OTHERWISE] | Annotated[str, AS_TEXT] | Annotated[MapFile, AS_TABLE],
    by_form(AS_TEXT, AS_TABLE),
]


class InstrumentTable(Table, title="Instrument"):
    """How flux becomes counts. Without it, flux is in counts and the resolution is perfect."""

    selector = "preset"
    variants = _PRESET_KEYS

    preset: Annotated[
        Annotated[str, Choice(_PRESET_KEYS)] | None,
        about("A built-in telescope, whose parts the other keys replace."),
    ] = None
    exposure: Annotated[
        NumberOrMap | None,
        about('A number (s; or cm² s with no area), text such as `"200 ks"`, or a map.'),
    ] = None
    psf: Annotated[Psf | None, about("A formula or a file.")] = None
    exposure_at: Annotated[
        Annotated[str, Choice(["source", "landing"])] | None,
        about("[Where an exposure map acts](inputs.md#exposure-maps-with-gaps)."),
    ] = None
    effective_area: Annotated[NumberOrMap | None, about("A number (cm²) or a map.")] = None
    vignetting: Annotated[Vignetting | None, about("A file; or `false`, for none.")] = None
    efficiency: Annotated[NumberOrMap | None, about("A number or a map, from 0 to 1.")] = None
    pointings: Annotated[list[PointingTable] | None, about("A list of observations.")] = None
    field_of_view: Annotated[Amount, about("The angle along a square detector's side.")] = None
    flux_unit: Annotated[str | None, about("The label for flux.")] = None
    arf: Annotated[Arf | None, about("In place of `effective_area`: an OGIP ARF.")] = None


class ResponseTable(Table, title="Response"):
    """How responses are [built](instruments.md#building-a-response)."""

    method: Annotated[str, Choice(METHODS), about("How the PSF is integrated.")] = "auto"
    accuracy: Annotated[Number, about("Multiplies the numbers of sources, points and nodes.")] = 1.0
    tolerance: Annotated[Number, about("Coarsens the result, which speeds the fit.")] = 0.0
    seed: Annotated[int, about("For sampling.")] = 0
