"""Whether chains have converged."""

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy import special, stats

MAX_R_HAT = 1.02
MIN_ESS = 200


def convergence(draws: np.ndarray) -> tuple[float, float]:
    """Rank-normalised split R̂ and bulk effective sample size, for shape (chains, draws)."""
    if draws.shape[1] < 4 or np.any(np.ptp(draws, axis=1) == 0):
        return np.inf, 0.0

    def normal_scores(values: np.ndarray) -> np.ndarray:
        ranks = stats.rankdata(values).reshape(values.shape)
        return special.ndtri((ranks - 0.375) / (values.size + 0.25))

    bulk, folded = normal_scores(draws), normal_scores(abs(draws - np.median(draws)))
    half = draws.shape[1] // 2
    ess = float(effective_sample_size(np.vstack([bulk[:, :half], bulk[:, -half:]])))
    most = draws.size * np.log10(draws.size)  # antithetic chains make the estimate unstable
    r_hat = max(split_gelman_rubin(bulk), split_gelman_rubin(folded))
    return float(r_hat), ess if 0 < ess < most else float(most)


def complaints(by_name: dict[str, tuple[float, float]], diverging: np.ndarray) -> list[str]:
    """What is wrong with a run, in plain words."""
    found = []
    worst = max(by_name, key=lambda name: by_name[name][0])
    if by_name[worst][0] >= MAX_R_HAT:
        found.append(
            f"The chains have not converged: R-hat is {by_name[worst][0]:.3f} for {worst}, and "
            f"should be below {MAX_R_HAT}. Do not use these intervals; run longer."
        )
    worst = min(by_name, key=lambda name: by_name[name][1])
    if by_name[worst][1] < MIN_ESS:
        found.append(
            f"Too few effective samples: {by_name[worst][1]:.0f} for {worst}, where "
            f"{MIN_ESS} are needed. Ask for more draws."
        )
    if diverging.any():
        found.append(
            f"{diverging.sum()} of {diverging.size} draws diverged, so NUTS may have missed part "
            "of the posterior. Raise target_accept, or narrow the priors."
        )
    return found
