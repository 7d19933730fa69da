"""A population's significance, from skies that are simulated without it."""

import zlib
from dataclasses import asdict, dataclass

import numpy as np
from scipy import special

from ... import guards
from ...inference.streams import Stream
from ...model.derived import populations
from ...types import Record
from ..checks.background import complaint, has_failed, tested_background
from ..results.result import Finding, Result
from ..settings import check_seed
from .limit import UpperLimit, limit_against
from .ratio import LikelihoodRatio, Null

SIMULATIONS = 200
FEWEST_SIMULATIONS = 20  # that can give a p-value below 0.05
FOUND = 0.05  # the p-value above which a limit is set


@dataclass(frozen=True)
class Significance(Finding):
    """A test of a population against the same model without it. Print it for a sentence.

    Attributes:
        name: of the population.
        statistic: twice the log-likelihood ratio.
        simulated: the same for each sky that was simulated without the population.
        p_value: the chance of so large a statistic in such a sky. It is never below one over the
            number of skies, counting the image. It is NaN where it would claim a detection on a
            background that does not fit.
        upper_limit: if the population was not found, and one was wanted.
        objection: if the p-value is NaN, what is wrong with the background and what may mend it.
    """

    kind = "significance"
    name: str
    statistic: float
    simulated: np.ndarray
    p_value: float
    upper_limit: UpperLimit | None = None
    objection: str | None = None

    def record(self) -> Record:
        return asdict(self) | {"sigma": self.sigma}

    @property
    def sigma(self) -> float:
        """The p-value in standard deviations, on one side; zero for one over a half, or NaN."""
        return -float(special.ndtri(self.p_value)) if self.p_value < 0.5 else 0.0

    def __str__(self) -> str:
        n, largest = self.simulated.size, self.simulated.max()
        text = f"Adding {self.name} gives 2Δ ln L = {self.statistic:.1f}"
        if self.objection:
            return f"{text}, but it has no p-value. {self.objection}"
        if self.statistic > largest:
            text += (
                f", more than in any of {n} skies without it (at most {largest:.1f}): "
                f"p ≤ {self.p_value:.2g}, or at least {self.sigma:.1f}σ."
            )
        else:
            text += f": p = {self.p_value:.2g} ({self.sigma:.1f}σ), from {n} skies without it."
        return f"{text} {self.upper_limit}" if self.upper_limit else text


def significance(
    result: Result,
    name: str,
    simulations: int = SIMULATIONS,
    *,
    limit: bool = True,
    seed: int | None = None,
    progress: bool = True,
) -> Significance:
    """Test the population ``name`` against the same model without it.

    That model is fitted, skies are simulated from it photon by photon, and each is fitted both
    ways. So the p-value holds although bins are correlated and the population's amount is on its
    boundary.

    Both models allow for errors in the single bins of any Poisson template that has structure,
    unless it is ``exact``. If the fit's residuals show errors on larger scales, no detection is
    claimed.

    Args:
        result: from ``fit``, or from ``load_result`` with its model.
        name: of the population.
        simulations: the number of skies.
        limit: add an ``upper_limit`` if p is above 0.05.
        seed: by default the result's.
        progress: whether to show a progress bar.
    """
    model = result.require_model()
    guards.known_name("name", name, populations(model))
    simulations = guards.whole_number("simulations", simulations, FEWEST_SIMULATIONS)
    seed = check_seed(result.info["seed"] if seed is None else seed)
    model.posterior.require_simulator()
    null = Null(model, name, seed)
    ratio = LikelihoodRatio(result, null.with_template_errors())
    statistic, simulated = ratio.observed(), ratio.of(ratio.null_skies(simulations, seed), progress)
    counts = np.concatenate([dataset.observed for dataset in model.posterior.datasets])
    rng = Stream.TIES.generator(seed, zlib.crc32(counts.astype("<i8").tobytes()))
    p = p_value(statistic, simulated, rng)
    if p <= FOUND and has_failed(test := tested_background(result, progress)):
        return Significance(name, statistic, simulated, np.nan, objection=complaint(test or {}))
    found = None
    if limit and p > FOUND:
        try:
            found = limit_against(result, null, progress)
        except (ValueError, MemoryError) as error:  # the test itself still stands
            guards.warn(f"{name} has no upper limit, as {error}. Call upper_limit with a flux.")
    return Significance(name, statistic, simulated, p, found)


def p_value(statistic: float, simulated: np.ndarray, rng: np.random.Generator) -> float:
    """Many skies gain nothing at all. The image takes a random rank among its equals, which keeps
    the p-value uniform."""
    ahead = np.sum(simulated > statistic) + rng.integers(np.sum(simulated == statistic) + 1)
    return float((ahead + 1) / (simulated.size + 1))
