"""The tables inside a [components.NAME]."""

from typing import Annotated, Self

from pydantic import Discriminator, model_validator

from ...model.forms import FORMS
from .files import File, MapFile
from .table import Table
from .values import (
    AS_LIST,
    AS_OTHER_TABLE,
    AS_TABLE,
    AS_TEXT,
    OTHERWISE,
    Amount,
    Choice,
    Number,
    about,
    by_form,
    refusal,
)

_FIELD_KEYS = {"gaussian": ["scale", "amplitude"], "harmonics": ["l_max", "amplitude"]}
_PROFILE_KEYS = {"halo": ["slope"], "disc": ["height", "radius"]}
_SPECTRUM_KEYS = {
    "power_law": ["photon_index", "scatter", "absorption", "cutoff", "points"],
    "table": ["file", "unit"],
    "free": ["fractions", "shares"],
}
_DENSITY_KEYS = {
    "bulge": ["slope", "radius", "distances"],
    "halo": ["slope", "distances"],
    "disc": ["height", "radius", "distances"],
}
Pair = list["Prior"] | None


class PriorTable(Table, title="Prior"):
    """One prior with its two numbers, like `{ uniform = [0, 2] }`. A number alone is fixed.

    For a [hierarchy](embedding.md#priors-that-depend-on-parameters), either number may itself be a
    prior with a `name`.
    """

    uniform: Annotated[Pair, about("The low and high limit.")] = None
    log_uniform: Annotated[Pair, about("The limits, which are values and not logarithms.")] = None
    uniform_angle: Annotated[Pair, about("The limits of a slope whose angle is uniform.")] = None
    normal: Annotated[Pair, about("The location and scale.")] = None
    log_normal: Annotated[Pair, about("The location and scale of the logarithm.")] = None
    beta: Annotated[Pair, about("The two shapes.")] = None
    gamma: Annotated[Pair, about("The shape and rate.")] = None
    name: Annotated[str | None, about("Everything with this name shares one value.")] = None

    @property
    def kinds(self) -> dict[str, list["Prior"]]:
        """The priors that it names, with their numbers."""
        return {key: numbers for key, numbers in self.given().items() if key != "name"}

    @model_validator(mode="after")
    def _one_prior(self) -> Self:
        numbers = next(iter(self.kinds.values())) if len(self.kinds) == 1 else []
        if len(numbers) != 2:
            raise refusal("", " must be one prior with two numbers, like {uniform = [0, 2]}")
        return self


Prior = Annotated[Annotated[Number, OTHERWISE] | Annotated[PriorTable, AS_TABLE], by_form(AS_TABLE)]
PriorTable.model_rebuild()
Priors = Annotated[Annotated[Prior, OTHERWISE] | Annotated[list[Prior], AS_LIST], by_form(AS_LIST)]
Stored = Annotated[Annotated[str, OTHERWISE] | Annotated[File, AS_TABLE], by_form(AS_TABLE)]


class SpectrumTable(Table, title="Spectrum"):
    """A component's [spectrum](bands.md#spectra), in a fit with `band.edges`."""

    selector = "kind"
    variants = _SPECTRUM_KEYS

    kind: Annotated[str, Choice(_SPECTRUM_KEYS), about("Which spectrum.")]
    photon_index: Annotated[Prior | None, about("Γ, for dN/dE ∝ E^-Γ.")] = None
    scatter: Annotated[Prior, about("The standard deviation of Γ among a population.")] = 0.0
    absorption: Annotated[Amount, about("A fixed column of hydrogen, in cm⁻².")] = None
    cutoff: Annotated[str | None, about('The energy of a fixed cut-off, such as `"20 GeV"`.')] = (
        None
    )
    points: Annotated[int | None, about("Of the rule for a scatter; by default, enough.")] = None
    file: Annotated[str | None, about("A table of energy and dN/dE.")] = None
    unit: Annotated[str | None, about("Of the energy, if the file names none.")] = None
    fractions: Annotated[
        Priors | None,
        about("For all but the last band: its share of what is left. By default, favouring none."),
    ] = None
    shares: Annotated[list[Number] | None, about("In their place: each band's fixed share.")] = None


