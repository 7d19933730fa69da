"""From draws of the unbounded coordinates to named parameters and bands."""

import numpy as np

from ..model.derived import named_samples, populations, source_count_curves
from ..model.model import Model
from .result import SourceCountBands, quantiles

_CURVES = 512


def name_draws(
    model: Model, z: np.ndarray, best: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Free and derived parameters for the draws, and for the one point ``best``."""
    named = named_samples(model, np.vstack([best, z.reshape(-1, best.size)]))
    return (
        {name: values[1:].reshape(z.shape[:-1]) for name, values in named.items()},
        {name: float(values[0]) for name, values in named.items()},
    )


def bands(model: Model, z: np.ndarray) -> dict[str, SourceCountBands]:
    """Each population's bands, over the fluxes that give from 0.03 counts to the most seen."""
    z = z.reshape(-1, z.shape[-1])
    z = z[np.linspace(0, len(z) - 1, _CURVES).astype(int)]
    found = {}
    for name in populations(model):
        dataset = next(d for d in model._datasets if name in d.templates)
        eps = max(float(response.eps.max()) for response in dataset.templates[name])
        flux = np.geomspace(0.03, 3 * max(dataset.observed.max(), 10), 120) / eps
        curves = source_count_curves(model, name, z, flux)
        found[name] = SourceCountBands(flux, *(quantiles(np.asarray(c), axis=0) for c in curves))
    return found
