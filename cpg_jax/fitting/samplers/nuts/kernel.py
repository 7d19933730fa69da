"""One iteration of a chain: NumPyro's NUTS, then a jump in how bright the sources are."""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer import NUTS

from ....kernels.compiling import quick_jit
from ....likelihood.solvers.solution import is_too_rough
from ....model.density import Data, exact_near
from ....model.measured.coordinates import reparam_of
from ....model.measured.detectability import ReparamScales
from ....model.measured.reparameterization import Reparameterization
from ....model.posterior import Posterior, once_per_model
from ....model.space import Expansion, expand
from ....types import Floats
from .transport import Transport

STATS = ("log_posterior", "diverging", "n_steps", "acceptance_rate", "energy", "step_size")
_JUMP = 10.0  # e-folds of typical flux: from like diffuse emission to brighter than any source seen
_LONG_JUMP = 3.0  # further than NUTS goes by itself
# Robbins and Monro's rule for ln(step). The delay keeps the first change under a factor of two.
_GAIN, _DELAY = 1.5, 4.0
# A point whose estimate is too rough is given this log-posterior. The chain then stays there, which
# tells the host to run the stretch again with the fallback compiled in.
TOO_ROUGH = 1e30


class State(NamedTuple):
    """A chain between iterations."""

    y: Floats  # its place, in measured coordinates
    log_posterior: Floats  # there
    gradient: Floats  # of that
    log_step: Floats  # ln of the leapfrog step
    tuned: Floats  # iterations since the step's tuning began
    best_jump: Floats  # the most that a long jump has gained in log-posterior, or least lost
    key: Floats  # for its random numbers


class Tuning(NamedTuple):
    """What all chains share. These are arguments of the compiled code, and not constants in it."""

    scales: ReparamScales
    transport: Transport
    target_accept: Floats
    adapting: Floats  # 1 while the step is tuned, and 0 once it is fixed


