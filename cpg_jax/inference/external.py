"""Running emcee and dynesty on a model."""

import numpy as np
from scipy import special

from ..guards import import_extra
from .peak import Peak
from .streams import Stream
from .target import Target

Stats = dict[str, np.ndarray]

_DIFFERENTIAL, _STRETCH = 0.8, 0.2  # shares of emcee's moves: its manual advises a mixture
_EVIDENCE_LEFT = 0.1  # in ln Z, at which dynesty stops


def stats_of(target: Target, z: np.ndarray, log_likelihood: np.ndarray) -> Stats:
    prior = np.asarray(target.space.compiled_log_priors(z)[0])
    return {"lp": log_likelihood + prior, "total_log_likelihood": log_likelihood}


def run_emcee(
    target: Target,
    peak: Peak,
    seed: int,
    progress: bool,
    walkers: int,
    warmup: int,
    draws: int,
) -> tuple[np.ndarray, Stats]:
    """Walkers start around the peak and move in z, where the posterior has no edges."""
    emcee, space = import_extra("emcee"), target.space
    if walkers < 2 * target.size:
        raise ValueError(f"walkers must be at least twice the {target.size} parameters")

    def log_prob(z: np.ndarray) -> np.ndarray:
        return target.log_likelihoods(z) + np.sum(space.compiled_log_priors(z), axis=0)

    moves = [(emcee.moves.DEMove(), _DIFFERENTIAL), (emcee.moves.StretchMove(), _STRETCH)]
    sampler = emcee.EnsembleSampler(walkers, target.size, log_prob, moves=moves, vectorize=True)
    around = peak.laplace.draw(Stream.WALKERS.generator(seed), walkers)
    initial = peak.coordinates.z_of((around + peak.laplace.center) / 2)
    state = emcee.State(initial, random_state=np.random.RandomState(seed).get_state())
    sampler.run_mcmc(state, warmup + draws, progress=progress)
    z = sampler.get_chain(discard=warmup).swapaxes(0, 1)
    priors = np.sum(space.compiled_log_priors(z), axis=0)
    return z, stats_of(target, z, sampler.get_log_prob(discard=warmup).T - priors)


def run_dynesty(
    target: Target, seed: int, progress: bool, live_points: int
) -> tuple[np.ndarray, Stats, dict[str, float]]:
    """Equally weighted draws, and the evidence.

    The cube is warped towards its faces, with the Jacobian folded into the likelihood. That
    changes neither posterior nor evidence, and shortens the run where a uniform prior is many
    decades wider than the posterior.
    """
    dynesty = import_extra("dynesty")
    warped = np.array([entry.kind is not None for entry in target.space.entries])

    def z_at(cube: np.ndarray) -> np.ndarray:
        return np.where(warped, special.logit(cube), 0 if warped.all() else target.space.z_at(cube))

    def log_jacobian(cube: np.ndarray) -> np.ndarray:
        terms = -(special.logit(cube) ** 2 + np.log(2 * np.pi)) / 2 - np.log(cube * (1 - cube))
        return terms @ warped

    def log_likelihood(cube: np.ndarray) -> float:
        return float(target.log_likelihoods(z_at(cube)) + log_jacobian(cube))

    rng = Stream.DYNESTY.generator(seed)
    sampler = dynesty.NestedSampler(
        log_likelihood, np.copy, target.size, nlive=live_points, sample="rwalk", rstate=rng
    )
    sampler.run_nested(dlogz=_EVIDENCE_LEFT, print_progress=progress)
    run = sampler.results
    weights = run.importance_weights()
    chosen = dynesty.utils.resample_equal(np.arange(weights.size), weights, rng)
    cube = run.samples[chosen][None]
    evidence = {"log_evidence": float(run.logz[-1]), "log_evidence_error": float(run.logzerr[-1])}
    return (
        z_at(cube),
        stats_of(target, z_at(cube), run.logl[chosen] - log_jacobian(cube)),
        evidence,
    )
