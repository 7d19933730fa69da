"""Whether a checkpoint's chains are those of a posterior.

A user's ``form`` or prior is code, which no hash of names can see into. So the posterior is
evaluated where the chains have been, and must give the density that they found there.
"""

import numpy as np

from ....model.measured.frame import Frame, chart_of
from ....model.measured.sight import Gauge
from ....model.posterior import Posterior
from ...checkpoint import Stored
from ..optimize import objective

_ROUNDING, _LEAST = 1e-8, 1e-4  # relative and absolute: machines and releases agree far better


def has_same_density(posterior: Posterior, stored: Stored) -> bool:
    """Whether the model gives each of a checkpoint's chains its last log-posterior."""
    try:
        found, recorded = (_in_z if stored.version == 1 else _in_y)(posterior, stored.arrays)
    except (TypeError, ValueError, IndexError):  # its arrays are for other parameters
        return False
    return bool(np.allclose(found, recorded, rtol=_ROUNDING, atol=_LEAST))


def _in_z(posterior: Posterior, arrays: dict[str, np.ndarray]) -> tuple[list[float], np.ndarray]:
    last, size = arrays["rows"][:, -1], posterior.size
    return [objective(posterior, in_z=True)(z)[0] for z in last[:, :size]], last[:, size]


def _in_y(posterior: Posterior, arrays: dict[str, np.ndarray]) -> tuple[list[float], np.ndarray]:
    gauge = {key.removeprefix("gauge."): a for key, a in arrays.items() if key.startswith("gauge.")}
    frame = Frame(chart_of(posterior), Gauge(**gauge))
    if "draws.z" in arrays and arrays["draws.z"].size:
        y, z = arrays["draws.y"][0, -1], arrays["draws.z"][0, -1]
        if not np.allclose(frame.expansion(y).x, posterior.space.vector(z), rtol=1e-4, atol=0):
            # The coordinates, which follow the form, have absorbed its change.
            return [np.nan], arrays["chain.log_posterior"]
    found = [posterior.value_and_gradient(frame.expansion(y))[0] for y in arrays["chain.y"]]
    return found, arrays["chain.log_posterior"]
