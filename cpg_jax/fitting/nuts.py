"""NUTS, with NumPyro's kernel, run in resumable stretches."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import build_adaptation_schedule
from numpyro.infer.util import ParamInfo
from tqdm.auto import tqdm

from ..model.density import Density
from ..model.model import Model
from .checkpoint import Checkpoint
from .optimize import Laplace, in_parallel, objective, prior_scales
from .transport import Transport

_STRETCH = 50  # iterations between looks at the clock, the progress bar and Ctrl-C
_CHECKPOINT_SECONDS = 5.0
_STATS = ("potential_energy", "diverging", "num_steps", "accept_prob", "energy")
_STATE = ("i", "z", "z_grad", "potential_energy", "rng_key")
_ADAPTATION = ("step_size", "ss_state", "window_idx")


class Kernel:
    """Compiled NUTS for one model. The data and the coordinates are arguments of it."""

    def __init__(self, density: Density, warmup: int, target_accept: float, max_depth: int) -> None:
        def potential(transport: Transport, data: Any) -> Callable[[Any], Any]:
            return lambda y: -density.log_posterior(transport.forward(y), data)

        initial, self._step = hmc(potential_fn_gen=potential, algo="NUTS")

        def start(y: Any, energy: Any, gradient: Any, key: Any) -> Any:
            return initial(
                ParamInfo(y, energy, gradient),
                warmup,
                step_size=0.3,
                adapt_mass_matrix=False,
                target_accept_prob=target_accept,
                max_tree_depth=max_depth,
                trajectory_length=None,
                model_args=(None, None),
                rng_key=key,
            )

        self.start, self.advance = jax.jit(start), jax.jit(self._advance)
        y = np.zeros(len(density.coordinates))
        self.blank = jax.device_get(self.start(y, np.zeros(()), y, jax.random.PRNGKey(0)))

    def _advance(self, state: Any, transport: Transport, data: Any, n: Any) -> tuple[Any, Any]:
        """n iterations, all on the device, and a row for each: z, then the statistics."""

        def iterate(i: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state = self._step(carry[0], model_args=(transport, data))
            row = jnp.hstack([transport.forward(state.z), *(getattr(state, s) for s in _STATS)])
            return state, carry[1].at[i].set(row)

        rows = jnp.zeros((_STRETCH, state.z.size + len(_STATS)))
        return jax.lax.fori_loop(0, n, iterate, (state, rows))


class Run:
    """The chains' states and their draws so far, which is all that a checkpoint holds."""

    def __init__(self, model: Model, kernel: Kernel, chains: int) -> None:
        self.model, self.kernel, size = model, kernel, len(model.parameters)
        self.states = [kernel.blank] * chains
        self.laplace = Laplace(np.zeros(size), np.eye(size))
        self.transport = Transport.of_gaussian(self.laplace)
        self.rows = np.zeros((chains, 0, size + len(_STATS)))
        devices = jax.local_devices()[:chains]
        if len(devices) == 1 or any(data.likelihood._mesh is not None for data in model._data):
            self._data = [model._data]
        else:
            self._data = [jax.device_put(model._data, device) for device in devices]

    def compile(self) -> None:
        self.kernel.advance(self.kernel.blank, self.transport, self._data[0], 0)

    def begin(self, laplace: Laplace, seed: int) -> None:
        self.laplace, self.transport = laplace, Transport.of_gaussian(laplace)
        function, rng = objective(self.model, in_z=True), np.random.default_rng([seed, 1])
        height = function(laplace.center)[0]
        for chain in range(len(self.states)):
            z = laplace.draw(rng, 1)[0]
            while function(z)[0] > height + 20 + 2 * z.size:  # the Gaussian overshot a wall
                z = (z + laplace.center) / 2
            (energy, gradient), y = function(z), self.transport.inverse(z)
            key = jax.random.fold_in(jax.random.PRNGKey(seed), chain)
            state = self.kernel.start(
                y, np.array(energy), gradient @ self.transport.jacobian(y), key
            )
            self.states[chain] = jax.device_get(state)

    def advance(self, n: int) -> None:
        def one(chain: int) -> Any:
            data = self._data[chain % len(self._data)]
            return jax.device_get(self.kernel.advance(self.states[chain], self.transport, data, n))

        states, rows = zip(*in_parallel(self.model, one, range(len(self.states))), strict=True)
        self.states, self.rows = list(states), np.hstack([self.rows, np.array(rows)[:, :n]])

    def straighten(self) -> None:
        """Fit the coordinates again to the later warm-up draws, and carry the chains over."""
        size = len(self.model.parameters)
        z = self.rows[:, :, :size]
        draws = z[:, z.shape[1] // 4 :].reshape(-1, size)
        if len(np.unique(draws[:, 0])) < 20 * size:
            return
        old, self.transport = self.transport, Transport.of_draws(draws, prior_scales(self.model))
        for chain, state in enumerate(self.states):
            by_z = np.linalg.solve(old.jacobian(state.z).T, state.z_grad)
            y = self.transport.inverse(z[chain, -1])
            self.states[chain] = state._replace(z=y, z_grad=by_z @ self.transport.jacobian(y))

    def stored(self) -> dict[str, Any]:
        """The run under names of our own, so that a file outlives changes inside NumPyro."""
        arrays = {"rows": self.rows}
        for prefix, fields in [
            ("transport", self.transport._asdict()),
            ("peak", vars(self.laplace)),
        ]:
            arrays |= {f"{prefix}.{name}": value for name, value in fields.items()}
        for name in _STATE:
            arrays[f"chain.{name}"] = np.array([getattr(state, name) for state in self.states])
        for name in _ADAPTATION:
            arrays[f"adaptation.{name}"] = np.array(
                [np.hstack(jax.tree.leaves(getattr(s.adapt_state, name))) for s in self.states]
            )
        return arrays

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        def under(prefix: str) -> dict[str, Any]:
            return {k.split(".")[1]: v for k, v in arrays.items() if k.startswith(f"{prefix}.")}

        def shaped_like(blank: Any, flat: np.ndarray) -> Any:
            leaves, structure = jax.tree.flatten(blank)
            parts = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
            pairs = zip(parts, leaves, strict=True)
            return jax.tree.unflatten(
                structure, [p.astype(leaf.dtype).reshape(leaf.shape) for p, leaf in pairs]
            )

        self.rows, self.transport = arrays["rows"], Transport(**under("transport"))
        self.laplace, blank = Laplace(**under("peak")), self.kernel.blank
        for c in range(len(self.states)):
            adaptation = {
                name: shaped_like(getattr(blank.adapt_state, name), values[c])
                for name, values in under("adaptation").items()
            }
            self.states[c] = blank._replace(
                adapt_state=blank.adapt_state._replace(**adaptation),
                **{name: np.asarray(values[c]) for name, values in under("chain").items()},
            )


def sample(
    model: Model,
    find_peak: Callable[[], Laplace],
    seed: int,
    progress: bool,
    checkpoint: Checkpoint | None,
    *,
    chains: int,
    warmup: int,
    draws: int,
    target_accept: float,
    max_tree_depth: int,
) -> tuple[np.ndarray, dict[str, np.ndarray], Laplace]:
    """Draws of z, shape (chains, draws, parameters), their statistics, and the peak."""
    settings, kernels = (warmup, target_accept, max_tree_depth), model._density.compiled
    if settings not in kernels:
        kernels[settings] = Kernel(model._density, *settings)
    run = Run(model, kernels[settings], chains)
    stored = checkpoint.load() if checkpoint else None
    if stored is not None:
        run.restore(stored)
    elif jax.process_count() > 1:
        run.begin(find_peak(), seed)
    else:
        with ThreadPoolExecutor(1) as pool:  # compile the sampler while the peak is found
            compiled = pool.submit(run.compile)
            run.begin(find_peak(), seed)
            compiled.result()

    # NumPyro restarts the step size after each of these, which suits new coordinates.
    refits = [int(window.end) + 1 for window in build_adaptation_schedule(warmup)[1:-1]]
    total, saved = warmup + draws, -np.inf
    stops = sorted({*range(0, total, _STRETCH), *refits, total})
    with tqdm(total=total, initial=run.rows.shape[1], desc="NUTS", disable=not progress) as bar:
        for stop in (stop for stop in stops if stop > run.rows.shape[1]):
            n = stop - run.rows.shape[1]
            run.advance(n)
            if stop in refits:
                run.straighten()
            if checkpoint and (time.monotonic() > saved + _CHECKPOINT_SECONDS or stop == total):
                if jax.process_index() == 0:
                    checkpoint.save(run.stored())
                saved = time.monotonic()
            bar.set_postfix_str("warm-up" if stop < warmup else "sampling", refresh=False)
            bar.update(n)

    size = len(model.parameters)
    z, stats = (
        run.rows[:, warmup:, :size],
        dict(zip(_STATS, run.rows.T[size:, warmup:].transpose(0, 2, 1), strict=True)),
    )
    prior, jacobian = model._density.compiled_log_priors(z)
    return (
        z,
        {
            "lp": -stats["potential_energy"] - np.asarray(jacobian),
            "total_log_likelihood": -stats["potential_energy"] - np.asarray(prior + jacobian),
            "diverging": stats["diverging"] > 0,
            "n_steps": stats["num_steps"].astype(int),
            "acceptance_rate": stats["accept_prob"],
            "energy": stats["energy"],
        },
        run.laplace,
    )
