"""When a rough value of the likelihood is good enough for a fit."""

import jax.numpy as jnp
import numpy as np

from .. import guards
from ..types import Floats, Real

NEGLIGIBLE = 100.0  # e-folds of posterior density, from the point in hand down to a floor
TOLERANCE = 1e-6  # on the bound on a posterior density's error, over the density that it rivals


def is_in_doubt(doubt: Real, log_posterior: Real, rival: Real) -> Floats:
    """Whether a ``Likelihood.estimate`` is too rough for a point whose log-posterior matters only
    as far as it nears that of a ``rival``. Nothing nears +inf, and everything nears -inf."""
    xp = jnp if guards.is_traced(doubt, log_posterior, rival) else np
    with np.errstate(all="ignore"):
        return doubt * xp.exp(xp.minimum(log_posterior + doubt - rival, 0.0)) > TOLERANCE
