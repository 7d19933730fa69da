"""An upper limit on a population's sources, by Neyman's construction on simulated skies."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np
from tqdm.auto import tqdm

from ... import guards
from ...inference.optimize import objective
from ...inference.parallel import simulate_images, with_progress
from ...inference.priors import log_uniform
from ...inference.streams import Stream
from ...model.derived import first_dataset, is_luminous, populations
from ...model.on_sky import share_per_deg2
from ...model.variants import carried_over, with_equal_sources
from ...types import Numbers, Record
from ..results.result import Finding, Result
from ..results.table import luminosity_unit
from ..settings import check_seed
from .ratio import Null, climbing_widths, moved, noise_of, refitted

SIMULATIONS, LEVEL = 200, 0.95
_FLUXES = (1 / 3, 1.0, 3.0)  # by default, over the flux at which one source stands out
_FEWEST_BEYOND = 5  # skies that are expected past the limit's quantile
_EMPTY_SKIES = 41  # with no sources, for their median
_DIFFERENCE = 1e-5  # in z, for a derivative of the gradient
_STRIDE, _STRIDES, _HALVINGS = 3.0, 12, 3  # in N: to bracket the limit, and then to narrow that


@dataclass(frozen=True)
class UpperLimit(Finding):
    """How many sources of each ``flux`` a population could have.

    Brighter sources are easier to see, so each number also limits N(>F), whatever dN/dF is.

    Attributes:
        name: of the population.
        flux: the fluxes that were tried.
        n_sources: the limits, on the whole template.
        per_deg2: the same for a square degree of the unmasked bins, if their geometry is known.
        level: the confidence.
        flux_unit: the label for the unit of ``flux``.
    """

    kind = "upper_limit"
    name: str
    flux: np.ndarray
    n_sources: np.ndarray
    per_deg2: np.ndarray | None
    level: float
    flux_unit: str

    def record(self) -> Record:
        return asdict(self)

    def __str__(self) -> str:
        pairs = zip(self.n_sources, self.flux, strict=True)
        limits = "; ".join(f"{n:.3g} sources above {flux:.3g}" for n, flux in pairs)
        return (
            f"At {self.level:.0%} confidence, the whole template of {self.name} has at most "
            f"{limits} (in {self.flux_unit})."
        )


def upper_limit(
    result: Result,
    name: str,
    flux: Numbers | None = None,
    level: float = LEVEL,
    simulations: int = SIMULATIONS,
    *,
    seed: int | None = None,
    progress: bool = True,
) -> UpperLimit:
    """The most sources of each flux that the population ``name`` could have. It uses no prior.

    They take the population's place, with its template and spectrum as fitted. At the limit, a
    share ``level`` of simulated skies show them more strongly than the image does. An image that
    shows them less than the median sky without them is taken as that median, so that luck excludes
    nothing.

    Args:
        result: from ``fit``, or from ``load_result`` with its model.
        name: of the population.
        flux: one or several; or luminosities, on a ``Volume``. By default, 1/3, 1 and 3 times that
            at which a source stands out of the noise by three standard deviations.
        level: the confidence, between 0 and 1.
        simulations: for each trial number, of which a flux needs about six.
        seed: by default the result's.
        progress: whether to show a progress bar.
    """
    model = result.require_model()
    guards.known_name("name", name, populations(model))
    model.posterior.require_simulator()
    if not 0.5 < level < 1:
        raise ValueError(f"level must be between 0.5 and 1, not {level}")
    fewest = int(np.ceil(round(_FEWEST_BEYOND / (1 - level), 6)))
    simulations = guards.whole_number("simulations", simulations, fewest)
    seed = check_seed(result.info["seed"] if seed is None else seed)
    fluxes = None if flux is None else _checked_fluxes(flux)
    return limit_against(result, Null(model, name, seed), progress, fluxes, level, simulations)


def _checked_fluxes(flux: Numbers) -> np.ndarray:
    fluxes = np.atleast_1d(guards.positive("flux", guards.unitless("flux", flux)))
    if fluxes.ndim > 1 or not fluxes.size:
        raise ValueError(f"flux must be one number or a list, not shape {fluxes.shape}")
    return fluxes


def limit_against(
    result: Result,
    null: Null,
    progress: bool,
    fluxes: np.ndarray | None = None,
    level: float = LEVEL,
    simulations: int = SIMULATIONS,
) -> UpperLimit:
    """``upper_limit``, once the model without the population is fitted."""
    model, name = result.require_model(), null.name
    noise = noise_of(model, name, result.center)
    stands_out = noise.signals[name].threshold / noise.signals[name].eps
    fluxes = np.multiply(_FLUXES, stands_out) if fluxes is None else fluxes
    values, term = model.posterior.space.at(result.center), populations(model)[name]
    dataset = first_dataset(model, name)
    counts = fluxes * dataset.mean_map(term, values).sum()  # from one source
    grains = counts * np.minimum(fluxes / stands_out, 1.0)
    guesses = np.minimum(2 * noise.grain_error(name, False) / grains, noise.light / counts)
    trials = _Trials(result, null, fluxes, guesses, simulations)
    pairs = tqdm(
        list(zip(fluxes, guesses, strict=True)), "limits", disable=not progress, leave=False
    )
    limits = np.array([trials.limit(own, guess, 1 - level) for own, guess in pairs])
    share = share_per_deg2(dataset, term, values)
    per_deg2 = None if share is None else limits * float(share)
    unit = luminosity_unit(model.flux_unit) if is_luminous(model, name) else model.flux_unit
    return UpperLimit(name, fluxes, limits, per_deg2, level, unit)


class _Trials:
    """The model with equal sources, at any number and flux of them."""

    def __init__(
        self, result: Result, null: Null, fluxes: np.ndarray, guesses: np.ndarray, n: int
    ) -> None:
        model, reach = result.require_model(), _STRIDE ** (_STRIDES + 1)
        number = log_uniform(guesses.min() / reach, guesses.max() * reach)
        flux = log_uniform(fluxes.min() / 2, fluxes.max() * 2)
        equal = with_equal_sources(model, null.name, number, flux)
        self._posterior, self._name, self._n, self._seed = equal.posterior, null.name, n, null.seed
        self._empty = null.skies(_EMPTY_SKIES)

        fitted = carried_over(model.posterior.space.at(result.center), model, equal)
        others = null.values_in(equal)
        self._start = moved(equal.posterior, np.zeros(equal.posterior.size), {**fitted, **others})
        is_refitted = np.zeros(equal.posterior.size, bool)
        for key in others:
            is_refitted[equal.posterior.space.places[key]] = True
        self._prior_widths = climbing_widths(equal.posterior) * is_refitted

    def chance(self, flux: float, number: float) -> float:
        """That a sky with such sources shows them no more strongly than the image does.

        The measure is the score by their number, less what refitting the rest would take from it.
        """
        posterior, given = self._posterior, {"n_sources": number, "flux": flux}
        start = moved(posterior, self._start, {f"{self._name}.{k}": v for k, v in given.items()})
        function = objective(posterior, in_z=True, reference=np.inf)
        z, basis = refitted(function, start, self._prior_widths)
        direction = np.eye(z.size)[posterior.names.index(f"{self._name}.n_sources")]
        step = _DIFFERENCE * direction
        mixed = (function(z + step)[1] - function(z - step)[1]) / (2 * _DIFFERENCE)
        direction = direction - basis @ (basis.T @ mixed)

        at_trial = np.tile(z, (self._n, 1))
        lit = simulate_images(posterior, at_trial, self._seed, False, Stream.LIMIT_SKIES)
        skies = [*lit, *self._empty]
        roomy = posterior.padded_for(skies)

        def score(image: Sequence[np.ndarray]) -> float:
            return -float(objective(roomy.with_unmasked(image), True)(z)[1] @ direction)

        scores = np.array(with_progress(roomy, score, skies, None))
        observed = max(-objective(posterior, True)(z)[1] @ direction, np.median(scores[self._n :]))
        return float(np.sum(scores[: self._n] <= observed) + 0.5) / (self._n + 1)

    def limit(self, flux: float, guess: float, tail: float) -> float:
        """The number at which the ``chance`` falls to ``tail``."""
        allowed, excluded, number = None, None, guess
        for _ in range(_STRIDES + _HALVINGS):
            trial = np.log([number, self.chance(flux, number) / tail])
            allowed, excluded = (trial, excluded) if trial[1] > 0 else (allowed, trial)
            if allowed is None or excluded is None:
                number *= _STRIDE if excluded is None else 1 / _STRIDE
                if abs(np.log(number / guess)) > _STRIDES * np.log(_STRIDE):
                    break
            elif excluded[0] - allowed[0] > 1.01 * np.log(_STRIDE) / 2**_HALVINGS:
                number = np.exp((allowed[0] + excluded[0]) / 2)
            else:
                return float(np.exp(np.interp(0.0, *np.transpose([excluded, allowed])[::-1])))
        raise ValueError(f"the image sets no limit on sources of flux {flux:g}")
