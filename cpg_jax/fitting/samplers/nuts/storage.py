"""A run of NUTS as the arrays of a checkpoint.

The keys are written out here, so that renaming a field does not change the format.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ....model.measured.coordinates import MeasuredCoordinates, reparam_of
from ....model.measured.detectability import ReparamScales
from ....model.posterior import Posterior
from ..gaussian import Gaussian
from ..peak import Peak
from .kernel import Kernel, State
from .run import Chains, Run
from .schedule import Schedule
from .transport import Transport

# For each group of arrays: the key after its dot, and the field that the array is the value of.
_KEYS = {
    "run": {
        "lessons": "warmup_draws",
        "log_steps": "log_steps",
        "gradients": "gradients",
        "is_wary": "has_fallback",
    },
    "schedule": {
        "length": "length",
        "goal": "goal",
        "target_accept": "target_accept",
        "tuned": "tuned",
        "retunes": "retunes",
        "inherited": "inherited",
        "leaping": "jumping",
    },
    "gauge": {
        "softness": "softness",
        "exposures": "exposures",
        "offsets": "offsets",
        "thresholds": "thresholds",
        "amounts": "amounts",
        "log_fluxes": "log_fluxes",
        "log_totals": "log_totals",
        "log_floors": "log_floors",
        "log_squeezes": "log_squeezes",
        "log_hidings": "log_hidings",
        "grain_weights": "grain_weights",
        "light_weights": "light_weights",
        "log_significances": "log_significances",
        "reaches": "reaches",
        "log_depths": "log_depths",
        "tilts": "tilts",
        "headrooms": "headrooms",
        "field_information": "field_information",
        "field_axes": "field_axes",
    },
    "laplace": {"center": "center", "factor": "factor"},
    "peak": {"rival": "is_multimodal"},
    "transport": {
        "center": "center",
        "linear": "linear",
        "bends": "bends",
        "log_widths": "log_widths",
        "tapers": "tapers",
        "order": "order",
    },
    "chain": {
        "y": "y",
        "log_posterior": "log_posterior",
        "gradient": "gradient",
        "log_step": "log_step",
        "tuned": "tuned",
        "best_leap": "best_jump",
        "key": "key",
    },
    "draws": {
        "y": "y",
        "z": "z",
        "total_log_likelihood": "total_log_likelihood",
        "diverging": "diverging",
        "n_steps": "n_steps",
        "acceptance_rate": "acceptance_rate",
        "energy": "energy",
        "step_size": "step_size",
    },
}


def as_arrays(run: Run) -> dict[str, np.ndarray]:
    """None of them comes from inside NumPyro."""
    fields = {
        "run": vars(run),
        "schedule": vars(run.schedule),
        "gauge": run.peak.coordinates.scales._asdict(),
        "laplace": vars(run.peak.laplace),
        "peak": vars(run.peak),
        "transport": run.transport._asdict(),
        "chain": State(*map(np.stack, zip(*run.states, strict=True)))._asdict(),
        "draws": run.draws,
    }
    return {
        f"{group}.{key}": np.asarray(fields[group][name])
        for group, keys in _KEYS.items()
        for key, name in keys.items()
        if fields[group]  # there are no draws during the warm-up
    }


class StoredRun(Protocol):
    """What a checkpoint of any version can tell of its run."""

    def log_posteriors(self, posterior: Posterior) -> tuple[list[float], np.ndarray]:
        """Where each chain stands: as this posterior gives it, and as the run recorded it."""

    def finished(self, posterior: Posterior, warmup: int) -> Chains | None:
        """The whole run, if it can be had without a sampler."""

    def resumed(
        self, posterior: Posterior, kernel: Kernel, start: Callable[[int], tuple[Peak, Schedule]]
    ) -> Run:
        """The run, ready to go on. ``start`` finds a peak and plans for some number of draws."""


class CurrentRun:
    """A ``StoredRun`` from what ``as_arrays`` gave."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self._fields = {
            group: {
                name: arrays[stored]
                for key, name in keys.items()
                if (stored := f"{group}.{key}") in arrays
            }
            for group, keys in _KEYS.items()
        }

    def _coordinates(self, posterior: Posterior) -> MeasuredCoordinates:
        return MeasuredCoordinates(reparam_of(posterior), ReparamScales(**self._fields["gauge"]))

    def log_posteriors(self, posterior: Posterior) -> tuple[list[float], np.ndarray]:
        coordinates, draws = self._coordinates(posterior), self._fields["draws"]
        chains = State(**self._fields["chain"])
        if draws and draws["z"].size:
            from_y, from_z = coordinates.expansion(draws["y"][0, -1]).x, draws["z"][0, -1]
            if not np.allclose(from_y, posterior.space.vector(from_z), rtol=1e-4, atol=0):
                # The coordinates, which follow the form, have absorbed its change.
                return [np.nan], np.asarray(chains.log_posterior)
        found = [posterior.value_and_gradient(coordinates.expansion(y))[0] for y in chains.y]
        return found, np.asarray(chains.log_posterior)

    def finished(self, posterior: Posterior, warmup: int) -> None:
        return None  # only its schedule can tell

    def resumed(self, posterior: Posterior, kernel: Kernel, start: object) -> Run:
        fields = self._fields
        laplace = Gaussian(**fields["laplace"])
        peak = Peak(self._coordinates(posterior), laplace, bool(fields["peak"]["is_multimodal"]))
        schedule = Schedule(**{name: value.item() for name, value in fields["schedule"].items()})
        states = [State(*values) for values in zip(*State(**fields["chain"]), strict=True)]
        run = Run(posterior, kernel, peak, schedule, states)
        run.transport, run.draws = Transport(**fields["transport"]), fields["draws"]
        run.warmup_draws, run.log_steps = fields["run"]["warmup_draws"], fields["run"]["log_steps"]
        run.gradients = int(fields["run"]["gradients"])
        if fields["run"].get("has_fallback"):
            run.add_fallback()
        return run
