"""One image, with the templates of the components that light it."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self, cast

import jax
import numpy as np

from .. import guards
from ..energy.bands import Bands
from ..inference.coordinate import Coordinate
from ..instrument.banded import AnyInstrument
from ..instrument.instrument import Instrument
from ..likelihood.banded import BandedLikelihood
from ..likelihood.banded_response import BandedResponse
from ..likelihood.likelihood import Likelihood
from ..likelihood.response import Response
from ..responses.folded import FoldedCube
from ..responses.sky_response import Depth, Origin
from ..sky.bins import Bins
from ..sky.cones import Cone, past_cones
from ..sky.images import FlatBins
from ..sky.maps import adopted, adopted_mask, mean_counts, require_plain_sense
from ..sky.noise import nothing_in, without_negative_noise
from ..sky.windows import Width, Windows
from ..types import Numbers, Values
from .catalogues import laid_on
from .colouring import Colouring
from .components import Pattern, Poisson, Population
from .coverage import UNEXPOSED, dead_bins, exposures_with_gaps, require_stated
from .cubes import Energies, colouring_of, cube_of, is_one_map, planes_of, shared_out, templates_of
from .density import Arrays, Maps
from .fields import SmoothField
from .holes import Remainder, remainder_left
from .modulation import Formula, Support
from .overlap import in_windows, windows_for
from .supports import laid_out, too_fine
from .terms import Term

_STERADIANS = np.radians(1.0) ** 2  # in a square degree


class Dataset:
    """Counts, mask and templates, checked against each other and cut to the unmasked bins.

    A response that was built on the sky has an ``origin`` with its geometry, which is used here
    when it is present.

    One image is a cube with one band and no ``energies``.

    Attributes:
        energies: what is known of its bands, or None if its counts have no axis for them.
        cube: the counts, with a first axis for the bands.
        counts: their sum over the bands.
        used: the flat places of the unmasked bins.
        windows: any overlapping bins, one for each unmasked bin. ``arrays``, ``totals``
            and whatever is named ``in_windows`` are on them, and all else is on the bins.
        maps: the Poisson terms' arrays.
        band_means: for each term, the mean counts per unit norm or total flux: shape (templates,
            bands, unmasked bins). ``means`` has their sums over the bands.
    """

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
        energies: Energies | None,
        window: Width | Windows | None,
    ) -> None:
        self.terms, self._priors, self.energies = [term for term, _ in terms], priors, energies
        self.templates = {  # in bands, a Gammapy map keeps its planes
            term.name: tuple(one if energies else adopted(one) for one in templates_of(part))
            for term, part in terms
        }
        self._check_quantities([term for term, part in terms if not part.is_cut_down])
        (self.cube, counts), mask = cube_of(counts, bins, energies), adopted_mask(mask)
        self.bins: Bins | None = bins or getattr(counts, "bins", None)
        label, self.counts = getattr(counts, "name", "counts"), self.cube.sum(axis=0)
        require_plain_sense(mask)
        self.used = np.flatnonzero(~self._mask(mask))
        if self.used.size == 0:
            raise ValueError("mask excludes every bin (true or 1 means excluded)")
        self._check_counts(label)
        exposures = {t.name: e for t, p in terms if (e := getattr(p, "exposure", None)) is not None}
        self._check_geometry(label, [counts, mask, *exposures.values()])
        self.cautions: list[str] = []
        self._leave_out_unobserved(getattr(counts, "cones", ()), exposures)
        self.remainder = self._remainder(mask, holes)
        self._leave_out_detections(terms)
        self.exposures = {name: self._exposure(name, given) for name, given in exposures.items()}

        self.band_means = {term.name: self._band_means(term) for term in self.terms}
        self.means = {name: means.sum(axis=1) for name, means in self.band_means.items()}
        for term in self.terms if energies else ():
            term.colouring = self._colouring(term)
        fluxes = {term.name: self.flux_maps(term) for term in self.terms}
        self.region_flux = {k: None if a is None else a.sum(axis=-1) for k, a in fluxes.items()}
        self.fields = {t.name: p.field for t, p in terms if isinstance(p, Poisson) and p.field}
        self.supports = {t.name: self._support(t) for t in self.terms if t.modulation}
        self.sizes: dict[str, tuple[int, ...] | None] = {}
        names = [term.name for term in self.terms if term.form]
        whole = {name: self.whole_responses(name) for name in names}
        self.windows = windows_for(whole, self.bins, self.used, window)
        self.responses = [_side_by_side(self.unmasked_responses(name)) for name in names]
        likelihood = self._likelihood(names, method, devices)
        self.maps = maps = likelihood.on_devices(self._maps())
        self.arrays = Arrays(likelihood, maps)
        if self.windows:
            members = self.windows.members * 1.0 if self.supports else None
            maps = Maps(self.in_windows(np.asarray(maps.plain)), self.supports, members)
            self.arrays = Arrays(likelihood, likelihood.on_devices(maps), 1 / self.windows.cover)
        self._check_reachable()
        self._approximate: Likelihood | None = None
        self._first: Dataset | None = None  # whose compiled code this one shares, if not its own

    @property
    def approximate(self) -> Arrays:
        """The arrays with ``Likelihood.approximate``, which is made when a fit first needs it."""
        like, counts = self.arrays.likelihood, self.in_windows(self.fitted)
        if self._approximate is None and self._first is not None:
            shared = self._first.approximate.likelihood
            self._approximate = shared.with_counts(counts) if shared.route.has_contours else like
        elif self._approximate is None and like.is_sharded:
            self._approximate = like
        elif self._approximate is None:
            roomy, bins = like.approximate(self.totals[None]), np.arange(self.used.size)
            keeps_thinning = like.route.has_outliers and not roomy.route.faint
            self._approximate = like if keeps_thinning else roomy.of_bins(like, bins, counts)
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
    def totals(self) -> np.ndarray:
        """The counts in each unmasked bin, or in its window if bins overlap, over all bands."""
        return self.in_windows(self.observed)

    @property
    def fitted(self) -> np.ndarray:
        """The unmasked counts as the likelihood takes them: with a first axis for any bands."""
        planes = self.cube.reshape(len(self.cube), -1)[:, self.used]
        return planes if self.energies else planes[0]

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
        known = self._instruments_of(self.terms)
        return list(dict.fromkeys(one for whole in known for one in whole.instruments))

    def _instruments_of(self, terms: Sequence[Term]) -> list[AnyInstrument]:
        origins = [origin for term in terms for origin in self.origins(term) if origin]
        return list(dict.fromkeys(origin.instrument for origin in origins if origin.instrument))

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

    def in_windows(self, values: np.ndarray) -> np.ndarray:
        """Values for the unmasked bins, on their last axis, as the likelihood takes them."""
        return self.windows.summed(values) if self.windows else values

    def origins(self, term: Term) -> list[Origin | None]:
        return [getattr(template, "origin", None) for template in self.templates[term.name]]

    def depths(self, term: Term) -> list[Depth]:
        """For each template of a term that is described by luminosity; and none for any other."""
        return [origin.depth for origin in self.origins(term) if origin and origin.depth]

    def _check_quantities(self, terms: Sequence[Term]) -> None:
        """The same number would mean a flux on a map, and a luminosity on a volume."""
        for term in terms:
            if len(self.depths(term)) not in (0, len(self.templates[term.name])):
                raise ValueError(f"the templates of {term.name} must be all volumes, or all maps")
            if self.depths(term) and "flux" in term.quantities:
                raise ValueError(
                    f"{term.name} lies in a Volume, so it has luminosities: write luminosity for "
                    "flux in the names of its parameters, as in total_luminosity"
                )
            if not self.depths(term) and "luminosity" in term.quantities:
                raise ValueError(f"{term.name} has a luminosity, so its template must be a Volume")

    def whole_responses(self, name: str) -> list[Response]:
        """A population's responses on the whole image, one for each of its templates."""
        return [template for template in self.templates[name] if isinstance(template, Response)]

    def unmasked_responses(self, name: str) -> list[Response]:
        """In bands, each has a folding if the model has energies."""
        return self._with_folding([one.take(self.used) for one in self.whole_responses(name)])

    def responses_in_windows(self, name: str) -> list[Response]:
        """The same, as the likelihood takes them."""
        if (windows := self.windows) is None:
            return self.unmasked_responses(name)
        whole = self.whole_responses(name)
        return self._with_folding([in_windows(one, windows, self.used) for one in whole])

    def _with_folding(self, parts: list[Response]) -> list[Response]:
        if self.energies is None:
            return parts
        banded = cast(list[BandedResponse], parts)
        return [part.replaced(folding=part.folding or self.energies.folding) for part in banded]

    def weighted_response(self, name: str, weights: np.ndarray) -> Response:
        """A population's responses side by side, each times a number or one for each bin."""
        parts = self.unmasked_responses(name)
        return type(parts[0]).mixed(parts, weights)

    def responses_at(self, values: Values) -> list[Response]:
        """Each population's response, with its weights and any spectrum at ``values``."""
        found = []
        for term in (term for term in self.terms if term.form):
            response = self.weighted_response(term.name, np.asarray(term.weights(values)))
            if term.colouring:
                response = cast(BandedResponse, response).coloured(term.colouring.on_host(values))
            found.append(response)
        return found

    def mean_map(self, term: Term, values: Values) -> np.ndarray:
        """The term's counts per unit norm or total flux, for the reference spectrum."""
        if term.modulation is None:
            return np.asarray(term.weights(values)) @ self.means[term.name]
        template, factor = term.modulated(values, self.supports[term.name])
        return np.atleast_2d(template * factor).sum(axis=0)

    def poisson_mean(self, term: Term, values: Values) -> np.ndarray:
        """The term's mean counts, which are zero for a population."""
        if term.form:
            return np.zeros(self.used.size)
        return self.poisson_band_means(term, values).sum(axis=0)

    def poisson_band_means(self, term: Term, values: Values) -> np.ndarray:
        """A Poisson term's mean counts, shape (bands, unmasked bins)."""
        means = np.tensordot(term.weights(values), self.band_means[term.name], 1)
        if term.modulation:
            means = means * term.modulated(values, self.supports[term.name])[1]
        factors = term.colouring.colours(values).mean if term.colouring else np.ones(1)
        return np.asarray(term.apparent_norm(values) * factors[:, None] * means)

    def unmasked_templates(self, name: str) -> list[Pattern]:
        """A Poisson term's templates, on the unmasked bins."""
        responses = self.unmasked_responses(name) if self.energies else []
        return [*responses] or list(self._maps_of(name))

    def with_counts(self, counts: Numbers) -> Self:
        new = copy.copy(self)
        new._approximate, new._first = None, self._first or self
        new.cube, counts = cube_of(counts, self.bins, self.energies)
        new.counts = self.shaped("counts", new.cube.sum(axis=0))
        new._check_counts("counts")
        likelihood = self.arrays.likelihood.with_counts(self.in_windows(new.fitted))
        new.arrays = self.arrays._replace(likelihood=likelihood)
        return new

    def padded_for(self, images: np.ndarray) -> Self:
        """For the first of ``images``, each shaped like ``fitted``. All share compiled code."""
        new, like = self.with_counts(self.image(images[0], 0)), self.arrays.likelihood
        images = self.in_windows(images)
        new.arrays = new.arrays._replace(likelihood=like.padded_for(images))
        new._first, new._approximate = None, new.arrays.likelihood
        if not like.is_sharded:
            roomy = like.approximate(images if images.ndim == 2 else images.sum(axis=1))
            new._approximate = roomy.of_bins(like, np.arange(self.used.size), images[0] * 1.0)
        return new

    def tempered(self, power: float) -> Self:
        """A copy whose likelihood is raised to a further ``power``."""
        new = copy.copy(self)
        new._approximate = self.approximate.likelihood
        new.arrays = self.arrays._replace(power=self.arrays.power * power)
        return new

    def shaped(self, name: str, values: np.ndarray) -> np.ndarray:
        if values.shape != self.counts.shape and not (
            values.size == self.counts.size and 1 in (values.ndim, self.counts.ndim)
        ):
            raise ValueError(f"{name} has shape {values.shape} and the counts {self.counts.shape}")
        return values.reshape(self.counts.shape)

    def _likelihood(
        self, names: list[str], method: str, devices: Sequence[jax.Device] | None
    ) -> Likelihood:
        counts, parts = self.in_windows(self.fitted), list(map(self.responses_in_windows, names))
        for name, own in zip(names, parts, strict=True):
            if len(own) > 1:
                alike = all(np.array_equal(part.eps, own[0].eps) for part in own)
                self.sizes[name] = None if alike else tuple(part.eps.size for part in own)
        if self.energies is None:
            responses = list(map(_side_by_side, parts)) if self.windows else self.responses
            return Likelihood(counts, responses, method=method, devices=devices)
        banded = cast(list[BandedResponse], [part for own in parts for part in own])
        return BandedLikelihood(counts, banded, method=method, devices=devices)

    def _maps_of(self, name: str) -> np.ndarray:
        """A Poisson term's templates, each shaped like ``fitted``."""
        return self.band_means[name].reshape(-1, *self.fitted.shape)

    def _maps(self) -> Maps:
        plain = (self._maps_of(t.name) for t in self.terms if not (t.form or t.modulation))
        return Maps(np.concatenate([np.zeros((0, *self.fitted.shape)), *plain]), self.supports)

    def _support(self, term: Term) -> Support:
        field = self.fields[term.name]
        if isinstance(field, SmoothField) and self.bins and any(t.form for t in self.terms):
            area = float(np.median(self.bins.areas.ravel()[self.used]))
            self.cautions += too_fine(term.name, field, self.instruments, area)
        geometry = self.used, self.counts.shape, self.bins
        arrays = laid_out(term, field, self.band_means[term.name], *geometry, self._priors)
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

    def _check_counts(self, label: str) -> None:
        if self.energies:
            guards.check_counts(label, self.cube, self.keeps.reshape(self.cube.shape[1:]))
            label = f"the sum of the bands of {label}"
        guards.check_counts(label, self.counts, self.keeps)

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

    def _leave_out_unobserved(self, cones: Sequence[Cone], given: Mapping[str, Numbers]) -> None:
        """Bins past a cut on position lack counts, and any in unexposed bins would pass for
        sources."""
        for term in self.terms:
            for one in (one for whole in self._instruments_of([term]) for one in whole.instruments):
                require_stated(term, one, self.known_bins)
        if cones and self.bins and (cut := past_cones(cones, self.bins)[self.used]).any():
            if cut.all():
                raise ValueError("no bin lies wholly within the cone that the counts were cut to")
            self._leave_out(
                cut, f"{cut.sum():,} bins reach past a cut on position, and are left out."
            )
        exposures = []
        if known := self._instruments_of(self.terms):
            dead = dead_bins(known, self.known_bins, self.keeps.ravel())
            lost = int(self.observed[dead].sum())
            self._leave_out(dead, UNEXPOSED.format(lost) if lost else "")
            exposures = exposures_with_gaps(self.instruments, self.known_bins, self.keeps.ravel())
        exposures += [self._exposure(name, own).sum(axis=0) for name, own in given.items()]
        dark = np.all([values <= nothing_in(values) for values in exposures], axis=0)
        if exposures and not dark.all() and (lost := int(self.observed[dark].sum())):
            self._leave_out(dark, UNEXPOSED.format(lost))

    def _leave_out(self, which: np.ndarray, caution: str) -> None:
        self.used = self.used[~which]
        self.cautions += [caution] if caution else []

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
            if deep := [
                term.name for term in self.terms if term.name in given and self.depths(term)
            ]:
                raise ValueError(
                    f"detections are chosen by flux, and {deep[0]} has luminosities: leave its "
                    "sources in the image, or mask those that were found in other data"
                )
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

    def _planes(self, name: str, given: Numbers) -> list[Numbers]:
        """Each band's part of a cube, checked against the bins."""
        planes = planes_of(name, given, self.energies) if self.energies else [given]
        for plane in planes if self.bins else []:
            self.known_bins.require_same(name, plane)
        return planes

    def _exposure(self, term: str, given: Numbers) -> np.ndarray:
        """Counts per unit flux of the reference spectrum, shape (bands, unmasked bins)."""
        name, bands = f"the exposure of {term}", self.bands
        if self.energies and (not bands or is_one_map(name, given, len(bands), self.counts.shape)):
            raise ValueError(f"{name} needs the model's bands, and a map or a number for each")
        rows = []
        for e, plane in enumerate(self._planes(name, given)):
            own = getattr(plane, "name", name)
            row = self._map(own, without_negative_noise(guards.exposure_values(own, plane)))
            rows.append(row * (bands[e].photons_per_flux if bands else 1.0))
        return np.array(rows)

    def _map(self, name: str, values: np.ndarray) -> np.ndarray:
        values = self.shaped(name, values) if values.ndim else np.full(self.counts.shape, values)
        guards.non_negative(name, self.image(values.ravel()[self.used], 0.0))
        return values.ravel()[self.used]

    def _band_means(self, term: Term) -> np.ndarray:
        rows, name = [], f"the template of {term.name}"
        for template in self.templates[term.name]:
            label = getattr(template, "name", name)
            if not isinstance(template, Response) and not term.form:
                rows.append(self._mean_counts(term, label, template))
                continue
            kind, where = (
                (BandedResponse, " in bands, from a BandedInstrument")
                if self.energies
                else (Response, "")
            )
            if not isinstance(template, kind):
                raise TypeError(
                    f"{term.name} needs a response{where}, not a {type(template).__name__}"
                )
            rows.append(np.array([self._map(name, own) for own in np.asarray(template.band_means)]))
        if not np.any(rows):
            raise ValueError(f"{label} is zero in every unmasked bin")
        return np.array(rows)

    def _mean_counts(self, term: Term, name: str, template: Numbers) -> np.ndarray:
        """A Poisson term's map or cube, shape (bands, unmasked bins)."""
        is_summed = self.energies and is_one_map(name, template, len(self.cube), self.counts.shape)
        if is_summed and len(self.cube) > 1 and term.colouring is None:
            raise ValueError(f"{name} is one map: give a map for each band, or a spectrum")
        planes = [adopted(template)] if is_summed else self._planes(name, template)
        means = np.array([self._map(name, mean_counts(name, p, self.bins)) for p in planes])
        folding = self.energies and self.energies.folding
        return shared_out(term, name, template, means, folding) if folding else means

    def _colouring(self, term: Term) -> Colouring:
        assert self.energies is not None
        cubes = [t.folding for t in self.templates[term.name] if isinstance(t, FoldedCube)]
        responses = cast(list[BandedResponse], self.unmasked_responses(term.name))
        foldings = [*(part.folding for part in responses), *filter(None, cubes)]
        return colouring_of(term, self.energies, foldings, self.band_means[term.name], self._priors)

    def flux_maps(self, term: Term) -> np.ndarray | None:
        """For each template, the flux from each unmasked bin per unit norm or total flux.

        From an exposure in bands it has a second axis for those, which a spectrum multiplies.
        """
        if all(origins := self.origins(term)):
            return np.array([o.flux_share[self.used] for o in origins if o])
        if (exposure := self.exposures.get(term.name)) is None:
            return None
        flux = self.band_means[term.name] * np.divide(1, exposure, 0 * exposure, where=exposure > 0)
        folding = self.energies and self.energies.folding
        return flux * folding.flux_shares[:, None] if folding else flux[:, 0]

    def _check_reachable(self) -> None:
        dark = np.atleast_2d(self.fitted) > 0
        for term in self.terms:
            colours = term.colouring.at_medians(self._priors).mean if term.colouring else np.ones(1)
            dark &= ~(self.band_means[term.name].any(axis=0) & (np.asarray(colours) > 0)[:, None])
        if dark.any():
            band, place = np.unravel_index(dark.argmax(), dark.shape)
            where = f" in band {band + 1}" if self.energies else ""
            raise ValueError(
                f"bin {self.used[place]} has counts{where}, but every component is zero there: "
                "mask it, or add a background"
            )


def _side_by_side(parts: list[Response]) -> Response:
    return type(parts[0]).mixed(parts, np.ones(len(parts))) if len(parts) > 1 else parts[0]