class Kernel:
    """Compiled iterations for one model, which serve any image and any tuning.

    A population can look like diffuse emission, like a few bright sources, or be absent, and
    NUTS seldom crosses the valleys between those. So an iteration can end with a Metropolis jump
    in one population's typical flux.
    """

    def __init__(
        self, reparam: Reparameterization, max_tree_depth: int, fills_the_cores: bool
    ) -> None:
        self._reparam, self._max_tree_depth = reparam, max_tree_depth
        self.nuts_step = quick_jit(self._nuts_step, "per core" if fills_the_cores else "heavy")
        self.nuts_step_together = quick_jit(jax.vmap(self._nuts_step, (0, None, None)))
        self._flux_jump_together = quick_jit(jax.vmap(self._flux_jump, (0, 0, None, None)))
        self.is_used = False  # the first run compiles it while the peak is sought

    def iterate(self, state: State, tuning: Tuning, data: Data, jump: bool) -> tuple[State, Array]:
        """The next state, and a row of y and ``STATS``. Nothing leaves the device.

        The jump reuses the likelihood that the search for the peak compiled.
        """
        state, row, proposal = self.nuts_step(state, tuning, data)
        if jump:
            at = self._reparam.expansion(proposal, tuning.scales)
            data = exact_near(state.log_posterior, at.log_prior, data)
            likelihood = self._reparam.density.likelihood_gradient(at.x, data)
            state = _compiled_accept()(state, proposal, at, likelihood)
        return state, row

    def iterate_together(
        self, states: State, tuning: Tuning, data: Data, jump: bool
    ) -> tuple[State, Array]:
        """``iterate`` for a batch of chains, which lie along the first axis."""
        states, rows, proposals = self.nuts_step_together(states, tuning, data)
        return self._flux_jump_together(states, proposals, tuning, data) if jump else states, rows

    def _flux_jump(self, state: State, proposal: Array, tuning: Tuning, data: Data) -> State:
        at = expand(self._reparam.values_and_prior, proposal, tuning.scales)
        estimate = jax.value_and_grad(self._reparam.density.estimate, has_aux=True)
        data = exact_near(state.log_posterior, at.log_prior, data)
        return _metropolis_accept(state, proposal, at, estimate(at.x, data))

    def _nuts_step(self, state: State, tuning: Tuning, data: Data) -> tuple[State, Array, Array]:
        transport, reparam = tuning.transport, self._reparam

        @jax.jit  # so that it is traced once
        def potential(w: Array) -> Array:
            y, log_volume = transport.forward(w)
            x, log_prior = reparam.values_and_prior(y, tuning.scales)
            near = exact_near(state.log_posterior, log_prior, data)
            log_likelihood, error_bound = reparam.density.estimate(x, near)
            log_posterior = log_likelihood + log_prior
            too_rough = is_too_rough(error_bound, log_posterior, state.log_posterior)
            return -(log_posterior + log_volume + TOO_ROUGH * too_rough)

        nuts = NUTS(
            potential_fn=potential,
            step_size=jnp.exp(state.log_step),
            adapt_step_size=False,
            adapt_mass_matrix=False,
            max_tree_depth=self._max_tree_depth,
        )
        key, nuts_key, jump_key = jax.random.split(state.key, 3)
        w = transport.inverse(state.y)
        (_, log_volume), pull_back = jax.vjp(transport.forward, w)
        # The start's potential is known already, so the compiler drops the one from init.
        start = nuts.init(nuts_key, 0, w)._replace(
            potential_energy=-(state.log_posterior + log_volume),
            z_grad=-pull_back((state.gradient, 1.0))[0],
        )
        end = nuts.sample(start, (), {})

        y, log_volume = transport.forward(end.z)
        jacobian, volume_gradient = jax.jacfwd(transport.forward)(end.z)
        gain = _GAIN * tuning.adapting / jnp.sqrt(state.tuned + _DELAY)
        new = state._replace(
            y=y,
            log_posterior=-end.potential_energy - log_volume,
            gradient=transport.solve_transposed(jacobian, -end.z_grad - volume_gradient),
            log_step=state.log_step + gain * (end.accept_prob - tuning.target_accept),
            tuned=state.tuned + 1,
            key=key,
        )
        stats = [end.diverging, end.num_steps, end.accept_prob, end.energy, jnp.exp(state.log_step)]
        row = jnp.hstack([y, new.log_posterior, *stats])
        return new, row, self._proposal(y, jump_key)

    def _proposal(self, y: Array, key: Array) -> Array:
        if not self._reparam.scale_indices:
            return y
        which_key, size_key = jax.random.split(key)
        which = jax.random.choice(which_key, jnp.array(self._reparam.scale_indices))
        return y.at[which].add(_JUMP * jax.random.normal(size_key))


@once_per_model
def kernel_of(posterior: Posterior, max_tree_depth: int, fills_the_cores: bool) -> Kernel:
    return Kernel(reparam_of(posterior), max_tree_depth, fills_the_cores)


@cache
def _compiled_accept() -> jax.stages.Wrapped:
    return quick_jit(_metropolis_accept, "light")


def _metropolis_accept(
    state: State, y: Array, at: Expansion, likelihood: tuple[tuple[Array, Array], Array]
) -> State:
    """Accept a symmetric proposal, or stay."""
    (value, error_bound), gradient = likelihood
    log_posterior, slope = at.posterior(value, gradient)
    log_posterior += TOO_ROUGH * is_too_rough(error_bound, log_posterior, state.log_posterior)
    key, draw_key = jax.random.split(state.key)
    usable = jnp.isfinite(log_posterior) & jnp.isfinite(slope).all()
    gain = jnp.where(usable, log_posterior - state.log_posterior, -jnp.inf)
    is_long = abs(y - state.y).max() > _LONG_JUMP
    best_jump = jnp.maximum(state.best_jump, jnp.where(is_long, gain, -jnp.inf))
    there = state._replace(y=y, log_posterior=log_posterior, gradient=slope)
    accepted = gain > -jax.random.exponential(draw_key)
    new = jax.tree.map(partial(jnp.where, accepted), there, state)
    return new._replace(best_jump=best_jump, key=key)
