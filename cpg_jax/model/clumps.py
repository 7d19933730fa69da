"""An allowance for the errors of Poisson templates in single bins.

Such errors add to the counts' variance, as faint sources do. So a fixed share of the templates'
light is made to come in clumps, each within one bin, whose counts are in proportion to that bin's
mean m. The mean is unchanged, and the variance gains (σ m)², where σ is fitted.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..inference.priors import uniform
from ..likelihood.banded_response import BandedResponse
from ..likelihood.response import Response
from ..responses.sky_response import WITHIN_BINS, Origin, SkyResponse, Windowed, on_sky
from ..simulation.photons import NO_SOURCES, Catalogue
from ..sky.windows import Windows
from ..sources.base import SourceCounts
from ..sources.peaked import SingleFlux
from ..types import Real, Values
from .components import Component, Parameter, Poisson, Population, leaves_of
from .dataset import Dataset
from .terms import Term

NAME = "errors of templates"
SHARE = 0.25
_SIGMAS = np.array([1e-3, 0.5])  # the limits of σ, whose square has a uniform prior
_SMALL = 0.1  # a σ from which a search for real sources also begins
_STEP = 0.4  # in ln m, between the nodes
_FAINTEST = 1e-3  # of the mean of m: in fainter bins the clumps are fewer, and no smaller
_FLAT = 1e-6  # the relative range of a template that has no structure


def doubtful(dataset: Dataset, parts: Sequence[Component], tested: str) -> list[str]:
    """The Poisson components that have structure, and that the user has not called exact. One on
    the ``tested`` population's own template is the smooth hypothesis, and is taken as it is."""
    own, terms = dataset.templates.get(tested, ()), {term.name: term for term in dataset.terms}
    return [
        part.name
        for part in leaves_of(parts)
        if isinstance(part, Poisson)
        and not part.exact
        and not any(dataset.templates[part.name][0] is template for template in own)
        and _has_structure(dataset, terms[part.name])
    ]


def _has_structure(dataset: Dataset, term: Term) -> bool:
    """A uniform sky has none, whatever the instrument makes of it."""
    areas = 1.0 if dataset.bins is None else dataset.bins.areas.ravel()[dataset.used]
    maps = [
        origin.template.mass / origin.template.bins.areas.ravel().clip(1e-300)
        if origin and origin.template
        else min(means, means / areas, key=lambda own: np.ptp(own) / own.max())
        for origin, means in zip(dataset.origins(term), dataset.means[term.name], strict=True)
    ]
    return any(np.ptp(own) > _FLAT * own.max() for own in maps)


def clumps_of(dataset: Dataset, names: Sequence[str], values: Values, label: str) -> Population:
    """For the components with these ``names``, at their ``values``."""
    terms: Mapping[str, Term] = {term.name: term for term in dataset.terms}
    means = np.sum([dataset.poisson_band_means(terms[name], values) for name in names], axis=0)
    total = means.sum(axis=0)
    size = np.maximum(total, _FAINTEST * total.mean())
    plain = Response.nptf(total / size, [1.0], [1.0], size, _STEP)

    def on_image(windows: Windows | None) -> Response:
        mu, own = (
            a if windows is None else windows.summed(a) for a in (np.asarray(plain.mu).T, means)
        )
        mu, own = (dataset.image(a, 0.0).reshape(len(a), -1) for a in (mu, own))
        if dataset.energies is None:
            return Response(plain.eps, mu.T)
        eps = np.outer(means.sum(axis=1) / total.sum(), plain.eps)
        return BandedResponse.with_means(eps, mu.T, own, dataset.energies.folding)

    windowed = Windowed(own.width, on_image(own)) if (own := dataset.windows) else None
    geometry = dataset.known_bins, ~dataset.keeps, np.zeros(dataset.counts.size)
    response = on_sky(on_image(None), Origin(*geometry, 0.0, WITHIN_BINS, windowed=windowed))
    flux = Parameter(f"{label}.flux", uniform(*_SIGMAS**2 / SHARE))
    return Population(label, response, _equal_clumps, flux=flux)


def smaller(values: Values) -> Values:
    """Small clumps, in place of any of these ``values`` that make them larger."""
    flux = _SMALL**2 / SHARE
    return {name: flux for name, own in values.items() if name.startswith(NAME) and own > flux}


def _equal_clumps(flux: Real) -> SingleFlux:
    return SingleFlux(SHARE / flux, flux)


class ClumpCamera:
    """Images of equal clumps, as a ``Camera`` makes them of sources. None is listed."""

    def __init__(self, response: SkyResponse) -> None:
        self._keeps = ~response.mask.ravel()
        kept = response.take(np.flatnonzero(self._keeps))
        self._mu, self._eps, means = map(np.asarray, (kept.mu, kept.eps, kept.band_means))
        self._shares = means / means.sum(axis=0).clip(1e-300)

    def population(
        self, rng: np.random.Generator, clumps: SourceCounts, *_: object
    ) -> tuple[np.ndarray, Catalogue]:
        number, flux = float(clumps.n_sources), float(clumps.total_flux / clumps.n_sources)
        light = flux * rng.poisson(number * self._mu) @ self._eps
        image = np.zeros((len(self._shares), self._keeps.size), int)
        image[:, self._keeps] = rng.poisson(light * self._shares)
        return image, NO_SOURCES
