"""When the chains tune, when they draw, and when they stop."""

from dataclasses import dataclass

import numpy as np

from .. import diagnostics

STRETCH = 25  # iterations between looks at the clock, the divergences and Ctrl-C
FIRST_DRAWS = 1200  # from all chains together, before convergence is first judged
RETUNING = 100  # iterations
MAX_RETUNES = 3
_REFITS = (0.2, 0.45, 0.8)  # the parts of a round of tuning after which coordinates are refitted
_ESS_MARGIN = 1.1  # so that other libraries' estimates of the sample size pass too
_GROWTH = (1.25, 2.0)  # of the goal at one look: few looks, and no long run on a noisy estimate


@dataclass
class Schedule:
    """Where a run stands. Counts of iterations and draws are for each chain.

    Attributes:
        length, tuned: the iterations in the latest round of tuning, and those that are done.
        goal: the number of draws at which to stop, or to judge convergence.
        target_accept: as given, or as the retunes have raised it.
        inherited: the first draws, if they came from an earlier sampler. They are always kept.
        jumping: whether iterations end with a jump. The tuning stops that if it leads nowhere.
    """

    length: int
    goal: int
    target_accept: float
    tuned: int = 0
    retunes: int = 0
    inherited: int = 0
    jumping: bool = True

    @property
    def is_tuning(self) -> bool:
        return self.tuned < self.length

    @property
    def refits(self) -> list[int]:
        return [round(part * self.length) for part in _REFITS]

    def next_stretch(self, draws: int) -> int:
        """The number of iterations to run next; zero at the goal."""
        if self.is_tuning:
            stop = min(stop for stop in (*self.refits, self.length) if stop > self.tuned)
            return min(STRETCH, stop - self.tuned)
        return max(min(STRETCH, self.goal - draws), 0)

    def needs_retuning(self, diverging: np.ndarray) -> bool:
        """Whether the draws so far have used up half of the divergences that the goal allows."""
        allowed = diagnostics.GOAL.diverged * len(diverging) * self.goal
        return self.retunes < MAX_RETUNES and diverging[:, self.inherited :].sum() > allowed / 2

    def retune(self) -> None:
        """Begin a round of tuning that aims to reject a third as often."""
        self.length, self.tuned, self.retunes = RETUNING, 0, self.retunes + 1
        self.target_accept = 1 - (1 - self.target_accept) / 3

    def extend(self, mixing: dict[str, diagnostics.Mixing], max_draws: int) -> None:
        """Move the goal to where the chains should have mixed, unless they have."""
        least = min(min(row.ess, row.ess_tail) for row in mixing.values())
        needed = _ESS_MARGIN * diagnostics.GOAL.ess / max(least, 1.0)
        if needed > 1 or not diagnostics.GOAL.is_met_by(mixing):
            growth = np.clip(_ESS_MARGIN * needed, *_GROWTH)
            self.goal = max(min(int(growth * self.goal), max_draws), self.goal)
