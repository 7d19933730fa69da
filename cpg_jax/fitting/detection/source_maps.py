"""What each bin's own count says of the components in it."""

from dataclasses import dataclass
from functools import cache
from urllib.parse import quote

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import guards, machine
from ...files.access import PathLike
from ...files.maps import write_maps
from ...kernels.compiling import quick_jit
from ...likelihood.banded import BandedLikelihood
from ...likelihood.banded_response import BandedResponse
from ...likelihood.likelihood import Likelihood
from ...likelihood.response import Response
from ...model.dataset import Dataset
from ...model.terms import Term
from ...sky.bins import Bins
from ...sources.base import SourceCounts
from ...sources.peaked import SingleFlux
from ...types import Values
from ..results.result import Result

_FORMAT_VERSION = 1
_COPIES = 6  # of μ on the nodes, that a likelihood makes
_STEP = 0.05  # between nodes in √(counts), which adds 0.25% to a source's Poisson variance
_SIGMAS, _FURTHER = 8.0, 28.0  # past the largest count, beyond which a source is infinitely bright


@dataclass(frozen=True)
class SourceMaps:
    """Images on ``bins``, with NaN in those that are masked.

    Attributes:
        photons: by component: how many of each bin's counts are expected to be its own. They add
            up to the counts.
        chance: by population: that the bin holds one of its sources, brighter than ``flux``.
        any_source: the same, for a source of any population.
        flux: above which a source counts towards the chances.
        bins: on which the images lie, if they are known.
    """

    photons: dict[str, np.ndarray]
    chance: dict[str, np.ndarray]
    any_source: np.ndarray | None
    flux: float | None
    bins: Bins | None


def source_maps(
    result: Result, flux: float | None = None, draws: int = 20, *, dataset: int = 0
) -> SourceMaps:
    """Each bin's photons by component, and the chance that it holds a source above ``flux``.

    Both are given the bin's own count, summed over any bands, and not its neighbours'. So a bright
    source raises the chance in every bin that it lights.

    Args:
        result: from ``fit``, or from ``load_result`` with its model.
        flux: if none is given there are no chances. They need responses from ``build_response``.
        draws: of the posterior, over which the maps are averaged.
        dataset: one of a joint model's.
    """
    posterior = result.require_model().posterior
    data, draws = posterior.datasets[dataset], guards.whole_number("draws", draws)
    sources = [term for term in data.terms if term.form]
    if flux is not None:
        flux = _checked_flux(flux, data, sources)
    z = result.z.reshape(-1, posterior.size)
    photons, empty = [], []
    for row in z[((np.arange(draws) + 0.5) * len(z) / draws).astype(int)]:
        scene = _Scene(data, posterior.space.at(row))
        photons.append(scene.shares() * data.observed)
        if flux is not None:
            empty.append(scene.chances_of_none(flux))
    by_term = dict(zip((t.name for t in data.terms), data.image(np.mean(photons, 0)), strict=True))
    if flux is None:
        return SourceMaps(by_term, {}, None, None, data.bins)
    chances = data.image(1 - np.mean(empty, axis=0))
    each = {term.name: chance for term, chance in zip(sources, chances, strict=False)}
    return SourceMaps(by_term, each, chances[-1], flux, data.bins)


def write_source_maps(path: PathLike, maps: SourceMaps, overwrite: bool = False) -> None:
    """Write them as FITS, with an extension for each that ``read_map`` reads by its ``hdu``.

    Those are ``PHOTONS_<name>``, ``CHANCE_<name>`` and ``ANY_SOURCE``. The keyword ``CPGFLUX`` has
    the flux.

    Args:
        path: the file to write.
        maps: from ``source_maps``.
        overwrite: whether to replace a file that is there already.
    """
    labels = _labels([*{**maps.photons, **maps.chance}])
    named = {f"PHOTONS_{labels[name]}": image for name, image in maps.photons.items()}
    named |= {f"CHANCE_{labels[name]}": image for name, image in maps.chance.items()}
    named |= {} if maps.any_source is None else {"ANY_SOURCE": maps.any_source}
    keywords = {"CPGMAPS": _FORMAT_VERSION} | ({} if maps.flux is None else {"CPGFLUX": maps.flux})
    write_maps(path, named, maps.bins, keywords, overwrite)


def _labels(names: list[str]) -> dict[str, str]:
    """Percent-encoded. FITS ignores case, so capitals are too where only they set names apart."""
    folded = [name.lower() for name in names]
    return {
        name: "".join(f"%{ord(c):X}" if "A" <= c <= "Z" else quote(c) for c in name)
        if folded.count(name.lower()) > 1
        else quote(name)
        for name in names
    }


def _checked_flux(flux: float, data: Dataset, sources: list[Term]) -> float:
    if np.ndim(value := guards.positive("flux", guards.unitless("flux", flux))):
        raise ValueError(f"flux must be one number, not {flux!r}")
    if not sources:
        raise ValueError("the chance of a source needs a population, and the model has none")
    require_shares(data)
    return float(value)


