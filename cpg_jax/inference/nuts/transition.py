"""One iteration of a chain: NumPyro's NUTS, then a jump in how bright the sources are."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer import NUTS

from ...kernels.compiling import quick_jit
from ...likelihood.solvers.solution import NEGLIGIBLE, is_too_rough
from ...types import Floats
from ..coordinates import Scales
from ..space import Expansion, expand
from ..target import Data, Target, once_per_model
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

    scales: Scales
    transport: Transport
    target_accept: Floats
    adapting: Floats  # 1 while the step is tuned, and 0 once it is fixed


class Transition:
    """Compiled iterations for one model, which serve any image and any tuning.

    A population can look like diffuse emission, like a few bright sources, or be absent, and
    NUTS seldom crosses the valleys between those. So an iteration can end with a Metropolis jump
    in one population's typical flux.
    """

    def __init__(self, target: Target, max_tree_depth: int, fills_the_cores: bool) -> None:
        self._target, self._reparam = target, target.coordinates(None).reparam
        self._max_tree_depth = max_tree_depth
        self.nuts_step = quick_jit(self._nuts_step, "per core" if fills_the_cores else "heavy")
        # These two take a batch of chains, which lie along the first axis.
        self.nuts_step_together = quick_jit(jax.vmap(self._nuts_step, (0, None, None)))
        self.flux_jump_together = quick_jit(jax.vmap(self._flux_jump, (0, 0, None, None)))
        self._accept = quick_jit(_metropolis_accept, "light")
        self.is_used = False  # the first run compiles it while the peak is sought

    def flux_jump(self, state: State, proposal: Array, tuning: Tuning, data: Data) -> State:
        """It reuses the likelihood that the search for the peak compiled."""
        at = self._reparam.expansion(proposal, tuning.scales)
        found = self._target.likelihood_gradient(at.x, data, _cutoff(state, at.log_prior))
        return self._accept(state, proposal, at, found)

    def _flux_jump(self, state: State, proposal: Array, tuning: Tuning, data: Data) -> State:
        at = expand(self._reparam.values_and_prior, proposal, tuning.scales)
        estimate = jax.value_and_grad(self._target.estimate, has_aux=True)
        found = estimate(at.x, data, _cutoff(state, at.log_prior))
        return _metropolis_accept(state, proposal, at, found)

    def _nuts_step(self, state: State, tuning: Tuning, data: Data) -> tuple[State, Array, Array]:
        """The next state, a row of y and ``STATS``, and a point to jump to."""
        transport, reparam = tuning.transport, self._reparam

        @jax.jit  # so that it is traced once
        def potential(w: Array) -> Array:
            y, log_volume = transport.forward(w)
            x, log_prior = reparam.values_and_prior(y, tuning.scales)
            log_likelihood, error_bound = self._target.estimate(x, data, _cutoff(state, log_prior))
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
def transition_of(target: Target, max_tree_depth: int, fills_the_cores: bool) -> Transition:
    return Transition(target, max_tree_depth, fills_the_cores)


@jax.jit
def _cutoff(state: State, log_prior: Floats) -> Floats:
    """The log-likelihood below which a point with this prior is negligible beside the chain's."""
    return state.log_posterior - NEGLIGIBLE - log_prior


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
