"""The field that ``cpg demo`` simulates and fits."""

from pathlib import Path

from ..fitting.checkpoint import read_checkpoint
from ..inference.priors import log_uniform, uniform, uniform_angle
from ..instrument.presets import NUSTAR_FIELD, nustar
from ..model.components import Poisson, Population
from ..model.model import Model
from ..responses.averages import background_map
from ..responses.build import build_response
from ..simulation.images import simulate
from ..simulation.photons import Catalogue
from ..sky.images import FlatBins
from ..sky.template import Template
from ..sources.power_law import BrokenPowerLaw
from ..types import Record

_EARLIER_SAMPLER = {"chains": 2, "target_accept": 0.9}
_TRUTH = {
    "sources.n_sources": 600.0,
    "sources.index_1": 3.0,
    "sources.index_2": -2.0,
    "sources.total_flux": 1.5e-3,
    "background.norm": 0.01,
}


def sampler(checkpoint: Path) -> Record:
    """The defaults, unless a checkpoint was begun by an earlier release's demo, with others."""
    stored = read_checkpoint(checkpoint)
    if stored and all(stored.identity.get(key) == value for key, value in _EARLIER_SAMPLER.items()):
        return dict(_EARLIER_SAMPLER)
    return {}


def field(seed: int, progress: bool) -> tuple[Model, dict[str, float], BrokenPowerLaw, Catalogue]:
    """200 ks on 600 sources spread over 24′, over a detector background, in 12 × 12 bins."""
    instrument, bins = nustar(exposure=2e5), FlatBins(12, NUSTAR_FIELD / 12)
    template = Template(1.0, bins.padded(NUSTAR_FIELD / 2))
    background = background_map(instrument, bins)
    number, first, second, flux, rate = _TRUTH.values()
    population = BrokenPowerLaw.from_natural(number, flux, [first, second])
    image = simulate(instrument, bins, [(population, template)], rate=rate * background, seed=seed)
    sources = Population(
        "sources",
        build_response(instrument, bins, template, progress=progress),
        n_sources=log_uniform(0.1, 1e20),
        total_flux=log_uniform(1e-12, 1.0),
        indices=[uniform_angle(2, 5), uniform_angle(-3, 0)],
    )
    detector = Poisson("background", background, uniform(0.8 * rate, 1.2 * rate))
    return Model(image.counts, [sources, detector]), _TRUTH, population, image.catalogues[0]