def require_shares(data: Dataset) -> None:
    for term in data.terms:
        if term.form and data.depths(term):
            raise ValueError(
                f"the chance of a source above a flux needs dN/dF, and {term.name} has "
                "luminosities: ask for the maps without a flux"
            )
        if term.form and not all(data.origins(term)):
            raise ValueError(
                f"the response of {term.name} does not say how many of its sources lie in each "
                "bin: make it with build_response"
            )


class _Scene:
    """One data set, summed over any bands, at one draw."""

    def __init__(self, data: Dataset, values: Values) -> None:
        self._data, self._sources = data, [term for term in data.terms if term.form]
        self._laws = [term.in_image(values) for term in self._sources]
        self._gains = [float(term.gain_at(values)) for term in self._sources]
        self._weights = [np.asarray(term.weights(values)) for term in self._sources]
        self._responses = [own.of_bands(slice(None)) for own in data.responses_at(values)]
        self._rates = np.array([data.poisson_mean(term, values) for term in data.terms])

    def shares(self) -> np.ndarray:
        """Of each bin's counts, by term. They are the π of a likelihood with a band for each."""
        data, own_band = self._data, np.eye(len(self._data.terms))
        responses = [
            BandedResponse(np.outer(own_band[data.terms.index(term)], response.eps), response.mu)
            for term, response in zip(self._sources, self._responses, strict=True)
        ]
        like = BandedLikelihood(np.outer(own_band[0], data.observed), responses)
        return np.nan_to_num(like.band_shares(self._laws, self._rates))

    def chances_of_none(self, flux: float) -> np.ndarray:
        """That each bin holds no source above ``flux``: of each population, and last of any.

        That is e^-n P'(k) / P(k), for n such sources on average, and P' with those left out.
        """
        counts, rate = self._data.observed, self._rates.sum(axis=0)
        most = counts.max() + _SIGMAS * np.sqrt(counts.max()) + _FURTHER
        nodes = np.arange(1, np.sqrt(most) / _STEP + 1) ** 2 * _STEP**2
        size = 8 * counts.size * nodes.size * (2 * len(self._sources) + _COPIES)
        machine.require_memory(size, "The map of chances", "Mask the brightest bins.")
        whole, dimmed, numbers = [], [], []
        parts = zip(self._sources, self._weights, self._laws, self._responses, strict=True)
        for (term, weights, law, response), gain in zip(parts, self._gains, strict=True):
            share = weights @ [
                o.template_share[self._data.used] for o in self._data.origins(term) if o
            ]
            eps, mu = np.asarray(response.eps), np.asarray(response.mu)
            inside = _from_within(eps, mu, share)
            every, faint = (
                np.asarray(_on_nodes()(law, eps, nodes, top)) for top in (np.inf, gain * flux)
            )
            whole.append(mu @ every)
            dimmed.append((mu - inside) @ every + inside @ faint)
            numbers.append(inside.sum(axis=1) * float(law.n_above(gain * flux)))

        def log_prob(masses: list[np.ndarray]) -> np.ndarray:
            like = Likelihood(counts, [Response(nodes, np.sum(masses, axis=0))])
            return np.asarray(like.log_prob_bins([SingleFlux(1.0, 1.0)], rate))

        each = [
            log_prob([*whole[:i], own, *whole[i + 1 :]]) - numbers[i]
            for i, own in enumerate(dimmed)
        ]
        each += [log_prob(dimmed) - np.sum(numbers, axis=0)] if len(each) > 1 else []
        return np.exp(np.minimum(each - log_prob(whole), 0.0))


def _from_within(eps: np.ndarray, mu: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The part of μ from the sources that lie in each bin, which are taken to be those with the
    largest ε: as many as its ``share`` of the template."""
    order = np.argsort(-eps, kind="stable")
    within = np.minimum(np.cumsum(mu[:, order], axis=1), share[:, None])
    return np.minimum(np.diff(within, axis=1, prepend=0.0)[:, np.argsort(order)], mu)


@cache
def _on_nodes() -> jax.stages.Wrapped:
    def masses(law: SourceCounts, eps: Array, nodes: Array, top: Array) -> Array:
        """For each ε, the sources up to the flux ``top`` as numbers at fixed counts. Each is shared
        between the nodes on either side so as to keep its mean; the last takes all beyond it."""

        def of_node(own: Array) -> Array:
            edges = jnp.minimum(jnp.append(nodes / own, np.inf), top)
            number = law.moment(0, edges[:-1], edges[1:])
            light = own * law.moment(1, jnp.append(0.0, edges[:-2]), edges[:-1])
            lower = jnp.append(0.0, number[:-1] * nodes[:-1])
            raised = (light - lower) / jnp.diff(nodes, prepend=0.0)
            return (raised + number - jnp.append(raised[1:], 0.0)).clip(0)

        return jax.lax.map(of_node, eps.clip(1e-300))

    return quick_jit(masses)
