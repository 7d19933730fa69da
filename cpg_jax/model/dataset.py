"""One image, with the templates of the components that light it."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from .. import guards
from ..energy.bands import Bands
from ..instrument.banded import each_band
from ..instrument.instrument import Instrument
from ..likelihood.likelihood import Likelihood
from ..likelihood.response import Response
from ..responses.averages import bin_average
from ..responses.nptf import mean_exposure
from ..responses.sky_response import Origin
from ..sky.bins import Bins
from ..sky.cones import Cone, past_cones
from ..sky.images import FlatBins
from ..sky.maps import SkyMap, adopted, adopted_mask, mean_counts, require_plain_sense
from ..sky.noise import nothing_in, whole_counts, without_negative_noise
from ..sources.base import SourceCounts
from ..types import Numbers, Values
from .catalogues import laid_on
from .components import Pattern, Poisson, Population, Shape
from .coordinate import Coordinate
from .cubes import Energies
from .density import Arrays, LikelihoodInputs, Maps, TemplateMixture
from .fields import SmoothField
from .holes import Remainder, remainder_left
from .modulation import Formula, Support
from .supports import laid_out, too_fine
from .terms import Term

_STERADIANS = np.radians(1.0) ** 2  # in a square degree
_UNEXPOSED = "{:,} counts are left out, as the exposure is zero in their bins."
NO_PSF = (
    "the instrument has no psf, without which the sources of {} would seem fainter and more "
    "numerous: give one, or {} if every photon lands in its source's bin"
)
NO_VIGNETTING = (
    "the exposure map says that it has no vignetting in it (VIGNAPP): give the instrument its "
    "vignetting, or false if there is none"
)


class Dataset:
    """Counts, mask and templates, checked against each other and cut to the unmasked bins.

    A response that was built on the sky has an ``origin`` with its geometry, which is used here
    when it is present.

    Attributes:
        energies: what is known of its bands, or None if its counts have no axis for them.
    """

    energies: Energies | None = None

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
    ) -> None:
        self.terms, self._priors = [term for term, _ in terms], priors
        self.templates = {
            term.name: tuple(map(self._adopted, part.template.templates))
            if isinstance(part.template, Shape)
            else (self._adopted(part.template),)
            for term, part in terms
        }
        counts, mask = adopted(counts), adopted_mask(mask)
        self.bins: Bins | None = bins or getattr(counts, "bins", None)
        label = getattr(counts, "name", "counts")
        self.counts = whole_counts(guards.as_floats(label, counts))
        require_plain_sense(mask)
        self.used = np.flatnonzero(~self._mask(mask))
        if self.used.size == 0:
            raise ValueError("mask excludes every bin (true or 1 means excluded)")
        self._check_counts(label, self.counts)
        exposures = {t.name: e for t, p in terms if (e := getattr(p, "exposure", None)) is not None}
        self._check_geometry(label, [counts, mask, *exposures.values()])
        self.cautions: list[str] = []
        self._check_instruments()
        self._leave_out_cut_bins(getattr(counts, "cones", ()))
        self._leave_out_dead_bins()
        self._leave_out_unexposed_bins(exposures)
        self.remainder = self._remainder(mask, holes)
        self._leave_out_detections(terms)
        self.exposures = {name: self._exposure(name, given) for name, given in exposures.items()}

        # For each term, shape (templates, bins): mean counts per unit norm or total flux.
        self.means = {term.name: self._means(term) for term in self.terms}
        fluxes = {term.name: self.flux_maps(term) for term in self.terms}
        self.region_flux = {k: None if a is None else a.sum(axis=-1) for k, a in fluxes.items()}
        self.fields = {t.name: p.field for t, p in terms if isinstance(p, Poisson) and p.field}
        self.supports = {t.name: self._support(t) for t in self.terms if t.modulation}
        self.sizes: dict[str, tuple[int, ...] | None] = {}
        self.responses = [self._response(term) for term in self.terms if term.form]
        likelihood = self._likelihood(method, devices)
        self.arrays = Arrays(likelihood, likelihood.on_devices(self._maps()))
        self._check_reachable()
        self._approximate: Likelihood | None = None
        self._first: Dataset | None = None  # whose compiled code this one shares, if not its own

    @property
    def approximate(self) -> Arrays:
        """The arrays with ``Likelihood.approximate``, which is made when a fit first needs it."""
        like, counts = self.arrays.likelihood, self.fitted
        if self._approximate is None and self._first is not None:
            shared = self._first.approximate.likelihood
            self._approximate = shared.with_counts(counts) if shared.route.has_contours else like
        elif self._approximate is None and (like.route.has_outliers or like.is_sharded):
            self._approximate = like
        elif self._approximate is None:
            roomy = like.approximate(self.observed[None])
            self._approximate = roomy.of_bins(like, np.arange(self.used.size), counts)
        return self.arrays._replace(
            likelihood=self._approximate if self._approximate.route.has_contours else like
        )

    @property
    def known_bins(self) -> Bins:
        """The bins, which are known wherever an instrument or an area is."""
        assert self.bins is not None
        return self.bins

    @property
    def observed(self) -> np.ndarray:
        """The counts in the unmasked bins."""
        return self.counts.reshape(-1)[self.used]

    @property
    def fitted(self) -> np.ndarray:
        """The unmasked counts as the likelihood takes them: with a first axis for any bands."""
        return self.observed

    @property
    def bands(self) -> Bands | None:
        """The bands of energy, if it has them and they are known."""
        return self.energies.bands if self.energies else None

    @property
    def keeps(self) -> np.ndarray:
        """True for the unmasked bins of the image."""
        return self.image(np.ones(self.used.size), 0.0) > 0

    @property
    def instruments(self) -> list[Instrument]:
        """The instruments that the responses were built with, if known; one for each band."""
        origins = [origin for term in self.terms for origin in self.origins(term) if origin]
        known = [origin.instrument for origin in origins if origin.instrument]
        return list(dict.fromkeys(one for whole in known for one in each_band(whole)))

    @property
    def solid_angle(self) -> float | None:
        """The solid angle of the unmasked bins, in steradians."""
        return None if self.bins is None else self.bins.areas.ravel()[self.used].sum() * _STERADIANS

    @property
    def flux_unit(self) -> str:
        return next((instrument.flux_unit for instrument in self.instruments), "counts / ε")

    def image(self, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """Values for the unmasked bins, on their last axis, spread back over the whole image."""
        image = np.full((*values.shape[:-1], self.counts.size), fill)
        image[..., self.used] = values
        return image.reshape(*values.shape[:-1], *self.counts.shape)

    def origins(self, term: Term) -> list[Origin | None]:
        return [getattr(template, "origin", None) for template in self.templates[term.name]]

    def whole_responses(self, name: str) -> list[Response]:
        """A population's responses on the whole image, one for each of its templates."""
        return [template for template in self.templates[name] if isinstance(template, Response)]

    def unmasked_responses(self, name: str) -> list[Response]:
        return [response.take(self.used) for response in self.whole_responses(name)]

    def weighted_response(self, name: str, weights: np.ndarray) -> Response:
        """A population's responses side by side, each times a number or one for each bin."""
        parts = self.unmasked_responses(name)
        pairs = zip(parts, weights, strict=True)
        masses = [np.asarray(part.mu) * np.reshape(own, (-1, 1)) for part, own in pairs]
        return Response(np.hstack([part.eps for part in parts]), np.hstack(masses))

    def summed_responses(self, values: Values, chosen: Sequence[slice]) -> Iterator[list[Response]]:
        """For each chosen slice of the bands, every population's response to their sum, with its
        templates' weights and its spectrum at ``values``. A single image is its own one band."""
        terms = (term for term in self.terms if term.form)
        responses = [self.weighted_response(t.name, np.asarray(t.weights(values))) for t in terms]
        return (responses for _ in chosen)

    def unmasked_templates(self, name: str) -> list[Pattern]:
        """A Poisson term's templates, on the unmasked bins."""
        return list(self.means[name])

    def band_means(self, name: str) -> np.ndarray:
        """``means`` with a second axis for the bands, of which there may be just one."""
        return self.means[name][:, None]

    def one_for_each_term(self, inputs: LikelihoodInputs) -> list[SourceCounts | TemplateMixture]:
        """The populations' source-count functions, or blends of them."""
        return cast(list[SourceCounts | TemplateMixture], inputs.populations)

    def with_counts(self, counts: Numbers) -> Self:
        new = copy.copy(self)
        new._approximate, new._first = None, self._first or self
        counts = adopted(counts)
        if self.bins is not None:
            self.bins.require_same("counts", counts)
        new.counts = self.shaped("counts", whole_counts(guards.as_floats("counts", counts)))
        self._check_counts("counts", new.counts)
        new.arrays = self.arrays._replace(likelihood=self.arrays.likelihood.with_counts(new.fitted))
        return new

    def padded_for(self, images: np.ndarray) -> Self:
        """For the first of ``images``, each shaped like ``fitted``. All share compiled code."""
        new, like = self.with_counts(self.image(images[0], 0)), self.arrays.likelihood
        new.arrays = new.arrays._replace(likelihood=like.padded_for(images))
        new._first, new._approximate = None, new.arrays.likelihood
        if not like.is_sharded:
            roomy = like.approximate(images if images.ndim == 2 else images.sum(axis=1))
            new._approximate = roomy.of_bins(like, np.arange(self.used.size), images[0] * 1.0)
        return new

    def shaped(self, name: str, values: np.ndarray) -> np.ndarray:
        if values.shape != self.counts.shape and not (
            values.size == self.counts.size and 1 in (values.ndim, self.counts.ndim)
        ):
            raise ValueError(f"{name} has shape {values.shape} and the counts {self.counts.shape}")
        return values.reshape(self.counts.shape)

    def _adopted(self, template: Pattern) -> Pattern:
        return adopted(template)

    def _likelihood(self, method: str, devices: Sequence[jax.Device] | None) -> Likelihood:
        return Likelihood(self.observed, self.responses, method=method, devices=devices)

    def _maps_of(self, name: str) -> np.ndarray:
        """A Poisson term's templates, each shaped like ``fitted``."""
        return self.band_means(name).reshape(-1, *self.fitted.shape)

    def _maps(self) -> Maps:
        plain = (self._maps_of(t.name) for t in self.terms if not (t.form or t.modulation))
        return Maps(np.concatenate([np.zeros((0, *self.fitted.shape)), *plain]), self.supports)

    def _support(self, term: Term) -> Support:
        field = self.fields[term.name]
        if isinstance(field, SmoothField) and self.bins and any(t.form for t in self.terms):
            area = float(np.median(self.bins.areas.ravel()[self.used]))
            self.cautions += too_fine(term.name, field, self.instruments, area)
        geometry = self.used, self.counts.shape, self.bins
        arrays = laid_out(term, field, self.band_means(term.name), *geometry, self._priors)
        if isinstance(term.modulation, Formula):
            term.modulation = replace(term.modulation, places=arrays[0])
        return Support(self._maps_of(term.name), arrays)

    def _mask(self, mask: Numbers | None) -> np.ndarray:
        """The mask given, or else the one that the responses were built with."""
        built = [
            (name, template.mask)
            for name, templates in self.templates.items()
            for template in templates
            if isinstance(template, Response) and template.mask is not None
        ]
        skipped = np.zeros(self.counts.shape, bool)
        for name, theirs in built:
            skipped |= self.shaped(f"the response of {name}", theirs)
        if mask is None:
            return skipped
        mask = self.shaped("mask", guards.as_mask("mask", mask))
        if (lost := skipped & ~mask).any():
            raise ValueError(
                f"a response was built with bin {lost.argmax()} masked, but mask keeps it"
            )
        return mask

    def _check_counts(self, label: str, counts: np.ndarray) -> None:
        guards.check_counts(label, counts, self.keeps)

    def _check_geometry(self, label: str, maps: list[object]) -> None:
        for name, templates in self.templates.items():
            for template in templates:
                theirs = getattr(template, "bins", None)
                self.bins = self.bins or theirs
                if theirs and self.bins and (difference := self.bins.difference(theirs)):
                    source = getattr(template, "name", f"the template of {name}")
                    raise ValueError(f"{source} is not on the bins of {label}: {difference}")
        located = [bins for values in maps if (bins := getattr(values, "bins", None)) is not None]
        for values in maps if located else []:
            (self.bins or located[0]).require_same("a map", values)
        if self.bins is not None:
            self.counts = self.bins.shaped(label, self.counts)

    def _instruments_by_band(self) -> list[list[Instrument]]:
        return [self.instruments] if self.instruments else []

    def _leave_out_dead_bins(self) -> None:
        """Mask the bins in which an exposure map that acts at landing is zero, in any band."""
        dead = np.zeros(self.used.size, bool)
        for instruments in self._instruments_by_band():
            if all(i.dead_pixels(self.known_bins.as_pixels[0]).any() for i in instruments):
                means = [mean_exposure(i, self.known_bins, self.keeps.ravel()) for i in instruments]
                exposure = np.sum(means, axis=0)
                dead |= exposure[self.used] <= nothing_in(exposure)
        if lost := int(self.observed[dead].sum()):
            self.cautions.append(_UNEXPOSED.format(lost))
        self.used = self.used[~dead]

    def _leave_out_unexposed_bins(self, given: Mapping[str, Numbers]) -> None:
        """Counts in bins that an exposure map says were not observed would pass for sources."""
        exposures = [self._exposure(name, exposure) for name, exposure in given.items()]
        for instrument in self.instruments:
            field = instrument.exposure_field
            if isinstance(field.source, SkyMap) and not instrument.exposure_at_is_given:
                at = partial(field.at, space=self.known_bins.space)
                if field.source.values.min() <= nothing_in(field.source.values):
                    exposures.append(
                        bin_average(at, self.known_bins, self.keeps.ravel())[self.used]
                    )
        dark = np.all([values <= nothing_in(values) for values in exposures], axis=0)
        if exposures and not dark.all() and (lost := int(self.observed[dark].sum())):
            self.cautions.append(_UNEXPOSED.format(lost))
            self.used = self.used[~dark]

    def _leave_out_cut_bins(self, cones: Sequence[Cone]) -> None:
        if cones and self.bins and (cut := past_cones(cones, self.bins)[self.used]).any():
            if cut.all():
                raise ValueError("no bin lies wholly within the cone that the counts were cut to")
            self.cautions.append(
                f"{cut.sum():,} bins reach past a cut on position, and are left out."
            )
            self.used = self.used[~cut]

    def _check_instruments(self) -> None:
        """Refuse to fit with a part of an instrument that nobody has stated."""
        for term in self.terms:
            whole = [o.instrument for o in self.origins(term) if o and o.instrument]
            for instrument in (one for own in whole for one in each_band(own)):
                if term.form and not instrument.psf_is_given:
                    raise ValueError(NO_PSF.format(term.name, "DeltaPSF()"))
                if instrument.lacks_vignetting:
                    raise ValueError(NO_VIGNETTING)
                if instrument.stand_ins and self.known_bins.frame != "flat":
                    raise ValueError(
                        f"the preset only has a stand-in for {' and '.join(instrument.stand_ins)}, "
                        "for simulations on flat bins: give this image its own"
                    )

    def _remainder(self, mask: Numbers | None, holes: str | Remainder | None) -> Remainder | None:
        sources = [term for term in self.terms if term.form]
        if isinstance(holes, Remainder) or not sources:
            return holes if sources and isinstance(holes, Remainder) else None
        built = (o.masks_a_catalogue for term in sources for o in self.origins(term) if o)
        is_catalogue = getattr(mask, "is_catalogue", False) or any(built)
        is_catalogue |= any(one.holes and one.holes.is_catalogue for one in self.instruments)
        pixels = self.bins or FlatBins(np.atleast_2d(self.counts).shape[-2:], 1.0)
        if pixels.n_bins != self.counts.size:
            return None
        return remainder_left(self.counts, ~self.keeps, pixels, holes, is_catalogue)

    def _leave_out_detections(self, terms: Sequence[tuple[Term, Population | Poisson]]) -> None:
        given = {
            t.name: p.detections for t, p in terms if isinstance(p, Population) and p.detections
        }
        if given:
            if others := [term.name for term in self.terms if term.form and term.name not in given]:
                raise ValueError(
                    f"the holes of the detected sources would take the bright ones of {others[0]} "
                    "too: give it the same detections, or a catalogue of its own"
                )
            found = laid_on(
                self.counts.ravel(), self.keeps.ravel(), self.bins, given, self.templates
            )
            self.used = np.flatnonzero(found.keeps)
            for term in self.terms:
                term.catalogue = found.terms.get(term.name)

    def _exposure(self, term: str, given: Numbers) -> np.ndarray:
        name = getattr(given, "name", f"the exposure of {term}")
        return self._map(name, without_negative_noise(guards.exposure_values(name, given)))

    def _map(self, name: str, values: np.ndarray) -> np.ndarray:
        values = self.shaped(name, values) if values.ndim else np.full(self.counts.shape, values)
        guards.non_negative(name, self.image(values.ravel()[self.used], 0.0))
        return values.ravel()[self.used]

    def _means(self, term: Term) -> np.ndarray:
        rows = []
        for template in self.templates[term.name]:
            if isinstance(template, Response):
                template = np.asarray(template.moment(1))
            elif term.form:
                raise TypeError(f"{term.name} needs a Response, not {type(template).__name__}")
            name = getattr(template, "name", f"the template of {term.name}")
            rows.append(self._map(name, mean_counts(name, template, self.bins)))
        if not np.any(rows):
            raise ValueError(f"{name} is zero in every unmasked bin")
        return np.array(rows)

    def flux_maps(self, term: Term) -> np.ndarray | None:
        """For each template, the flux from each unmasked bin per unit norm or total flux."""
        if all(origins := self.origins(term)):
            return np.array([o.template_share[self.used] for o in origins if o])
        if (exposure := self.exposures.get(term.name)) is None:
            return None
        return self.means[term.name] * np.divide(1, exposure, 0 * exposure, where=exposure > 0)

    def _response(self, term: Term) -> Response:
        parts = self.unmasked_responses(term.name)
        if len(parts) == 1:
            return parts[0]
        alike = all(np.array_equal(part.eps, parts[0].eps) for part in parts)
        self.sizes[term.name] = None if alike else tuple(part.eps.size for part in parts)
        return Response(jnp.hstack([p.eps for p in parts]), jnp.hstack([p.mu for p in parts]))

    def _check_reachable(self) -> None:
        dark = (self.observed > 0) & ~np.concatenate(list(self.means.values())).any(axis=0)
        if dark.any():
            raise ValueError(
                f"bin {self.used[dark.argmax()]} has counts, but every component is zero there: "
                "mask it, or add a background"
            )
