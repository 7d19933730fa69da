"""The time to 1,000 effective samples of the worst parameter, under the paper's natural priors."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import cpg_jax as cpg

from .harness import Workload, cpg_likelihood, in_own_process

WANTED, TARGET = 1000, 250
EVALUATIONS_PER_SAMPLE = 65  # emcee's, per effective sample, on this posterior


def nuts(workload: Workload) -> tuple[float, float, np.ndarray]:
    """Seconds from arrays to a result, its least effective sample size, and some draws."""
    start = time.perf_counter()
    sources = cpg.Population(
        "sources",
        cpg.Response(workload.eps, workload.mu[0]),
        n_sources=cpg.log_uniform(0.1, 1e20),
        total_flux=cpg.log_uniform(1e-12, 1.0),
        indices=[cpg.uniform_angle(2, 5), cpg.uniform_angle(-3, 0)],
    )
    model = cpg.Model(workload.counts, [sources])
    result = cpg.fit(
        model, chains=2, warmup=150, draws=950, target_accept=0.8, calibrate=False, progress=False
    )
    seconds = time.perf_counter() - start
    names = [f"sources.{key}" for key in ("n_sources", "total_flux", "index_1", "index_2")]
    ess = min(row["ess"] for row in result.info["convergence"].values())
    return seconds, ess, np.column_stack([result[name][::50][:32] for name in names])


def emcee_evaluation(workload: Workload, walkers: np.ndarray) -> float:
    """Seconds per evaluation as emcee drives the C++ library on both cores, from the posterior."""
    import emcee

    priors = cpg_likelihood.priors
    sources = cpg_likelihood.models.NaturalPSModel(
        workload.eps,
        workload.mu[0],
        priors.Log10UniformPrior(-1, 20, "N", "N"),
        priors.Log10UniformPrior(-12, 0, "F", "F"),
        [],
        [priors.TanUniformPrior(2, 5, "n1", "n1"), priors.TanUniformPrior(-3, 0, "n2", "n2")],
    )
    joint = cpg_likelihood.models.JointDistribution(workload.counts, workload.eps, sources)
    log_prob, calls = cpg_likelihood.mcmc.LnPJoint(joint), []

    def counted(point: np.ndarray) -> float:
        calls.append(point)
        return log_prob(np.ascontiguousarray(point))

    def flat(points: np.ndarray) -> np.ndarray:
        return np.hstack([np.log(points[:, :2]), np.arctan(points[:, 2:])])

    low, high = flat(np.array([[0.1, 1e-12, 2, -3], [1e20, 1, 5, 0]]))
    with ThreadPoolExecutor(2) as pool:
        start = time.perf_counter()
        sampler = emcee.EnsembleSampler(*walkers.shape, counted, pool=pool)
        sampler.run_mcmc((flat(walkers) - low) / (high - low), 12, skip_initial_state_check=True)
    return (time.perf_counter() - start) / len(calls)


def run(workload: Workload) -> list[str]:
    (seconds, ess, walkers), _ = in_own_process(nuts, workload)
    ours = seconds * max(WANTED / ess, 1)
    print(
        f"NUTS: {ess:.0f} effective samples in {seconds:.1f} s, so {WANTED} in {ours:.1f} s at most"
    )
    if cpg_likelihood is None:
        return []
    each = emcee_evaluation(workload, walkers)
    theirs = each * EVALUATIONS_PER_SAMPLE * WANTED
    print(
        f"emcee and C++: {each * 1e3:.1f} ms an evaluation, "
        f"so {theirs:.0f} s (extrapolated): {theirs / ours:.0f}x"
    )
    return [] if theirs / ours >= TARGET else [f"time to a posterior: {TARGET}x"]
