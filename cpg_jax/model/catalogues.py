"""Laying populations' ``Detections`` on one image: the bins that they cost, and their terms."""

import copy
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..responses.averages import template_share
from ..responses.sky_response import Origin, SkyResponse
from ..sky.bins import Bins
from ..sky.masks import touched_bins
from .components import Component, Pattern, Population, SharedFlux
from .detections import CatalogueTerm, Detections, Sensitivity, Survey


class Catalogued(NamedTuple):
    """The term of each population that has a catalogue, and the bins left to the image, flat."""

    terms: dict[str, CatalogueTerm]
    keeps: np.ndarray


def laid_on(
    counts: np.ndarray,
    keeps: np.ndarray,
    bins: Bins | None,
    given: Mapping[str, Detections | CatalogueTerm],
    templates: Mapping[str, Sequence[Pattern]],
) -> Catalogued:
    """Populations that are ``given`` the same catalogue share its sources."""
    terms = {name: own for name, own in given.items() if isinstance(own, CatalogueTerm)}
    left = keeps.copy()
    new = {name: own for name, own in given.items() if isinstance(own, Detections)}
    new = {name: [o for o in new.values() if o.is_same(own)][0] for name, own in new.items()}
    for detections in dict.fromkeys(new.values()):
        responses = {n: _on_sky(n, templates[n]) for n, own in new.items() if own is detections}
        assert bins is not None  # a response on the sky has given them
        first = next(iter(responses.values()))[0]
        seen, pixels = _sensitivity(first, counts, keeps), bins.as_pixels[0]
        if (survey := detections.survey) is None:
            surveyed = keeps & ~touched_bins(detections.rim(pixels, seen), bins)
            left &= surveyed & ~touched_bins(detections.holes(pixels, seen), bins)
            survey = Survey(surveyed * 1.0, np.ones(detections.sources.flux.size, bool))
        if not left.any():
            raise ValueError(
                "the holes of the detected sources, and the rim in which sources past the edge "
                "could shine, leave no bin: raise complete_above, or give a smaller radius"
            )
        term = _term(detections, seen, bins, survey, responses)
        terms |= dict.fromkeys(responses, term)
    return Catalogued(terms, left)


def _on_sky(name: str, templates: Sequence[Pattern]) -> list[SkyResponse]:
    found = [template for template in templates if isinstance(template, SkyResponse)]
    if len(found) < len(templates):
        raise ValueError(
            f"{name} has detections, so its response must say where its sources lie: make it with "
            "build_response"
        )
    return found


def _sensitivity(response: SkyResponse, counts: np.ndarray, keeps: np.ndarray) -> Sensitivity:
    origin = response.origin
    light, share = np.asarray(response.moment(1))[keeps], origin.template_share[keeps]
    return Sensitivity(
        [one.psf for one in origin.instrument.instruments] if origin.instrument else [],
        float(light.sum() / share.sum()),
        float(np.median(counts[keeps])),
        float(np.median(origin.bins.areas.ravel()[keeps])),
    )


def _term(
    detections: Detections,
    seen: Sensitivity,
    bins: Bins,
    survey: Survey,
    responses: Mapping[str, Sequence[SkyResponse]],
) -> CatalogueTerm:
    (x, y, flux), selection = detections.sources, detections.selection(seen)
    places = np.flatnonzero(survey.shares)
    counted = flux[survey.holds & np.isin(bins.locate(x, y), places)]
    shares = {
        name: np.array([_share(part.origin, survey.shares) for part in parts])
        for name, parts in responses.items()
    }
    return CatalogueTerm(
        selection, selection.histogram(counted), shares, places, counted.max(initial=0)
    )


def _share(origin: Origin, surveyed: np.ndarray) -> float:
    """Of a template. A response does not record that of the bins which it was built without."""
    if not surveyed[origin.mask.ravel()].any():
        return float(origin.template_share @ surveyed)
    if origin.template is None:
        raise ValueError("a stored response needs its template too, to be fitted with detections")
    return float(template_share(origin.template, origin.bins, surveyed > 0) @ surveyed)


def with_terms(parts: Sequence[Component], terms: Mapping[str, CatalogueTerm]) -> list[Component]:
    """The components with their catalogues already laid out, to build variants of a model from."""
    changed = [copy.copy(part) for part in parts]
    for part in changed:
        if isinstance(part, SharedFlux):
            part.components = with_terms(part.components, terms)
        elif isinstance(part, Population) and part.name in terms:
            part.detections = terms[part.name]
    return changed
