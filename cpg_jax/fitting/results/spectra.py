"""Each component's counts in each band of energy, with their errors."""

import numpy as np

from ...model.derived import counts_by_band
from ...model.model import Model
from ...types import Record
from .bands import quantiles, thinned


def describe_spectra(model: Model, z: np.ndarray) -> list[Record | None]:
    """For each data set in bands: the five quantiles of what each component and all of them are
    expected to give its unmasked bins."""
    found: list[Record | None] = []
    for by_name in counts_by_band(model, thinned(z)):
        rows = {name: quantiles(counts, axis=0).tolist() for name, counts in by_name.items()}
        total = quantiles(np.sum(list(by_name.values()), axis=0), axis=0) if rows else None
        found.append(None if total is None else {"components": rows, "total": total.tolist()})
    return found
