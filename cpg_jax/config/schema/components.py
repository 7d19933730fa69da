"""The keys of [components.NAME]."""

from typing import Annotated

from ...model.forms import FORMS
from .files import CatalogueFile, DetectionsFile
from .parts import (
    AxisTable,
    FieldTable,
    InjectTable,
    Map,
    Prior,
    Priors,
    PriorTable,
    SpectrumTable,
    Stored,
)
from .table import Table
from .values import (
    Amount,
    ByBand,
    Choice,
    Number,
    PassedOn,
    about,
)

_FORM_KEYS = dict.fromkeys(k for forms in FORMS.values() for keys, _ in forms for k in keys)
SOURCE_KEYS = [key for key in _FORM_KEYS if key != "bends"]  # a vector, which has its default
SOURCE_KEYS += ["min_flux", "max_flux"]
SOURCE_KEYS += [key.replace("flux", "luminosity") for key in SOURCE_KEYS if "flux" in key]
_TEMPLATE_KEYS = ["template", "templates", "weights", "knots", "shape", "axes"]
_SKY_KEYS = ["in_counts", "normalize", "margin"]
_TEST_KEYS = ["significance", "inject"]
_KEYS = {
    "population": [
        "form",
        "response",
        "detections",
        "spectrum",
        *_TEMPLATE_KEYS,
        *_SKY_KEYS,
        *SOURCE_KEYS,
        *_TEST_KEYS,
    ],
    "poisson": ["norm", "from_sky", "exact", "spectrum", "field", *_TEMPLATE_KEYS],
    "diffuse": ["norm", "exact", "spectrum", "field", *_TEMPLATE_KEYS, *_SKY_KEYS],
    "background": ["norm", "exact", "spectrum", "field"],
    "known_sources": ["catalogue", "brighter_than", "norm", "factors", "spectrum"],
    "shared_flux": ["components", "total_flux", "total_luminosity", "fractions"],
}


class ComponentTable(Table, title="Component"):
    """One named part of the model. [Models](models.md#components) explains the parameters.

    A `population` is point sources. `diffuse` emission goes through the instrument, and a `poisson`
    map is already in counts. A `background` bypasses the optics. `known_sources` come from a
    catalogue. A `shared_flux` divides one flux between other components.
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
    axes: Annotated[
        list[AxisTable] | None,
        about("For several such parameters. The last changes fastest along `templates`."),
    ] = None
    in_counts: Annotated[bool, about("The map has the exposure in it, which is divided out.")] = (
        False
    )
    normalize: Annotated[
        bool,
        about(
            "N and flux refer to the whole template. If false they are per unit of it; "
            "for a profile or a density, those in the unmasked pixels."
        ),
    ] = True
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
            "The factor on a `poisson` map, a diffuse model or `known_sources`; the total flux of "
            "other `diffuse` emission; or a `background` in counts per second per pointing."
        ),
    ] = None
    spectrum: Annotated[
        SpectrumTable | None,
        about("In bands. By default it is the reference, or that of a template's own planes."),
    ] = None
    field: Annotated[FieldTable | None, about("A fitted, smooth factor on the template.")] = None
    exact: Annotated[
        bool, about("The template has no errors in single bins, so `significance` allows for none.")
    ] = False
    from_sky: Annotated[
        bool | None,
        about(
            "Whether a map of counts is light from the sky, and so part of the whole in each "
            "`flux_fraction`. By default only a diffuse model is, or any map with `fermi-lat`."
        ),
    ] = None
    detections: Annotated[
        DetectionsFile | None, about("The catalogue of a population's own detected sources.")
    ] = None
    catalogue: Annotated[CatalogueFile | None, about("The known sources.")] = None
    brighter_than: Annotated[Number, about("Those at or below this flux are left out.")] = 0.0
    factors: Annotated[
        PriorTable | None, about("A prior on a factor for each one's flux; by default all are 1.")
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
    flux_knots: Annotated[
        list[Number] | None, about("A free form's fluxes, from faint to bright.")
    ] = None
    n_above: Annotated[Priors | None, about("N(>F) per square degree at the `pivot`.")] = None
    pivot: Annotated[Number | None, about("That flux.")] = None
    min_flux: Annotated[
        Prior | None, about("With those, the least flux, if the slopes need one.")
    ] = None
    max_flux: Annotated[Prior | None, about("Likewise the greatest flux.")] = None
    min_luminosity: Annotated[Prior | None, about("In place of `min_flux`, in a density.")] = None
    max_luminosity: Annotated[Prior | None, about("In place of `max_flux`, in a density.")] = None
    total_luminosity: Annotated[Priors | None, about("In place of `total_flux`, in a density.")] = (
        None
    )
    luminosity: Annotated[Priors | None, about("In place of `flux`, in a density.")] = None
    median_luminosity: Annotated[Priors | None, about("In place of `median_flux`.")] = None
    luminosity_knots: Annotated[list[Number] | None, about("In place of `flux_knots`.")] = None
    index: Annotated[Prior | None, about("Its mean slope; by default normal, 2 ± 1.")] = None
    roughness: Annotated[
        Prior | None, about("The slope's step in an e-fold of flux; by default 1.")
    ] = None
    significance: Annotated[
        PassedOn[bool | int],
        about(
            "`true`, or the number of simulations, to [test it](significance.md) and set limits."
        ),
    ] = False
    inject: Annotated[InjectTable | None, about("Sources to add to the image, and recover.")] = None
    components: Annotated[
        list[PassedOn[str]] | None, about("A list of the names that share the flux.")
    ] = None
    fractions: Annotated[
        Priors | None,
        about("For all but the last: its share of what is left. By default, favouring none."),
    ] = None