class FieldTable(Table, title="Field"):
    """A [smooth factor](flexible.md#flexible-templates) on a Poisson component."""

    selector = "kind"
    variants = _FIELD_KEYS

    kind: Annotated[str, Choice(_FIELD_KEYS), about("A Gaussian process, or spherical harmonics.")]
    amplitude: Annotated[Prior, about("The standard deviation of its logarithm.")]
    scale: Annotated[Amount, about("The angle at which its correlation is 0.6.")] = None
    l_max: Annotated[int | None, about("The highest ℓ.")] = None


class ProfileTable(Table, title="Profile"):
    """A template for the [Galaxy's halo or disc](flexible.md#several-shape-parameters)."""

    selector = "profile"
    variants = _PROFILE_KEYS

    profile: Annotated[str, Choice(_PROFILE_KEYS), about("Which.")]
    slope: Annotated[Number | None, about("The halo's inner slope γ.")] = None
    height: Annotated[Amount, about("The disc's scale height, in kpc.")] = None
    radius: Annotated[Amount, about("Its scale radius, in kpc.")] = None


class DensityTable(Table, title="Density"):
    """A template in three dimensions, for a [luminosity function](luminosity.md)."""

    selector = "density"
    variants = _DENSITY_KEYS

    density: Annotated[str, Choice(_DENSITY_KEYS), about("Which part of the Galaxy.")]
    slope: Annotated[Number | None, about("The bulge's slope, or the halo's γ.")] = None
    height: Annotated[Amount, about("The disc's scale height, in kpc.")] = None
    radius: Annotated[Amount, about("Its scale radius; or the bulge's, by default 3 kpc.")] = None
    distances: Annotated[Amount, about("The nearest and farthest; by default 0.1 and 50 kpc.")] = (
        None
    )


def _form_of_template(value: object) -> str:
    if not isinstance(value, dict):
        return AS_TEXT.tag
    return (
        OTHERWISE if "profile" in value else AS_OTHER_TABLE if "density" in value else AS_TABLE
    ).tag


Map = Annotated[
    Annotated[str, AS_TEXT]
    | Annotated[MapFile, AS_TABLE]
    | Annotated[ProfileTable, OTHERWISE]
    | Annotated[DensityTable, AS_OTHER_TABLE],
    Discriminator(_form_of_template),
]


class AxisTable(Table, title="Axis"):
    """One of the parameters in which templates are interpolated."""

    name: Annotated[str, about("Results call it `COMPONENT.NAME`.")]
    knots: Annotated[list[Number], about("Its values at the templates.")]
    shape: Annotated[Prior | None, about("Its prior or value; uniform by default.")] = None


class InjectTable(Table, title="Injection"):
    """Sources to [add to the image](significance.md#injection), by a population's keys."""

    form: Annotated[str, Choice(k for k in FORMS if k != "free_form"), about("Their dN/dF.")] = (
        "broken_power_law"
    )
    n_sources: Annotated[Number | None, about("N.")] = None
    total_flux: Annotated[Number | None, about("Of them all.")] = None
    indices: Annotated[list[Number] | None, about("From bright to faint.")] = None
    break_ratios: Annotated[list[Number] | None, about("Each break over the one before.")] = None
    amplitude: Annotated[Number | None, about("dN/dF at the first break.")] = None
    breaks: Annotated[list[Number] | None, about("From bright to faint.")] = None
    flux: Annotated[Number | None, about("Of each, for a single flux.")] = None
    n_above: Annotated[Number | None, about("N(>F) at the `pivot`, on the whole template.")] = None
    pivot: Annotated[Number | None, about("That flux.")] = None
    min_flux: Annotated[Number | None, about("With those, the least flux.")] = None
    max_flux: Annotated[Number | None, about("With those, the greatest flux.")] = None
    sigma: Annotated[Number | None, about("Of a log-normal.")] = None
    median_flux: Annotated[Number | None, about("Of a log-normal.")] = None
