"""Running emcee and dynesty on a model."""

import numpy as np
from scipy import special

from .._checks import import_extra
from ..model.model import Model
from ..model.wrapper import LogProbability
from .peak import Peak

Stats = dict[str, np.ndarray]


def _stats(model: Model, z: np.ndarray, log_likelihood: np.ndarray) -> Stats:
    prior = np.asarray(model._density.compiled_log_priors(z)[0])
    return {"lp": log_likelihood + prior, "total_log_likelihood": log_likelihood}


def run_emcee(
    model: Model, peak: Peak, seed: int, progress: bool, walkers: int, warmup: int, draws: int
) -> tuple[np.ndarray, Stats]:
    """Walkers start around the peak and move in z, where the posterior has no edges."""
    emcee, wrapper, density = import_extra("emcee"), LogProbability(model), model._density
    if walkers < 2 * wrapper.ndim:
        raise ValueError(f"walkers must be at least twice the {wrapper.ndim} parameters")

    def log_prob(z: np.ndarray) -> np.ndarray:
        return wrapper._evaluate(z, with_prior=False) + np.sum(
            density.compiled_log_priors(z), axis=0
        )

    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]
    sampler = emcee.EnsembleSampler(walkers, wrapper.ndim, log_prob, moves=moves, vectorize=True)
    around = peak.laplace.draw(np.random.default_rng([seed, 3]), walkers)
    initial = peak.frame.z_of((around + peak.laplace.center) / 2)
    state = emcee.State(initial, random_state=np.random.RandomState(seed).get_state())
    sampler.run_mcmc(state, warmup + draws, progress=progress)
    z = sampler.get_chain(discard=warmup).swapaxes(0, 1)
    priors = np.sum(density.compiled_log_priors(z), axis=0)
    return z, _stats(model, z, sampler.get_log_prob(discard=warmup).T - priors)


def run_dynesty(
    model: Model, seed: int, progress: bool, live_points: int
) -> tuple[np.ndarray, Stats, dict[str, float]]:
    """Equally weighted draws, and the evidence.

    The cube is warped towards its faces, with the Jacobian folded into the likelihood. That
    changes neither posterior nor evidence, and shortens the run where a uniform prior is many
    decades wider than the posterior.
    """
    dynesty, wrapper = import_extra("dynesty"), LogProbability(model)
    coordinates = model._density.coordinates
    warped = np.array([coordinate.kind is not None for coordinate in coordinates])

    def z_at(cube: np.ndarray) -> np.ndarray:
        return np.where(
            warped, special.logit(cube), 0 if warped.all() else model._density.z_at(cube)
        )

    def log_jacobian(cube: np.ndarray) -> np.ndarray:
        terms = -(special.logit(cube) ** 2 + np.log(2 * np.pi)) / 2 - np.log(cube * (1 - cube))
        return terms @ warped

    def log_likelihood(cube: np.ndarray) -> float:
        return float(wrapper._evaluate(z_at(cube), with_prior=False) + log_jacobian(cube))

    rng = np.random.default_rng([seed, 4])
    sampler = dynesty.NestedSampler(
        log_likelihood, np.copy, wrapper.ndim, nlive=live_points, sample="rwalk", rstate=rng
    )
    sampler.run_nested(dlogz=0.1, print_progress=progress)
    run = sampler.results
    weights = run.importance_weights()
    chosen = dynesty.utils.resample_equal(np.arange(weights.size), weights, rng)
    cube = run.samples[chosen][None]
    evidence = {"log_evidence": float(run.logz[-1]), "log_evidence_error": float(run.logzerr[-1])}
    return z_at(cube), _stats(model, z_at(cube), run.logl[chosen] - log_jacobian(cube)), evidence
