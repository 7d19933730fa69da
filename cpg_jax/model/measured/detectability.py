"""How the image would see each component, as a function of the coordinates that set its shape."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import softplus

from ...sources.base import SourceCounts
from ...sources.power_law import BrokenPowerLaw
from ...types import Floats, Real, Values
from .trees import Emitter, Leaf, Split
from .warps import Step

_TINY = 1e-150
_OCTAVES = np.array([0.5, 1.0, 2.0])  # a threshold is blurred over these, to round its corner
_SHARPNESS = 4.0  # the power at which a smooth maximum is taken


class ReparamScales(NamedTuple):
    """The numbers that fit the coordinates to one image. Most have a row for each emitter.

    Light and grain are those of ``light_and_grain``, in counts.
    """

    softness: np.ndarray  # of each parameter's lower and upper limit, shape (parameters, 2)
    exposures: np.ndarray  # each template's counts per unit amount, padded with zeros
    offsets: np.ndarray  # how far ln(its tree's light) falls per unit of each pinned norm
    thresholds: np.ndarray  # the flux at which a source stands out
    amounts: np.ndarray  # at the peak
    log_fluxes: np.ndarray  # ln of the typical flux at the peak
    log_totals: np.ndarray  # ln of the total flux at the peak
    log_floors: np.ndarray  # ln of the typical flux below which sources look like diffuse emission
    log_squeezes: np.ndarray  # ln of the factor by which the typical flux is compressed below that
    log_hidings: np.ndarray  # ln of the typical flux above which a shared flux can hide unseen
    grain_weights: np.ndarray  # one over the error on its grain
    light_weights: np.ndarray  # one over the error on its leaf's light
    log_significances: np.ndarray  # ln of its leaf's significance per unit light, at the peak
    reaches: np.ndarray  # times the significance per unit light: how far its leaf is held down
    log_depths: np.ndarray  # ln of the factor by which amounts too small to see are compressed
    tilts: np.ndarray  # from 0 to 1: how far its share follows its significance, not its light
    headrooms: np.ndarray  # all the light that it could take from those like it, over its grain
    # The information in the image on the coefficients of all the smooth fields, at an amplitude of
    # one: its eigenvalues, and its eigenvectors as the columns of a block for each field.
    field_information: np.ndarray = np.zeros(0)
    field_axes: np.ndarray = np.zeros((0, 0))


class Detectability(NamedTuple):
    """How the image sees a leaf, as logarithms."""

    light: Array  # per unit amount
    significance: Array  # per unit light


def finite(shift: Real) -> Array:
    """Any shift is valid, but one that is not a number would hide part of the posterior."""
    return jnp.where(jnp.isfinite(shift), shift, 0.0)


def _unit_population(emitter: Emitter, known: Values) -> SourceCounts:
    """A population in natural coordinates, as one source of unit mean flux."""
    return emitter.term.population(known, n_sources=1.0, total_flux=1.0)


def typical_shift(emitter: Emitter, shapes: Values) -> Real:
    """ln of the typical flux over the mean flux, or over the flux that is a parameter."""
    if emitter.is_natural:
        return finite(_unit_population(emitter, shapes).log_typical_flux)
    if not emitter.scale:
        return 0.0
    amount = "amplitude" if "amplitude" in emitter.term.arguments else "n_sources"
    population = emitter.term.population({**shapes, emitter.scale: 1.0}, **{amount: 1.0})
    return finite(population.log_typical_flux)


def log_total_flux(emitter: Emitter, log_amount: Real, known: Values) -> Floats:
    """ln of an emitter's total flux, from that of its leaf's amount, if it has one."""
    start = 1 + len(emitter.shares) if emitter.amount else 0
    return log_amount + jnp.log(emitter.term.norm(known, start) + _TINY)


def _unit_light(
    emitter: Emitter, known: Values, log_mean_flux: Real, scales: ReparamScales
) -> tuple[Array, Array]:
    """An emitter's light and grain in counts, per unit of its leaf's amount."""
    term, i = emitter.term, emitter.row
    weights = term.weights(known)
    exposure = weights @ scales.exposures[i, : len(weights)] * term.brightness(known)
    share, amount = term.norm(known, start=1 + len(emitter.shares)), scales.amounts[i]
    if term.form is None:
        return exposure * share, jnp.zeros(())
    if emitter.is_natural:
        threshold = scales.thresholds[i] * jnp.exp(-log_mean_flux)
        light, grain = light_and_grain(_unit_population(emitter, known), threshold)
        return exposure * share * light, exposure * share * grain
    if term.flux:
        population = term.population(known, total_flux=amount * share)
    else:
        population = term.population({**known, emitter.amount or "": amount})
    light, grain = light_and_grain(population, scales.thresholds[i])
    return exposure * light / amount, exposure * grain / amount


def detectability_of(
    leaf: Leaf, known: Values, log_mean_fluxes: Mapping[Emitter, Real], scales: ReparamScales
) -> Detectability:
    """Faint sources are seen by the light that they add, and brighter ones by their grain.

    ``known`` must hold no amount, fraction or N that has a role.
    """
    light, signal = jnp.array(_TINY), jnp.zeros(())
    for emitter in leaf.emitters:
        own_light, grain = _unit_light(emitter, known, log_mean_fluxes.get(emitter, 0.0), scales)
        light, signal = light + own_light, signal + scales.grain_weights[emitter.row] * grain
    square = (signal / light) ** 2 + scales.light_weights[leaf.emitters[0].row] ** 2
    return Detectability(finite(jnp.log(light)), finite(jnp.log(square) / 2))


def steepest_faint_index(emitter: Emitter, known: Values, scales: ReparamScales) -> Array:
    """The faint index at which a power law with the peak's grain would give all the light.

    The flux below the last break is F² dN/dF there, over 2 - n.
    """
    ones = {emitter.amount or "": 1.0, emitter.faint_index or "": 1.0}
    population = emitter.term.population({**known, **ones})
    assert isinstance(population, BrokenPowerLaw)
    light, grain = light_and_grain(population, scales.thresholds[emitter.row])
    faint = population.breaks[-1] ** 2 * population.dnds(population.breaks[-1])
    room = scales.headrooms[emitter.row] * grain - (light - faint)
    return finite(2 - faint / jnp.maximum(room, faint))


def light_and_grain(population: SourceCounts, threshold: Real) -> tuple[Array, Array]:
    """∫ dN/dF F₀ min(F / F₀, 1)^p dF for p = 1 and 2, where F₀ is the ``threshold`` of detection.

    The first is the flux that raises the general level of counts, in which a source that stands
    out weighs no more for being brighter. The second measures the excess variance from faint
    sources, together with the number of bright ones. Both are finite for any slopes.
    """
    cuts = threshold * _OCTAVES
    orders = np.repeat([[0.0], [1.0], [2.0]], _OCTAVES.size, axis=1)
    low, high = jnp.where(orders == 0, cuts, 0.0), jnp.where(orders == 0, np.inf, cuts)
    number, flux, square = population.integral(orders, low, high)
    return (flux + cuts * number).mean(), (square / cuts + cuts * number).mean()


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
