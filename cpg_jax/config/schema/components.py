"""The keys of [components.NAME]."""

from typing import Annotated, Self

from pydantic import model_validator

from ...model.forms import FORMS
from .files import File, Map
from .table import Table
from .values import (
    AS_LIST,
    AS_TABLE,
    OTHERWISE,
    Amount,
    ByBand,
    Choice,
    Number,
    PassedOn,
    about,
    by_form,
    refusal,
)

SOURCE_KEYS = list(dict.fromkeys(k for forms in FORMS.values() for keys, _ in forms for k in keys))
_TEMPLATE_KEYS = ["template", "templates", "weights", "knots", "shape"]
_SKY_KEYS = ["in_counts", "normalize", "margin"]
_KEYS = {
    "population": ["form", "response", "spectrum", *_TEMPLATE_KEYS, *_SKY_KEYS, *SOURCE_KEYS],
    "poisson": ["norm", "spectrum", *_TEMPLATE_KEYS],
    "diffuse": ["norm", "spectrum", *_TEMPLATE_KEYS, *_SKY_KEYS],
    "background": ["norm", "spectrum"],
    "shared_flux": ["components", "total_flux", "fractions"],
}

_SPECTRUM_KEYS = {
    "power_law": ["photon_index", "scatter", "absorption", "cutoff", "points"],
    "table": ["file", "unit"],
    "free": ["fractions", "shares"],
}
Pair = list[PassedOn[float]] | None


class PriorTable(Table, title="Prior"):
    """One prior with its two numbers, like `{ uniform = [0, 2] }`. A number alone is fixed."""

    uniform: Annotated[Pair, about("The low and high limit.")] = None
    log_uniform: Annotated[Pair, about("The limits, which are values and not logarithms.")] = None
    uniform_angle: Annotated[Pair, about("The limits of a slope whose angle is uniform.")] = None
    normal: Annotated[Pair, about("The location and scale.")] = None
    log_normal: Annotated[Pair, about("The location and scale of the logarithm.")] = None
    beta: Annotated[Pair, about("The two shapes.")] = None
    gamma: Annotated[Pair, about("The shape and rate.")] = None
    name: Annotated[str | None, about("Everything with this name shares one value.")] = None

    @property
    def kinds(self) -> dict[str, list[float]]:
        """The priors that it names, with their numbers."""
        return {key: numbers for key, numbers in self.given().items() if key != "name"}

    @model_validator(mode="after")
    def _one_prior(self) -> Self:
        numbers = next(iter(self.kinds.values())) if len(self.kinds) == 1 else []
        if len(numbers) != 2 or not all(type(number) in (int, float) for number in numbers):
            raise refusal("", " must be one prior with two numbers, like {uniform = [0, 2]}")
        return self


Prior = Annotated[Annotated[Number, OTHERWISE] | Annotated[PriorTable, AS_TABLE], by_form(AS_TABLE)]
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


class ComponentTable(Table, title="Component"):
    """One named part of the model. [Models](models.md#components) explains the parameters.

    A `population` is point sources. `diffuse` emission goes through the instrument, and a `poisson`
    map is already in counts. A `background` bypasses the optics. A `shared_flux` divides one flux
    between other components.
    """

    selector = "kind"
    variants = _KEYS

    kind: Annotated[str, Choice(_KEYS), about("What it is.")]
    template: Annotated[
        Map | None,
        ByBand,
        about(
            'A map on any grid, or `"uniform"`. For Poisson light, also a '
            "[diffuse model](inputs.md#diffuse-models), a Cherenkov run or data set, or "
            '`"scrambled"`.'
        ),
    ] = None
    response: Annotated[
        Stored | None, about("A saved response. It needs its `template` too, to be calibrated.")
    ] = None
    templates: Annotated[
        list[Map] | None, ByBand, about("A list of templates, for a fitted shape.")
    ] = None
    weights: Annotated[Priors | None, about("For a mixture of them: all but the last share.")] = (
        None
    )
    knots: Annotated[
        list[PassedOn[float]] | None, about("For interpolation between them: `shape` at each.")
    ] = None
    shape: Annotated[Priors | None, about("The interpolation's parameter; uniform by default.")] = (
        None
    )
    in_counts: Annotated[bool, about("The map has the exposure in it, which is divided out.")] = (
        False
    )
    normalize: Annotated[bool, about("N and flux refer to the whole template.")] = True
    margin: Annotated[
        Amount,
        about(
            "The exact angle by which the template goes on past an image's edge, at its edge "
            "values. By default, the radius that holds 99.9% of the PSF, rounded up to whole "
            "pixels of the files. **N refers to the whole area**, which the fit prints."
        ),
    ] = None
    norm: Annotated[
        Priors | None,
        about(
            "The factor on a `poisson` map or a diffuse model; the total flux of other `diffuse` "
            "emission; or a "
            "`background` in counts per second per pointing."
        ),
    ] = None
    spectrum: Annotated[
        SpectrumTable | None,
        about("In bands. By default it is the reference, or that of a template's own planes."),
    ] = None
    form: Annotated[str, Choice(FORMS), about("The source-count function.")] = "broken_power_law"
    n_sources: Annotated[Priors | None, about("N, the mean number of sources.")] = None
    total_flux: Annotated[Priors | None, about("Leave it out inside a shared flux.")] = None
    indices: Annotated[Priors | None, about("A list of slopes, from bright to faint.")] = None
    break_ratios: Annotated[Priors | None, about("A list: each break over the one before.")] = None
    amplitude: Annotated[Priors | None, about("dN/dF at the first break.")] = None
    breaks: Annotated[Priors | None, about("A list of fluxes, from bright to faint.")] = None
    flux: Annotated[Priors | None, about("Of each source, for a single flux.")] = None
    sigma: Annotated[Priors | None, about("A log-normal's standard deviation of ln F.")] = None
    median_flux: Annotated[Priors | None, about("A log-normal's median.")] = None
    components: Annotated[
        list[PassedOn[str]] | None, about("A list of the names that share the flux.")
    ] = None
    fractions: Annotated[
        Priors | None,
        about("For all but the last: its share of what is left. By default, favouring none."),
    ] = None
