"""The keys of [fit] and [report], and the whole config."""

from typing import Annotated

from pydantic import BeforeValidator, Field, WithJsonSchema

from ...fitting.settings import DEFAULTS
from .components import ComponentTable
from .data import DataTable
from .files import CatalogueFile
from .instrument import BandTable, InstrumentTable, ResponseTable
from .table import Table
from .values import Choice, Number, PassedOn, about

FORMAT_VERSION = 1

Count = PassedOn[int]
Starts = Annotated[Count, about("The points from which the peak is sought.")]
_NUTS, _MAP, _SVI, _EMCEE = (DEFAULTS[method] for method in ("nuts", "map", "svi", "emcee"))


class NutsTable(Table, title="NUTS"):
    """NUTS. It goes on until it has converged, unless `draws` is given."""

    starts: Starts = _NUTS["starts"]
    chains: Annotated[Count, about("Their number. On a GPU the default is up to 256.")] = _NUTS[
        "chains"
    ]
    warmup: Annotated[Count, about("Iterations of tuning for each chain.")] = _NUTS["warmup"]
    draws: Annotated[Count | None, about("Exactly this many for each chain.")] = _NUTS["draws"]
    max_draws: Annotated[Count, about("Without `draws`, the most for each.")] = _NUTS["max_draws"]
    target_accept: Annotated[PassedOn[float], about("From 0 to 1.")] = _NUTS["target_accept"]
    max_tree_depth: Annotated[Count, about("At most 15.")] = _NUTS["max_tree_depth"]
    compress: Annotated[
        bool | None,
        about("Follow a compressed likelihood, and correct it. By default, if that saves time."),
    ] = None


class MaximumTable(Table, title="MAP"):
    """The maximum, with a Gaussian about it."""

    starts: Starts = _MAP["starts"]
    draws: Annotated[Count, about("From the Gaussian.")] = _MAP["draws"]


class SviTable(Table, title="SVI"):
    """Variational inference with a Gaussian."""

    starts: Starts = _SVI["starts"]
    steps: Annotated[Count, about("Of the optimiser.")] = _SVI["steps"]
    draws: Annotated[Count, about("From the Gaussian.")] = _SVI["draws"]


class EmceeTable(Table, title="emcee"):
    """The ensemble sampler emcee."""

    starts: Starts = _EMCEE["starts"]
    walkers: Annotated[Count, about("More by default for many parameters.")] = _EMCEE["walkers"]
    warmup: Annotated[Count, about("Steps that are discarded.")] = _EMCEE["warmup"]
    draws: Annotated[Count, about("For each walker.")] = _EMCEE["draws"]


class DynestyTable(Table, title="dynesty"):
    """Nested sampling by dynesty, which also gives the evidence if the bins are independent."""

    live_points: Annotated[Count, about("Their number.")] = DEFAULTS["dynesty"]["live_points"]


class FitTable(Table, title="Fit"):
    """How the model is [fitted](fitting.md#methods)."""

    method: Annotated[str, Choice(DEFAULTS), about("`--method` overrides it.")] = "nuts"
    seed: Annotated[int, about("`--seed` overrides it.")] = 0
    calibrate: Annotated[
        PassedOn[bool | int],
        about(
            "[Calibrate](calibration.md) wherever bins or bands are correlated. A number of "
            "simulations does so always, and `false` never does."
        ),
    ] = True
    checks: Annotated[bool, about("Add the count histogram and each population's halves.")] = False
    compare_with: Annotated[
        str | None,
        about("A config whose model is [tested against this](significance.md#comparing-models)."),
    ] = None
    nuts: Annotated[NutsTable, about("Its settings.")] = Field(default_factory=NutsTable)
    map: Annotated[MaximumTable, about("Its settings.")] = Field(default_factory=MaximumTable)
    svi: Annotated[SviTable, about("Its settings.")] = Field(default_factory=SviTable)
    emcee: Annotated[EmceeTable, about("Its settings.")] = Field(default_factory=EmceeTable)
    dynesty: Annotated[DynestyTable, about("Its settings.")] = Field(default_factory=DynestyTable)


class PublishedTable(Table, title="Published counts"):
    """N(>F) per square degree from elsewhere: a curve, or with errors points."""

    label: Annotated[str, about("For the legend.")]
    flux: Annotated[list[Number], about("In the model's unit.")]
    n_above: Annotated[list[Number], about("One for each flux.")]
    error: Annotated[list[Number] | None, about("On each of those.")] = None


class ReportTable(Table, title="Report"):
    """What else is reported."""

    flux_limits: Annotated[
        list[PassedOn[float]] | None,
        about(
            "`[low, high]`, where `high` may be `inf`. Adds the "
            "[totals between them](fitting.md#totals-between-flux-limits)."
        ),
    ] = None
    catalogue: Annotated[
        CatalogueFile | None, about("It is laid over `number_counts.png`, and is not fitted.")
    ] = None
    published: Annotated[list[PublishedTable] | None, about("A list to lay over it too.")] = None
    maps: Annotated[
        bool,
        about("Add [maps](significance.md#where-the-sources-are) of each component's photons."),
    ] = False
    source_flux: Annotated[
        Number | None, about("Add those, and each bin's chance of a source above this flux.")
    ] = None
    log_likelihood: Annotated[
        bool, about("Add each bin's ln P at each draw to `posterior.nc`, for ArviZ's `loo`.")
    ] = False


def _dotted(values: object, prefix: str = "") -> object:
    """TOML reads sources.n_sources as nested tables; join the keys again."""
    if not isinstance(values, dict):
        return values
    flat: dict[str, object] = {}
    for key, value in values.items():
        inner = _dotted(value, f"{prefix}{key}.")
        flat |= inner if isinstance(inner, dict) else {prefix + key: inner}
    return flat


class ConfigFile(Table, title="Top level"):
    """A cpg_jax config."""

    format: Annotated[int, about("The version of the config's format.")] = FORMAT_VERSION
    band: Annotated[BandTable, about("The energies.")] = Field(default_factory=BandTable)
    data: Annotated[DataTable, about("The image.")] = Field(default_factory=DataTable)
    instrument: Annotated[InstrumentTable, about("The telescope.")] = Field(
        default_factory=InstrumentTable
    )
    response: Annotated[ResponseTable, about("How responses are built.")] = Field(
        default_factory=ResponseTable
    )
    components: Annotated[
        dict[str, ComponentTable], about("A table for each, like `[components.sources]`.")
    ] = {}
    fit: Annotated[FitTable, about("The method.")] = Field(default_factory=FitTable)
    report: Annotated[ReportTable, about("Further output.")] = Field(default_factory=ReportTable)
    truth: Annotated[
        dict[str, Number],
        BeforeValidator(_dotted),
        WithJsonSchema({"type": "object", "additionalProperties": {"type": ["number", "object"]}}),
        about(
            "Values of free parameters by name, such as `sources.n_sources = 300`. `cpg simulate` "
            "needs all but the vectors, and `cpg fit` prints them beside the posterior."
        ),
    ] = {}
