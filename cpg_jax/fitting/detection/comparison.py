"""Whether an image prefers one model to another, from skies that are simulated from the other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ... import guards
from ...inference.optimize import minimize, objective
from ...inference.parallel import Images, simulate_images, with_progress
from ...inference.peak import find_peak
from ...inference.starts import rough_peaks
from ...inference.streams import Stream
from ...model.model import Model
from ...model.posterior import Posterior
from ...sky.windows import Windows
from ..results.result import Result
from ..sampling import require_model
from ..settings import DEFAULTS, check_seed
from .ratio import TOLERANCE, climbing_widths, refitted
from .significance import FEWEST_SIMULATIONS, FOUND, SIMULATIONS, Significance, p_value

_PILOTS, _STARTS = 2, 4  # skies whose peaks are where every climb begins; and starts in each


@dataclass(frozen=True)
class Comparison(Significance):
    """A test of a second model against a first. Print it for a sentence.

    Attributes:
        name: of the second model.
        statistic, simulated, p_value: as in a ``Significance``, on skies of the first model.
        upper_limit, objection: always None.
    """

    kind = "comparison"

    @property
    def prefers_second(self) -> bool:
        """Whether the p-value is at most 0.05."""
        return self.p_value <= FOUND

    def __str__(self) -> str:
        verb = "prefers" if self.prefers_second else "does not need"
        sign = "≤" if self.statistic > self.simulated.max() else "="
        return (
            f"The image {verb} {self.name}: 2Δ ln L = {self.statistic:.1f}, and p {sign} "
            f"{self.p_value:.2g}, from {self.simulated.size} skies of the first model."
        )


class Maximiser:
    """A model's highest log-likelihood in any of some ``images``, found by one rule in them all.

    Every climb begins at the peaks of the ``pilots``, so the observed image is searched no harder
    than a simulated one.
    """

    def __init__(self, posterior: Posterior, pilots: Images, images: Images, seed: int) -> None:
        self._roomy, self._starts = posterior.padded_for([*pilots, *images]), []
        for pilot in map(self._roomy.with_unmasked, pilots):
            z = rough_peaks(pilot, seed, _STARTS)[0][0]
            self._starts.append(refitted(objective(pilot, True), z, climbing_widths(pilot)))

    def of(self, image: Sequence[np.ndarray]) -> float:
        posterior = self._roomy.with_unmasked(image)
        function = objective(posterior, in_z=False, reference=np.inf)
        ends = (minimize(function, *start, TOLERANCE) for start in self._starts)
        z = min(ends, key=lambda end: end[1])[0]
        log_posterior = -objective(posterior, in_z=False)(z)[0]
        return log_posterior - float(posterior.space.compiled_log_priors(z)[0])


def _same_windows(a: Windows | None, b: Windows | None) -> bool:
    return np.array_equal(a.members, b.members) if a and b else a is b


def require_same_image(first: Model, second: Model) -> None:
    ours, theirs = (model.posterior.datasets for model in (first, second))
    if len(ours) != len(theirs) or not all(
        np.array_equal(a.used, b.used) and np.array_equal(a.fitted, b.fitted)
        for a, b in zip(ours, theirs, strict=True)
    ):
        raise ValueError("the two models must have the same counts, bins, bands and mask")
    if not all(_same_windows(a.windows, b.windows) for a, b in zip(ours, theirs, strict=True)):
        raise ValueError(
            "the bins of the two models overlap differently: give both the same window"
        )
    for model in (first, second):
        if "extra_terms" in model.describe() or any(
            t.catalogue for d in model.posterior.datasets for t in d.terms
        ):
            raise ValueError(
                "only images are simulated, so compare models with no detections or extra terms"
            )


def compare(
    first: Model | Result,
    second: Model | Result,
    simulations: int = SIMULATIONS,
    *,
    name: str = "the second model",
    seed: int = 0,
    progress: bool = True,
) -> Comparison:
    """Test whether an image needs a second model, such as one with another break.

    Skies are simulated photon by photon from the best fit of the first, and each is fitted by both.
    The p-value is the rank of the image's likelihood ratio among theirs, so it allows for
    correlated bins and for the second model's freedom. Neither model need contain the other.

    Args:
        first: the simpler model, or its result.
        second: any other model of the same image, or its result.
        simulations: the number of skies.
        name: of the second model, as it is to be printed.
        seed: for all of its random numbers.
        progress: whether to show a progress bar.
    """
    models = [one.require_model() if isinstance(one, Result) else one for one in (first, second)]
    for model in models:
        require_model(model)
    require_same_image(*models)
    n, seed = guards.whole_number("simulations", simulations, FEWEST_SIMULATIONS), check_seed(seed)
    null = models[0].posterior
    null.require_simulator()
    at_peak = np.tile(find_peak(null, seed, DEFAULTS["map"]["starts"]).z, (n + _PILOTS, 1))
    skies = simulate_images(null, at_peak, seed, progress, Stream.NULL_SKIES)
    images = [null.observed, *skies[_PILOTS:]]
    low, high = (Maximiser(model.posterior, skies[:_PILOTS], images, seed) for model in models)
    label = "refitting" if progress else None
    found = with_progress(null, lambda image: 2 * (high.of(image) - low.of(image)), images, label)
    if np.isnan(found).any():
        raise ValueError("an image is impossible in both models")
    statistic, simulated = found[0], np.array(found[1:])
    return Comparison(
        name, statistic, simulated, p_value(statistic, simulated, Stream.TIES.generator(seed))
    )
