"""The six configurations of arXiv:2104.04529."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from . import guards
from .inference.priors import log_uniform, uniform, uniform_angle
from .instrument.instrument import Instrument, Pointing
from .instrument.presets import NUSTAR_AREA, NUSTAR_FIELD, nustar, nustar_psf
from .instrument.psf import DeltaPSF
from .likelihood.response import Response
from .model.components import Component, Poisson, Population, SharedFlux
from .model.model import Model
from .responses.averages import background_map
from .responses.build import build_response
from .simulation.images import Simulation, simulate
from .sky.images import FlatBins
from .sky.template import Template
from .sources.base import SourceCounts
from .sources.peaked import SingleFlux
from .sources.power_law import BrokenPowerLaw
from .types import Numbers, Record, Seed

NAMES = ("priors", "nonuniform", "anisotropic", "subbin", "nptf-valid", "realistic")
_PRIORS = {"uniform": uniform, "log": log_uniform}
_CHECKERBOARD = (1.0, 0.3)  # of the on-axis area
_OVERLAP = 0.1  # of a field's side, between neighbours in the realistic mosaic
_CXB = 1.5e-3  # photons / cm² / s / deg² in 3-10 keV
_BAND = 2 * (3**-0.5 - 10**-0.5)  # ∫ E^-1.5 dE over 3-10 keV


@dataclass(frozen=True)
class Scenario:
    """One of the paper's configurations.

    Attributes:
        name: as ``load_scenario`` takes it.
        instrument, bins, template: the telescope, its image, and where the sources lie.
        population: the true source-count function; None for ``priors``.
        diffuse_flux: the true total flux of diffuse emission that follows ``template``.
        background: the true detector background, in counts per second per pointing.
        flux_scale: the factor on the paper's fluxes and their priors; its amplitudes are divided.
    """

    name: str
    instrument: Instrument
    bins: FlatBins
    template: Template
    population: SourceCounts | None
    flux_scale: float
    diffuse_flux: float = 0.0
    background: float = 0.0
    _responses: dict[str, Response] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def _background_map(self) -> np.ndarray:
        return background_map(self.instrument, self.bins)

    def simulate(self, seed: Seed = 0) -> Simulation:
        """One trial image, photon by photon.

        Args:
            seed: of the random numbers.
        """
        return simulate(
            self.instrument,
            self.bins,
            [] if self.population is None else [(self.population, self.template)],
            diffuse=[(self.diffuse_flux, self.template)] if self.diffuse_flux else [],
            rate=self.background * self._background_map,
            seed=seed,
        )

    def response(self, method: str = "cpg") -> Response:
        """The population's response, which is built once.

        Args:
            method: ``"cpg"`` or ``"nptf"``.
        """
        method = guards.one_of("method", method, ["cpg", "nptf"])
        if method not in self._responses:
            template = self.template
            if method == "nptf" and self.name == "nonuniform":
                # NPTF allows no counts where the template is zero, so 1% is spread there.
                empty = template.mass == 0
                template = Template(0.99 * template.mass + 0.01 * empty / empty.sum(), self.bins)
            builder = "auto" if method == "cpg" else "nptf"
            self._responses[method] = build_response(
                self.instrument, self.bins, template, method=builder, progress=False
            )
        return self._responses[method]

    def model(
        self,
        counts: Numbers,
        method: str = "cpg",
        *,
        coordinates: str = "natural",
        number_prior: str = "log",
        flux_prior: str = "log",
    ) -> Model:
        """The paper's model for ``counts``; its population is named ``sources``.

        Args:
            counts: an image on the scenario's bins.
            method: ``"cpg"`` or ``"nptf"``.
            coordinates: ``"natural"``, or ``"standard"`` in the ``priors`` scenario.
            number_prior: ``"log"`` or ``"uniform"``, for N or A.
            flux_prior: ``"log"`` or ``"uniform"``, for every flux.
        """
        response, scale, realistic = (
            self.response(method),
            self.flux_scale,
            self.name == "realistic",
        )
        number = _PRIORS[guards.one_of("number_prior", number_prior, _PRIORS)]
        flux = _PRIORS[guards.one_of("flux_prior", flux_prior, _PRIORS)]
        total = flux(1e-15 * scale, 1e-3 * scale)
        systems = ["natural", "standard"] if self.name == "priors" else ["natural"]
        components: list[Component]
        if guards.one_of("coordinates", coordinates, systems) == "standard":
            amplitude, indices = number(1e8 / scale, 1e14 / scale), [uniform(2, 5), uniform(-3, 0)]
            components = [
                Population(
                    "sources", response, amplitude=amplitude, breaks=[total], indices=indices
                ),
                Poisson("diffuse", response, flux(1e-15 * scale, 1e8 * scale)),
            ]
            return Model(counts, components)

        settings: Record = {"n_sources": number(0.1, 1e8 if realistic else 1e20)}
        if self.name == "subbin":
            settings["form"] = "single_flux"
        else:
            top, bottom = (10, -5) if realistic else (5, -3)
            settings["indices"] = [uniform_angle(2, top), uniform_angle(bottom, 0)]
        if self.name not in ("priors", "realistic"):
            return Model(counts, [Population("sources", response, total_flux=total, **settings)])
        parts = [Population("sources", response, **settings), Poisson("diffuse", self.response())]
        components = [SharedFlux("sky", parts, total)]
        if realistic:
            components.append(
                Poisson("background", self._background_map, uniform(0.06984, 0.10476))
            )
        return Model(counts, components)


def _checkerboard(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Squares the size of the 4 × 4 bins, half a bin out of step with them."""
    column, row = (np.floor(a / (NUSTAR_FIELD / 4) + 0.5) for a in (x, y))
    return NUSTAR_AREA * np.where((column + row) % 2, *_CHECKERBOARD)


