"""A whole config file."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import ModelWarning, whole_number
from ..files.access import PathLike, check_version
from ..fitting.fit import DEFAULTS, check_seed, settings_for
from ..model.model import Model, flatten
from ..model.terms import Flattener
from .components import Components
from .data import read_data
from .instrument import read_instrument
from .report import Report, read_report
from .section import Section
from .templates import Log, Templates

FORMAT_VERSION = 1
_TABLES = ("format", "data", "instrument", "response", "components", "fit", "report", "truth")


class Config:
    """Reading one checks every key, prior and file. Responses are built only when asked for.

    Args:
        path: the TOML file.
        data_dir: where relative paths start, in place of the file's own folder.
        counts_needed: false if only the geometry is wanted, when [data.bins] gives it.

    Attributes:
        warnings: about how the files were read. The model and its results carry them too.
    """

    def __init__(
        self, path: PathLike, data_dir: PathLike | None = None, counts_needed: bool = True
    ) -> None:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ModelWarning)
            try:
                self._read(Section.read(path, data_dir), counts_needed)
            except RecursionError:
                raise ValueError(f"{path}: its shared fluxes are nested too deeply") from None
        ours = [str(found.message) for found in caught if found.category is ModelWarning]
        self.warnings = list(dict.fromkeys(ours))
        for found in caught:
            warnings.warn_explicit(found.message, found.category, found.filename, found.lineno)

    def _read(self, root: Section, counts_needed: bool) -> None:
        check_version(root.get("format", int, FORMAT_VERSION), FORMAT_VERSION, "config")
        root.allow(_TABLES)

        self._components = Components(root.table("components"))
        flattener = Flattener()
        with root.blame("components"):
            terms = flatten(self._components.assemble({}), flattener)
        self.parameters = list(flattener.coordinates)
        truth = Section(_dotted(root.table("truth").values), "truth", root.folder)
        self.truth = {
            key: truth.get(key, float) for key in truth.allow(flattener.coordinates).values
        }

        fit = root.table("fit").allow(["method", "seed", "calibrate", "checks", *DEFAULTS])
        self.method, self.checks = (
            fit.choice("method", DEFAULTS, "nuts"),
            fit.get("checks", bool, False),
        )
        with fit.blame("seed"):
            self.seed = check_seed(fit.get("seed", int, 0))
        self.simulations = 300 if fit.get("calibrate", default=False) is True else 0
        if not isinstance(fit.get("calibrate", default=False), bool):
            self.simulations = whole_number(
                "fit.calibrate", fit.get("calibrate"), 10 + 2 * len(self.parameters)
            )
        self._settings = {m: fit.table(m).allow(DEFAULTS[m]) for m in DEFAULTS}
        for method, section in self._settings.items():
            with section.blame():
                settings_for(method, section.values, len(self.parameters))

        data = read_data(root.table("data"), counts_needed)
        instrument = read_instrument(root.table("instrument"), data)
        self.data = data.seen_by(instrument)
        self._counts = self.data.counts  # which checks them
        self._has_exposure = "instrument" in root
        self._templates = Templates(root, self.data, instrument)
        self._components.read_templates(self._templates)
        self._flux_unit = self._templates.instrument.flux_unit if self._has_exposure else "counts"
        has_sources = any(term.form for term, _ in terms)
        self.report = (
            read_report(root.table("report"), self.data.bins, self._flux_unit, has_sources)
            if counts_needed
            else Report(None, {})
        )

    def settings(self, method: str) -> dict[str, Any]:
        """The [fit.<method>] table."""
        return self._settings[method].values

    def templates(self, log: Log, progress: bool) -> dict[str, list[Any]]:
        """Each component's responses or maps."""
        return self._components.built_templates(log, progress)

    def model(self, log: Log, progress: bool) -> Model:
        data, exposure = self.data, None
        if self._has_exposure:
            areas = data.pixels.areas
            exposure = data.summed(self._templates.pixel_exposure() * areas)
            exposure /= replace(data, dead=np.zeros_like(data.dead)).summed(areas).clip(1e-300)
        components = self._components.assemble(self.templates(log, progress), exposure)
        model = Model(
            self._counts, components, data.mask, bins=data.bins, flux_unit=self._flux_unit
        )
        model.warnings = [*self.warnings, *model.warnings]
        return model


def _dotted(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads sources.n_sources as nested tables; join the keys again."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        flat |= (
            _dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat
