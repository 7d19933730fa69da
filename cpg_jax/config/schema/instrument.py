"""The keys of [instrument], [band] and [response]."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Discriminator

from ...energy.band import FLUX_UNITS
from ...responses.build import METHODS
from ...types import Record
from .files import Extension, File, Map, MapFile
from .masks import Centered
from .parts import PriorTable
from .table import Table
from .values import (
    AS_LIST,
    AS_TABLE,
    AS_TEXT,
    OTHERWISE,
    Amount,
    ByBand,
    Choice,
    Number,
    PassedOn,
    about,
    by_form,
)

_COMMON = ["exposure", "psf", "exposure_at", "psf_scale", "area_scale"]
_OPTICS = ["effective_area", "vignetting", "efficiency", "pointings", "arf"]
_PRESET_KEYS = {"nustar": _COMMON + _OPTICS, "fermi-lat": _COMMON}
_PSF_KEYS = {
    "delta": [],
    "gaussian": ["sigma", "off_axis", "radius", "fraction"],
    "king": ["sigma", "gamma", "weights", "off_axis", "radius", "fraction"],
    "nustar": [],
}


class OverBand(File, title="File over a band"):
    """A file that is averaged over a spectrum: a path alone will do with `[band]`."""

    band: Annotated[Amount, about("The low and high energy, in keV or with units.")] = None
    photon_index: Annotated[Amount, about("Of the sources' power law.")] = None


class ArfFile(OverBand, title="ARF"):
    """An OGIP ARF that is averaged over a spectrum."""

    vignetted: Annotated[
        bool | None, about("If it records its source's vignetting: whether to keep that in it.")
    ] = None


class PsfFile(File, title="PSF file"):
    """A PSF from a [table or an image](formats.md#psfs). A path alone will do."""

    unit: Annotated[str | None, about("Of the radius or pixel size, if the file names none.")] = (
        None
    )
    hdu: Extension = None
    event_type: Annotated[
        PassedOn[str | list[str] | None],
        about('For the LAT\'s calibration file: such as `"PSF3"`, a list, or `"all"`.'),
    ] = None
    center: Annotated[
        PassedOn[str | list[float] | None],
        about('The source in an image: `"crpix"`, `"middle"`, `"centroid"`, or `[x, y]` from 1.'),
    ] = None
    fraction: Annotated[
        Number | None, about("For a map of radii with no `ECF`: the share that they enclose.")
    ] = None
    gamma: Annotated[
        Number | None, about("For such a map: the γ of a King profile, in place of a Gaussian.")
    ] = None


class AreaFile(MapFile, title="Area file"):
    """A map of area, with a map's options; or a [table in energy](formats.md#effective-areas)."""

    rmf: Annotated[str | None, about("The response matrix that goes with an ARF.")] = None
    vignetted: Annotated[
        bool | None, about("For an ARF that records its source's vignetting: whether to keep that.")
    ] = None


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
    off_axis: Annotated[Amount, about("For a PSF that grows off axis: a list of angles.")] = None
    radius: Annotated[Amount, about("In place of `sigma`: the radius at each of those.")] = None
    fraction: Annotated[Number, about("Of the photons, that `radius` holds.")] = 0.5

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
    if isinstance(value, bool):
        return OTHERWISE.tag
    return AS_TABLE.tag if isinstance(value, dict) else AS_TEXT.tag


Psf = Annotated[
    Annotated[str, AS_TEXT] | Annotated[PsfFile, AS_TABLE] | Annotated[PsfFormula, OTHERWISE],
    Discriminator(_form_of_psf),
]
Vignetting = Annotated[
    Annotated[str, AS_TEXT] | Annotated[OverBand, AS_TABLE] | Annotated[bool, OTHERWISE],
    Discriminator(_form_of_vignetting),
]
Arf = Annotated[Annotated[str, OTHERWISE] | Annotated[ArfFile, AS_TABLE], by_form(AS_TABLE)]
NumberOrMap = Annotated[
    Annotated[Number, OTHERWISE] | Annotated[str, AS_TEXT] | Annotated[MapFile, AS_TABLE],
    by_form(AS_TEXT, AS_TABLE),
]
Exposure = Annotated[
    Annotated[NumberOrMap, OTHERWISE] | Annotated[list[Map], AS_LIST], by_form(AS_LIST)
]
Area = Annotated[
    Annotated[Number, OTHERWISE] | Annotated[str, AS_TEXT] | Annotated[AreaFile, AS_TABLE],
    by_form(AS_TEXT, AS_TABLE),
]


class InstrumentTable(Table, title="Instrument"):
    """How flux becomes counts. A population needs a `psf`. With no area, flux is in counts."""

    selector = "preset"
    variants = _PRESET_KEYS

    preset: Annotated[
        Annotated[str, Choice(_PRESET_KEYS)] | None,
        about("A built-in telescope, whose parts the other keys replace."),
    ] = None
    exposure: Annotated[
        Exposure | None,
        ByBand,
        about(
            'A number of seconds, text such as `"200 ks"` or `"3e11 cm2 s"`, a map or a cube; or '
            "an event list or a table of runs, for its live time. A list of files is added up."
        ),
    ] = None
    psf: Annotated[Psf | None, ByBand, about("A formula or a file.")] = None
    exposure_at: Annotated[
        Annotated[str, Choice(["source", "landing"])] | None,
        about("[Where an exposure map acts](inputs.md#exposure-maps-with-gaps)."),
    ] = None
    effective_area: Annotated[
        Area | None, ByBand, about("A number (cm²), a map, or with `[band]` a table in energy.")
    ] = None
    vignetting: Annotated[
        Vignetting | None,
        ByBand,
        about("A file; `false`, for none; or `true`, for a preset's own."),
    ] = None
    efficiency: Annotated[NumberOrMap | None, ByBand, about("A number or a map, from 0 to 1.")] = (
        None
    )
    pointings: Annotated[list[PointingTable] | None, about("A list of observations.")] = None
    field_of_view: Annotated[Amount, about("The angle along a square detector's side.")] = None
    flux_unit: Annotated[str | None, about("The label for flux.")] = None
    psf_scale: Annotated[
        PriorTable | None,
        about("A prior on a [factor on the PSF's width](instruments.md#errors-of-the-instrument)."),
    ] = None
    area_scale: Annotated[
        PriorTable | None, about("A prior on a factor on the effective area.")
    ] = None
    arf: Annotated[
        Arf | None,
        about("In place of `effective_area`: an OGIP ARF. Without `[band]`, flux is then per keV."),
    ] = None


class ResponseTable(Table, title="Response"):
    """How responses are [built](instruments.md#building-a-response)."""

    method: Annotated[str, Choice(METHODS), about("How the PSF is integrated.")] = "auto"
    accuracy: Annotated[Number, about("Multiplies the numbers of sources, points and nodes.")] = 1.0
    tolerance: Annotated[Number, about("Coarsens the result, which speeds the fit.")] = 0.0
    seed: Annotated[int, about("For sampling.")] = 0


class SpectrumFile(File, title="Spectrum file"):
    """A table of energy and dN/dE. A path alone will do if its header has the energy's unit."""

    unit: Annotated[str | None, about("Of the energy, if the file names none.")] = None


Spectrum = Annotated[
    Annotated[str, OTHERWISE] | Annotated[SpectrumFile, AS_TABLE], by_form(AS_TABLE)
]


class BandTable(Table, title="Energy band"):
    """The [energies](inputs.md#energy) to fit, the sources' spectrum, and what flux means."""

    energy: Annotated[
        Amount,
        about(
            'Such as `["2 GeV", "20 GeV"]`. It chooses the planes or the events. Leave it out if '
            "`counts` or `events` chooses them itself."
        ),
    ] = None
    edges: Annotated[
        Amount,
        about(
            'In its place, to fit in [several bands](bands.md): such as `["1 keV", "2 keV", '
            '"4 keV"]`, or a pair for each band. The spectrum here is then their reference.'
        ),
    ] = None
    photon_index: Annotated[Number | None, about("Γ, for sources with dN/dE ∝ E^-Γ.")] = None
    spectrum: Annotated[Spectrum | None, about("In its place: a table of their spectrum.")] = None
    flux: Annotated[str, Choice(FLUX_UNITS), about("What flux counts, per cm² per s.")] = "photons"
    flux_band: Annotated[
        Amount, about("The energies between which flux is quoted; by default the band's own.")
    ] = None
