"""A whole config file."""

import warnings

import numpy as np

from ..files.access import PathLike
from ..fitting.calibrate import fewest_simulations
from ..fitting.settings import DEFAULTS, check_seed, settings_for
from ..guards import ModelWarning, suggestion, whole_number
from ..model.components import Pattern, Shape
from ..model.defaults import Defaults
from ..model.flatten import Flattener, flatten
from ..model.holes import Remainder, remainder_left
from ..model.model import Model
from ..model.parameters import STANDARDIZED
from ..types import Record
from .band import read_bands
from .components import Components
from .detected import read_detections
from .poisson import Log
from .priors import read_priors
from .report import Report, read_report, read_tests
from .schema.masks import MaskTable
from .schema.root import FitTable
from .sky import read_sky
from .source import Source, read_source
from .templates import Templates


class Config:
    """Reading one checks every key, prior and file. Responses are built only when asked for.

    Args:
        path: the TOML file.
        data_dir: where relative paths start, in place of the file's own folder.
        counts_needed: false if only the geometry is wanted, when [data.bins] gives it. No
            source is then masked as a detection.
        whole_bins: mask every bin that has a masked pixel, as a response that is to be stored must.
        overlap: false for one grid, whatever the file says.

    Attributes:
        warnings: about how the files were read. The model and its results carry them too.
    """

    def __init__(
        self,
        path: PathLike,
        data_dir: PathLike | None = None,
        counts_needed: bool = True,
        whole_bins: bool = False,
        overlap: bool = True,
    ) -> None:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ModelWarning)
            try:
                self._read(read_source(path, data_dir), counts_needed, whole_bins, overlap)
            except RecursionError:
                raise ValueError(f"{path}: its shared fluxes are nested too deeply") from None
        ours = [str(found.message) for found in caught if found.category is ModelWarning]
        self.warnings = list(dict.fromkeys(ours))
        for found in caught:
            warnings.warn_explicit(found.message, found.category, found.filename, found.lineno)

    def _read(self, source: Source, counts_needed: bool, whole_bins: bool, overlap: bool) -> None:
        root = source.tables
        self._components = Components(root.components)
        bands = read_bands(root.band)
        flattener = Flattener(len(bands) if bands else None)
        with root.blame("components"):
            terms = flatten(Defaults().completed(self._components.assemble({})), flattener)
        self._errors = read_priors(root.instrument, "psf_scale", "area_scale")
        with root.instrument.blame():
            for name, prior in self._errors.items():
                flattener.slot(name, prior, (0, np.inf))
        free = (name for name, c in flattener.coordinates.items() if not c.shape)
        self.parameters = [name.removesuffix(STANDARDIZED) for name in free]
        self.truth = dict(root.truth)
        for name in self.truth:
            if name not in self.parameters:
                raise ValueError(f"unknown key truth.{name}. {suggestion(name, self.parameters)}")
        self._read_fit(root.fit, sum(c.size for c in flattener.coordinates.values()))
        self.tests = read_tests(root.components)
        self.compare_with = (
            root.fit.entry("compare_with").path if root.fit.has("compare_with") else None
        )

        whole_bins |= root.data.mask.whole_bins or self._components.need_whole_bins
        is_read = counts_needed or self._components.need_the_counts
        has_sources = any(term.form for term, _ in terms)
        self.sky = read_sky(source, bands, is_read, whole_bins, overlap and has_sources)
        self._holes: Remainder | str = "independent"  # so that the model need not look again
        if counts_needed and has_sources:
            self._holes = self._remainder(root.data.mask) or self._holes
            self._components.detections, self.sky = read_detections(root.components, self.sky)
        self.data, self._counts = self.sky.data, self.sky.counts  # which checks them
        self._has_exposure = root.has("instrument") or self.data.observation is not None
        self._templates = Templates(source, self.sky)
        self._components.read_templates(self._templates)
        self._flux_unit = self.sky.instrument.flux_unit
        self.report = Report()
        if counts_needed:
            self.report = read_report(root.report, self.data.bins, self._flux_unit, has_sources)

    def _remainder(self, table: MaskTable) -> Remainder | None:
        data = self.sky.data
        excluded = data.pixel_mask | data.dead
        with table.blame():
            return remainder_left(
                data.image.values, excluded, data.pixels, table.holes, table.has("catalogue")
            )

    def _read_fit(self, fit: FitTable, size: int) -> None:
        self._fit, self.method, self.checks = fit, fit.method, fit.checks
        with fit.blame("seed"):
            self.seed = check_seed(fit.seed)
        self.calibrate: bool | int = fit.calibrate
        if not isinstance(fit.calibrate, bool):
            self.calibrate = whole_number("fit.calibrate", fit.calibrate, fewest_simulations(size))
        for method in DEFAULTS:
            with getattr(fit, method).blame():
                settings_for(method, self.settings(method), size)

    def settings(self, method: str) -> Record:
        """The [fit.<method>] table."""
        return getattr(self._fit, method).given()

    def templates(self, log: Log, progress: bool) -> dict[str, list[Pattern | Shape]]:
        """Each component's responses or maps."""
        return self._components.built_templates(log, progress)

    def model(self, log: Log, progress: bool) -> Model:
        data, exposure = self.data, None
        if self._has_exposure:
            exposure = self._templates.bin_exposure()
        components = self._components.assemble(self.templates(log, progress), exposure)
        model = Model(
            self._counts,
            components,
            data.mask,
            bins=data.bins,
            holes=self._holes,
            bands=self.sky.bands,
            flux_unit=self._flux_unit,
            area_scale=self._errors.get("area_scale"),
        )
        model.warnings = [*self.warnings, *model.warnings]
        return model
