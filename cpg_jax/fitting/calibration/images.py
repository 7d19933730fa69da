"""Images simulated from a fit."""

import numpy as np

from ... import guards
from ...model.dataset import Dataset
from ...model.posterior import Posterior
from ..samplers.parallel import with_progress
from ..streams import Stream

# A power law now and then gives a source far brighter than any seen. Its score grows only as the
# logarithm of its counts, so capping them changes little and bounds the cost.
_CAP_OVER_BRIGHTEST, _LOWEST_CAP = 8, 2000


def simulate_images(
    posterior: Posterior, z: np.ndarray, seed: int, progress: bool, stream: Stream = Stream.IMAGES
) -> list[list[np.ndarray]]:
    """For each row of z, the unmasked counts of each data set, in any bands that it has."""
    values, datasets = posterior.space.physical(z), posterior.datasets
    brightest = np.array([dataset.observed.max() for dataset in datasets])
    caps = np.clip(_CAP_OVER_BRIGHTEST * brightest, _LOWEST_CAP, guards.MAX_COUNT)

    def one(i: int) -> list[np.ndarray]:
        row = {name: a[i] if a.ndim > 1 else float(a[i]) for name, a in values.items()}
        drawn = posterior.simulator.draw(row, stream.generator(seed, i))
        triples = zip(drawn, datasets, caps, strict=True)
        return [_capped(image.counts, d, cap) for image, d, cap in triples]

    return with_progress(posterior, one, range(len(z)), "simulating" if progress else None)


def _capped(image: np.ndarray, dataset: Dataset, cap: float) -> np.ndarray:
    counts = image.reshape(*dataset.fitted.shape[:-1], -1)[..., dataset.used]
    if counts.ndim == 1:
        return counts.clip(0, cap)
    return np.floor(counts * np.minimum(cap / np.maximum(counts.sum(axis=0), 1), 1.0))
