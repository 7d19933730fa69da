"""A component's template: checked at once, and made into a response or a map when asked."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import non_negative, positive
from ..files.responses import load_response
from ..instrument.instrument import Instrument
from ..likelihood.response import Response
from ..responses.averages import template_share
from ..responses.build import METHODS, build_response
from ..responses.nptf import mean_exposure
from ..responses.sky_response import SkyResponse
from ..sky.template import Template
from .cache import cached_response, digest
from .data import Data
from .section import Section

SKY_KEYS = ("in_counts", "normalize", "margin")
Log = Callable[[str], None]
Pending = Callable[[Log, bool], Any]  # takes a log and whether to show progress


class Templates:
    """Makes templates for one config's data, instrument and [response] settings."""

    def __init__(self, config: Section, data: Data, instrument: Instrument) -> None:
        self.data, self.instrument = data, instrument
        section = config.table("response").allow(["method", "accuracy", "tolerance", "seed"])
        self._settings = {
            "method": section.choice("method", METHODS, "auto"),
            "accuracy": float(positive("response.accuracy", section.get("accuracy", float, 1.0))),
            "seed": int(non_negative("response.seed", section.get("seed", int, 0))),
        }
        self._tolerance = float(
            non_negative("response.tolerance", section.get("tolerance", float, 0))
        )
        self._instrument_inputs = (
            config.table("instrument").values,
            *config.table("instrument").files(),
        )
        self._exposure: np.ndarray | None = None
        self._built: dict[str, Response] = {}

    def pixel_exposure(self) -> np.ndarray:
        if self._exposure is None:
            everywhere = np.ones(self.data.pixels.n_bins, bool)
            accuracy = 1.0 if self.instrument.pointings else 0.0  # a map is constant in a pixel
            values = mean_exposure(self.instrument, self.data.pixels, everywhere, accuracy)
            self._exposure = values.reshape(self.data.pixels.shape)
        return self._exposure

    def counts_map(self, section: Section, key: str) -> np.ndarray:
        """A map that is already in counts."""
        if section.get(key) == "uniform":
            return self.data.bins.areas / self.data.bins.areas.mean()
        return self.data.summed(self.data.read(section, key).values)

    def _template(self, component: Section, section: Section, key: str) -> Template:
        pixels, normalize = self.data.pixels, component.get("normalize", bool, True)
        extent = np.sqrt(pixels.areas.sum())
        margin = component.quantity("margin", min(self.instrument.psf.containment(0.999), extent))
        uniform = section.get(key) == "uniform"
        with component.blame("margin"):
            non_negative("margin", margin)
            support = (self.data.bins if uniform else pixels).padded(margin)
        if uniform:
            return Template(1.0, support, normalize)
        found = self.data.read(section, key)
        values = found.values
        if component.get("in_counts", bool, False):
            exposure = self.pixel_exposure()
            values = np.divide(values * exposure.mean(), exposure, 0 * values, where=exposure > 0)
        if support is not pixels:
            values = np.pad(values, (support.shape[0] - pixels.shape[0]) // 2, mode="edge")
        return Template(found._like(values, support), normalize=normalize)

    def response(
        self, component: Section, section: Section, key: str, method: str | None = None
    ) -> Pending:
        """The response to ``section[key]``, with the ``SKY_KEYS`` of ``component``."""
        template, data = self._template(component, section, key), self.data
        settings: dict[str, Any] = {**self._settings, "method": method or self._settings["method"]}

        def build(log: Log, progress: bool) -> Response:
            geometry = data.bins._description(), data.mask, template.bins._description()
            name = digest(*geometry, template._mass, settings, *self._instrument_inputs)
            if name not in self._built:
                response, reused = cached_response(
                    name,
                    lambda: build_response(
                        self.instrument,
                        data.bins,
                        template,
                        data.mask,
                        progress=progress,
                        **settings,
                    ),
                    self.instrument,
                    template,
                )
                log(f"{'Reused' if reused else 'Built'} the response for {section.label(key)}")
                self._built[name] = (
                    response.coarsened(self._tolerance) if self._tolerance else response
                )
            return self._built[name]

        return build

    def stored_response(self, component: Section) -> Pending:
        """A response from a file; with its template too, fits with it can be calibrated."""
        path = component.file("response")[0]
        template = (
            self._template(component, component, "template") if "template" in component else None
        )
        response = load_response(path, self.instrument if template else None, template)
        if template and isinstance(response, SkyResponse):
            bins, used = response.bins, ~response.mask.ravel()
            share = template_share(template, bins, used)
            counts = share @ mean_exposure(self.instrument, bins, used) / response.moment(1).sum()
            moved = abs(share - response.origin.template_share).sum() / share.sum()
            if moved > 0.02 or not 0.5 < counts < 2:
                raise ValueError(f"{path} was not built from this config's instrument and template")
        return lambda log, progress: (
            response.coarsened(self._tolerance) if self._tolerance else response
        )
