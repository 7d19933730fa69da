"""The keys of [band]."""

from typing import Annotated

from ...energy.band import FLUX_UNITS
from .files import File
from .table import Table
from .values import AS_TABLE, OTHERWISE, Amount, Choice, Number, about, by_form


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
