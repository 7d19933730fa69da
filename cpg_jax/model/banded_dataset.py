"""One image in several bands of energy."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Self, cast

import jax
import numpy as np

from .. import guards
from ..energy.models import FreeSpectrum, PowerLawSpectrum
from ..instrument.banded import each_band
from ..instrument.instrument import Instrument
from ..likelihood.banded import BandedLikelihood, SpectralPopulation
from ..likelihood.banded_response import BandedResponse
from ..likelihood.colours import Folding, as_spectrum
from ..likelihood.likelihood import Likelihood
from ..likelihood.response import Response
from ..responses.folded import FoldedCube
from ..sky.bins import Bins
from ..sky.maps import SkyMap, adopted, mean_counts
from ..sky.noise import whole_counts
from ..sources.base import SourceCounts
from ..types import Numbers, Values
from .colouring import Colouring
from .components import Pattern, Poisson, Population
from .coordinate import Coordinate
from .cubes import Energies, is_one_map, planes_of
from .dataset import Dataset
from .density import LikelihoodInputs, TemplateMixture
from .holes import Remainder
from .terms import Term

_WIDEST = 0.99  # the quantile of a fitted scatter's prior that its rule must serve


def _folding_of(template: Pattern) -> Folding | None:
    return template.folding if isinstance(template, FoldedCube) else None


class BandedDataset(Dataset):
    """As a ``Dataset`` it is the summed image, for the reference spectrum.

    Attributes:
        band_counts: the whole cube.
    """

    energies: Energies

    def __init__(
        self,
        counts: Numbers,
        terms: Sequence[tuple[Term, Population | Poisson]],
        mask: Numbers | None,
        bins: Bins | None,
        method: str,
        devices: Sequence[jax.Device] | None,
        priors: Mapping[str, Coordinate],
        holes: str | Remainder | None,
        energies: Energies,
    ) -> None:
        self.energies, self._band_means = energies, dict[str, np.ndarray]()
        self._band_exposures: dict[str, np.ndarray] = {}
        self.band_counts, total = self._cube(counts, bins)
        super().__init__(total, terms, mask, bins, method, devices, priors, holes)

    def _cube(self, counts: Numbers, bins: Bins | None) -> tuple[np.ndarray, Numbers]:
        """The checked planes, and their sum on their bins."""
        planes = planes_of("counts", counts, self.energies)
        for plane in planes:
            if (bins := bins or getattr(plane, "bins", None)) is not None:
                bins.require_same("a plane of counts", plane)
        cube = np.array([whole_counts(plane) for plane in guards.as_floats("counts", planes)])
        if cube.ndim < 2:
            raise ValueError(f"counts must have an image for each band, not shape {cube.shape}")
        if bins is None:
            return cube, cube.sum(axis=0)
        total = SkyMap(cube.sum(axis=0), bins, "counts")
        total.cones = tuple({cone for plane in planes for cone in getattr(plane, "cones", ())})
        return cube, total

    @property
    def fitted(self) -> np.ndarray:
        return self.band_counts.reshape(self.energies.n_bands, -1)[:, self.used]

    def band_means(self, name: str) -> np.ndarray:
        return self._band_means[name]

    def unmasked_templates(self, name: str) -> list[Pattern]:
        return [*self.unmasked_responses(name)] or list(self._band_means[name])

    def banded_responses(self, name: str) -> list[BandedResponse]:
        """A population's unmasked responses, each with a folding if the model has energies."""
        parts = [part for part in self.unmasked_responses(name) if isinstance(part, BandedResponse)]
        return [part.replaced(folding=part.folding or self.energies.folding) for part in parts]

    def weighted_response(self, name: str, weights: np.ndarray) -> BandedResponse:
        return BandedResponse.mixed(self.banded_responses(name), weights)

    def coloured_responses(self, values: Values) -> list[BandedResponse]:
        """Each population's response, with its templates' weights and spectrum at ``values``."""
        return [
            self.weighted_response(term.name, np.asarray(term.weights(values))).coloured(
                term.colouring.colours(values)
            )
            for term in self.terms
            if term.form and term.colouring
        ]

    def summed_responses(self, values: Values, chosen: Sequence[slice]) -> Iterator[list[Response]]:
        coloured = self.coloured_responses(values)
        return ([response.of_bands(bands) for response in coloured] for bands in chosen)

    def one_for_each_term(self, inputs: LikelihoodInputs) -> list[SourceCounts | TemplateMixture]:
        sizes = [len(self.templates[term.name]) for term in self.terms if term.form]
        laws = [
            cast(SourceCounts, cast(SpectralPopulation, part).counts) for part in inputs.populations
        ]
        return [laws[i] for i in np.cumsum([0, *sizes])[:-1]]

    def with_counts(self, counts: Numbers) -> Self:
        new = copy.copy(self)
        new.band_counts, total = self._cube(counts, self.bins)
        return super(BandedDataset, new).with_counts(total)

    def _check_counts(self, label: str, counts: np.ndarray) -> None:
        guards.check_counts(label, self.band_counts, self.keeps.reshape(self.band_counts.shape[1:]))
        super()._check_counts(f"the sum of the bands of {label}", counts)

    def _adopted(self, template: Pattern) -> Pattern:
        return template  # a Gammapy map keeps its planes

    def _unmasked_means(self, term: Term, template: Pattern) -> np.ndarray:
        """A template's mean counts, shape (bands, unmasked bins)."""
        name, n_bands = f"the template of {term.name}", self.energies.n_bands
        if isinstance(template, BandedResponse):
            return np.array([self._map(name, plane) for plane in np.asarray(template.band_means)])
        if isinstance(template, Response) or term.form:
            raise TypeError(
                f"{term.name} needs a response in bands, from a BandedInstrument, and not a "
                f"{type(template).__name__}"
            )
        is_summed = is_one_map(name, template, n_bands, self.counts.shape)
        if is_summed and n_bands > 1 and term.colouring is None:
            raise ValueError(f"{name} is one map: give a map for each band, or a spectrum")
        planes = [adopted(template)] if is_summed else planes_of(name, template, self.energies)
        for plane in planes if self.bins else []:
            self.known_bins.require_same(name, plane)
        means = np.array([self._map(name, mean_counts(name, p, self.bins)) for p in planes])
        if term.colouring is None or self.energies.folding is None or _folding_of(template):
            return means
        if isinstance(template, FoldedCube) and not isinstance(term.colouring.model, FreeSpectrum):
            raise ValueError(
                f"{term.name} is a diffuse model, with a spectrum of its own: give it none, or a "
                "free one"
            )
        if term.root != term.name:
            raise ValueError(
                f"{term.name} shares a flux, which a spectrum on a map of counts would not keep: "
                "give it a response, or a diffuse_map"
            )
        sums, shares = means.sum(axis=1, keepdims=True), self.energies.folding.shares[:, None]
        if sums.any() and not sums.all():
            raise ValueError(
                f"{name} is zero in band {sums.argmin() + 1}, so a spectrum cannot share it out"
            )
        return means / np.where(sums > 0, sums, 1.0) * sums.sum() * shares

    def _exposure(self, term: str, given: Numbers) -> np.ndarray:
        """The exposure summed over the bands, for the reference spectrum."""
        name, bands = f"the exposure of {term}", self.energies.bands
        if bands is None or is_one_map(name, given, len(bands), self.counts.shape):
            raise ValueError(f"{name} needs the model's bands, and a map or a number for each")
        rows = []
        for plane, band in zip(planes_of(name, given, self.energies), bands, strict=True):
            if self.bins:
                self.bins.require_same(name, plane)
            rows.append(super()._exposure(term, plane) * band.photons_per_flux)
        self._band_exposures[term] = np.array(rows)
        return np.sum(rows, axis=0)

    def flux_maps(self, term: Term) -> np.ndarray | None:
        """From an exposure it has a second axis for the bands, which a spectrum multiplies."""
        exposure, folding = self._band_exposures.get(term.name), self.energies.folding
        if all(self.origins(term)) or exposure is None or folding is None:
            return super().flux_maps(term)
        per_count = np.divide(1, exposure, 0 * exposure, where=exposure > 0)
        return self._band_means[term.name] * per_count * folding.flux_shares[:, None]

    def _instruments_by_band(self) -> list[list[Instrument]]:
        origins = [origin for term in self.terms for origin in self.origins(term) if origin]
        known = dict.fromkeys(each_band(o.instrument) for o in origins if o.instrument)
        return list(map(list, zip(*known, strict=False)))

    def _means(self, term: Term) -> np.ndarray:
        means = np.array([self._unmasked_means(term, one) for one in self.templates[term.name]])
        if not means.any():
            raise ValueError(f"the template of {term.name} is zero in every unmasked bin")
        self._band_means[term.name] = means
        term.colouring = self._colouring(term, means.sum(axis=(0, 2)) / means.sum())
        return means.sum(axis=1)

    def _colouring(self, term: Term, shares: np.ndarray) -> Colouring:
        """The term's own, tied to its templates."""
        if term.colouring is None:
            return Colouring(as_spectrum("", None, self.energies.n_bands), shares=shares)
        if self.energies.folding is None:
            raise ValueError(f"the spectrum of {term.name} needs energies: give the model bands")
        foldings = [part.folding for part in self.banded_responses(term.name)]
        foldings += filter(None, map(_folding_of, self.templates[term.name]))
        if len(foldings) not in (0, len(self.templates[term.name])) or not all(
            one and foldings[0] and one.is_like(foldings[0]) for one in foldings
        ):
            raise ValueError(f"the templates of {term.name} must be all of one instrument's bands")
        folding = (foldings and foldings[0]) or self.energies.folding.of_counts()
        model = term.colouring.model
        if isinstance(model, PowerLawSpectrum):
            scatter = term.colouring.slots["scatter"]
            widest = (
                self._priors[scatter].values_at([_WIDEST])[0]
                if isinstance(scatter, str)
                else scatter
            )
            model = model.replaced(points=model.points_for(float(np.max(widest)), folding))
        colouring = replace(term.colouring, model=model, folding=folding, shares=shares)
        try:  # so that a spectrum that does not suit the bands fails here
            jax.eval_shape(colouring.colours, dict.fromkeys(colouring.fitted, 0.5))
        except ValueError as error:
            raise ValueError(f"{term.name}: {error}") from None
        return colouring

    def _response(self, term: Term) -> Response:
        parts = self.banded_responses(term.name)
        return parts[0] if len(parts) == 1 else BandedResponse.mixed(parts, np.ones(len(parts)))

    def _likelihood(self, method: str, devices: Sequence[jax.Device] | None) -> Likelihood:
        parts = [part for t in self.terms if t.form for part in self.banded_responses(t.name)]
        return BandedLikelihood(self.fitted, parts, method=method, devices=devices)

    def _check_reachable(self) -> None:
        dark = self.fitted > 0
        for term in self.terms:
            assert term.colouring is not None
            is_lit = np.asarray(term.colouring.at_medians(self._priors).mean) > 0
            dark &= ~(self._band_means[term.name].any(axis=0) & is_lit[:, None])
        if dark.any():
            band, place = np.unravel_index(dark.argmax(), dark.shape)
            raise ValueError(
                f"bin {self.used[place]} has counts in band {band + 1}, but every component "
                "is zero there: mask it, or add a background"
            )
