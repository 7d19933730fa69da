"""The map between a model's parameters x and the measured coordinates y.

Three steps lead from x to y:

1. A parameter with a role becomes its logarithm, with soft limits. The rest become z.
2. N, or a lone break, becomes the log of a typical flux.
3. Amounts and fractions become the logs of the light that the image sees: of the total from
   components that are alike, and of ratios between them.

A smooth field's coefficients are also turned to the axes of the image's information on them, and
measured in their errors at the field's amplitude, which leaves no funnel between the two.

Each step shifts or warps one coordinate by a function of others, or exchanges two logarithms for
the logs of their sum and ratio. So the map is a bijection with an exact Jacobian, whatever the
``ReparamScales`` hold: poor scales make sampling slow, and cannot change the posterior.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from ...inference.coordinates import Reparameterization
from ...types import Floats, Real
from ..density import Density
from ..modulation import Smooth
from ..slots import value_of
from . import warps
from .detectability import (
    Detectability,
    ReparamScales,
    detectability_of,
    log_total_flux,
    steepest_faint_index,
    steps_to_ratio,
    typical_shift,
)
from .roles import Roles
from .trees import Emitter, Leaf, Tree, emitters_in, gather, leaves, splits, spread
from .warps import Step

Named = dict[str, Real]
_FARTHEST = 100.0  # in ln N; past it moments could overflow
_RAREST = 1e-4  # a wall that cuts off less of a prior than this is taken to cut off this much
_BEND, _SQUEEZE = 0.08, 20.0  # past a wall z is compressed this much, after a bend this wide


class MeasuredParameters(Reparameterization):
    """The measured coordinates of one model. y has an entry for each parameter, in their order."""

    def __init__(self, density: Density, roles: Roles) -> None:
        super().__init__(density.space)
        self.density, self.roles, self._priors = density, roles, density.space.coordinates
        self._plain = [name for name in self._priors if name not in roles.limits]
        self.field_blocks: dict[Smooth, slice] = {}  # their places in the scales
        for field in density.smooth_fields:
            start = max((block.stop for block in self.field_blocks.values()), default=0)
            self.field_blocks[field] = slice(start, start + self._priors[field.coefficients].size)

    @property
    def scale_indices(self) -> list[int]:
        return [self.space.names.index(e.scale) for e in self.roles.emitters if e.scale]

    @property
    def unchanged(self) -> list[bool]:
        changed = {*self.roles.limits, *(emitter.faint_index for emitter in self.roles.emitters)}
        changed |= {field.coefficients for field in self.field_blocks}
        return [name not in changed for name, c in self._priors.items() for _ in range(c.size)]

    def values_and_prior(self, y: Array, scales: ReparamScales) -> tuple[Array, Array]:
        found: Named = dict(self.space.split(y))
        log_terms: list[Real] = []
        values: Named = {name: self._priors[name].value(found[name]) for name in self._plain}
        for field, block in self.field_blocks.items():
            errors, name = _errors(field, block, values, scales), field.coefficients
            values[name] = found[name] = scales.field_axes[block, block] @ (errors * found[name])
            log_terms.append(jnp.log(errors).sum())

        def warp(name: str, steps: list[Step]) -> None:
            found[name], log_slope = warps.forward(steps, found[name])
            log_terms.append(log_slope)

        def restore(name: str, t: Real) -> None:
            limits = self.roles.limits[name]
            ceiling = values.get(limits.below or "")
            values[name], log_slope = limits.value(t, self._softness(name, scales), ceiling)
            log_terms.append(self._priors[name].prior.log_prob(values[name]) + log_slope)

        shifts = self._shifts(values)
        for emitter in self.roles.emitters:
            if emitter.scale:
                warp(emitter.scale, _steps_to_flux(emitter, scales))
            for name in emitter.fluxes:
                restore(name, found[name] - shifts[emitter])
            if index := emitter.faint_index:
                warp(index, self._steps_to_faint_z(emitter, values, scales))
                values[index] = self._priors[index].value(found[index])
        log_terms += [
            jnp.add(*self._priors[name].log_densities(found[name])).sum() for name in self._plain
        ]

        detectabilities, log_fluxes = self._detectabilities(values, found, shifts, scales)
        amounts: dict[Leaf, Real] = {}
        for name, tree in self.roles.light_trees.items():
            if isinstance(tree, Leaf):
                warp(name, _steps_to_amount(tree, scales))
                found[name], log_slope = warps.to_log(found[name])
                log_terms.append(log_slope)
            for split in splits(tree):
                warp(split.name, steps_to_ratio(split, detectabilities, log_fluxes, scales))
            total: Real = found[name] - self._total_shift(tree, values, detectabilities, scales)
            for leaf, light in spread(tree, total, found).items():
                amounts[leaf] = light - detectabilities[leaf].light

        for emitter in self.roles.emitters:
            if emitter.number:
                log_mean_flux = found[emitter.number] - shifts[emitter]
                restore(emitter.number, _log_flux(emitter, amounts, values) - log_mean_flux)
        for name, tree in self.roles.flux_trees.items():
            total, ratios = gather(tree, amounts)
            for key, t in (ratios | {name: total}).items():
                restore(key, t)
        return self.space.join(values), jnp.asarray(sum(log_terms))

    def coordinates(self, z: Array, scales: ReparamScales) -> Array:
        values: Named = dict(self.space.values(z))
        found: Named = dict(self.space.split(z))
        for field, block in self.field_blocks.items():
            turned = found[field.coefficients] @ scales.field_axes[block, block]
            found[field.coefficients] = turned / _errors(field, block, values, scales)
        for name, limits in self.roles.limits.items():
            ceiling = values.get(limits.below or "")
            found[name] = limits.coordinate(values[name], self._softness(name, scales), ceiling)

        amounts: dict[Leaf, Real] = {}
        for name, tree in self.roles.flux_trees.items():
            amounts |= spread(tree, found[name], found)
        shifts = self._shifts(values)
        for emitter in self.roles.emitters:
            if emitter.number:
                log_mean_flux = _log_flux(emitter, amounts, values) - found[emitter.number]
                found[emitter.number] = log_mean_flux + shifts[emitter]
            for name in emitter.fluxes:
                found[name] += shifts[emitter]

        detectabilities, log_fluxes = self._detectabilities(values, found, shifts, scales)
        lights = {leaf: amount + detectabilities[leaf].light for leaf, amount in amounts.items()}
        for name, tree in self.roles.light_trees.items():
            total, ratios = gather(tree, lights)
            total += self._total_shift(tree, values, detectabilities, scales)
            if isinstance(tree, Leaf):
                total = warps.backward(_steps_to_amount(tree, scales), warps.from_log(total)[0])
            found[name] = total
            for split in splits(tree):
                steps = steps_to_ratio(split, detectabilities, log_fluxes, scales)
                found[split.name] = warps.backward(steps, ratios[split.name])
        for emitter in self.roles.emitters:
            if scale := emitter.scale:
                found[scale] = warps.backward(_steps_to_flux(emitter, scales), found[scale])
            if index := emitter.faint_index:
                steps = self._steps_to_faint_z(emitter, values, scales)
                found[index] = warps.backward(steps, found[index])
        return self.space.join(found)

    def _softness(self, name: str, scales: ReparamScales) -> Floats:
        return scales.softness[self.space.places[name]]

    def _shapes(self, values: Named) -> Named:
        """The values that are known before any amount, fraction or N that has a role."""
        fluxes = [name for emitter in self.roles.emitters for name in emitter.fluxes]
        return {name: values[name] for name in self._plain + fluxes if name in values}

    def _shifts(self, values: Named) -> dict[Emitter, Real]:
        plain = {name: values[name] for name in self._plain}
        return {emitter: typical_shift(emitter, plain) for emitter in self.roles.emitters}

    def _steps_to_faint_z(
        self, emitter: Emitter, values: Named, scales: ReparamScales
    ) -> list[Step]:
        """A faint index meets a wall where its sources would give more light than there is."""
        steepest = steepest_faint_index(emitter, self._shapes(values), scales)
        below = self._priors[emitter.faint_index or ""].prior.cdf(steepest)
        wall = ndtri(jnp.clip(below, _RAREST, 1 - _RAREST))
        log_factor = -scales.tilts[emitter.row] * jnp.log(_SQUEEZE)
        bend = Step(-wall - _BEND * log_factor, log_factor, 1 / _BEND)
        return [bend, Step(wall / _BEND, scale=_BEND)]

    def _detectabilities(
        self, values: Named, found: Named, shifts: Mapping[Emitter, Real], scales: ReparamScales
    ) -> tuple[dict[Leaf, Detectability], dict[Emitter, Real]]:
        """Each leaf's detectability, and ln of the typical flux of each natural population.

        That flux is as its coordinate says, unless at the peak's total flux N would meet a limit.
        """
        log_means = {}
        for emitter in (emitter for emitter in self.roles.emitters if emitter.is_natural):
            log_total = scales.log_totals[emitter.row]
            if name := emitter.number:
                t = log_total - found[name] + shifts[emitter]
                log_number = self.roles.limits[name].bent(t, self._softness(name, scales))[0]
                log_means[emitter] = log_total - log_number.clip(-_FARTHEST, _FARTHEST)
            else:
                log_means[emitter] = scales.log_fluxes[emitter.row] - shifts[emitter]
        detectabilities = {
            leaf: detectability_of(leaf, self._shapes(values), log_means, scales)
            for tree in self.roles.flux_trees.values()
            for leaf in leaves(tree)
        }
        return detectabilities, {
            emitter: mean + shifts[emitter] for emitter, mean in log_means.items()
        }

    def _total_shift(
        self,
        tree: Tree,
        values: Named,
        detectabilities: Mapping[Leaf, Detectability],
        scales: ReparamScales,
    ) -> Array:
        """What is added to ln(a tree's light): pinned norms, and a lone leaf's significance."""
        i = emitters_in(tree)[0].row
        shift = scales.offsets[i] @ jnp.array([values[e.pinned or ""] for e in self.roles.pinned])
        if isinstance(tree, Leaf):
            shift += detectabilities[tree].significance + jnp.log(scales.reaches[i])
        return shift


def _errors(field: Smooth, block: slice, values: Named, scales: ReparamScales) -> Array:
    """The errors on a field's coefficients, along ``scales.field_axes``."""
    return jax.lax.rsqrt(
        1 + value_of(field.amplitude, values) ** 2 * scales.field_information[block]
    )


def _steps_to_flux(emitter: Emitter, scales: ReparamScales) -> list[Step]:
    """To ln(typical flux) from its coordinate, in which the fluxes below the floor are few."""
    i = emitter.row
    return [Step(log_factor=scales.log_squeezes[i], sign=-1), Step(scales.log_floors[i])]


def _steps_to_amount(leaf: Leaf, scales: ReparamScales) -> list[Step]:
    """To a lone leaf's amount from its coordinate, in which amounts too small to see are few."""
    return [Step(log_factor=scales.log_depths[leaf.emitters[0].row], sign=-1)]


def _log_flux(emitter: Emitter, amounts: Mapping[Leaf, Real], values: Named) -> Real:
    """ln of a population's total flux, as the coordinates have it before their limits bend."""
    own = (amount for leaf, amount in amounts.items() if emitter in leaf.emitters)
    return log_total_flux(emitter, next(own, 0.0), values)
