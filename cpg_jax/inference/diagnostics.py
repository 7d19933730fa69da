"""Whether chains have converged, by the measures of Vehtari et al. (arXiv:1903.08008)."""

from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

from .target import Target


class Mixing(NamedTuple):
    """Rank-normalised split R̂, and the effective sample sizes of the bulk and of the 5% tails."""

    r_hat: float
    ess: float
    ess_tail: float


class Standard(NamedTuple):
    """What is asked of a run."""

    r_hat: float  # every parameter's is below this
    ess: float  # and has at least this in its bulk
    ess_tail: float
    diverged: float  # the largest share of draws

    def is_met_by(self, by_name: dict[str, Mixing], diverging: np.ndarray | None = None) -> bool:
        return not complaints(by_name, np.zeros(1) if diverging is None else diverging, self)


GOAL = Standard(1.01, 400, 400, 0.002)  # for a fit to be called converged
USABLE = Standard(1.02, 200, 0, 0.0)  # for a fit of a set length to pass without a warning


def convergence(draws: np.ndarray) -> Mixing:
    """R̂ and the effective sample sizes of one parameter's draws, shape (chains, draws)."""
    if draws.shape[1] < 4 or draws.size < 8 or np.any(np.ptp(draws, axis=1) == 0):
        return Mixing(np.inf, 0.0, 0.0)
    # R̂ compares chains, so a lone one is taken as two.
    chains = draws if len(draws) > 1 else draws[:, draws.shape[1] % 2 :].reshape(2, -1)
    tails = array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
    return Mixing(float(array_stats.rhat(chains)), float(array_stats.ess(draws)), float(tails))


def mixing_of(target: Target, z: np.ndarray) -> dict[str, Mixing]:
    """The convergence diagnostics of each free parameter, from draws of z."""
    values = target.space.by_entry(target.space.physical(z))
    return {name: convergence(draws) for name, draws in values.items()}


def complaints(
    by_name: dict[str, Mixing], diverging: np.ndarray, standard: Standard = USABLE
) -> list[str]:
    """What is wrong with a run, in plain words."""
    found = []
    worst = max(by_name, key=lambda name: by_name[name].r_hat)
    if not by_name[worst].r_hat < standard.r_hat:
        found.append(
            f"The chains have not converged: R-hat is {by_name[worst].r_hat:.3f} for {worst}, and "
            f"should be below {standard.r_hat}. Do not use these intervals; run longer."
        )
    for key, where in [("ess", ""), ("ess_tail", " in the tails")]:
        size, worst = min((getattr(row, key), name) for name, row in by_name.items())
        if size < getattr(standard, key):
            found.append(
                f"Too few effective samples{where}: {size:.0f} for {worst}, where "
                f"{getattr(standard, key)} are needed. Ask for more draws."
            )
            break
    if diverging.mean() > standard.diverged:
        found.append(
            f"{diverging.sum()} of {diverging.size} draws diverged, so NUTS may have missed part "
            "of the posterior. Raise target_accept, or narrow the priors."
        )
    return found