def _mosaic(spacing: float) -> list[Pointing]:
    return [
        Pointing(((i - 1.5) * spacing, (j - 0.5) * spacing)) for j in range(2) for i in range(4)
    ]


def load_scenario(name: str, flux_scale: float = 1000.0) -> Scenario:
    """One of priors, nonuniform, anisotropic, subbin, nptf-valid and realistic.

    ``flux_scale`` multiplies the paper's source fluxes. As printed they give under one count per
    source with a real NuSTAR area; the default reads them as per eV, not per keV.

    Args:
        name: of one of the paper's scenarios.
        flux_scale: the factor on its fluxes.
    """
    name = guards.one_of("name", name, NAMES)
    scale = float(guards.positive("flux_scale", flux_scale))

    def power_law(amplitude: float, flux: float) -> BrokenPowerLaw:
        return BrokenPowerLaw(amplitude / scale, [flux * scale], [3.0, -2.0])

    def scenario(
        instrument: Instrument, bins: FlatBins, population: SourceCounts | None, **rest: Any
    ) -> Scenario:
        twice = FlatBins(2 * np.array(bins.shape), bins.bin_size)
        template = rest.pop("template", None) or Template(1.0, twice)
        return Scenario(name, instrument, bins, template, population, scale, **rest)

    simple = nustar(psf=nustar_psf(elliptical=False), vignetting=None)
    nine = FlatBins(9, NUSTAR_FIELD / 9)
    if name == "priors":
        return scenario(simple, nine, None, background=2e-2)
    if name == "nptf-valid":
        return scenario(simple, nine, power_law(8e10, 6e-9))
    if name == "nonuniform":
        five = np.zeros(nine.shape)
        five[[1, 1, 4, 7, 7], [1, 7, 4, 1, 7]] = 1
        return scenario(simple, nine, power_law(1.5e9, 1.2e-8), template=Template(five, nine))
    if name == "subbin":
        instrument = nustar(psf=DeltaPSF(), vignetting=None, effective_area=_checkerboard)
        return scenario(instrument, FlatBins(4, NUSTAR_FIELD / 4), SingleFlux(1.2e4, 3e-10 * scale))
    if name == "anisotropic":
        instrument = nustar(pointings=_mosaic(NUSTAR_FIELD), vignetting=None)
        return scenario(instrument, FlatBins((18, 36), nine.bin_size), power_law(1.5e12, 3e-9))
    bins = FlatBins((19, 37), NUSTAR_FIELD / 10)
    return scenario(
        nustar(pointings=_mosaic(NUSTAR_FIELD * (1 - _OVERLAP))),
        bins,
        power_law(1e12, 6e-9),
        diffuse_flux=_CXB / _BAND * 4 * bins.areas.sum(),
        background=8.73e-2,
    )
