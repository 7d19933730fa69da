"""Adding simulated sources to the real image, to see whether a fit recovers them."""

from dataclasses import dataclass

import numpy as np

from ... import guards
from ...inference.streams import Stream
from ...model.derived import counts_below, populations
from ...sources.base import SourceCounts
from ...types import Record
from ..fit import fit
from ..results.bands import quantiles
from ..results.result import Finding, Result
from ..settings import DEFAULTS, check_seed

# A slope near 2 gives any amount of light to sources that no image holds. They are counted up to
# this many times the flux that typically gives the brightest bin its counts.
_PAST_BRIGHTEST = 3.0


@dataclass(frozen=True)
class Injection(Finding):
    """What a fit made of sources that were added to its image. Print it for a sentence.

    Attributes:
        name: of the population.
        injected: the photons that they gave the unmasked bins (of a joint model's first data set
            with that population).
        recovered: the population's counts in the new fit, less their median in the old: the 2.5,
            16, 50, 84 and 97.5% quantiles. Sources too bright for the image to hold are left out.
        sigma: how far their median is above what was injected, in the new fit's error on that side.
            Below -3, something else in the model absorbs such sources.
        result: the new fit.
    """

    kind = "injection_test"
    name: str
    injected: int
    recovered: np.ndarray
    sigma: float
    result: Result

    def record(self) -> Record:
        found = {key: value for key, value in vars(self).items() if key != "result"}
        return found | {"converged": self.result.converged}

    def __str__(self) -> str:
        low, middle, high = self.recovered[1:4]
        return (
            f"Sources with {self.injected:,} photons were added to {self.name}, and it gained "
            f"{middle:,.0f} ({low:,.0f} to {high:,.0f}): {self.sigma:+.1f}σ."
            + " That fit did not converge."
            * (not self.result.converged)
        )


def injection_test(
    result: Result,
    name: str,
    sources: SourceCounts,
    *,
    seed: int | None = None,
    progress: bool = True,
) -> Injection:
    """Add simulated sources to the image, fit it again, and see what the population ``name`` gains.

    The new fit has the method and settings of the old, and is calibrated if that was.

    Args:
        result: from ``fit``, or from ``load_result`` with its model.
        name: of the population.
        sources: their dN/dF. They have the population's template and spectrum, as fitted.
        seed: by default the result's.
        progress: whether to show a progress bar.
    """
    model = result.require_model()
    guards.known_name("name", name, populations(model))
    if populations(model)[name].catalogue:
        raise ValueError(
            f"{name} has detections, and its catalogue would lack the sources that are added: "
            "inject them into a fit without its detections"
        )
    if not isinstance(sources, SourceCounts):
        raise TypeError(f"sources must be a source-count function, not {sources!r}")
    method = result.info["method"]
    if method not in DEFAULTS:
        raise ValueError("the fit cannot be repeated, as its sampler is your own: use one of fit's")
    posterior, seed = model.posterior, check_seed(result.info["seed"] if seed is None else seed)
    posterior.require_simulator()
    values, rng = posterior.space.at(result.center), Stream.INJECTION.generator(seed)
    added = posterior.simulator.in_place_of(name, sources, values, rng)
    pairs = list(zip(posterior.datasets, added, strict=True))
    injected = next(int(photons.sum()) for dataset, photons in pairs if name in dataset.templates)
    if not injected:
        raise ValueError("those sources gave the image no photon: check the unit of their flux")

    changed = model.with_counts(*(d.image(d.fitted + photons, 0) for d, photons in pairs))
    options = {"seed": seed, "calibrate": result.info.get("calibration_simulations", False)}
    new = fit(
        changed, method, progress=progress, overview=False, **options, **result.info["settings"]
    )
    high = _PAST_BRIGHTEST * new.info["beyond_image"][name]["brightest_flux"]
    before, after = (counts_below(model, name, one.z, high) for one in (result, new))
    gains = quantiles(after.ravel() - np.median(before))
    error = gains[2] - gains[1] if gains[2] > injected else gains[3] - gains[2]
    if not error > 0:
        raise ValueError(f"the counts of {name} are fixed, so it can recover nothing")
    return Injection(name, injected, gains, float((gains[2] - injected) / error), new)
