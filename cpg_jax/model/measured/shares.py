"""The coordinate of a split: the log-ratio of its two sides' light, bent to suit the data."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax.nn import softplus

from ...types import Real
from .detectability import Detectability, ReparamScales
from .trees import Emitter, Leaf, Split
from .warps import Step

_SHARPNESS = 4.0  # the power at which a smooth maximum is taken


def steps_to_ratio(
    split: Split,
    detectabilities: Mapping[Leaf, Detectability],
    log_fluxes: Mapping[Emitter, Real],
    scales: ReparamScales,
) -> list[Step]:
    """From the split's coordinate to ln(the first side's light over the second's)."""
    steps: list[Step] = []
    for sign, side in [(1, split.first), (-1, split.second)]:
        if isinstance(side, Leaf) and any(emitter.term.form for emitter in side.emitters):
            own = _steps_to_odds(side, detectabilities[side], log_fluxes, scales)
            steps += [step._replace(sign=sign * step.sign) for step in own]
    return steps


def _steps_to_odds(
    leaf: Leaf,
    detectability: Detectability,
    log_fluxes: Mapping[Emitter, Real],
    scales: ReparamScales,
) -> list[Step]:
    emitter, steps = leaf.emitters[0], []
    i = emitter.row

    # Where sources are so bright and few that none need be in view, it is the prior on a shared
    # flux, and not the image, that holds their light down.
    if emitter.shares and emitter.number:
        steps.append(Step(shift=-softplus(log_fluxes[emitter] - scales.log_hidings[i])))

    if not emitter.shares:
        steps.append(Step(log_factor=scales.log_depths[i], sign=-1))

    # Undetected sources have a share that is free up to a limit, which falls as they get grainier.
    log_excess = jnp.log(scales.reaches[i]) + detectability.significance
    steps.append(Step(log_factor=-softplus(_SHARPNESS * log_excess) / _SHARPNESS))

    # Detected ones with a minor share have it fixed by their grain. The shift is made in the
    # log-odds of a power of the share, so that it multiplies the share until that is near one.
    power = 1 + (_SHARPNESS - 1) * scales.tilts[i]
    steps.append(
        Step(shift=scales.tilts[i] * (scales.log_significances[i] - detectability.significance))
    )
    steps.append(Step(log_factor=-jnp.log(power), scale=power, sign=-1))
    return steps
