"""For a sampler of your own: our coordinates before it runs, and a ``Result`` after."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import MCMC

from .. import guards
from ..inference import external
from ..inference.peak import Found, find_peak
from ..kernels.compiling import in_blocks
from ..model.model import Model
from ..model.posterior import Posterior
from ..types import Numbers
from .calibrate import as_requested, check_request
from .results.findings import EXTERNAL, as_result
from .results.result import Result
from .sampling import require_model
from .settings import DEFAULTS, check_seed


class Reparameterized:
    """A posterior in the coordinates w in which ``fit`` explores it.

    It is near a standard normal in them, so start a sampler at random numbers of that size.

    Args:
        model: which is climbed to its peak, to fit the coordinates to its image.
        seed: for that search.

    Attributes:
        size: the number of coordinates.

    Example:
        >>> model = cpg.Model([3, 5, 4, 8], [cpg.Poisson("sky", 1.0, norm=cpg.uniform(0, 20))])
        >>> posterior = cpg.Reparameterized(model)
        >>> print(f"{posterior.constrain(np.zeros(1))['sky.norm']:.0f}")
        5
    """

    def __init__(self, model: Model, seed: int = 0) -> None:
        require_model(model)
        self._posterior, self.size = model.posterior, model.posterior.size
        peak = find_peak(model.posterior, check_seed(seed), DEFAULTS["nuts"]["starts"])
        self._coordinates, self._laplace = peak.coordinates, peak.laplace

    def _y(self, w: Numbers) -> np.ndarray:
        return self._laplace.center + self._posterior.as_points(w, "w") @ self._laplace.factor.T

    def log_density(self, w: Numbers) -> Array:
        """The exact log-posterior in w: a pure JAX function.

        Args:
            w: one point, of shape (size,).
        """
        posterior, y = self._posterior, self._posterior.one_point(self._y(w))
        x, log_prior = self._coordinates.reparam.values_and_prior(y, self._coordinates.scales)
        log_likelihood = posterior.density.log_likelihood(posterior.space.split(x), posterior.data)
        return log_likelihood + log_prior + np.linalg.slogdet(self._laplace.factor)[1]

    def constrain(self, w: Numbers) -> dict[str, np.ndarray]:
        """The free parameters' values by name, as ``result_from_draws`` takes them.

        Args:
            w: draws, of shape (..., size).
        """
        return self._posterior.space.split(self._coordinates.values_and_prior(self._y(w))[0])


def _z_of(posterior: Posterior, named: Mapping[str, Numbers]) -> np.ndarray:
    """From draws by name, whose leading axes are chains and draws, or draws alone."""
    shapes = posterior.shapes | {name: own.shape for name, own in posterior.computed.items()}
    arrays = {name: guards.as_floats(name, named[name]) for name in shapes if name in named}
    leading = {a.shape[: a.ndim - len(shapes[name])] for name, a in arrays.items()}
    if len(leading) != 1:
        raise ValueError(f"the draws need the same leading axes for all of {posterior.shapes}")
    (shape,), names = leading, list(arrays)
    rows = [arrays[name].reshape(*shape, -1) for name in names]
    ends = np.cumsum([row.shape[-1] for row in rows])[:-1]

    def free(row: Array) -> Array:
        parts = zip(names, jnp.split(row, ends), strict=True)
        return posterior.space.join(
            posterior.free_values({k: a.reshape(shapes[k]) for k, a in parts})
        )

    return posterior.space.z_of(in_blocks(jax.jit(jax.vmap(free)), np.concatenate(rows, axis=-1)))


def result_from_draws(
    model: Model,
    z: Numbers | Mapping[str, Numbers] | MCMC,
    *,
    seed: int = 0,
    calibrate: bool | int = True,
) -> Result:
    """A ``Result`` of draws that your own sampler made from a model's posterior.

    It is judged and calibrated as any other is, and can be checked, saved and plotted.

    Args:
        model: whose posterior was sampled. For a NumPyro model, it is ``from_numpyro`` of that.
        z: equally weighted draws, without their warm-up: shape (chains, draws, size), or
            (draws, size) for one chain. Or draws by name, with those leading axes, as from a
            NumPyro guide's ``sample_posterior``. Or a finished NumPyro ``MCMC``.
        seed: for the search for the peak, and for any calibration or check of the result.
        calibrate: as in ``fit``.
    """
    require_model(model)
    posterior, seed = model.posterior, check_seed(seed)
    stats = {}
    if isinstance(z, MCMC):
        extra, z = z.get_extra_fields(group_by_chain=True), z.get_samples(group_by_chain=True)
        stats = {key: np.asarray(extra[key]) for key in extra if key == "diverging"}
    if isinstance(z, Mapping):
        z = _z_of(posterior, z)
        guards.refuse("the draws", z, ~np.isfinite(z), "finite, and within their priors")
    z, request = posterior.as_points(z), check_request(posterior, calibrate)
    if z.ndim not in (2, 3) or z.size == 0:
        raise ValueError(f"z must have shape (chains, draws, {posterior.size}), not {z.shape}")
    guards.refuse("z", z, ~np.isfinite(z), "finite")
    z = np.array(z, ndmin=3)
    log_likelihood = posterior.log_likelihoods(z)
    if impossible := np.isinf(log_likelihood).sum():
        raise ValueError(
            f"the likelihood is zero at {impossible} of the draws: they must be points z of this "
            "model's posterior, and not the parameters' values"
        )
    peak = find_peak(posterior, seed, DEFAULTS["nuts"]["starts"])
    stats |= external.stats_of(posterior, z, log_likelihood)
    found = Found(z, stats, peak.z, peak.is_multimodal, {})
    result = as_result(model, EXTERNAL, {"draws": z.shape[1]}, seed, found)
    return as_requested(result, request, progress=False)
